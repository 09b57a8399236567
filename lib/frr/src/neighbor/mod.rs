//! A neighbor's lines, after those of its peer group, as the keys of a `[[neighbor]]`.

mod filters;

use std::net::IpAddr;

use filters::Filters;
use ipnet::IpNet;
use pbgp_wire::Family;
use toml::Value;

use crate::Dialect;
use crate::condition::family_name;
use crate::document::{Document, Keys};
use crate::instance::{ALWAYS, Instance, NO_EFFECT, SHORT_HOLD, set, set_timers, switch};
use crate::remarks::{Converted, Fault, Line};
use crate::source::Statement;

const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

struct Neighbor<'s, 'a> {
    instance: &'s Instance<'s, 'a>,
    keys: Keys,
    families: [PerFamily<'s, 'a>; 2],
}

#[derive(Default)]
struct PerFamily<'s, 'a> {
    is_active: bool,
    /// pbgpd has one of each for all of a neighbor's families.
    keys: Keys,
    filters: Filters<'s, 'a>,
    limit_in: Option<toml::Table>,
    limit_out: Option<toml::Table>,
}

fn limit(most: u32, family: Family) -> toml::Table {
    let keys = [("max", most.into()), ("family", family_name(family).into())];
    toml::Table::from_iter(keys.map(|(key, value): (_, Value)| (key.into(), value)))
}

fn is_group(statements: &[Statement]) -> bool {
    statements.iter().any(|it| it.line.words == ["peer-group"])
}

/// The word after `key` in a line that ends with the two, such as `interface peer-group NAME`.
fn value_of<'a>(key: &str, line: &Line<'a>) -> Option<&'a str> {
    match line.words[..] {
        [word, value] | ["interface", .., word, value] if word == key => Some(value),
        _ => None,
    }
}

fn group_of<'a>(statements: &[Statement<'a>]) -> Option<&'a str> {
    statements
        .iter()
        .find_map(|it| value_of("peer-group", &it.line))
}

/// Whether a member's line only takes back its own setting, so that it has the group's again.
fn restores(own: &Statement, inherited: &Statement) -> bool {
    own.family == inherited.family
        && match (&own.line.words[..], &inherited.line.words[..]) {
            (["no", "activate" | "send-community", ..], _) => false,
            (["no", kind, _, way @ ("in" | "out")], theirs) => {
                matches!(theirs, [.., other, _, other_way] if (kind, way) == (other, other_way))
            }
            (["no", "capability", kind, ..], theirs) => theirs.ends_with(&["capability", kind]),
            (["no", kind, ..], ["no", other, ..] | [other, ..]) => kind == other,
            _ => false,
        }
}

pub fn convert(instance: &Instance, document: &mut Document) {
    let remarks = instance.source.remarks;
    for (subject, own) in &instance.subjects {
        if !is_group(own) {
            let neighbor = remarks
                .keep(Neighbor::convert(instance, subject, own, document))
                .flatten();
            document
                .neighbors
                .extend(neighbor.map(|keys| (group_of(own).map(String::from), keys)));
        } else if instance
            .subjects
            .iter()
            .all(|(_, other)| group_of(other) != Some(subject))
        {
            own.iter()
                .for_each(|it| remarks.note(it.line.number, "the group has no member"));
        }
    }
}

impl<'s, 'a> Neighbor<'s, 'a> {
    /// `None` if it has no family that pbgpd has.
    fn convert(
        instance: &'s Instance<'s, 'a>,
        subject: &str,
        own: &'s [Statement<'a>],
        document: &mut Document,
    ) -> Converted<Option<Keys>> {
        let (first, remarks) = (&own[0].line, instance.source.remarks);
        let inherited = match group_of(own) {
            Some(group) => (instance.statements_of(group).filter(|it| is_group(it)))
                .ok_or_else(|| first.fault("the neighbor's peer group is not defined"))?,
            None => &[],
        };
        let all = inherited.iter().chain(own);
        let asn = (all.rev()).find_map(|it| Some((value_of("remote-as", &it.line)?, &it.line)));
        let (asn, is_external): (Value, _) =
            match asn.ok_or_else(|| first.fault("the neighbor has no remote-as"))? {
                (word @ ("internal" | "external"), _) => (word.into(), word == "external"),
                (word, line) => (line.asn(word)?.into(), line.asn(word)? != instance.asn),
            };
        let mut neighbor = Self {
            instance,
            keys: instance.neighbor_keys.clone(),
            families: FAMILIES.map(|family| PerFamily {
                is_active: instance.default_families.contains(&family),
                filters: Filters::new(instance.source.dialect == Dialect::Frr),
                ..PerFamily::default()
            }),
        };
        neighbor.keys.extend(
            instance
                .external_keys
                .clone()
                .into_iter()
                .filter(|_| is_external),
        );
        set(&mut neighbor.keys, "asn", asn);
        match (subject.parse::<IpAddr>(), subject.parse::<IpNet>()) {
            (Ok(address), _) => set(&mut neighbor.keys, "address", address.to_string()),
            (_, Ok(range)) => {
                set(&mut neighbor.keys, "range", range.trunc().to_string());
                neighbor.keys.extend(
                    instance
                        .most_dynamic
                        .map(|most| ("max-neighbors", most.min(10_000).into())),
                );
            }
            _ if own
                .iter()
                .any(|it| it.line.words.first() == Some(&"interface")) =>
            {
                set(&mut neighbor.keys, "interface", subject)
            }
            _ => return Err(first.fault("the neighbor is no address, interface or peer group")),
        }
        let own_in_turn = own.iter().flat_map(|statement| {
            let restored = inherited.iter().filter(|it| restores(statement, it));
            std::iter::once(statement).chain(restored)
        });
        for statement in inherited.iter().chain(own_in_turn) {
            remarks.keep(neighbor.take(statement, subject));
        }
        neighbor.keys.extend(instance.forced_keys.clone());
        if neighbor.families.iter().all(|family| !family.is_active) {
            own.iter().for_each(|it| {
                remarks.note(
                    it.line.number,
                    "the neighbor is active in no unicast family",
                )
            });
            return Ok(None);
        }
        neighbor.finish(first, is_external, document).map(Some)
    }

    fn take(
        &mut self,
        Statement { family, line }: &'s Statement<'a>,
        subject: &str,
    ) -> Converted<()> {
        let (keys, source) = (&mut self.keys, self.instance.source);
        let per_family = &mut self.families[*family as usize];
        let is_on = line.words.first() != Some(&"no");
        let number = |word| line.parse::<u32>(word, "a number");
        let note = |reason| source.remarks.note(line.number, reason);
        let words = &line.words[usize::from(!is_on)..];
        if per_family.filters.take(words, is_on, line, source)? {
            return Ok(());
        }
        match *words {
            ["activate"] => per_family.is_active = is_on,
            ["shutdown", ref rest @ ..] if rest.first() != Some(&"rtt") => switch(keys, "disabled", is_on),
            ["passive"] | ["transport", "connection-mode", "passive"] => switch(keys, "passive", is_on),
            ["enforce-first-as"] => switch(keys, "enforce-first-as", is_on),
            ["capability", "extended-nexthop"] => switch(keys, "extended-next-hop", is_on),
            ["graceful-restart"] => switch(keys, "graceful-restart", is_on),
            ["graceful-shutdown"] => switch(keys, "graceful-shutdown", is_on),
            ["bfd"] | ["fall-over", "bfd"] => switch(keys, "bfd", is_on),
            ["route-reflector-client"] => switch(&mut per_family.keys, "route-reflector-client", is_on),
            ["default-originate"] => switch(&mut per_family.keys, "default-originate", is_on),
            ["soft-reconfiguration", "inbound"] => note(if is_on { ALWAYS } else { NO_EFFECT }),
            ["timers", "connect" | "delayopen", _]
            | ["solo" | "graceful-restart-disable" | "strict-capability-match" | "sender-as-path-loop-detection" | "disable-addpath-rx" | "tcp-mss" | "version", ..]
            | ["capability", "dynamic" | "software-version" | "fqdn" | "link-local", ..] => note(NO_EFFECT),
            _ if !is_on => return Err(line.unknown()),
            ["peer-group"] | ["peer-group" | "remote-as", _] => {}
            ["description", ref words @ ..] => set(keys, "description", words.join(" ").trim_matches('"')),
            ["interface", link] if link != "v6only" && subject.starts_with("fe80") => set(keys, "interface", link),
            ["interface", link] if link != "v6only" => note("pbgpd finds a neighbor's link by its route"),
            ["interface", ..] => {}
            ["update-source", from] => {
                let is_fit = |address: &IpAddr| address.is_ipv6() == subject.contains(':');
                let mut held = source.addresses.iter().filter(|(link, address)| *link == from && is_fit(address));
                match from.parse().ok().or(held.next().map(|&(_, address)| address)) {
                    Some(address) if is_fit(&address) => set(keys, "local-address", address.to_string()),
                    Some(_) => {}
                    None => note("the file does not give that link's address: set local-address"),
                }
            }
            ["ebgp-multihop"] => set(keys, "multihop", 255),
            ["ebgp-multihop", hops] => set(keys, "multihop", number(hops)?),
            ["ttl-security", "hops", hops] => keys.extend([("ttl-security", true.into()), ("multihop", number(hops)?.into())]),
            ["disable-connected-check"] => set(keys, "allow-off-link-next-hop", true),
            ["password", password] | ["password", "0", password] => set(keys, "md5-password", password),
            ["port", port] => set(keys, "port", number(port)?),
            ["timers", _, "1" | "2"] => note(SHORT_HOLD),
            ["timers", keepalive, hold] => set_timers(keys, line, keepalive, hold)?,
            ["advertisement-interval", seconds] => set(keys, "mrai", number(seconds)?),
            ["graceful-restart-helper"] => set(keys, "graceful-restart", "helper"),
            ["bfd", ..] => {
                set(keys, "bfd", true);
                note("BFD gets pbgpd's default timers; see interval-ms and multiplier");
            }
            ["local-as", asn, "no-prepend", "replace-as"] => set(keys, "local-as", line.asn(asn)?),
            ["local-as", ..] => return Err(line.fault("pbgpd's local-as is that with no-prepend replace-as; add the other AS with prepend-as")),
            ["local-role", role, ref strict @ ..] => {
                set(keys, "local-role", role.replace("rs-server", "route-server").replace("rs-client", "route-server-client"));
                keys.extend((!strict.is_empty()).then(|| ("require-role", true.into())));
            }
            ["allowas-in"] => set(&mut per_family.keys, "allow-own-as", 3),
            ["allowas-in", count] if count != "origin" => set(&mut per_family.keys, "allow-own-as", number(count)?),
            ["addpath-tx-all-paths"] => set(&mut per_family.keys, "add-path-send", "all"),
            ["maximum-prefix", most, ref options @ ..] => {
                let counts_all = options.contains(&"force");
                let mut limit = limit(number(most)?, *family);
                limit.extend((!counts_all).then(|| ("count".into(), "accepted".into())));
                limit.extend(options.contains(&"warning-only").then(|| ("warn-only".into(), true.into())));
                if let Some(&[_, minutes]) = options.windows(2).find(|pair| pair[0] == "restart") {
                    set(keys, "max-prefixes-restart", number(minutes)?.saturating_mul(60));
                }
                per_family.limit_in = Some(limit);
            }
            ["maximum-prefix-out", most] => {
                let limit = per_family.limit_out.insert(limit(number(most)?, *family));
                limit.extend([("count".into(), "advertised".into()), ("block".into(), true.into())]);
            }
            _ => return Err(line.unknown()),
        }
        Ok(())
    }

    fn finish(
        mut self,
        first: &Line,
        is_external: bool,
        document: &mut Document,
    ) -> Converted<Keys> {
        let active: Vec<_> = FAMILIES
            .into_iter()
            .zip(&self.families)
            .filter(|(_, own)| own.is_active)
            .collect();
        let names = Vec::from_iter(active.iter().map(|&(family, _)| family_name(family)));
        if let [(_, ipv4), (_, ipv6)] = active[..]
            && let Some(key) = ipv4
                .keys
                .keys()
                .chain(ipv6.keys.keys())
                .find(|&key| ipv4.keys.get(key) != ipv6.keys.get(key))
        {
            return Err(Fault {
                line: first.number,
                reason: format!(
                    "the neighbor's two families differ in {key}, which pbgpd sets for both"
                ),
            });
        }
        self.keys.extend(active[0].1.keys.clone());
        let limits = (active.iter()).flat_map(|(_, own)| own.limit_in.iter().chain(&own.limit_out));
        let limits = Vec::from_iter(limits.cloned());
        self.keys
            .extend((!limits.is_empty()).then(|| ("prefix-limits", limits.into())));
        if !is_external {
            self.keys.remove("enforce-first-as");
        }
        set(&mut self.keys, "families", names);
        let filters = Vec::from_iter(active.iter().map(|&(family, own)| (family, &own.filters)));
        filters::convert(
            self.instance,
            &filters,
            is_external,
            &mut self.keys,
            document,
        );
        Ok(self.keys)
    }
}
