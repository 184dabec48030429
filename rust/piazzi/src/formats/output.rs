//! Writing files so that a failure never damages an existing one.

use crate::error::Result;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

/// Writes beside `path` and then renames, compressing if the name ends in `.gz` or `.bz2`.
pub(super) fn save(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let encode = |file: &File| -> Result<()> {
        let mut out = BufWriter::new(file);
        match path
            .extension()
            .map(|extension| extension.to_ascii_lowercase())
            .as_deref()
            .and_then(|extension| extension.to_str())
        {
            Some("gz") => {
                let mut encoder = flate2::write::GzEncoder::new(&mut out, Default::default());
                write(&mut encoder).and_then(|()| Ok(encoder.try_finish()?))?;
            }
            Some("bz2") => {
                let mut encoder = bzip2::write::BzEncoder::new(&mut out, Default::default());
                write(&mut encoder).and_then(|()| Ok(encoder.try_finish()?))?;
            }
            _ => write(&mut out)?,
        }
        Ok(out.flush()?)
    };
    let existing = fs::metadata(path).ok();
    // A pipe or a device cannot be replaced.
    if existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
        return encode(&File::create(path)?);
    }
    // Replace what a link points to, not the link.
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let directory =
        target.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let temporary = tempfile::Builder::new()
        .prefix(".piazzi-")
        .make_in(directory, |path| File::create_new(path))?;
    encode(temporary.as_file())?;
    if let Some(metadata) = existing {
        temporary.as_file().set_permissions(metadata.permissions())?;
    }
    temporary.as_file().sync_all()?;
    temporary.persist(target).map_err(io::Error::from)?;
    Ok(())
}

/// Writes a line of `head` and then `numbers`, each in the shortest form that reads back exactly.
pub(super) fn write_line(
    out: &mut impl Write,
    head: std::fmt::Arguments,
    numbers: impl IntoIterator<Item = f64>,
) -> Result<()> {
    out.write_fmt(head)?;
    numbers.into_iter().try_for_each(|number| write!(out, " {number:?}"))?;
    Ok(writeln!(out)?)
}
