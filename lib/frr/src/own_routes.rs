//! `network`, `redistribute` and static routes.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::changes::Changes;
use crate::condition::{Condition, Key, Test, family_name};
use crate::document::{Document, Keys};
use crate::instance::{Instance, set};
use crate::range::Range;
use crate::remarks::{Converted, Line};
use crate::route_map::{Action, Compiler, Rule, Use};
use crate::source::Statement;

/// That of eBGP. A static route with a larger one loses to BGP's.
const EBGP_DISTANCE: u8 = 20;
/// The kernel's numbers for FRR's IGPs.
const PROTOCOLS: [(&str, &str); 7] = [
    ("ospf", "188"),
    ("ospf6", "188"),
    ("isis", "187"),
    ("rip", "189"),
    ("ripng", "190"),
    ("eigrp", "192"),
    ("babel", "42"),
];
/// The numbers of zebra's own routes, which `redistribute kernel` leaves out.
const FRR_PROTOCOLS: [&str; 9] = ["11", "42", "186", "187", "188", "189", "190", "192", "196"];

/// The rules by which routes of each source are taken, `network` first.
#[derive(Default)]
struct Origins {
    networks: BTreeMap<IpNet, Vec<Rule>>,
    statics: Vec<Rule>,
    connected: Vec<Rule>,
    kernel: Vec<Rule>,
}

pub fn convert(instance: &Instance, document: &mut Document) {
    let remarks = instance.source.remarks;
    let mut origins = Origins::default();
    for statement in &instance.origins {
        remarks.keep(origins.take(instance, statement));
    }
    let mut statics = BTreeMap::<IpNet, Keys>::new();
    for line in &instance.source.static_routes {
        let Some((prefix, rest)) = remarks.keep(destination(line, &line.words[2..])) else {
            continue;
        };
        let network = origins
            .networks
            .remove(&prefix)
            .and_then(|rules| outcome(&rules, prefix, "igp"));
        let redistributed = outcome(&origins.statics, prefix, "incomplete");
        match redistributed
            .into_iter()
            .chain(network)
            .max_by_key(preference)
        {
            _ if statics.contains_key(&prefix) => remarks.note(
                line.number,
                "pbgpd keeps one static route for a prefix, the first",
            ),
            // As a static route of pbgpd's, it would keep a learned one from being passed on.
            None => remarks.note(
                line.number,
                "BGP does not announce it: leave it to staticd, or to `ip route`",
            ),
            Some(changes) => {
                let keys = remarks.keep(target(line, rest));
                statics.extend(keys.map(|keys| {
                    (
                        prefix,
                        keys.into_iter().chain(attributes(changes)).collect(),
                    )
                }));
            }
        }
    }
    let networks = origins
        .networks
        .iter()
        .filter_map(|(&prefix, rules)| Some((prefix, outcome(rules, prefix, "igp")?)));
    let mut networks = Vec::from_iter(networks);
    if !instance.checks_networks {
        for (prefix, changes) in networks.drain(..) {
            let keys = statics.entry(prefix).or_insert(attributes(changes));
            keys.extend([("discard", true.into()), ("install", false.into())]);
        }
    }
    for (key, name, rules) in [
        ("redistribute.connected", "connected", origins.connected),
        ("redistribute.kernel", "kernel", origins.kernel),
    ] {
        let rules = [checked(&networks, &rules), rules].concat();
        if !rules.is_empty() {
            let policy = document.policy(&format!("redistribute-{name}"), rules);
            set(&mut document.top, key, policy);
        }
    }
    for (prefix, mut keys) in statics {
        set(&mut keys, "prefix", prefix.to_string());
        document.statics.push(keys);
    }
}

impl Origins {
    fn take<'a>(
        &mut self,
        instance: &Instance<'_, 'a>,
        Statement { family, line }: &Statement<'a>,
    ) -> Converted<()> {
        let compile = |mut options: &[&'a str], guard: Condition, origin: &str| {
            let (mut first, mut map) = (Changes::setting("set-med", 0), None);
            first
                .values
                .extend((origin != "igp").then(|| ("set-origin", origin.into())));
            while let [key, value, ref rest @ ..] = *options {
                match key {
                    "route-map" => map = Some((value, line)),
                    "metric" => set(
                        &mut first.values,
                        "set-med",
                        line.parse::<u32>(value, "a metric")?,
                    ),
                    _ => break,
                }
                options = rest;
            }
            if !options.is_empty() {
                return Err(line.unknown());
            }
            let mut compiler = Compiler::new(instance.source, Use::Originate);
            compiler.change(guard.clone(), first.clone());
            compiler.finish(map, guard, first)?;
            Ok(compiler.rules)
        };
        if line.words[0] == "network" {
            let (prefix, options) = destination(line, &line.words[1..])?;
            self.networks
                .insert(prefix, compile(options, Condition::default(), "igp")?);
            return Ok(());
        }
        let [_, source, ref options @ ..] = line.words[..] else {
            return Err(line.unknown());
        };
        let mut guard = Condition::is(Key::Family, family_name(*family));
        let rules = match (source, PROTOCOLS.iter().find(|(name, _)| *name == source)) {
            ("static", _) => &mut self.statics,
            ("connected", _) => &mut self.connected,
            ("kernel", _) => {
                guard.words.insert(
                    Key::Protocol,
                    Test::none_of(FRR_PROTOCOLS.map(String::from)),
                );
                &mut self.kernel
            }
            (_, Some(&(_, number))) => {
                instance.source.remarks.note(
                    line.number,
                    "the IGP must run beside pbgpd, and its cost does not become the MED",
                );
                guard
                    .words
                    .insert(Key::Protocol, Test::any_of([number.into()]));
                &mut self.kernel
            }
            _ => return Err(line.unknown()),
        };
        rules.extend(compile(options, guard, "incomplete")?);
        Ok(())
    }
}

/// The prefix that `words` begin with, in any of its spellings, and the words after it.
fn destination<'w, 'a>(line: &Line, words: &'w [&'a str]) -> Converted<(IpNet, &'w [&'a str])> {
    let address = |word| line.parse::<Ipv4Addr>(word, "an IPv4 address");
    let masked = |network, mask| {
        IpNet::with_netmask(address(network)?.into(), address(mask)?.into())
            .map_err(|_| line.fault("the mask has gaps"))
    };
    let (prefix, rest) = match *words {
        [prefix, ref rest @ ..] if prefix.contains('/') => (line.parse(prefix, "a prefix")?, rest),
        [network, "mask", mask, ref rest @ ..] => (masked(network, mask)?, rest),
        [network, mask, ref rest @ ..] if line.words[0] != "network" => {
            (masked(network, mask)?, rest)
        }
        [network, ref rest @ ..] => {
            let classful = ["255.0.0.0", "255.255.0.0", "255.255.255.0"]
                [address(network)?.octets()[0].leading_ones().min(2) as usize];
            (
                masked(
                    network,
                    if network == "0.0.0.0" {
                        network
                    } else {
                        classful
                    },
                )?,
                rest,
            )
        }
        [] => return Err(line.unknown()),
    };
    Ok((IpNet::trunc(&prefix), rest))
}

/// Where a static route leads.
fn target(line: &Line, words: &[&str]) -> Converted<Keys> {
    let mut keys = Keys::new();
    let mut words = words.iter().copied();
    while let Some(word) = words.next() {
        match word {
            "blackhole" | "Null0" | "null0" => set(&mut keys, "discard", true),
            "reject" => set(&mut keys, "unreachable", true),
            "tag" | "name" => drop(words.next()),
            "table" | "vrf" | "nexthop-vrf" | "label" | "onlink" | "color" | "bfd" | "track" => {
                return Err(line.unknown());
            }
            _ => match (word.parse::<IpAddr>(), word.parse::<u8>()) {
                (Ok(gateway), _) => set(&mut keys, "via", gateway.to_string()),
                (_, Ok(distance)) => {
                    keys.extend((distance > EBGP_DISTANCE).then(|| ("fallback", true.into())))
                }
                _ => set(&mut keys, "interface", word),
            },
        }
    }
    match ["via", "discard", "unreachable"]
        .iter()
        .filter(|&key| keys.contains_key(key))
        .count()
    {
        1 => Ok(keys),
        _ => Err(line.fault("a static route of pbgpd needs a gateway, or drops its traffic")),
    }
}

/// What `rules` do to a new route of ours, if they accept it.
fn outcome(rules: &[Rule], prefix: IpNet, origin: &str) -> Option<Changes> {
    let mut changes = Changes::default();
    for rule in rules
        .iter()
        .filter(|rule| rule.condition.holds_of_own(prefix, origin))
    {
        changes.then(&rule.changes);
        if let Some(action) = rule.action {
            return (action == Action::Accept).then_some(changes);
        }
    }
    None
}

/// Of a `network` and a redistributed route, FRR takes the second only if it is preferred.
fn preference(changes: &Changes) -> i64 {
    changes
        .values
        .get("set-local-pref")
        .and_then(toml::Value::as_integer)
        .unwrap_or(100)
}

/// The rules that announce `networks` only while some other route has the prefix.
fn checked(networks: &[(IpNet, Changes)], redistribution: &[Rule]) -> Vec<Rule> {
    let mut rules = Vec::<Rule>::new();
    for (prefix, changes) in networks {
        if outcome(redistribution, *prefix, "incomplete")
            .is_some_and(|rival| preference(&rival) > preference(changes))
        {
            continue;
        }
        match rules.iter_mut().find(|rule| rule.changes == *changes) {
            Some(rule) => rule
                .condition
                .prefix
                .any
                .get_or_insert_default()
                .push(Range::exactly(*prefix)),
            None => rules.push(Rule {
                name: Some("network".into()),
                condition: Condition::on_prefix(Test::any_of([Range::exactly(*prefix)])),
                changes: changes.clone(),
                action: Some(Action::Accept),
            }),
        }
    }
    rules
}

/// As the keys of a static route.
fn attributes(changes: Changes) -> Keys {
    let mut keys: Keys = changes
        .values
        .into_iter()
        .map(|(key, value)| (key.trim_start_matches("set-"), value))
        .collect();
    keys.extend((!changes.prepended.is_empty()).then(|| ("as-path", changes.prepended.into())));
    keys.extend((!changes.added.is_empty()).then(|| ("community", changes.added.into())));
    keys
}
