//! Bytes to lines, whatever the encoding and line ending, in bounded memory.

use std::borrow::Cow;
use std::io::{self, Read};

/// The longest line of a text file.
pub const MAX_LINE_BYTES: usize = 1 << 16;
/// The most text in a file, after decompression.
pub const MAX_TEXT_BYTES: u64 = 1 << 30;
const CHUNK: usize = 1 << 16;

/// Why there is no next line.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)] // Each message describes its variant.
pub enum LineError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("holds a NUL byte, so the file is damaged or is not text")]
    Nul,
    #[error("longer than the limit of {MAX_LINE_BYTES} bytes a line")]
    LineTooLong,
    #[error("more text than the limit of {} MiB", MAX_TEXT_BYTES >> 20)]
    TooLarge,
}

/// How a text file is encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    /// Or a legacy code page: prefixes and counts are ASCII in all of them.
    Utf8,
    /// UTF-16 or UTF-32.
    Wide {
        /// 2 or 4.
        unit_bytes: usize,
        /// The order of a unit's bytes.
        big_endian: bool,
    },
}

impl Encoding {
    /// Goes by the byte-order mark, or else by where the zeros of ASCII characters lie.
    pub fn of(head: &[u8]) -> Self {
        for (unit_bytes, big_endian) in [(4, false), (4, true), (2, false), (2, true)] {
            let units = || {
                head.chunks_exact(unit_bytes)
                    .map(|unit| code_unit(unit, big_endian))
            };
            let ascii = units()
                .filter(|unit| matches!(unit, 9 | 10 | 13 | 32..127))
                .count();
            if units().next() == Some(0xfeff) && units().all(|unit| unit != 0)
                || ascii * 10 > units().len() * 8
            {
                return Self::Wide {
                    unit_bytes,
                    big_endian,
                };
            }
        }
        Self::Utf8
    }
}

pub(super) fn code_unit(bytes: &[u8], big_endian: bool) -> u32 {
    let shift_in = |unit, &byte| unit << 8 | u32::from(byte);
    if big_endian {
        bytes.iter().fold(0, shift_in)
    } else {
        bytes.iter().rev().fold(0, shift_in)
    }
}

/// Lines ended by LF, CRLF or CR.
pub struct Lines<R> {
    source: R,
    encoding: Encoding,
    /// Bytes read but not yet decoded.
    raw: Vec<u8>,
    text: Vec<u8>,
    /// Where the next line begins in `text`.
    start: usize,
    after_cr: bool,
    total: u64,
    most: u64,
}

impl<R: Read> Lines<R> {
    /// The lines of `source`.
    pub fn new(source: R, encoding: Encoding) -> Self {
        Self {
            source,
            encoding,
            raw: Vec::new(),
            text: Vec::new(),
            start: 0,
            after_cr: false,
            total: 0,
            most: MAX_TEXT_BYTES,
        }
    }

    /// Lifts [`MAX_TEXT_BYTES`], for a reader whose memory does not grow with the text.
    pub fn endless(self) -> Self {
        Self {
            most: u64::MAX,
            ..self
        }
    }

    /// What has been decoded and not yet taken, for a reader that does not go by lines.
    pub fn buffer(&self) -> &[u8] {
        &self.text[self.start..]
    }

    /// Takes so many bytes of the [buffer](Self::buffer).
    pub fn consume(&mut self, bytes: usize) {
        self.start = (self.start + bytes).min(self.text.len());
    }

    /// The next line. The unfinished line before a read error is never returned.
    pub fn next_line(&mut self) -> Result<Option<Cow<'_, str>>, LineError> {
        let mut searched = 0;
        let length = loop {
            if self.after_cr
                && let Some(&byte) = self.text.get(self.start)
            {
                self.start += usize::from(byte == b'\n');
                self.after_cr = false;
            }
            let rest = &self.text[self.start..];
            let end = memchr::memchr3(b'\n', b'\r', 0, &rest[searched..]);
            searched = end.map_or(rest.len(), |end| searched + end);
            if searched > MAX_LINE_BYTES {
                return Err(LineError::LineTooLong);
            }
            match rest.get(searched).copied() {
                Some(0) => return Err(LineError::Nul),
                Some(ending) => {
                    self.after_cr = ending == b'\r';
                    break searched;
                }
                None if self.refill()? => {}
                None if searched == 0 => return Ok(None),
                None => break searched,
            }
        };
        let line = &self.text[self.start..][..length];
        self.start = (self.start + length + 1).min(self.text.len());
        Ok(Some(match str::from_utf8(line) {
            Ok(line) => Cow::Borrowed(line.trim_start_matches('\u{feff}')),
            Err(_) => line.iter().copied().map(char::from).collect(),
        }))
    }

    /// Decodes more of the source; false at its end.
    pub fn refill(&mut self) -> Result<bool, LineError> {
        self.text.drain(..self.start);
        self.start = 0;
        let kept = self.raw.len();
        self.raw.resize(kept + CHUNK, 0);
        let read = loop {
            match self.source.read(&mut self.raw[kept..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => break read?,
            }
        };
        self.raw.truncate(kept + read);
        self.total += read as u64;
        if self.total > self.most {
            return Err(LineError::TooLarge);
        }
        if read == 0 && !self.raw.trim_ascii().is_empty() {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "cut off in the middle of a character",
            )
            .into());
        }
        match self.encoding {
            Encoding::Utf8 => self.text.append(&mut self.raw),
            Encoding::Wide {
                unit_bytes,
                big_endian,
            } => {
                for unit in self.raw.chunks_exact(unit_bytes) {
                    // A surrogate can stand only in a comment or a title.
                    let character =
                        char::from_u32(code_unit(unit, big_endian)).unwrap_or('\u{fffd}');
                    self.text.extend(character.encode_utf8(&mut [0; 4]).bytes());
                }
                self.raw.drain(..self.raw.len() / unit_bytes * unit_bytes);
            }
        }
        Ok(read > 0)
    }
}
