//! Opens a file or stream that may be compressed, told by its content.
//!
//! Everything that could be decoded is delivered before an error is. A stream that ends too early
//! fails with [`io::ErrorKind::UnexpectedEof`], and a damaged one with
//! [`io::ErrorKind::InvalidData`], so a broken download never passes for a smaller file.

mod zstd;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::{FileKind, OpenError};

/// The largest window that xz or zstd data may ask for. `xz -9` and `zstd --ultra -22` fit.
pub const MAX_WINDOW_BYTES: u64 = 256 << 20;
const BUFFER_BYTES: usize = 1 << 17;

type Stream = Box<dyn Read + Send>;

/// The decompressed content of a file or stream, buffered. Read errors do not name the file.
pub struct Input {
    name: String,
    size: Option<u64>,
    progress: Progress,
    compression: Option<&'static str>,
    stream: Stream,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    /// Reported once the buffer is empty, and at every read after that.
    failure: Option<(io::ErrorKind, String)>,
}

impl Input {
    /// Opens the file at `path`; `-` is standard input.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        let path = path.as_ref();
        if path == Path::new("-") {
            return Self::new(io::stdin(), "standard input");
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| failure(&name, error))?;
        let size = file
            .metadata()
            .ok()
            .filter(|file| file.is_file())
            .map(|file| file.len());
        Ok(Self {
            size,
            ..Self::new(file, &name)?
        })
    }

    /// Wraps any stream; `name` is for messages.
    pub fn new(source: impl Read + Send + 'static, name: &str) -> Result<Self, OpenError> {
        let progress = Progress::default();
        let mut source = Counted {
            source,
            progress: progress.clone(),
        };
        let mut magic = Vec::new();
        source
            .by_ref()
            .take(6)
            .read_to_end(&mut magic)
            .map_err(|error| failure(name, error))?;
        let kind = FileKind::of(&magic);
        let source = Cursor::new(magic).chain(source);
        let buffered = |source| BufReader::with_capacity(BUFFER_BYTES, source);
        let (compression, stream): (_, Stream) = match kind {
            FileKind::Gzip => (
                Some("gzip"),
                Box::new(flate2::bufread::MultiGzDecoder::new(buffered(source))),
            ),
            FileKind::Bzip2 => (
                Some("bzip2"),
                Box::new(bzip2::bufread::MultiBzDecoder::new(buffered(source))),
            ),
            FileKind::Xz => {
                let limit_kib = (MAX_WINDOW_BYTES >> 10) as u32;
                (
                    Some("xz"),
                    Box::new(lzma_rust2::XzReader::new_mem_limit(
                        buffered(source),
                        true,
                        limit_kib,
                    )),
                )
            }
            FileKind::Zstd => (Some("zstd"), Box::new(zstd::Frames::new(buffered(source)))),
            _ => (None, Box::new(source)),
        };
        let buffer = vec![0; BUFFER_BYTES].into();
        Ok(Self {
            name: name.to_owned(),
            size: None,
            progress,
            compression,
            stream,
            buffer,
            start: 0,
            end: 0,
            failure: None,
        })
    }

    /// The name for messages.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The size on disk, for a regular file.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// A handle that follows the reading, also after the input has been moved.
    pub fn progress(&self) -> Progress {
        self.progress.clone()
    }

    /// The next `wanted` bytes (at most 128 KiB) without consuming them; fewer at the end.
    pub fn peek(&mut self, wanted: usize) -> io::Result<&[u8]> {
        if self.end - self.start < wanted {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            while self.end < wanted.min(BUFFER_BYTES) && self.read_more() {}
        }
        let available = self.fill_buf()?;
        Ok(&available[..wanted.min(available.len())])
    }

    /// The kind of the decompressed content. Ask before reading.
    pub fn kind(&mut self) -> Result<FileKind, OpenError> {
        self.peek(FileKind::HEAD)
            .map(FileKind::of)
            .map_err(|error| failure(&self.name, error))
    }

    fn read_more(&mut self) -> bool {
        while self.failure.is_none() {
            match self.stream.read(&mut self.buffer[self.end..]) {
                Ok(read) => {
                    self.end += read;
                    return read > 0;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.failure = Some(self.explain(&error)),
            }
        }
        false
    }

    /// Decoders word a missing end in many ways. What they share is having asked for more.
    fn explain(&self, error: &io::Error) -> (io::ErrorKind, String) {
        let read = self.progress.bytes_read();
        match self.compression {
            Some(format) if self.progress.0.ended.load(Relaxed) => (
                io::ErrorKind::UnexpectedEof,
                format!("cut off: the {format} data is truncated at byte {read}"),
            ),
            Some(format) if error.raw_os_error().is_none() => (
                io::ErrorKind::InvalidData,
                format!("the {format} data cannot be decoded before byte {read}: {error}"),
            ),
            _ => (error.kind(), error.to_string()),
        }
    }
}

impl BufRead for Input {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
            if !self.read_more()
                && let Some((kind, message)) = &self.failure
            {
                return Err(io::Error::new(*kind, message.clone()));
            }
        }
        Ok(&self.buffer[self.start..self.end])
    }

    #[inline]
    fn consume(&mut self, amount: usize) {
        self.start = (self.start + amount).min(self.end);
    }
}

impl Read for Input {
    #[inline]
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(out)?;
        self.consume(read);
        Ok(read)
    }
}

fn failure(file: &str, cause: io::Error) -> OpenError {
    OpenError {
        file: file.to_owned(),
        cause,
    }
}

/// How far an [`Input`] has come.
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<Position>);

#[derive(Debug, Default)]
struct Position {
    bytes: AtomicU64,
    ended: AtomicBool,
}

impl Progress {
    /// Bytes taken from the source, before decompression: compare with [`Input::size`].
    pub fn bytes_read(&self) -> u64 {
        self.0.bytes.load(Relaxed)
    }
}

struct Counted<R> {
    source: R,
    progress: Progress,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.source.read(out)?;
        self.progress.0.bytes.fetch_add(read as u64, Relaxed);
        self.progress
            .0
            .ended
            .store(read == 0 && !out.is_empty(), Relaxed);
        Ok(read)
    }
}
