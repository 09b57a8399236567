//! Tells a file's kind from its first bytes, never from its name.

use std::fmt;

use crate::Encoding;

/// What a file holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)] // `Display` describes each.
pub enum FileKind {
    Empty,
    Text,
    Markup,
    Json,
    Pcap,
    PcapNg,
    Erf,
    Mrt,
    Nfcapd,
    Gzip,
    Bzip2,
    Xz,
    Zstd,
    Zip,
    Tar,
    Office,
    Pdf,
    Executable,
    Binary,
}

impl FileKind {
    /// How many bytes [`FileKind::of`] wants, if the file has that many.
    pub const HEAD: usize = 512;

    /// The kind of the file that begins with `head`.
    pub fn of(head: &[u8]) -> Self {
        let head = &head[..head.len().min(Self::HEAD)];
        match head {
            [] => Self::Empty,
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0xa1, 0xb2, 0xc3, 0xd4, ..]
            | [0xd4, 0xc3, 0xb2, 0xa1, ..]
            | [0xa1, 0xb2, 0x3c, 0x4d, ..]
            | [0x4d, 0x3c, 0xb2, 0xa1, ..]
            | [0xa1, 0xb2, 0xcd, 0x34, ..]
            | [0x34, 0xcd, 0xb2, 0xa1, ..] => Self::Pcap,
            [10, 13, 13, 10, _, _, _, _, 0x1a, 0x2b, ..]
            | [10, 13, 13, 10, _, _, _, _, 0x4d, 0x3c, ..] => Self::PcapNg,
            [0x0c, 0xa5, 1 | 2, 0, ..] | [0xa5, 0x0c, 0, 1 | 2, ..] => Self::Nfcapd,
            [b'P', b'K', 3, 4, ..] => Self::Zip,
            [0xd0, 0xcf, 0x11, 0xe0, ..] => Self::Office,
            [b'%', b'P', b'D', b'F', b'-', ..] => Self::Pdf,
            [0x7f, b'E', b'L', b'F', ..] => Self::Executable,
            _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => Self::Tar,
            _ if Encoding::of(head) != Encoding::Utf8 => Self::Text,
            // A timestamp, a type that RFC 6396 defines, a small subtype and a length below 16 MiB.
            [
                _,
                _,
                _,
                _,
                0,
                11..=13 | 16 | 17 | 32 | 33 | 48 | 49,
                0,
                _,
                0,
                ..,
            ] => Self::Mrt,
            _ if head.iter().all(|&byte| is_text(byte)) => Self::of_text(head),
            _ if is_erf(head) => Self::Erf,
            _ => Self::Binary,
        }
    }

    fn of_text(head: &[u8]) -> Self {
        let mut visible = head.iter().filter(|byte| byte.is_ascii_graphic());
        match (visible.next(), visible.next()) {
            (Some(b'<'), Some(b'!' | b'?' | b'a'..=b'z' | b'H')) => Self::Markup,
            (Some(b'{' | b'['), Some(b'"' | b'{')) => Self::Json,
            _ => Self::Text,
        }
    }
}

fn is_text(byte: u8) -> bool {
    // 0x1a ends DOS files, and 0x1b starts the colours of saved terminal output.
    byte >= b' ' || matches!(byte, b'\t'..=b'\r' | 0x1a | 0x1b)
}

/// ERF has no magic number, so ask for two plausible records, or one that fills `head`.
fn is_erf(head: &[u8]) -> bool {
    let record_length = |at: usize| match *head.get(at..at + 16)? {
        [.., kind, _, high, low, _, _, _, _] if matches!(kind & 0x7f, 1..=27) => {
            Some(usize::from(u16::from_be_bytes([high, low])))
                .filter(|length| (16..=10_000).contains(length))
        }
        _ => None,
    };
    record_length(0).is_some_and(|next| next + 16 > head.len() || record_length(next).is_some())
}

impl fmt::Display for FileKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "an empty file",
            Self::Text => "a text file",
            Self::Markup => "an HTML or XML page",
            Self::Json => "a JSON document",
            Self::Pcap => "a pcap packet capture",
            Self::PcapNg => "a pcapng packet capture",
            Self::Erf => "an ERF packet capture",
            Self::Mrt => "an MRT routing dump",
            Self::Nfcapd => {
                "an nfcapd file (`nfdump -r FILE -o csv | pbgp-sampler read -` ranks it)"
            }
            Self::Gzip => "a gzip-compressed file",
            Self::Bzip2 => "a bzip2-compressed file",
            Self::Xz => "an xz-compressed file",
            Self::Zstd => "a zstd-compressed file",
            Self::Zip => "a zip archive or spreadsheet",
            Self::Tar => "a tar archive",
            Self::Office => "an Office document",
            Self::Pdf => "a PDF document",
            Self::Executable => "an executable program",
            Self::Binary => "binary data of an unknown kind",
        })
    }
}
