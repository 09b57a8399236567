//! The named policies and sets of one configuration.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use toml::Spanned;

use crate::as_set::AsSet;
use crate::policy::{MAX_RULES, Rule};
use crate::prefix_set::{PrefixRange, PrefixSet};
use crate::scope::Scope;
use crate::written::{self, Definitions, Named, Words};
use crate::{Policy, Variables, bogons, compile, set_file};

const MAX_NAME_LEN: usize = 64;

/// Gives the text of a file that a set names.
pub type ReadFile<'a> = &'a dyn Fn(&str) -> io::Result<String>;

/// What is wrong with a definition.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct PolicyError {
    /// Where in the TOML text.
    pub span: Range<usize>,
    /// The cause.
    pub message: String,
}

impl PolicyError {
    pub(crate) fn new(span: Range<usize>, message: impl Into<String>) -> Self {
        Self {
            span,
            message: message.into(),
        }
    }
}

/// Things of one kind, by name.
pub(crate) struct Shelf<T> {
    kind: &'static str,
    items: BTreeMap<String, T>,
}

impl<T> Shelf<T> {
    fn new<const N: usize>(kind: &'static str, built_in: [(&str, T); N]) -> Self {
        let items = built_in.map(|(name, item)| (name.to_owned(), item)).into();
        Self { kind, items }
    }

    fn fill<W>(
        &mut self,
        written: &Named<W>,
        mut build: impl FnMut(&Spanned<String>, &W) -> Result<T, PolicyError>,
    ) -> Result<(), PolicyError> {
        for (name, definition) in written {
            let text = name.get_ref();
            if !is_name(text) {
                let rule = format!(
                    "a name is a letter and then letters, digits, `-` or `_`, {MAX_NAME_LEN} in all at most"
                );
                return Err(PolicyError::new(name.span(), rule));
            }
            if self.items.contains_key(text) {
                let clash = format!("the {} {text:?} is built in; take another name", self.kind);
                return Err(PolicyError::new(name.span(), clash));
            }
            self.items.insert(text.clone(), build(name, definition)?);
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&T> {
        self.items.get(name)
    }

    pub fn find(&self, name: &str) -> Result<&T, String> {
        const SHOWN: usize = 12;
        self.items.get(name).ok_or_else(|| {
            let known: Vec<_> = self.items.keys().take(SHOWN).collect();
            let known: Vec<_> = known.iter().map(|name| format!("{name:?}")).collect();
            let more = if self.items.len() > SHOWN {
                ", ..."
            } else {
                ""
            };
            let (kind, known) = (self.kind, known.join(", "));
            format!("no {kind} is named {name:?}; there are {known}{more}")
        })
    }
}

/// Names can stand wherever prefixes and AS numbers can, so they begin with a letter.
pub(crate) fn is_name(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.len() <= MAX_NAME_LEN
        && text.chars().all(is_allowed)
}

pub(crate) struct Sets {
    pub prefixes: Shelf<Arc<PrefixSet>>,
    pub asns: Shelf<AsSet>,
}

impl Sets {
    pub fn built_in() -> Self {
        let bogon_prefixes = bogons::PREFIXES.iter().flat_map(|entry| entry.parse());
        let bogon_prefixes = Arc::new(PrefixSet::new(bogon_prefixes.collect()));
        let asns = [
            ("bogons", AsSet::new(bogons::ASNS)),
            ("private", AsSet::new(bogons::PRIVATE_ASNS)),
        ];
        Self {
            prefixes: Shelf::new("prefix set", [("bogons", bogon_prefixes)]),
            asns: Shelf::new("AS set", asns),
        }
    }
}

/// A rule of a named policy.
enum Slot {
    Ready(Arc<Rule>),
    /// It has variables, and is compiled for each neighbor.
    Open(Box<Spanned<written::Rule>>),
}

/// Policies by name, the built-in ones among them.
pub struct Library {
    sets: Sets,
    policies: Shelf<Vec<Slot>>,
    warnings: Vec<String>,
}

impl Library {
    /// Compiles every definition, used or not, as far as that can be done without variables.
    pub fn new(written: &Definitions, read: ReadFile) -> Result<Self, PolicyError> {
        let mut sets = Sets::built_in();
        sets.prefixes
            .fill(&written.prefix_set, |_, set| prefix_set(set, read))?;
        sets.asns
            .fill(&written.as_set, |_, set| as_set(set, read))?;

        let slots = |policy: Policy| policy.rules.into_iter().map(Slot::Ready).collect();
        let built_in = [
            ("accept-all", slots(Policy::accept_all())),
            ("reject-all", slots(Policy::reject_all())),
        ];
        let (mut policies, mut warnings) = (Shelf::new("policy", built_in), Vec::new());
        policies.fill(&written.policy, |name, rules| {
            let mut slots = Vec::new();
            for (written, number) in rules.0.iter().zip(1..) {
                let scope = Scope::new(&sets, None);
                let rule = compile::rule(written, name.get_ref(), number, &scope)?;
                slots.push(match rule.filter(|_| !scope.is_open.get()) {
                    Some(rule) => Slot::Ready(rule.into()),
                    None => Slot::Open(written.clone().into()),
                });
            }
            let last = slots.iter().find_map(|slot| match slot {
                Slot::Ready(rule) if rule.is_final() && rule.number < slots.len() => Some(rule),
                _ => None,
            });
            if let Some(last) = last {
                warnings.push(format!(
                    "{} has no condition, so the rules after it are never reached",
                    last.describe()
                ));
            }
            check_length(last.map_or(slots.len(), |last| last.number), name.span())?;
            Ok(slots)
        })?;
        Ok(Self {
            sets,
            policies,
            warnings,
        })
    }

    /// Compiles a text that holds only [`Definitions`], and names no files.
    pub fn from_toml(text: &str) -> Result<Self, PolicyError> {
        let written = toml::from_str(text).map_err(|error: toml::de::Error| {
            PolicyError::new(error.span().unwrap_or_default(), error.message())
        })?;
        Self::new(&written, &|_| Err(io::ErrorKind::Unsupported.into()))
    }

    /// The policy of this name, if it needs no variables.
    pub fn policy(&self, name: &str) -> Option<Arc<Policy>> {
        self.chain(&Words::one(name), &Variables::default()).ok()
    }

    /// The policy that runs the named ones in turn, until one accepts or rejects.
    pub fn chain(&self, names: &Words, variables: &Variables) -> Result<Arc<Policy>, PolicyError> {
        let scope = || Scope::new(&self.sets, Some(variables));
        let links = scope().each(names, |name| {
            Ok((name.to_owned(), self.policies.find(name)?))
        })?;
        let mut rules: Vec<Arc<Rule>> = Vec::new();
        for (name, slots) in &links {
            for (slot, number) in slots.iter().zip(1..) {
                match slot {
                    _ if rules.last().is_some_and(|rule| rule.is_final()) => {}
                    Slot::Ready(rule) => rules.push(Arc::clone(rule)),
                    Slot::Open(written) => {
                        rules.extend(compile::rule(written, name, number, &scope())?.map(Arc::new))
                    }
                }
            }
        }
        check_length(rules.len(), names.span())?;
        let names: Vec<_> = links.into_iter().map(|(name, _)| name).collect();
        Ok(Arc::new(Policy::new(names.join(", "), rules)))
    }

    /// What is allowed but probably not meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

fn check_length(rules: usize, at: Range<usize>) -> Result<(), PolicyError> {
    if rules > MAX_RULES {
        let limit = format!(
            "this makes {rules} rules, and a policy may have {MAX_RULES}; a set can stand for many"
        );
        return Err(PolicyError::new(at, limit));
    }
    Ok(())
}

fn prefix_set(written: &written::PrefixSet, read: ReadFile) -> Result<Arc<PrefixSet>, PolicyError> {
    let mut entries: Vec<PrefixRange> = compile::all(written.prefixes.as_ref(), str::parse)?;
    entries.extend(from_files(written.file.as_ref(), read, set_file::prefixes)?);
    if written.or_longer {
        entries = entries
            .into_iter()
            .map(PrefixRange::with_all_lengths)
            .collect();
    }
    Ok(Arc::new(PrefixSet::new(entries)))
}

fn as_set(written: &written::AsSet, read: ReadFile) -> Result<AsSet, PolicyError> {
    let mut ranges = compile::all(written.asns.as_ref(), compile::as_range)?;
    ranges.extend(from_files(written.file.as_ref(), read, set_file::asns)?);
    Ok(AsSet::new(ranges))
}

fn from_files<T>(
    files: Option<&Words>,
    read: ReadFile,
    parse: fn(&str) -> Result<Vec<T>, String>,
) -> Result<impl Iterator<Item = T>, PolicyError> {
    let contents = compile::all(files, |file| {
        let text = read(file).map_err(|cause| format!("cannot read {file:?}: {cause}"))?;
        parse(&text).map_err(|cause| format!("in {file:?}: {cause}"))
    })?;
    Ok(contents.into_iter().flatten())
}
