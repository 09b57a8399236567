//! Reading files without waiting for ever, or running out of memory.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Opens a file of at most `limit` bytes. Anything else, such as a pipe, could keep a running daemon
/// waiting.
pub fn open_regular(path: &Path, limit: u64) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    match file.metadata()? {
        found if !found.is_file() => Err(io::Error::other("not a regular file")),
        found if found.len() > limit => Err(too_large(limit)),
        _ => Ok(file),
    }
}

/// The text of a regular file, in whatever encoding it was saved.
pub fn read_regular(path: &Path, limit: u64) -> io::Result<String> {
    read_text(open_regular(path, limit)?, limit)
}

/// The limit holds even for a stream, or a file that grows.
pub fn read_text(source: impl Read, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    if source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        return Err(too_large(limit));
    }
    Ok(pbgp_files::decode_text(&bytes))
}

fn too_large(limit: u64) -> io::Error {
    let shown = match limit.ilog2() {
        30.. => format!("{} GiB", limit >> 30),
        20.. => format!("{} MiB", limit >> 20),
        _ => format!("{} KiB", limit >> 10),
    };
    let cause = format!("it is over the limit of {shown}");
    io::Error::new(io::ErrorKind::FileTooLarge, cause)
}
