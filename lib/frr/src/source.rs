//! The lines of a configuration, sorted by what they configure.

use std::cell::Cell;
use std::collections::BTreeMap;

use pbgp_wire::Family;

use crate::Dialect;
use crate::remarks::{Converted, Line, Remarks};
use crate::route_map::Compiled;

const NOT_BGP: &str = "not about BGP";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ListKind {
    Prefix { is_ipv6: bool },
    Access { is_ipv6: bool },
    AsPath,
    Community,
    LargeCommunity,
    ExtendedCommunity,
}

/// A list or a route map, by the sequence numbers of its entries.
pub struct Sequence<T> {
    pub entries: BTreeMap<u32, T>,
    lines: Vec<usize>,
    is_used: Cell<bool>,
}

impl<T> Default for Sequence<T> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            lines: Vec::new(),
            is_used: Cell::new(false),
        }
    }
}

pub struct ListEntry<'a> {
    pub permits: bool,
    /// A community list's entry is a regular expression.
    pub is_expanded: bool,
    pub line: Line<'a>,
}

pub struct MapEntry<'a> {
    pub permits: bool,
    pub number: usize,
    pub clauses: Vec<Line<'a>>,
}

/// A line of `router bgp`. Outside any address family, it is about IPv4.
pub struct Statement<'a> {
    pub family: Family,
    pub line: Line<'a>,
}

pub struct Source<'a> {
    pub remarks: &'a Remarks,
    pub dialect: Dialect,
    pub is_datacenter: bool,
    pub major_version: Option<u32>,
    /// The line `router bgp`.
    pub instance: Option<Line<'a>>,
    pub statements: Vec<Statement<'a>>,
    pub static_routes: Vec<Line<'a>>,
    /// Lines outside `router bgp` that bear on it.
    pub globals: Vec<Line<'a>>,
    /// Each with its interface.
    pub addresses: Vec<(&'a str, std::net::IpAddr)>,
    pub compiled: Compiled,
    lists: BTreeMap<(ListKind, &'a str), Sequence<ListEntry<'a>>>,
    maps: BTreeMap<&'a str, Sequence<MapEntry<'a>>>,
}

#[derive(Clone, Copy)]
enum Block<'a> {
    Top,
    Bgp(Family),
    /// An address family that pbgpd lacks.
    OtherFamily,
    OtherInstance,
    Map(&'a str, u32),
    /// A named access list of IOS, whose entries follow.
    List(ListKind, &'a str),
    Interface(&'a str),
    Vrf,
}

impl<'a> Source<'a> {
    pub fn read(text: &'a str, dialect: Option<Dialect>, remarks: &'a Remarks) -> Self {
        let lines = (1..).zip(text.lines()).map(|(number, line)| {
            (
                line.starts_with([' ', '\t']),
                Line {
                    number,
                    words: line.split_whitespace().collect(),
                },
            )
        });
        let lines: Vec<_> = lines
            .filter(|(_, line)| {
                line.words
                    .first()
                    .is_some_and(|first| !first.starts_with(['!', '#']))
            })
            .collect();
        let has = |is_it: fn(&[&str], bool) -> bool| {
            lines
                .iter()
                .any(|(is_indented, line)| is_it(&line.words, *is_indented))
        };
        let is_ios = !has(|words, _| words[0] == "frr")
            && has(|words, is_indented| {
                matches!(
                    (words, is_indented),
                    (["version", _], false)
                        | (["network", _, "mask", ..] | ["ip", "bgp-community", ..], _)
                )
            });
        let mut source = Self {
            remarks,
            dialect: dialect.unwrap_or(if is_ios { Dialect::Ios } else { Dialect::Frr }),
            is_datacenter: false,
            major_version: None,
            instance: None,
            statements: Vec::new(),
            static_routes: Vec::new(),
            globals: Vec::new(),
            addresses: Vec::new(),
            compiled: Compiled::default(),
            lists: BTreeMap::new(),
            maps: BTreeMap::new(),
        };
        let mut block = Block::Top;
        for (is_indented, line) in lines {
            block = remarks
                .keep(source.take(line, block, is_indented))
                .unwrap_or(block);
        }
        source
    }

    pub fn list(&self, kind: ListKind, name: &'a str) -> Option<Vec<&ListEntry<'a>>> {
        let list = self.lists.get(&(kind, name))?;
        list.is_used.set(true);
        Some(list.entries.values().collect())
    }

    pub fn map(&self, name: &str) -> Option<&BTreeMap<u32, MapEntry<'a>>> {
        let map = self.maps.get(name)?;
        map.is_used.set(true);
        Some(&map.entries)
    }

    pub fn report_unused(&self) {
        let lists = self.lists.values().map(|list| (&list.lines, &list.is_used));
        let all = lists.chain(self.maps.values().map(|map| (&map.lines, &map.is_used)));
        for &line in all
            .filter(|(_, is_used)| !is_used.get())
            .flat_map(|(lines, _)| lines)
        {
            self.remarks
                .note(line, "nothing that is carried over uses it");
        }
    }

    /// Files `line`, which stands in `block`, and returns the block that holds after it. As in
    /// FRR, a command of the top level ends a block whatever its indentation.
    fn take(
        &mut self,
        line: Line<'a>,
        block: Block<'a>,
        is_indented: bool,
    ) -> Converted<Block<'a>> {
        let list = |kind, skipped: usize| {
            (
                kind,
                Line {
                    words: line.words[skipped..].into(),
                    ..line
                },
            )
        };
        let is_ipv6 = line.words[0] == "ipv6";
        if let Block::List(kind, name) = block
            && let Some(entry) = entry_of(name, &line)
        {
            return self.add_to_list(kind, &entry).map(|()| block);
        }
        let (kind, rest) = match line.words[..] {
            ["ip", "access-list", "standard" | "extended", name]
            | ["ipv6", "access-list", name] => {
                let kind = ListKind::Access { is_ipv6 };
                self.lists
                    .entry((kind, name))
                    .or_default()
                    .lines
                    .push(line.number);
                return Ok(Block::List(kind, name));
            }
            ["ip" | "ipv6", "prefix-list", ..] => list(ListKind::Prefix { is_ipv6 }, 2),
            ["ipv6", "access-list", ..] => list(ListKind::Access { is_ipv6 }, 2),
            ["access-list", ..] => list(ListKind::Access { is_ipv6 }, 1),
            ["bgp" | "ip", "as-path", "access-list", ..] => list(ListKind::AsPath, 3),
            ["bgp" | "ip", "community-list", ..] => list(ListKind::Community, 2),
            ["bgp" | "ip", "large-community-list", ..] => list(ListKind::LargeCommunity, 2),
            ["bgp" | "ip", "extcommunity-list", ..] => list(ListKind::ExtendedCommunity, 2),
            _ => return self.take_other(line, block, is_indented),
        };
        self.add_to_list(kind, &rest).map(|()| Block::Top)
    }

    fn take_other(
        &mut self,
        line: Line<'a>,
        block: Block<'a>,
        is_indented: bool,
    ) -> Converted<Block<'a>> {
        let is_in_bgp = matches!(block, Block::Bgp(_) | Block::OtherFamily);
        let note = |reason: &str, next| {
            self.remarks.note(line.number, reason);
            Ok(next)
        };
        match (block, &line.words[..]) {
            (Block::OtherFamily | Block::Bgp(_), ["exit-address-family"]) => {
                Ok(Block::Bgp(Family::Ipv4))
            }
            (Block::OtherFamily | Block::Bgp(_), ["exit"]) if is_indented => {
                Ok(Block::Bgp(Family::Ipv4))
            }
            (_, ["exit" | "end" | "exit-vrf"] | ["configure" | "conf", "terminal" | "t"]) => {
                Ok(Block::Top)
            }
            (_, ["frr", "defaults", profile]) => {
                self.is_datacenter = *profile == "datacenter";
                Ok(Block::Top)
            }
            (_, ["frr", "version", version, ..]) => {
                self.major_version = version
                    .split('.')
                    .next()
                    .and_then(|major| major.parse().ok());
                Ok(Block::Top)
            }
            (
                _,
                ["router", "bgp", asn]
                | ["router", "bgp", asn, "vrf", "default"]
                | ["router", "bgp", asn, "as-notation", _],
            ) if self
                .instance
                .as_ref()
                .is_none_or(|first| first.words[2] == *asn) =>
            {
                self.instance.get_or_insert(line);
                Ok(Block::Bgp(Family::Ipv4))
            }
            (_, ["router", "bgp", ..]) => {
                self.remarks
                    .error(line.fault("pbgpd is one instance, in one VRF"));
                Ok(Block::OtherInstance)
            }
            (_, &["route-map", name, ref rest @ ..]) => self.open_entry(name, rest, &line),
            (_, &["interface", name, ..]) => note(NOT_BGP, Block::Interface(name)),
            (_, ["vrf", ..]) if !is_indented => note(NOT_BGP, Block::Vrf),
            (_, ["router" | "line" | "hostname" | "log" | "service", ..]) => {
                note(NOT_BGP, Block::Top)
            }
            (Block::Vrf, _) if is_indented => note(NOT_BGP, block),
            (_, ["ip" | "ipv6", "route", ..]) => {
                self.static_routes.push(line);
                Ok(Block::Top)
            }
            (
                _,
                ["rpki", ..]
                | ["ip" | "ipv6", "nht" | "protocol" | "router-id", ..]
                | ["router-id", _]
                | ["allow-reserved-ranges"],
            ) => {
                self.globals.push(line);
                Ok(Block::Top)
            }
            (Block::Interface(name), words)
                if is_indented || matches!(words, ["ip" | "ipv6", "address", ..]) =>
            {
                if let ["ip" | "ipv6", "address", address, ..] = words {
                    self.addresses.extend(
                        address
                            .split('/')
                            .next()
                            .and_then(|it| Some((name, it.parse().ok()?))),
                    );
                }
                note(NOT_BGP, block)
            }
            (_, ["address-family", family @ ..]) if is_in_bgp => Ok(match family {
                ["ipv4"] | ["ipv4", "unicast"] => Block::Bgp(Family::Ipv4),
                ["ipv6"] | ["ipv6", "unicast"] => Block::Bgp(Family::Ipv6),
                _ => return note("pbgpd has only IPv4 and IPv6 unicast", Block::OtherFamily),
            }),
            (_, words) if !is_indented && !belongs(words, block) => match words {
                [
                    "bgp",
                    "graceful-shutdown" | "update-delay" | "community",
                    ..,
                ]
                | ["no", "route-map", _]
                | ["no", "route-map", _, _, _]
                | ["no", "ip" | "ipv6", "prefix-list", _, _, ..] => Err(line.unknown()),
                _ => note(NOT_BGP, Block::Top),
            },
            (Block::Bgp(family), _) => {
                self.statements.push(Statement { family, line });
                Ok(block)
            }
            (Block::OtherFamily, _) => Err(line.fault("pbgpd has only IPv4 and IPv6 unicast")),
            (Block::OtherInstance, _) => note("part of another BGP instance", block),
            (Block::Map(name, sequence), _) => {
                let map = self.maps.entry(name).or_default();
                map.lines.push(line.number);
                map.entries
                    .entry(sequence)
                    .and_modify(|entry| entry.clauses.push(line));
                Ok(block)
            }
            (
                _,
                ["neighbor", _, "remote-as" | "route-map" | "activate", ..] | ["match" | "set", ..],
            ) => Err(line.fault("it stands outside its block")),
            _ => note(NOT_BGP, block),
        }
    }

    fn open_entry(
        &mut self,
        name: &'a str,
        rest: &[&str],
        line: &Line<'a>,
    ) -> Converted<Block<'a>> {
        let (permits, sequence) = match *rest {
            [] => (true, 10),
            [action @ ("permit" | "deny")] => (action == "permit", 10),
            [action @ ("permit" | "deny"), sequence] => (
                action == "permit",
                line.parse(sequence, "a sequence number")?,
            ),
            ["optimization"] => {
                self.remarks.note(line.number, "it changes no result");
                return Ok(Block::Top);
            }
            _ => return Err(line.unknown()),
        };
        let map = self.maps.entry(name).or_default();
        map.lines.push(line.number);
        let entry = map.entries.entry(sequence).or_insert(MapEntry {
            permits,
            number: line.number,
            clauses: Vec::new(),
        });
        entry.permits = permits;
        Ok(Block::Map(name, sequence))
    }

    fn add_to_list(&mut self, kind: ListKind, line: &Line<'a>) -> Converted<()> {
        let (is_expanded, name, rest) = match line.words[..] {
            [style @ ("standard" | "expanded"), name, ref rest @ ..]
                if kind >= ListKind::Community =>
            {
                (style == "expanded", name, rest)
            }
            [name, ref rest @ ..] => (
                name.parse().is_ok_and(|number: u32| number >= 100),
                name,
                rest,
            ),
            [] => return Err(line.unknown()),
        };
        let list = self.lists.entry((kind, name)).or_default();
        let (sequence, rest) = match rest {
            ["seq", sequence, rest @ ..] => (line.parse(sequence, "a sequence number")?, rest),
            _ => (
                list.entries
                    .last_key_value()
                    .map_or(0, |(last, _)| last / 5 * 5)
                    .saturating_add(5),
                rest,
            ),
        };
        match *rest {
            [action @ ("permit" | "deny"), ref words @ ..] => {
                let line = Line {
                    words: words.into(),
                    ..*line
                };
                list.lines.push(line.number);
                list.entries.insert(
                    sequence,
                    ListEntry {
                        permits: action == "permit",
                        is_expanded,
                        line,
                    },
                );
            }
            ["description" | "remark", ..] | [] => {
                self.remarks.note(line.number, "lists have no description")
            }
            _ => return Err(line.unknown()),
        }
        Ok(())
    }
}

/// A line under the named list `name`, as it would be written with that name, if it is an entry.
fn entry_of<'a>(name: &'a str, line: &Line<'a>) -> Option<Line<'a>> {
    let head = match line.words[..] {
        ["permit" | "deny" | "remark", ..] => vec![name],
        [number, "permit" | "deny" | "remark", ..] if number.parse::<u32>().is_ok() => {
            vec![name, "seq"]
        }
        _ => return None,
    };
    Some(Line {
        words: [&head[..], &line.words].concat(),
        ..*line
    })
}

/// Whether a line that is not indented is still one of `block`.
fn belongs(words: &[&str], block: Block) -> bool {
    let first = words
        .iter()
        .find(|&&word| word != "no")
        .copied()
        .unwrap_or_default();
    match block {
        Block::Bgp(_) | Block::OtherFamily | Block::OtherInstance => [
            "neighbor",
            "bgp",
            "network",
            "redistribute",
            "aggregate-address",
            "maximum-paths",
            "timers",
            "table-map",
            "distance",
            "address-family",
            "exit-address-family",
            "default-information",
            "import",
        ]
        .contains(&first),
        Block::Map(..) => [
            "match",
            "set",
            "on-match",
            "continue",
            "call",
            "description",
        ]
        .contains(&first),
        _ => ["match", "set", "neighbor"].contains(&first),
    }
}
