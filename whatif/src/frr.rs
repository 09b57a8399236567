//! Configurations of FRR and Cisco IOS, wherever one of pbgpd is taken.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pbgp_config::Config;
use pbgp_files::Input;
use pbgp_frr::{Conversion, Options, Remark, Severity};

use crate::{text_file, warn};

/// That of pbgpd's own configuration.
const MAX_BYTES: usize = 16 << 20;
const LONGEST_EXCERPT: usize = 100;
/// A secret may follow any of these, even inside a word, as in `key-string` or `snmp-server`.
const BEFORE_SECRETS: [&str; 9] = [
    "password", "passw", "pwd", "psk", "secret", "key", "md5", "auth", "snmp",
];

pub fn read(path: &Path) -> Result<String> {
    let text = text_file::read(Input::open(path)?, "a configuration")?;
    ensure!(
        text.len() <= MAX_BYTES,
        "{}: a configuration has at most 16 MiB",
        path.display()
    );
    Ok(text)
}

/// A remark as `FILE:LINE: SEVERITY: REASON`, with the start of its first line.
pub fn describe(remark: &Remark, path: &Path, lines: &[&str]) -> String {
    let place = match (*remark.lines.start(), *remark.lines.end()) {
        (0, _) => String::new(),
        (first, last) if first == last => format!(":{first}"),
        (first, last) => format!(":{first}-{last}"),
    };
    let severity = if remark.severity == Severity::Error {
        "error"
    } else {
        "note"
    };
    let line = remark
        .lines
        .start()
        .checked_sub(1)
        .and_then(|index| lines.get(index));
    let excerpt = line.map_or(String::new(), |line| excerpt(line));
    let excerpt = if excerpt.is_empty() {
        excerpt
    } else {
        format!("`{excerpt}`: ")
    };
    format!(
        "{}{place}: {severity}: {excerpt}{}",
        path.display(),
        remark.reason
    )
    .replace(char::is_control, " ")
}

/// The start of `line`, up to where a secret could begin. Logs are passed around.
fn excerpt(line: &str) -> String {
    let line = Vec::from_iter(line.split_whitespace()).join(" ");
    let lowercase = line.to_ascii_lowercase();
    let found = BEFORE_SECRETS
        .iter()
        .filter_map(|sign| Some((lowercase.find(sign)?, sign.len())));
    let first = found.min_by_key(|&(start, _)| start);
    let end = first.map_or(line.len(), |(start, length)| start + length);
    line[..end].chars().take(LONGEST_EXCERPT).collect()
}

/// pbgpd's own judgment of what the conversion gave.
pub fn check(conversion: &Conversion, path: &Path) -> Result<Config> {
    Config::parse(&conversion.toml, Path::new("converted.toml"))
        .with_context(|| format!("{}: pbgpd would refuse the result", path.display()))
}

/// The configuration at `path`, in either language.
pub fn load_either(path: &Path) -> Result<Config> {
    let text = read(path)?;
    if !pbgp_frr::looks_like(&text) {
        return Ok(Config::parse(&text, path)?);
    }
    let (conversion, lines) = (
        pbgp_frr::convert(&text, Options::default()),
        Vec::from_iter(text.lines()),
    );
    let errors = conversion
        .remarks
        .iter()
        .filter(|remark| remark.severity == Severity::Error);
    let errors = Vec::from_iter(errors.map(|remark| describe(remark, path, &lines)));
    ensure!(errors.is_empty(), "{}", errors.join("\n"));
    if !conversion.remarks.is_empty() {
        warn(format_args!(
            "{0}: some lines are not carried over; `pbgp-whatif convert {0}` lists them",
            path.display()
        ));
    }
    check(&conversion, path)
}
