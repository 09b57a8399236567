//! Small text files, read whole.

use super::lines::{Encoding, code_unit};

/// The text of a file as editors save it: in UTF-8, UTF-16 or UTF-32, with any line ending.
///
/// Anything else is taken for Latin-1, which can matter only in a comment or a name.
pub fn decode_text(bytes: &[u8]) -> String {
    let text = match Encoding::of(&bytes[..bytes.len().min(1024)]) {
        Encoding::Utf8 => str::from_utf8(bytes).map_or_else(
            |_| bytes.iter().copied().map(char::from).collect(),
            str::to_owned,
        ),
        Encoding::Wide {
            unit_bytes,
            big_endian,
        } => {
            let units = bytes
                .chunks_exact(unit_bytes)
                .map(|unit| code_unit(unit, big_endian));
            if unit_bytes == 2 {
                String::from_utf16_lossy(&units.map(|unit| unit as u16).collect::<Vec<_>>())
            } else {
                units
                    .map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER))
                    .collect()
            }
        }
    };
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
