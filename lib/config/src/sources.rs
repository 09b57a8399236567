//! The files of one configuration, joined into one document.
//!
//! Each file has a range of offsets of its own, so a place in the document names a file and a line.

use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use pbgp_policy::written::Words;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

use super::check::{Mistake, mistake, require_if_set};
use super::{MAX_FILE_BYTES, bounded, secret};

const FORMAT_VERSION: u32 = 1;
const MOST_FILES: usize = 20_000;
const MOST_BYTES: usize = 256 << 20;
const DEEPEST: usize = 8;
/// A relative path under one of these starts from the file that has it.
const PATH_KEYS: [&str; 5] = [
    "file",
    "md5-password-file",
    "control-socket",
    "decision-log",
    "directory",
];

/// Read alone and first, so that a newer file is refused for its version and not for its keys.
#[derive(Deserialize)]
struct Head {
    version: Option<Spanned<u32>>,
    include: Option<Words>,
}

struct Source {
    path: PathBuf,
    /// Its directory, from that of the first file.
    directory: PathBuf,
    text: String,
    start: usize,
}

pub struct Sources {
    /// Each is followed by those that it includes.
    files: Vec<Source>,
    seen: HashSet<PathBuf>,
}

impl Sources {
    /// Takes `text` as the content of the file at `path`.
    pub fn new(text: &str, path: &Path) -> Self {
        let first = Source {
            path: path.into(),
            directory: PathBuf::new(),
            text: text.into(),
            start: 0,
        };
        Self {
            files: vec![first],
            seen: path.canonicalize().into_iter().collect(),
        }
    }

    /// Reads all that the last file includes.
    pub fn read_includes(&mut self, depth: usize) -> Result<(), Mistake> {
        let Some(Source {
            path,
            directory,
            text,
            start,
        }) = self.files.last()
        else {
            return Ok(());
        };
        let (own, base, directory, start) = (
            path.canonicalize().ok(),
            parent(path),
            directory.clone(),
            *start,
        );
        let moved = |mistake: Mistake| mistake.moved(start);
        let Head { version, include } =
            toml::from_str(text).map_err(|error| moved(error.into()))?;
        let rule = "this pbgpd reads version 1 of the configuration only";
        require_if_set(version.as_ref(), |&version| version == FORMAT_VERSION, rule)
            .map_err(moved)?;

        for pattern in include.iter().flat_map(Words::as_slice) {
            let refusal = |cause: String| moved(mistake(pattern, cause));
            for path in matches(&base, pattern.get_ref()).map_err(refusal)? {
                let unreadable =
                    |cause| refusal(format!("cannot read {}: {cause}", path.display()));
                let real = path.canonicalize().map_err(unreadable)?;
                // As with `include = "*.toml"`.
                if Some(&real) == own.as_ref() && is_pattern(pattern.get_ref()) {
                    continue;
                }
                let end = self
                    .files
                    .last()
                    .map_or(0, |last| last.start + last.text.len() + 1);
                if !self.seen.insert(real) {
                    return Err(refusal(format!("{} is included twice", path.display())));
                } else if depth == DEEPEST || self.files.len() == MOST_FILES || end > MOST_BYTES {
                    let mib = MOST_BYTES >> 20;
                    return Err(refusal(format!(
                        "includes may go {DEEPEST} deep, and bring {MOST_FILES} files and {mib} MiB"
                    )));
                }
                let text = bounded::read_regular(&path, MAX_FILE_BYTES).map_err(unreadable)?;
                let directory = directory.join(parent(path.strip_prefix(&base).unwrap_or(&path)));
                self.files.push(Source {
                    path,
                    directory,
                    text,
                    start: end,
                });
                self.read_includes(depth + 1)?;
            }
        }
        Ok(())
    }

    pub fn document(&self) -> Result<Spanned<DeTable<'_>>, Mistake> {
        let mut whole = DeTable::new();
        for source in &self.files {
            let part = DeTable::parse(&source.text)
                .map_err(|error| Mistake::from(error).moved(source.start))?;
            let mut part = source.place_table(part.into_inner(), true);
            part.remove("include");
            part.remove("version");
            self.merge(&mut whole, part, true)?;
        }
        Ok(Spanned::new(0..0, whole))
    }

    /// Lists at the top add up, and so do the keys of its tables. All else is written once.
    fn merge<'i>(
        &self,
        whole: &mut DeTable<'i>,
        part: DeTable<'i>,
        is_top: bool,
    ) -> Result<(), Mistake> {
        for (key, value) in part {
            let Some(old) = whole.get_mut(key.get_ref().as_ref()) else {
                whole.insert(key, value);
                continue;
            };
            let first = &self.holder(old.span().start).path;
            match (old.get_mut(), value.into_inner()) {
                (DeValue::Array(old), DeValue::Array(new)) if is_top => {
                    new.into_iter().for_each(|item| old.push(item))
                }
                (DeValue::Table(old), DeValue::Table(new)) if is_top => {
                    self.merge(old, new, false)?
                }
                _ => {
                    return Err(mistake(
                        &key,
                        format!("`{}` is in {} already", key.get_ref(), first.display()),
                    ));
                }
            }
        }
        Ok(())
    }

    fn holder(&self, offset: usize) -> &Source {
        &self.files[self
            .files
            .partition_point(|file| file.start <= offset)
            .saturating_sub(1)]
    }

    /// The cause, and the line with the place marked.
    pub fn render(&self, Mistake { span, message }: &Mistake) -> String {
        let Source {
            path, text, start, ..
        } = self.holder(span.as_ref().map_or(0, |span| span.start));
        let path = path.display().to_string();
        let span = span
            .as_ref()
            .map(|span| span.start - start..span.end - start);
        let Some(span) = span.filter(|span| span.end > 0 && text.get(span.clone()).is_some())
        else {
            return format!("{path}: {message}");
        };
        if secret::may_be_in(text) {
            let before = &text[..span.start];
            let line = before.split('\n').count();
            let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
            return format!("{path}:{line}:{column}: {message}");
        }
        let snippet = Snippet::source(text)
            .path(&path)
            .annotation(AnnotationKind::Primary.span(span));
        Renderer::plain().render(&[Level::ERROR
            .no_name()
            .primary_title(message)
            .element(snippet)])
    }
}

impl Source {
    fn place_span(&self, span: Range<usize>) -> Range<usize> {
        span.start + self.start..span.end + self.start
    }

    /// `table` with its offsets and its paths as the whole document has them.
    fn place_table<'i>(&self, table: DeTable<'i>, has_paths: bool) -> DeTable<'i> {
        let placed = table.into_iter().map(|(key, value)| {
            let name = key.get_ref().as_ref();
            let value = self.place(
                value,
                has_paths && PATH_KEYS.contains(&name),
                has_paths && name != "variables",
            );
            (
                Spanned::new(self.place_span(key.span()), key.into_inner()),
                value,
            )
        });
        placed.collect()
    }

    fn place<'i>(
        &self,
        value: Spanned<DeValue<'i>>,
        is_path: bool,
        has_paths: bool,
    ) -> Spanned<DeValue<'i>> {
        let span = self.place_span(value.span());
        let value = match value.into_inner() {
            DeValue::String(path) if is_path => DeValue::String(
                self.directory
                    .join(&*path)
                    .to_string_lossy()
                    .into_owned()
                    .into(),
            ),
            DeValue::Table(table) => DeValue::Table(self.place_table(table, has_paths)),
            DeValue::Array(items) => DeValue::Array(
                items
                    .into_iter()
                    .map(|item| self.place(item, is_path, has_paths))
                    .collect::<DeArray>(),
            ),
            other => other,
        };
        Spanned::new(span, value)
    }
}

pub fn parent(path: &Path) -> PathBuf {
    path.parent().unwrap_or(Path::new("")).into()
}

fn is_pattern(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// In the order of their names. A pattern may match nothing, and passes over hidden files.
fn matches(base: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
    if !is_pattern(pattern) {
        return Ok(vec![base.join(pattern)]);
    }
    let whole = Path::new(&glob::Pattern::escape(&base.to_string_lossy())).join(pattern);
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    let found =
        glob::glob_with(&whole.to_string_lossy(), options).map_err(|error| error.msg.to_owned())?;
    found
        .take(MOST_FILES + 1)
        .collect::<Result<_, _>>()
        .map_err(|error| error.to_string())
}
