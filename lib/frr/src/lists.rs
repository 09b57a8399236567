//! Prefix, access, AS-path and community lists, as conditions.

use ipnet::IpNet;

use crate::condition::{Condition, Key, Test};
use crate::range::{Range, permitted};
use crate::remarks::{Converted, Line};
use crate::source::{ListEntry, ListKind, Source};
use crate::{Dialect, as_path, community, wildcard};

/// What a list permits and what it denies, each as conditions that no route meets two of.
pub struct Verdicts {
    pub permitted: Vec<Condition>,
    pub denied: Vec<Condition>,
}

impl<'a> Source<'a> {
    /// `user` is the line that names the list.
    pub fn verdicts(&self, kind: ListKind, name: &'a str, user: &Line) -> Converted<Verdicts> {
        let Some(entries) = self.list(kind, name) else {
            if self.dialect == Dialect::Ios {
                return Err(user.fault("there is no such list"));
            }
            self.remarks.note(
                user.number,
                "there is no such list, so it permits nothing, as in FRR",
            );
            return Ok(Verdicts {
                permitted: Vec::new(),
                denied: vec![Condition::default()],
            });
        };
        let (ListKind::Prefix { is_ipv6 } | ListKind::Access { is_ipv6 }) = kind else {
            let key = if kind == ListKind::AsPath {
                Key::AsPath
            } else {
                Key::Community
            };
            let values = entries
                .iter()
                .map(|entry| Ok((entry.permits, values(kind, entry, false)?)));
            return Ok(in_order(key, &self.remarks.all(values)?));
        };
        let each = entries.iter().map(|entry| {
            let ranges = ranges(kind, is_ipv6, &entry.line)?.into_iter();
            Ok(Vec::from_iter(ranges.map(|range| (entry.permits, range))))
        });
        let [permits, denies] = permitted(&self.remarks.all(each)?.concat());
        let denied = [
            Test::any_of(denies.clone()),
            Test::none_of([&permits[..], &denies].concat()),
        ];
        Ok(Verdicts {
            permitted: vec![Condition::on_prefix(Test {
                any: Some(permits),
                none: denies,
            })],
            denied: denied.map(Condition::on_prefix).into(),
        })
    }

    /// The communities that `set comm-list NAME delete` removes.
    pub fn deleted(&self, kind: ListKind, name: &'a str, user: &Line) -> Converted<Vec<String>> {
        let Some(entries) = self.list(kind, name) else {
            self.remarks
                .note(user.number, "there is no such list, so nothing is deleted");
            return Ok(Vec::new());
        };
        let (mut deleted, mut kept) = (Vec::new(), Vec::<String>::new());
        for entry in entries {
            let found = values(kind, entry, true)?;
            if !entry.permits {
                kept.extend(found);
                continue;
            }
            let spare = |rest: Vec<String>, kept: &String| {
                rest.iter()
                    .flat_map(|part| community::without(part, kept))
                    .collect()
            };
            deleted.extend(kept.iter().fold(found, spare));
        }
        Ok(deleted)
    }
}

fn ranges(kind: ListKind, is_ipv6: bool, line: &Line) -> Converted<Vec<Range>> {
    let all = if is_ipv6 {
        IpNet::V6(Default::default())
    } else {
        IpNet::default()
    };
    let (prefix, bounds) = match line.words[..] {
        ["any"] => return Ok(vec![Range::or_longer(all)]),
        [prefix, ref bounds @ ..] if prefix.contains('/') => {
            (line.parse::<IpNet>(prefix, "a prefix")?, bounds)
        }
        _ if kind == (ListKind::Access { is_ipv6: false }) => return wildcard::ranges(line),
        _ => return Err(line.unknown()),
    };
    let length = |word| line.parse::<u8>(word, "a prefix length");
    let range = match (kind, bounds) {
        _ if !all.contains(&prefix) => return Err(line.fault("the prefix is of the other family")),
        (ListKind::Access { .. }, []) => Some(Range::or_longer(prefix)),
        (_, [] | ["exact-match"]) => Some(Range::exactly(prefix)),
        (_, &["le", most]) => Range::new(prefix, 0, length(most)?),
        (_, &["ge", least]) => Range::new(prefix, length(least)?, u8::MAX),
        (_, &["ge", least, "le", most] | &["le", most, "ge", least]) => {
            Range::new(prefix, length(least)?, length(most)?)
        }
        _ => return Err(line.unknown()),
    };
    Ok(vec![range.ok_or_else(|| {
        line.fault("no prefix has these lengths")
    })?])
}

/// Those of which a route must have one. An empty one stands for every route.
fn values(kind: ListKind, entry: &ListEntry, is_single: bool) -> Converted<Vec<String>> {
    let (line, text) = (&entry.line, entry.line.words.join(" "));
    let regex = text.trim_matches('"');
    match kind {
        ListKind::AsPath => as_path::patterns(regex).map_err(|cause| line.fault(cause)),
        _ if entry.is_expanded => {
            community::patterns(regex, kind, is_single).map_err(|cause| line.fault(cause))
        }
        ListKind::Community if line.words.contains(&"internet") => {
            Ok(vec![if is_single { "*:*" } else { "" }.into()])
        }
        _ if is_single => community::literals(kind, &line.words, line),
        _ => Ok(vec![
            community::literals(kind, &line.words, line)?.join(" "),
        ]),
    }
}

/// The first entry that matches decides, and a route that none matches is denied.
fn in_order(key: Key, entries: &[(bool, Vec<String>)]) -> Verdicts {
    let (mut verdicts, mut earlier) = (
        Verdicts {
            permitted: Vec::new(),
            denied: Vec::new(),
        },
        Vec::new(),
    );
    for run in entries.chunk_by(|a, b| a.0 == b.0) {
        let values: Vec<_> = run.iter().flat_map(|(_, values)| values).cloned().collect();
        let is_total = values.contains(&String::new());
        let side = if run[0].0 {
            &mut verdicts.permitted
        } else {
            &mut verdicts.denied
        };
        side.push(Condition::on(
            key,
            Test {
                any: (!is_total).then(|| values.clone()),
                none: earlier.clone(),
            },
        ));
        if is_total {
            return verdicts;
        }
        earlier.extend(values);
    }
    verdicts
        .denied
        .push(Condition::on(key, Test::none_of(earlier)));
    verdicts
}
