//! A neighbor's lists, route maps and changes, as its import and export policies.

use pbgp_wire::Family;

use crate::Dialect;
use crate::changes::Changes;
use crate::community::{BLACKHOLE, NO_EXPORT};
use crate::condition::{Condition, Key, Test, family_name};
use crate::document::{Document, Keys};
use crate::instance::{Instance, set};
use crate::remarks::{Converted, Fault, Line};
use crate::route_map::{Action, Compiler, MOST_RULES, Rule, Use, both};
use crate::source::{ListKind, Source};

const LISTS: [&str; 3] = ["distribute-list", "prefix-list", "filter-list"];
/// The kinds of community, as `send-community` names them, and the patterns for all of each.
const KINDS: [(&str, &[&str]); 3] = [
    ("standard", &["*:*"]),
    ("extended", &["rt:*:*", "ro:*:*"]),
    ("large", &["*:*:*"]),
];

/// A name, and the line that gives it.
type Named<'s, 'a> = Option<(&'a str, &'s Line<'a>)>;

#[derive(Default)]
struct Direction<'s, 'a> {
    /// By [`LISTS`].
    lists: [Named<'s, 'a>; 3],
    map: Named<'s, 'a>,
}

/// Those of one address family.
#[derive(Default)]
pub struct Filters<'s, 'a> {
    inward: Direction<'s, 'a>,
    outward: Direction<'s, 'a>,
    weight: Option<u16>,
    /// With `true`, for reflected routes too.
    next_hop_self: Option<bool>,
    /// With `false`, only from a path that has no other AS.
    remove_private: Option<bool>,
    /// By [`KINDS`].
    sends: [bool; 3],
}

impl<'s, 'a> Filters<'s, 'a> {
    pub fn new(sends_communities: bool) -> Self {
        Self {
            sends: [sends_communities; 3],
            ..Self::default()
        }
    }

    /// Returns whether the line is one of these.
    pub fn take(
        &mut self,
        words: &[&'a str],
        is_on: bool,
        line: &'s Line<'a>,
        source: &Source,
    ) -> Converted<bool> {
        match *words {
            [kind, name, way @ ("in" | "out")] if kind == "route-map" || LISTS.contains(&kind) => {
                let direction = if way == "in" {
                    &mut self.inward
                } else {
                    &mut self.outward
                };
                let slot = LISTS
                    .iter()
                    .position(|&list| list == kind)
                    .map_or(&mut direction.map, |place| &mut direction.lists[place]);
                *slot = is_on.then_some((name, line));
            }
            ["weight", ..] if !is_on => self.weight = None,
            ["weight", weight] => self.weight = Some(source.weight(line, weight)?),
            ["next-hop-self"] | ["next-hop-self", "force" | "all"] => {
                self.next_hop_self = is_on.then_some(words.len() > 1)
            }
            [word] | [word, "all"] if word.eq_ignore_ascii_case("remove-private-as") => {
                self.remove_private = is_on.then_some(words.len() > 1)
            }
            ["send-community", ref which @ ..] => {
                for (sends, (kind, _)) in self.sends.iter_mut().zip(KINDS) {
                    if matches!(
                        (which, kind),
                        ([], "standard") | (["all"], _) | (["both"], "standard" | "extended")
                    ) || which == [kind]
                    {
                        *sends = is_on;
                    }
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn direction(&self, usage: Use) -> &Direction<'s, 'a> {
        if matches!(usage, Use::Import { .. }) {
            &self.inward
        } else {
            &self.outward
        }
    }

    /// The rules that decide every route of `family` within `guard`.
    fn rules(
        &self,
        instance: &Instance<'_, 'a>,
        family: Family,
        usage: Use,
        guard: &Condition,
    ) -> Converted<Vec<Rule>> {
        let (mut compiler, direction) =
            (Compiler::new(instance.source, usage), self.direction(usage));
        let is_external = matches!(
            usage,
            Use::Import { is_external: true } | Use::Export { is_external: true }
        );
        if is_external
            && instance.requires_policy
            && direction.map.is_none()
            && direction.lists.iter().all(Option::is_none)
        {
            compiler.decide(guard.clone(), Action::Reject);
            return Ok(compiler.rules);
        }
        let is_ipv6 = family == Family::Ipv6;
        for (kind, named) in [
            ListKind::Access { is_ipv6 },
            ListKind::Prefix { is_ipv6 },
            ListKind::AsPath,
        ]
        .into_iter()
        .zip(direction.lists)
        {
            named.map_or(Ok(()), |(name, user)| {
                compiler.filter(kind, name, user, guard)
            })?;
        }
        let (within, mut changed) = (
            |other: Condition| both(guard, &other, 0),
            Changes::default(),
        );
        let first = match usage {
            Use::Export { is_external: true } => self.remove_private.map(|is_from_any| {
                let path = if is_from_any {
                    Condition::default()
                } else {
                    Condition::is(Key::AsPath, "^private+$")
                };
                changed = Changes::setting("remove-private-as", true);
                (path, changed.clone())
            }),
            Use::Export { .. } => self.next_hop_self.map(|is_forced| {
                let source = if is_forced {
                    Condition::default()
                } else {
                    Condition::is(Key::Source, "ebgp")
                };
                (source, Changes::setting("set-next-hop", "self"))
            }),
            _ => self.weight.map(|weight| {
                (
                    Condition::default(),
                    Changes::setting("set-weight", u32::from(weight)),
                )
            }),
        };
        if let Some((condition, changes)) = first {
            within(condition)?
                .into_iter()
                .for_each(|condition| compiler.change(condition, changes.clone()));
        }
        let before_map = compiler.rules.len();
        compiler.finish(direction.map, guard.clone(), changed)?;
        let mut rules = compiler.rules;
        if usage == (Use::Export { is_external: false })
            && instance.has_clients
            && !instance.changes_reflected
            && direction.map.is_some()
        {
            let of_map = rules.split_off(before_map.min(rules.len()));
            rules.extend(of_map.into_iter().flat_map(sparing_reflected));
        }
        if matches!(usage, Use::Export { .. }) {
            let unsent = KINDS
                .iter()
                .zip(self.sends)
                .filter(|(_, sends)| !sends)
                .flat_map(|((_, patterns), _)| *patterns);
            let stripping = Changes {
                removed: unsent.map(|&pattern| pattern.into()).collect(),
                ..Changes::default()
            };
            rules
                .iter_mut()
                .filter(|rule| rule.action == Some(Action::Accept))
                .for_each(|rule| rule.changes.then(&stripping));
        }
        Ok(rules)
    }
}

/// A route map only filters the routes that are reflected, and does not change them.
fn sparing_reflected(rule: Rule) -> Vec<Rule> {
    if rule.changes == Changes::default() {
        return vec![rule];
    }
    let mut changing = Rule {
        action: None,
        ..rule.clone()
    };
    changing
        .condition
        .words
        .insert(Key::Source, Test::none_of(["ibgp".into()]));
    let deciding = rule.action.map(|_| Rule {
        changes: Changes::default(),
        ..rule
    });
    [changing].into_iter().chain(deciding).collect()
}

/// Sets `import` and `export` among `keys`.
pub fn convert<'a>(
    instance: &Instance<'_, 'a>,
    families: &[(Family, &Filters<'_, 'a>)],
    is_external: bool,
    keys: &mut Keys,
    document: &mut Document,
) {
    for (key, usage) in [
        ("import", Use::Import { is_external }),
        ("export", Use::Export { is_external }),
    ] {
        let directions = || families.iter().map(|(_, filters)| filters.direction(usage));
        let named = directions()
            .find_map(|it| it.map)
            .or(directions().find_map(|it| it.lists.into_iter().flatten().next()));
        let rules =
            rules(instance, families, usage).and_then(|rules| match rules.len() < MOST_RULES {
                true => Ok(rules),
                false => Err(Fault {
                    line: named.map_or(0, |(_, line)| line.number),
                    reason: format!(
                        "it needs {} rules, and pbgpd takes {MOST_RULES}",
                        rules.len() + 1
                    ),
                }),
            });
        let name = document.policy(
            named.map_or(key, |(name, _)| name),
            instance.source.remarks.keep(rules).unwrap_or_default(),
        );
        if usage == (Use::Import { is_external: true })
            && instance.source.dialect == Dialect::Frr
            && name != "reject-all"
        {
            // FRR does so by itself (RFC 7999).
            let keeping_in = Rule {
                condition: Condition::is(Key::Community, BLACKHOLE),
                changes: Changes {
                    added: vec![NO_EXPORT.into()],
                    ..Changes::default()
                },
                ..Rule::default()
            };
            set(
                keys,
                key,
                vec![
                    document.policy("keep-blackholes-in", vec![keeping_in]),
                    name,
                ],
            );
        } else {
            set(keys, key, name);
        }
    }
}

fn rules<'a>(
    instance: &Instance<'_, 'a>,
    families: &[(Family, &Filters<'_, 'a>)],
    usage: Use,
) -> Converted<Vec<Rule>> {
    let plain = families
        .iter()
        .map(|&(family, filters)| filters.rules(instance, family, usage, &Condition::default()));
    let mut plain = instance.source.remarks.all(plain)?;
    plain.dedup();
    if plain.len() == 1 {
        return Ok(plain.concat());
    }
    let guarded = families.iter().map(|&(family, filters)| {
        filters.rules(
            instance,
            family,
            usage,
            &Condition::is(Key::Family, family_name(family)),
        )
    });
    Ok(guarded.collect::<Converted<Vec<_>>>()?.concat())
}
