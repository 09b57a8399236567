//! What can go wrong with a capture.

use std::io;

use pbgp_files::FileKind;

/// A [`Fault`] and the name of the capture that has it.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {fault}")]
pub struct Error {
    /// The file's path, or "standard input".
    pub name: String,
    /// What is wrong.
    pub fault: Fault,
}

/// Why a capture cannot be read further. Offsets count decompressed bytes.
#[derive(Debug, thiserror::Error)]
// Frames share a `Result` with this. A one-byte tag would have each copied in unaligned pieces.
#[repr(u64)]
pub enum Fault {
    /// The file or folder cannot be opened.
    #[error("{0}")]
    Open(io::Error),
    /// Reading or decompressing failed.
    #[error("cannot read past byte {offset}: {cause}")]
    Read {
        /// How far reading got.
        offset: u64,
        /// The system's or the decompressor's reason.
        cause: io::Error,
    },
    /// The content is something else, described here.
    #[error("this is {0}, not a packet capture (pcap, pcapng or ERF)")]
    WrongKind(FileKind),
    /// A folder holds no files.
    #[error("the folder holds no files")]
    EmptyFolder,
    /// Folders nest deeper than this limit.
    #[error("folders nest more than {0} deep; does a link lead back to its own folder?")]
    FoldersTooDeep(usize),
    /// The capture ends inside a record. Every frame before it was whole, so callers warn and go on.
    #[error("the capture is cut off in the record at byte {offset}")]
    CutOff {
        /// Where the unfinished record starts.
        offset: u64,
    },
    /// A record claims a size that no real capture has.
    #[error(
        "the record at byte {offset} claims {size} bytes, over the limit of {limit}; the capture is damaged"
    )]
    TooLarge {
        /// Where the record starts.
        offset: u64,
        /// The size it claims.
        size: usize,
        /// The most that is accepted.
        limit: usize,
    },
    /// A record breaks its format.
    #[error("the record at byte {offset} is damaged: {cause}")]
    Damaged {
        /// Where the record starts.
        offset: u64,
        /// The rule it breaks.
        cause: &'static str,
    },
}
