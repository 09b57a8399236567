//! Files, whatever they are about: their kind, their compression, their encoding and their lines,
//! and replacing one so that no reader sees half of it.
//!
//! `Input`, which decompresses, needs the Cargo feature `input`.

mod atomic;
#[cfg(feature = "input")]
mod input;
mod kind;
mod lines;
mod whole;

pub use atomic::{remove_drafts, replace_file};
#[cfg(feature = "input")]
pub use input::{Input, MAX_WINDOW_BYTES, Progress};
pub use kind::FileKind;
pub use lines::{Encoding, LineError, Lines, MAX_LINE_BYTES, MAX_TEXT_BYTES};
pub use whole::decode_text;

/// A file that could not be opened, or whose first bytes could not be read.
#[derive(Debug, thiserror::Error)]
#[error("{file}: {cause}")]
pub struct OpenError {
    /// The file's name.
    pub file: String,
    /// What went wrong.
    pub cause: std::io::Error,
}
