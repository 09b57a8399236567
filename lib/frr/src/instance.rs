//! `router bgp`: the settings of the whole router, and the defaults of its neighbors.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use pbgp_wire::Family;

use crate::document::{Document, Keys};
use crate::remarks::{Converted, Fault, Line};
use crate::source::{Source, Statement};
use crate::{Dialect, neighbor, own_routes};

const MOST_PATHS: u32 = 32;
pub const NO_EFFECT: &str =
    "pbgpd has no such setting, and the same routes are accepted and sent without it";
pub const SHORT_HOLD: &str = "BGP has no hold time under 3 seconds, so the default holds";
pub const ALWAYS: &str = "pbgpd always does this";

/// What the instance's lines and its dialect's defaults come to.
pub struct Instance<'s, 'a> {
    pub source: &'s Source<'a>,
    pub asn: u32,
    pub requires_policy: bool,
    pub checks_networks: bool,
    /// Route maps change reflected routes too.
    pub changes_reflected: bool,
    pub has_clients: bool,
    pub default_families: Vec<Family>,
    /// Every neighbor starts with these.
    pub neighbor_keys: Keys,
    /// And every external one with these.
    pub external_keys: Keys,
    /// Every neighbor ends with these, whatever its own lines say.
    pub forced_keys: Keys,
    pub most_dynamic: Option<u32>,
    /// `network` and `redistribute`.
    pub origins: Vec<&'s Statement<'a>>,
    /// By neighbor, group or range, in the order of their first lines.
    pub subjects: Vec<(&'a str, Vec<Statement<'a>>)>,
    places: BTreeMap<&'a str, usize>,
    prefers_older: bool,
}

pub fn convert(source: &Source, router_id: Option<Ipv4Addr>, document: &mut Document) {
    let remarks = source.remarks;
    let missing = || Fault {
        line: 0,
        reason: "there is no `router bgp`".into(),
    };
    let asn = source
        .instance
        .as_ref()
        .ok_or_else(missing)
        .and_then(|line| Ok((line.asn(line.words[2])?, line.number)));
    let Some((asn, first_line)) = remarks.keep(asn) else {
        return;
    };
    let mut instance = Instance::new(source, asn);
    let is_frr = source.dialect == Dialect::Frr;
    document.top.extend([
        ("version", 1.into()),
        ("asn", asn.into()),
        ("fib.enabled", true.into()),
        ("next-hops.recursive", true.into()),
    ]);
    document
        .top
        .extend(is_frr.then(|| ("fib.multipath", MOST_PATHS.into())));
    for line in &source.globals {
        remarks.keep(instance.take_global(line, &mut document.top));
    }
    if !document.top.contains_key("rpki.caches") {
        document.top.retain(|key, _| !key.starts_with("rpki."));
    }
    for statement in &source.statements {
        remarks.keep(instance.take(statement, &mut document.top));
    }
    // Zebra takes the highest address of a loopback, or else of any link.
    let ipv4 = source
        .addresses
        .iter()
        .filter(|(_, address)| address.is_ipv4());
    let chosen =
        ipv4.max_by_key(|(link, address)| (link.to_lowercase().starts_with("lo"), address));
    let known = chosen
        .map(|&(_, address)| address)
        .filter(|_| !document.top.contains_key("router-id"));
    document.top.extend(
        router_id
            .map(IpAddr::from)
            .or(known)
            .map(|id| ("router-id", id.to_string().into())),
    );
    if !document.top.contains_key("router-id") {
        remarks.error(Fault {
            line: first_line,
            reason: "it has no `bgp router-id`; give --router-id".into(),
        });
    }
    if instance.prefers_older {
        remarks.note(first_line, "of two equally good external routes pbgpd takes the lower router id, and not the older; see prefer-older");
    }
    own_routes::convert(&instance, document);
    neighbor::convert(&instance, document);
}

impl<'s, 'a> Instance<'s, 'a> {
    fn new(source: &'s Source<'a>, asn: u32) -> Self {
        let is_frr = source.dialect == Dialect::Frr;
        let is_recent = source.major_version.is_none_or(|major| major >= 7);
        let checks_first_as = !is_frr || source.major_version.is_some_and(|major| major >= 10);
        Self {
            source,
            asn,
            requires_policy: is_frr && is_recent && !source.is_datacenter,
            checks_networks: is_recent,
            changes_reflected: false,
            has_clients: source
                .statements
                .iter()
                .any(|it| it.line.words.last() == Some(&"route-reflector-client")),
            default_families: vec![Family::Ipv4],
            neighbor_keys: [
                (
                    "hold-time",
                    if source.is_datacenter { 9 } else { 180 }.into(),
                ),
                ("allow-as-sets", true.into()),
            ]
            .into(),
            external_keys: (checks_first_as.then_some("enforce-first-as").into_iter())
                .chain(["third-party-next-hop"])
                .map(|key| (key, true.into()))
                .collect(),
            forced_keys: Keys::new(),
            most_dynamic: None,
            origins: Vec::new(),
            subjects: Vec::new(),
            places: BTreeMap::new(),
            prefers_older: true,
        }
    }

    pub fn statements_of(&self, subject: &str) -> Option<&[Statement<'a>]> {
        Some(&self.subjects[*self.places.get(subject)?].1)
    }

    fn add_to(&mut self, subject: &'a str, statement: &Statement<'a>, words: Vec<&'a str>) {
        let place = *self.places.entry(subject).or_insert_with(|| {
            self.subjects.push((subject, Vec::new()));
            self.subjects.len() - 1
        });
        self.subjects[place].1.push(Statement {
            family: statement.family,
            line: Line {
                words,
                ..statement.line
            },
        });
    }

    fn take_global(&mut self, line: &Line, top: &mut Keys) -> Converted<()> {
        match line.words[..] {
            ["router-id", id] | ["ip", "router-id", id] => set(
                top,
                "router-id",
                line.parse::<Ipv4Addr>(id, "a router id")?.to_string(),
            ),
            [_, "nht", "resolve-via-default"] => set(top, "next-hops.resolve-via-default", true),
            ["allow-reserved-ranges"] => {
                let more =
                    "allow-martians lets multicast and link-local prefixes in too; filter them";
                self.source.remarks.note(line.number, more);
                set(&mut self.neighbor_keys, "allow-martians", true)
            }
            ["rpki"] => {}
            ["rpki", "polling_period", seconds] => {
                set(top, "rpki.refresh", line.parse::<u32>(seconds, "a time")?)
            }
            ["rpki", "retry_interval", seconds] => {
                set(top, "rpki.retry", line.parse::<u32>(seconds, "a time")?)
            }
            ["rpki", "cache", host, port, "preference", _]
            | ["rpki", "cache", "tcp", host, port, "preference", _] => {
                let cache = if host.contains(':') {
                    format!("[{host}]:{port}")
                } else {
                    format!("{host}:{port}")
                };
                let caches = top
                    .entry("rpki.caches")
                    .or_insert(toml::Value::Array(Vec::new()));
                caches
                    .as_array_mut()
                    .into_iter()
                    .for_each(|caches| caches.push(cache.as_str().into()));
            }
            ["rpki", "cache", ..] => {
                return Err(line.fault("pbgpd reaches a cache over plain TCP only"));
            }
            [_, "protocol", ..] => self.source.remarks.note(
                line.number,
                "zebra's filters are not carried over; see fib.policy and fib.source-ipv4",
            ),
            _ => self.source.remarks.note(line.number, NO_EFFECT),
        }
        Ok(())
    }

    fn take(&mut self, statement: &'s Statement<'a>, top: &mut Keys) -> Converted<()> {
        let (line, remarks) = (&statement.line, self.source.remarks);
        let is_on = line.words[0] != "no";
        let address = |word| {
            line.parse::<Ipv4Addr>(word, "an IPv4 address")
                .map(|it| it.to_string())
        };
        match line.words[usize::from(!is_on)..] {
            ["neighbor", subject, ref rest @ ..] => self.add_to(
                subject,
                statement,
                [&line.words[..usize::from(!is_on)], rest].concat(),
            ),
            ["bgp", "ebgp-requires-policy"] => self.requires_policy = is_on,
            ["bgp", "network", "import-check"] => self.checks_networks = is_on,
            ["bgp", "route-reflector", "allow-outbound-policy"] => self.changes_reflected = is_on,
            ["bgp", "default", name @ ("ipv4-unicast" | "ipv6-unicast")] => {
                let family = if name == "ipv4-unicast" {
                    Family::Ipv4
                } else {
                    Family::Ipv6
                };
                self.default_families.retain(|&other| other != family);
                self.default_families.extend(is_on.then_some(family));
            }
            ["bgp", "always-compare-med"] => switch(top, "always-compare-med", is_on),
            ["bgp", "bestpath", "as-path", "multipath-relax"]
            | ["bgp", "bestpath", "as-path", "multipath-relax", "no-as-set"] => {
                switch(top, "fib.multipath-any-as", is_on)
            }
            ["bgp", "bestpath", "compare-routerid"] => self.prefers_older = !is_on,
            ["bgp", "enforce-first-as"] => {
                switch(&mut self.external_keys, "enforce-first-as", is_on)
            }
            ["bgp", "reject-as-sets"] => switch(&mut self.neighbor_keys, "allow-as-sets", !is_on),
            ["bgp", "graceful-shutdown"] => {
                switch(&mut self.forced_keys, "graceful-shutdown", is_on)
            }
            ["bgp", "shutdown", ..] => switch(&mut self.forced_keys, "disabled", is_on),
            ["bgp", "graceful-restart"] => {
                switch(&mut self.neighbor_keys, "graceful-restart", is_on)
            }
            ["bgp", "deterministic-med"] if is_on => {}
            ["bgp", "deterministic-med"] => remarks.note(
                line.number,
                "pbgpd always compares MEDs by neighbor AS first, so the order of arrival never decides",
            ),
            ["bgp", "fast-external-failover" | "fast-external-fallover"] if !is_on => remarks.note(
                line.number,
                "pbgpd ends a session when its link loses carrier, unless its multihop is above 1",
            ),
            [
                "bgp",
                "log-neighbor-changes"
                | "fast-external-failover"
                | "fast-external-fallover"
                | "suppress-duplicates",
                ..,
            ] => remarks.note(line.number, if is_on { ALWAYS } else { NO_EFFECT }),
            [
                "bgp",
                "graceful-restart"
                | "graceful-restart-disable"
                | "hard-administrative-reset"
                | "update-delay"
                | "long-lived-graceful-restart"
                | "router-id-auto"
                | "minimum-holdtime"
                | "suppress-fib-pending"
                | "nopeerup-delay",
                ..,
            ]
            | [
                "bgp",
                "default",
                "show-hostname"
                | "show-nexthop-hostname"
                | "software-version-capability"
                | "dynamic-capability",
            ]
            | [
                "coalesce-time" | "read-quanta" | "write-quanta" | "update-delay" | "distance",
                ..,
            ] => remarks.note(line.number, NO_EFFECT),
            ["synchronization" | "auto-summary"] if !is_on => remarks.note(line.number, NO_EFFECT),
            _ if !is_on => return Err(line.unknown()),
            ["network" | "redistribute", ..] => self.origins.push(statement),
            ["bgp", "listen", "range", range, "peer-group", group] => {
                self.add_to(range, statement, vec!["peer-group", group])
            }
            ["bgp", "listen", "limit", most] => {
                self.most_dynamic = Some(line.parse(most, "a number")?)
            }
            ["bgp", "router-id", id] => set(top, "router-id", address(id)?),
            ["bgp", "cluster-id", id] => set(
                top,
                "cluster-id",
                id.parse().map_or_else(
                    |_| address(id),
                    |bits| Ok(Ipv4Addr::from_bits(bits).to_string()),
                )?,
            ),
            ["bgp", "default", "local-preference", "100"] => {}
            ["bgp", "disable-ebgp-connected-route-check"] => {
                set(&mut self.external_keys, "allow-off-link-next-hop", true)
            }
            ["timers", "bgp", _, "1" | "2"] => remarks.note(line.number, SHORT_HOLD),
            ["timers", "bgp", keepalive, hold] => set_timers(&mut self.neighbor_keys, line, keepalive, hold)?,
            ["maximum-paths", most] => set(
                top,
                "fib.multipath",
                line.parse::<u32>(most, "a number")?.min(MOST_PATHS),
            ),
            ["maximum-paths", "ibgp", ..] => {
                remarks.note(line.number, "fib.multipath holds for iBGP too")
            }
            ["table-map", _] => remarks.note(
                line.number,
                "the kernel's filter is not carried over; see fib.policy",
            ),
            ["aggregate-address", ..] => {
                return Err(line.fault(
                    "pbgpd does not aggregate; use a static route, and filter the more-specifics",
                ));
            }
            _ => return Err(line.unknown()),
        }
        Ok(())
    }
}

/// Like pbgpd, FRR sends a KEEPALIVE in every third of the hold time at the least.
pub fn set_timers(keys: &mut Keys, line: &Line, keepalive: &str, hold: &str) -> Converted<()> {
    let hold: u32 = line.parse(hold, "a hold time")?;
    let keepalive: u32 = line.parse(keepalive, "a keepalive time")?;
    set(keys, "hold-time", hold);
    keys.remove("keepalive-time");
    if (1..hold / 3).contains(&keepalive) {
        set(keys, "keepalive-time", keepalive);
    }
    Ok(())
}

/// Sets `key` to true, or leaves it at its default.
pub fn switch(keys: &mut Keys, key: &'static str, is_on: bool) {
    if is_on {
        set(keys, key, true);
    } else {
        keys.remove(key);
    }
}

pub fn set(keys: &mut Keys, key: &'static str, value: impl Into<toml::Value>) {
    keys.insert(key, value.into());
}
