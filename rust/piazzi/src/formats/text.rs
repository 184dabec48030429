//! From bytes to numbered lines of words, for all formats.

use piazzi_base::error::{Error, Result};
use piazzi_base::memory::reserve;
use std::fmt::Display;
use std::io::Read;

/// Reads to the end, growing only as far as memory allows.
pub(super) fn read_all(mut source: impl Read, compression: Option<&str>) -> Result<Vec<u8>> {
    const PIECE: usize = 1 << 16;
    let mut bytes = Vec::new();
    loop {
        reserve(&mut bytes, PIECE, "the text of the file")?;
        match (source.by_ref().take(PIECE as u64).read_to_end(&mut bytes), compression) {
            (Ok(0), _) => return Ok(bytes),
            (Ok(_), _) => {}
            (Err(error), Some(name)) => {
                return Err(Error::Format(format!(
                    "the {name} data is damaged or cut short: {error}"
                )));
            }
            (Err(error), None) => return Err(error.into()),
        }
    }
}

/// All members of a gzip file. Zeros may follow them, as on a tape.
fn gunzip(mut rest: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while rest.iter().any(|&byte| byte != 0) {
        let member = read_all(flate2::bufread::GzDecoder::new(&mut rest), Some("gzip"))?;
        if bytes.is_empty() {
            bytes = member;
        } else {
            reserve(&mut bytes, member.len(), "the text of the file")?;
            bytes.extend(member);
        }
    }
    Ok(bytes)
}

/// Decompresses, and turns UTF-16 and UTF-32 into UTF-8. All other bytes stay as they are.
pub(super) fn decode_bytes(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = read_all(source, None)?;
    match bytes[..] {
        [0x1f, 0x8b, ..] => bytes = gunzip(&bytes)?,
        [b'B', b'Z', b'h', ..] => {
            bytes = read_all(bzip2::read::MultiBzDecoder::new(&bytes[..]), Some("bzip2"))?
        }
        [b'P', b'K', 3, 4, ..] | [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            return Err(Error::Format(
                "the file is a zip, xz or zstd archive; unpack it, or use gzip or bzip2".into(),
            ));
        }
        _ => {}
    }
    let wide = |unit: fn([u8; 2]) -> u16| {
        char::decode_utf16(bytes.as_chunks().0.iter().map(|&pair| unit(pair)))
            .map(|c| c.unwrap_or('\u{fffd}'))
            .collect()
    };
    let wider = |unit: fn([u8; 4]) -> u32| {
        bytes
            .as_chunks()
            .0
            .iter()
            .map(|&quad| char::from_u32(unit(quad)).unwrap_or('\u{fffd}'))
            .collect()
    };
    // These files start with ASCII, so zeros give the encoding away where no mark does.
    let text: String = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=127, 0, 0, 0, ..] => wider(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=127, ..] => wider(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => wide(u16::from_be_bytes),
        _ => return Ok(bytes),
    };
    Ok(text.into_bytes())
}

/// How files of other formats start, and what to say of each.
const OTHER_FORMATS: [(&str, &str); 8] = [
    ("# Bundle file", "a Bundler file; convert it to BAL or COLMAP"),
    ("NVM_V3", "a VisualSFM file (NVM); convert it to BAL or COLMAP"),
    ("# Camera list", "one file of a COLMAP model; read its directory"),
    ("# Image list", "one file of a COLMAP model; read its directory"),
    ("# 3D point list", "one file of a COLMAP model; read its directory"),
    (
        "SQLite format",
        "an SQLite database, as COLMAP and RTAB-Map keep; export a model or a graph from it",
    ),
    ("ply\n", "a PLY point cloud, which has no measurements"),
    ("<?xml", "an XML file; only BAL, COLMAP, g2o and TORO are read"),
];

/// The text of a BAL file or a pose graph. Bytes that are not text become U+FFFD, which is harmless in a
/// comment and an error, with its line, anywhere else.
pub(super) fn decode(source: impl Read) -> Result<String> {
    let mut text = String::from_utf8(decode_bytes(source)?)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    if !text.is_ascii() {
        let plain = |c: char| match c {
            '\u{feff}' | '\u{200b}' => None,
            '\u{2212}' => Some('-'),
            '\u{85}' | '\u{2028}' | '\u{2029}' => Some('\n'),
            _ => Some(if c.is_whitespace() && !c.is_ascii() { ' ' } else { c }),
        };
        text = text.chars().filter_map(plain).collect();
    }
    // DOS ends a text file with Ctrl-Z.
    text.truncate(text.trim_end().trim_end_matches('\u{1a}').len());
    match OTHER_FORMATS.iter().find(|(start, _)| text.starts_with(start)) {
        Some((_, what)) => Err(Error::Format(format!("this is {what}"))),
        None => Ok(text),
    }
}

/// A line that has words.
pub(super) struct Line<'a> {
    pub number: usize,
    pub words: std::str::SplitAsciiWhitespace<'a>,
}

/// The lines that are neither blank nor comments.
pub(super) fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let all = text.split('\n').flat_map(|line| line.trim_end_matches('\r').split('\r'));
    (1..).zip(all).filter_map(|(number, line)| {
        let content = line.split('#').next().unwrap_or_default();
        (!content.trim_ascii().is_empty())
            .then(|| Line { number, words: content.split_ascii_whitespace() })
    })
}

pub(super) fn error_at(line: usize, message: impl Display) -> Error {
    Error::Format(format!("line {line}: {message}"))
}

/// A word in quotes, cut short if it is long.
pub(super) fn quoted(word: &str) -> String {
    let start: String = word.chars().take(40).collect();
    format!("{start:?}{}", if start.len() < word.len() { "..." } else { "" })
}

fn hint(word: &str) -> &'static str {
    if word.contains([',', ';']) {
        "; separate values by spaces, and write decimals with a point"
    } else {
        ""
    }
}

pub(super) fn parse_number(line: usize, word: &str) -> Result<f64> {
    let number = word.parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| {
        error_at(line, format_args!("{} is not a finite number{}", quoted(word), hint(word)))
    })
}

/// A count, index or id. Scripts often print these as floats, which is exact for small ones.
pub(super) fn parse_whole(line: usize, word: &str, what: &str) -> Result<u64> {
    let from_float = || {
        word.parse()
            .ok()
            .filter(|number: &f64| number.fract() == 0.0 && (0.0..1e15).contains(number))
            .map(|number| number as u64)
    };
    let number = word.parse().ok().or_else(from_float);
    number.ok_or_else(|| {
        error_at(
            line,
            format_args!(
                "{what} must be a whole number from 0 to 2^64 - 1, not {}{}",
                quoted(word),
                hint(word)
            ),
        )
    })
}

/// Appends to a list that grows with the file.
pub(super) fn push<T>(list: &mut Vec<T>, item: T) -> Result<()> {
    /// Reading so many items takes about a millisecond.
    const BETWEEN_POLLS: usize = 4096;
    if (list.len() + 1).is_multiple_of(BETWEEN_POLLS) {
        piazzi_base::interrupt::poll()?;
    }
    reserve(list, 1, "the contents of the file").map(|()| list.push(item))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "\u{feff}1 \u{2212}2\u{a0}3";
        let units = || text.encode_utf16();
        let encodings: [Vec<u8>; 4] = [
            text.bytes().collect(),
            units().flat_map(u16::to_le_bytes).collect(),
            units().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for bytes in encodings {
            assert_eq!(decode(&bytes[..]).unwrap(), "1 -2 3");
        }
    }

    #[test]
    fn lines_keep_their_numbers_under_any_line_end() {
        let found = lines("a b\r\n\r\n# note\rc # note\nd");
        let found: Vec<_> = found.map(|line| (line.number, line.words.collect())).collect();
        assert_eq!(found, [(1, vec!["a", "b"]), (4, vec!["c"]), (5, vec!["d"])]);
    }

    #[test]
    fn an_id_written_as_a_float_is_taken_only_if_it_is_exact() {
        assert_eq!(parse_whole(1, "1.2e2", "an id").unwrap(), 120);
        assert_eq!(parse_whole(1, "18446744073709551615", "an id").unwrap(), u64::MAX);
        for word in ["1.5", "-1", "1e17", "nan"] {
            assert!(parse_whole(1, word, "an id").is_err(), "{word}");
        }
    }
}
