//! Replacing a file so that a reader, or a crash, sees the old content or the new.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

/// Replaces the file at `path` with what `write` produces. On any error the old file stays.
///
/// Permissions are kept and a symbolic link is followed. A device or pipe, such as `/dev/stdout`,
/// is written in place. Errors do not name the path.
pub fn replace_file(
    path: &Path,
    write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> io::Result<()> {
    let old = fs::metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        let mut out = BufWriter::new(File::options().write(true).open(path)?);
        write(&mut out)?;
        return out.flush();
    }

    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(io::ErrorKind::InvalidFilename.into());
    };
    let (draft, file) = loop {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let mut draft = OsString::from(".");
        draft.push(name);
        draft.push(format!(
            ".{}-{}.tmp",
            std::process::id(),
            SERIAL.fetch_add(1, Ordering::Relaxed)
        ));
        let draft = folder.join(draft);
        match File::create_new(&draft) {
            // Left by a killed process that had our id.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => continue,
            file => break (draft, file?),
        }
    };

    let replace = || {
        if let Some(old) = old {
            file.set_permissions(old.permissions())?;
        }
        let mut out = BufWriter::with_capacity(1 << 16, file);
        write(&mut out)?;
        out.into_inner()?.sync_all()?;
        fs::rename(&draft, &path)
    };
    replace().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    // The file is in place by now, and some file systems cannot sync a folder.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(())
}

/// Removes what a killed process left in `folder` while it replaced a file whose name `is_ours`.
pub fn remove_drafts(folder: &Path, is_ours: impl Fn(&str) -> bool) {
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        if drafted_name(&file.file_name().to_string_lossy()).is_some_and(&is_ours) {
            let _ = fs::remove_file(file.path());
        }
    }
}

fn drafted_name(draft: &str) -> Option<&str> {
    let name_and_writer = draft.strip_prefix('.')?.strip_suffix(".tmp")?;
    Some(name_and_writer.rsplit_once('.')?.0)
}
