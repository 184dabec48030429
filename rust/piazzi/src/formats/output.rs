//! Writing files so that a failure never damages an existing one.

use piazzi_base::error::Result;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

/// A complete new file beside the one that it is to replace. Dropping it removes it.
pub(super) struct Staged(Option<(NamedTempFile, PathBuf)>);

impl Staged {
    /// Puts it in its place.
    pub fn commit(self) -> Result<()> {
        if let Some((temporary, target)) = self.0 {
            temporary.persist(target).map_err(io::Error::from)?;
        }
        Ok(())
    }
}

/// Writes a file, all or nothing.
pub(super) fn save(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    stage(path, write)?.commit()
}

/// The directory that holds `path`.
pub(super) fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Writes beside `path`, compressing if the name ends in `.gz` or `.bz2`.
pub(super) fn stage(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<Staged> {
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
        return encode(&File::create(path)?).map(|()| Staged(None));
    }
    // Replace what a link points to, not the link.
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let temporary = tempfile::Builder::new()
        .prefix(".piazzi-")
        .make_in(parent_of(&target), |path| File::create_new(path))?;
    encode(temporary.as_file())?;
    if let Some(metadata) = existing {
        temporary.as_file().set_permissions(metadata.permissions())?;
    }
    temporary.as_file().sync_all()?;
    Ok(Staged(Some((temporary, target))))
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
