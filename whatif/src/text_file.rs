//! Text files, compressed or not, in any encoding and with any line ending.

use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use pbgp_files::Input;
use pbgp_files::{FileKind, MAX_TEXT_BYTES, decode_text};

/// The whole text of `input`, which should be `wanted`.
pub fn read(mut input: Input, wanted: &str) -> Result<String> {
    let name = input.name().to_owned();
    match input.kind()? {
        FileKind::Text | FileKind::Empty => {}
        found => bail!("{name}: this is {found}, not {wanted}"),
    }
    decode(input)
}

pub fn decode(input: Input) -> Result<String> {
    let (name, mut bytes) = (input.name().to_owned(), Vec::new());
    let read = input.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes);
    read.with_context(|| name.clone())?;
    ensure!(
        bytes.len() as u64 <= MAX_TEXT_BYTES,
        "{name}: a text file has at most 1 GiB"
    );
    Ok(decode_text(&bytes))
}

/// The name and version in a first line such as `# pbgp-routes 1`.
pub fn format(text: &str) -> Option<(&str, &str)> {
    let heading = text.trim_start().lines().next()?.strip_prefix('#')?;
    let mut words = heading.split_whitespace();
    Some((words.next()?, words.next().unwrap_or_default()))
}

/// The lines that hold more than a comment, each with its number.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim());
    (1..)
        .zip(lines)
        .filter(|(_, line)| !line.is_empty() && !line.starts_with(';'))
}
