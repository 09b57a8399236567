//! Compressed input, made by the real compressors.

use std::io::{Cursor, ErrorKind, Read};
use std::process::Command;

use pbgp_files::Input;

const COMPRESSORS: [&str; 4] = ["gzip", "bzip2", "xz", "zstd"];

/// `content` as the real program compresses it.
fn compress(program: &str, content: &[u8]) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    let output = Command::new(pbgp_lab::tool(program).unwrap())
        .args(["-1", "-c"])
        .arg(file.path())
        .output()
        .unwrap();
    assert!(output.status.success());
    output.stdout
}

fn content() -> Vec<u8> {
    (0..60_000u64)
        .flat_map(|line| format!("{}\n", line * line).into_bytes())
        .collect()
}

fn read(bytes: &[u8]) -> (Vec<u8>, Option<ErrorKind>) {
    let mut content = Vec::new();
    let result = Input::new(Cursor::new(bytes.to_vec()), "test")
        .unwrap()
        .read_to_end(&mut content);
    (content, result.err().map(|error| error.kind()))
}

#[test]
fn each_format_is_told_by_content_and_may_be_concatenated() {
    let content = content();
    assert_eq!(read(&content), (content.clone(), None));
    assert_eq!(read(b""), (vec![], None));
    for program in COMPRESSORS {
        let joined = [
            compress(program, &content),
            compress(program, b""),
            compress(program, b"end"),
        ]
        .concat();
        assert!(
            read(&joined) == ([&content[..], b"end"].concat(), None),
            "{program}"
        );
    }
    let skippable = b"\x50\x2a\x4d\x18\x02\0\0\0ab";
    assert_eq!(
        read(&[skippable, &compress("zstd", b"x")[..]].concat()),
        (b"x".to_vec(), None)
    );
}

#[test]
fn a_cut_anywhere_is_reported() {
    for program in COMPRESSORS {
        let whole = compress(program, &content()[..300]);
        for length in 6..whole.len() {
            assert_eq!(
                read(&whole[..length]).1,
                Some(ErrorKind::UnexpectedEof),
                "{program} cut at {length}"
            );
        }
    }
}

#[test]
fn what_precedes_a_cut_is_delivered() {
    let content = content();
    for program in COMPRESSORS {
        let whole = compress(program, &content);
        let (part, error) = read(&whole[..whole.len() * 9 / 10]);
        assert_eq!(error, Some(ErrorKind::UnexpectedEof));
        assert!(
            content.starts_with(&part) && part.len() > content.len() / 2,
            "{program} gave {}",
            part.len()
        );
    }
}

#[test]
fn damage_is_reported() {
    for program in COMPRESSORS {
        let mut bytes = compress(program, &content());
        let middle = bytes.len() / 2;
        bytes[middle] ^= 0x10;
        assert_eq!(read(&bytes).1, Some(ErrorKind::InvalidData), "{program}");
    }
}

#[test]
fn peeking_consumes_nothing_and_progress_counts_the_source() {
    let bytes = compress("gzip", b"0123456789");
    let mut input = Input::new(Cursor::new(bytes.clone()), "test").unwrap();
    assert_eq!(input.peek(4).unwrap(), b"0123");
    assert_eq!(input.peek(40).unwrap(), b"0123456789");
    assert_eq!(input.progress().bytes_read(), bytes.len() as u64);
    assert_eq!(std::io::read_to_string(input).unwrap(), "0123456789");
}
