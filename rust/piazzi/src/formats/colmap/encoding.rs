//! COLMAP's two encodings. Both hold the same fields in the same order, so the records are described once.
//!
//! Text has a record on each line, and names for choices. Binary is little-endian, and counts its records.
//! Both count some lists, but text lets others run to the end of their line.

use crate::formats::text::{parse_number, parse_whole, quoted};
use piazzi_base::error::{Error, Result};
use std::fmt::Display;
use std::io::Write;

/// Reads the fields of one file.
pub(super) struct FieldReader<'a> {
    name: &'a str,
    is_binary: bool,
    /// What has yet to be read of the file. For text, that is after the current line.
    rest: &'a [u8],
    /// What is left of the current line.
    line: &'a [u8],
    /// The number of the current line or record.
    place: usize,
}

impl<'a> FieldReader<'a> {
    pub fn new(name: &'a str, bytes: &'a [u8], is_binary: bool) -> Self {
        let rest =
            bytes.strip_prefix("\u{feff}".as_bytes()).filter(|_| !is_binary).unwrap_or(bytes);
        Self { name, is_binary, rest, line: &[], place: 0 }
    }

    pub fn error(&self, message: impl Display) -> Error {
        let unit = if self.is_binary { "record" } else { "line" };
        Error::Format(format!("{}, {unit} {}: {message}", self.name, self.place))
    }

    /// Calls `read` for each record.
    pub fn records(&mut self, mut read: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        if self.is_binary {
            for _ in 0..self.whole(8, "the number of records")? {
                self.place += 1;
                read(self)?;
            }
            return match self.rest.len() {
                0 => Ok(()),
                count => Err(self.error(format_args!("{count} bytes follow the last record"))),
            };
        }
        while !self.rest.is_empty() {
            self.next_line();
            if self.has_word() {
                read(self)?;
            }
            if self.has_word() {
                let word = self.word("")?;
                return Err(self.error(format_args!("{} follows the last field", quoted(&word))));
            }
        }
        Ok(())
    }

    fn next_line(&mut self) {
        let end =
            self.rest.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(self.rest.len());
        let (line, rest) = self.rest.split_at(end);
        self.line = line.trim_ascii();
        self.rest = rest.strip_prefix(b"\r\n").or(rest.get(1..)).unwrap_or_default();
        self.place += 1;
    }

    fn has_word(&self) -> bool {
        self.line.first().is_some_and(|first| !b"#\x1a".contains(first))
    }

    fn word(&mut self, what: &str) -> Result<std::borrow::Cow<'a, str>> {
        if !self.has_word() {
            return Err(self.error(format_args!("the line ends where {what} belongs")));
        }
        let end = self.line.iter().position(u8::is_ascii_whitespace).unwrap_or(self.line.len());
        let (word, rest) = self.line.split_at(end);
        self.line = rest.trim_ascii_start();
        Ok(String::from_utf8_lossy(word))
    }

    fn bytes(&mut self, count: usize, what: &str) -> Result<&'a [u8]> {
        self.rest
            .split_off(..count)
            .ok_or_else(|| self.error(format_args!("the file ends where {what} belongs")))
    }

    /// Puts the file's name before an error that has its line.
    fn named<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| Error::Format(format!("{}, {error}", self.name)))
    }

    /// An unsigned number of `size` bytes. Text writes the largest as -1.
    pub fn whole(&mut self, size: usize, what: &str) -> Result<u64> {
        if self.is_binary {
            return Ok(self
                .bytes(size, what)?
                .iter()
                .rev()
                .fold(0, |value, &byte| value << 8 | u64::from(byte)));
        }
        let largest = u64::MAX >> (64 - 8 * size);
        let word = self.word(what)?;
        match if word == "-1" && size == 8 {
            largest
        } else {
            self.named(parse_whole(self.place, &word, what))?
        } {
            value if value <= largest => Ok(value),
            value => {
                Err(self.error(format_args!("{what} is {value}, but can be at most {largest}")))
            }
        }
    }

    /// A number that may be NaN or infinite.
    pub fn any_number(&mut self, what: &str) -> Result<f64> {
        if self.is_binary {
            return self.whole(8, what).map(f64::from_bits);
        }
        let word = self.word(what)?;
        word.parse().or_else(|_| self.named(parse_number(self.place, &word)))
    }

    pub fn number(&mut self, what: &str) -> Result<f64> {
        match self.any_number(what)? {
            value if value.is_finite() => Ok(value),
            value => Err(self.error(format_args!("{what} is {value}"))),
        }
    }

    pub fn numbers<const N: usize>(&mut self, what: &str) -> Result<[f64; N]> {
        let mut values = [0.0; N];
        values.iter_mut().try_for_each(|value| self.number(what).map(|number| *value = number))?;
        Ok(values)
    }

    /// A pose as we hold it. The files have the quaternion first, and that has `w` first.
    pub fn pose(&mut self) -> Result<[f64; 7]> {
        let [qw, qx, qy, qz, x, y, z] = self.numbers("a value of a pose")?;
        if !(qw * qw + qx * qx + qy * qy + qz * qz).is_normal() {
            return Err(self.error("the quaternion is zero or out of range"));
        }
        Ok([x, y, z, qx, qy, qz, qw])
    }

    /// A place in `choices`.
    pub fn choice(&mut self, choices: &[impl Display], what: &str) -> Result<usize> {
        let (found, given) = if self.is_binary {
            let number = self.whole(4, what)? as usize;
            ((number < choices.len()).then_some(number), number.to_string())
        } else {
            let word = self.word(what)?;
            (
                choices.iter().position(|choice| choice.to_string().eq_ignore_ascii_case(&word)),
                quoted(&word),
            )
        };
        found.ok_or_else(|| self.error(format_args!("{what} {given} is unknown")))
    }

    /// A name. In text it is the rest of the line, and the record goes on in the next, which may be blank.
    pub fn name(&mut self) -> Result<Vec<u8>> {
        if self.is_binary {
            let len = self.rest.iter().position(|&byte| byte == 0).unwrap_or(self.rest.len());
            return Ok(self.bytes(len + 1, "a name")?[..len].to_vec());
        }
        let name = self.line.to_vec();
        if name.contains(&0) {
            return Err(self.error("the name has a zero byte"));
        }
        self.next_line();
        Ok(name)
    }

    /// Calls `read` for each item of a list that ends its record.
    pub fn list(&mut self, mut read: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        if self.is_binary {
            return (0..self.whole(8, "the length of a list")?).try_for_each(|_| read(self));
        }
        while self.has_word() {
            read(self)?;
        }
        Ok(())
    }
}

/// Writes the fields of one file.
pub(super) struct FieldWriter<'a> {
    out: &'a mut dyn Write,
    is_binary: bool,
    separator: &'static str,
}

impl<'a> FieldWriter<'a> {
    pub fn new(out: &'a mut dyn Write, is_binary: bool) -> Self {
        Self { out, is_binary, separator: "" }
    }

    /// Calls `write` for each record. Text gets the `header` as a comment.
    pub fn records<T>(
        &mut self,
        header: &str,
        records: &[T],
        mut write: impl FnMut(&mut Self, usize, &T) -> Result<()>,
    ) -> Result<()> {
        if !self.is_binary {
            header.lines().try_for_each(|line| writeln!(self.out, "# {line}"))?;
        }
        self.list_length(records.len())?;
        for (row, record) in records.iter().enumerate() {
            write(self, row, record)?;
            self.end_line()?;
        }
        Ok(())
    }

    fn end_line(&mut self) -> Result<()> {
        self.separator = "";
        Ok(self.out.write_all(if self.is_binary { b"" } else { b"\n" })?)
    }

    fn word(&mut self, word: impl Display) -> Result<()> {
        Ok(write!(self.out, "{}{word}", std::mem::replace(&mut self.separator, " "))?)
    }

    pub fn whole(&mut self, size: usize, value: u64) -> Result<()> {
        match value {
            _ if self.is_binary => Ok(self.out.write_all(&value.to_le_bytes()[..size])?),
            u64::MAX => self.word(-1),
            _ => self.word(value),
        }
    }

    pub fn numbers(&mut self, values: &[f64]) -> Result<()> {
        values.iter().try_for_each(|value| match self.is_binary {
            true => self.whole(8, value.to_bits()),
            false => self.word(format_args!("{value:?}")),
        })
    }

    pub fn pose(&mut self, [x, y, z, qx, qy, qz, qw]: [f64; 7]) -> Result<()> {
        self.numbers(&[qw, qx, qy, qz, x, y, z])
    }

    pub fn choice(&mut self, place: usize, name: impl Display) -> Result<()> {
        if self.is_binary { self.whole(4, place as u64) } else { self.word(name) }
    }

    pub fn name(&mut self, name: &[u8]) -> Result<()> {
        if !self.is_binary && name.iter().any(|byte| b"\r\n".contains(byte)) {
            let name = quoted(&String::from_utf8_lossy(name));
            return Err(Error::InvalidArgument(format!(
                "the image name {name} has a line break, which text cannot hold"
            )));
        }
        let parts: [&[u8]; 2] = if self.is_binary { [name, b"\0"] } else { [b" ", name] };
        self.out.write_all(&parts.concat())?;
        self.end_line()
    }

    /// Starts a list that ends its record.
    pub fn list_length(&mut self, len: usize) -> Result<()> {
        if self.is_binary { self.whole(8, len as u64) } else { Ok(()) }
    }
}
