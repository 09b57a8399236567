//! `network`, `redistribute` and static routes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::changes::Changes;
use crate::condition::{Condition, Key, OwnRoute, Test, family_name};
use crate::document::{Document, Keys};
use crate::instance::{Instance, set};
use crate::range::Range;
use crate::remarks::{Converted, Line, Remarks};
use crate::route_map::{Action, Compiler, Rule, Use};
use crate::source::Statement;

/// That of eBGP. A static route with a larger one loses to BGP's.
const EBGP_DISTANCE: u8 = 20;
const OUTRANKED: &str = "a redistributed route to this prefix would at times be preferred, and in pbgpd one of the two \
    always wins; give both the same local preference";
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

/// What is announced of each source.
#[derive(Default)]
struct Origins<'s, 'a> {
    /// Those that their route maps permit.
    networks: BTreeMap<IpNet, Network<'s, 'a>>,
    statics: Vec<Rule>,
    connected: Vec<Rule>,
    kernel: Vec<Rule>,
}

struct Network<'s, 'a> {
    line: &'s Line<'a>,
    changes: Changes,
}

pub fn convert(instance: &Instance, document: &mut Document) {
    let remarks = instance.source.remarks;
    let mut origins = Origins::default();
    for statement in &instance.origins {
        remarks.keep(origins.take(instance, statement));
    }
    let mut statics = origins.static_routes(instance);
    let mut networks = origins.networks;
    networks.retain(|prefix, _| !statics.contains_key(prefix));
    if !instance.checks_networks {
        for (prefix, network) in std::mem::take(&mut networks) {
            let rules = [&origins.statics, &origins.connected, &origins.kernel];
            if (rules.iter()).any(|rules| network.contests(prefix, rules).contains(&true)) {
                remarks.error(network.line.fault(OUTRANKED));
            }
            let mut keys = attributes(network.changes);
            keys.extend([("discard", true.into()), ("install", false.into())]);
            statics.insert(prefix, keys);
        }
    }
    for (key, name, rules) in [
        ("redistribute.connected", "connected", origins.connected),
        ("redistribute.kernel", "kernel", origins.kernel),
    ] {
        let rules = [checked(&networks, &rules, remarks), rules].concat();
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

impl Network<'_, '_> {
    /// Whether a route to `prefix` that `rules` redistribute is preferred to it. That can depend on
    /// the route's link and protocol, so there may be both answers.
    fn contests(&self, prefix: IpNet, rules: &[Rule]) -> BTreeSet<bool> {
        let named = |key| {
            let tests = rules
                .iter()
                .filter_map(|rule| rule.condition.words.get(&key));
            let values = tests.flat_map(|test| test.any.iter().flatten());
            BTreeSet::from_iter(values.map(String::as_str).chain([""]))
        };
        let mut answers = BTreeSet::new();
        for protocol in named(Key::Protocol) {
            answers.extend(named(Key::Interface).into_iter().map(|interface| {
                let route = OwnRoute {
                    protocol,
                    interface,
                    ..OwnRoute::redistributed(prefix)
                };
                outcome(rules, route).is_some_and(|rival| self.loses_to(&rival))
            }));
        }
        answers
    }

    /// Of a `network` and a redistributed route, FRR takes the second only if it is preferred.
    fn loses_to(&self, rival: &Changes) -> bool {
        let preference = |changes: &Changes| {
            let value = changes.values.get("set-local-pref");
            value.and_then(toml::Value::as_integer).unwrap_or(100)
        };
        preference(rival) > preference(&self.changes)
    }
}

impl<'s, 'a> Origins<'s, 'a> {
    /// The static routes that are announced, by prefix.
    fn static_routes(&self, instance: &Instance) -> BTreeMap<IpNet, Keys> {
        let (remarks, mut statics) = (instance.source.remarks, BTreeMap::new());
        let mut routes = BTreeMap::<_, Vec<_>>::new();
        for line in &instance.source.static_routes {
            if let Some((prefix, rest)) = remarks.keep(destination(line, &line.words[2..])) {
                routes.entry(prefix).or_default().push((line, rest));
            }
        }
        for (prefix, mut routes) in routes {
            routes.dedup_by_key(|&mut (_, rest)| rest);
            let leave = |reason| {
                for (line, _) in &routes {
                    let advice = "leave it to staticd, or to `ip route`";
                    remarks.note(line.number, format_args!("{reason}: {advice}"));
                }
            };
            let (network, (line, rest)) = (self.networks.get(&prefix), routes[0]);
            let redistributed = outcome(&self.statics, OwnRoute::redistributed(prefix))
                .filter(|rival| network.is_none_or(|network| network.loses_to(rival)));
            let is_redistributed = redistributed.is_some();
            let Some(changes) = redistributed.or(network.map(|it| it.changes.clone())) else {
                // As a static route of pbgpd's, it would keep a learned one from being passed on.
                leave("BGP does not announce it");
                continue;
            };
            let keys = target(line, rest);
            let is_lasting =
                routes.len() == 1 && keys.as_ref().is_ok_and(|it| !it.contains_key("via"));
            if network.is_some() && !instance.checks_networks && !is_lasting {
                leave("its `network` is announced whether or not it works");
                continue;
            }
            for (line, _) in &routes[1..] {
                remarks.error(line.fault(
                    "pbgpd has one static route for a prefix, and announces it only while that works; keep one",
                ));
            }
            if let Some(mut keys) = remarks.keep(keys) {
                // A `network` beats learned routes, whatever the distance.
                if !is_redistributed {
                    keys.remove("fallback");
                }
                keys.extend(attributes(changes));
                statics.insert(prefix, keys);
            }
        }
        statics
    }

    fn take(
        &mut self,
        instance: &Instance<'_, 'a>,
        Statement { family, line }: &'s Statement<'a>,
    ) -> Converted<()> {
        let compile =
            |mut options: &[&'a str], guard: Condition, origin: &str, mut first: Changes| {
                let mut map = None;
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
        let no_cost = Changes::setting("set-med", 0);
        if line.words[0] == "network" {
            let (prefix, options) = destination(line, &line.words[1..])?;
            let rules = compile(options, Condition::default(), "igp", no_cost)?;
            match outcome(&rules, OwnRoute::network(prefix)) {
                Some(changes) => drop(self.networks.insert(prefix, Network { line, changes })),
                None => drop(self.networks.remove(&prefix)),
            }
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
                instance
                    .source
                    .remarks
                    .note(line.number, "the IGP must run beside pbgpd");
                guard
                    .words
                    .insert(Key::Protocol, Test::any_of([number.into()]));
                &mut self.kernel
            }
            _ => return Err(line.unknown()),
        };
        let first = match source {
            "static" | "connected" => no_cost,
            "kernel" => Changes::setting("set-med", "igp-cost"),
            _ => Changes::default(),
        };
        let compiled = compile(options, guard, "incomplete", first)?;
        if !always_sets_med(&compiled) {
            instance.source.remarks.error(line.fault(
                "each route's cost would become its MED, and zebra does not give that to the kernel; add `metric 0`, or another",
            ));
        }
        rules.extend(compiled);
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
        0 if keys.contains_key("interface") => Ok(keys),
        _ => Err(line.fault("a static route needs a gateway or a link, or drops its traffic")),
    }
}

/// Whether every route that `rules` accept has been given a MED.
fn always_sets_med(rules: &[Rule]) -> bool {
    let sets_for = |earlier: &Rule, rule: &Rule| {
        let both = rule.condition.and(&earlier.condition);
        earlier.changes.values.contains_key("set-med")
            && (earlier.condition == rule.condition
                || both.is_ok_and(|both| both.as_ref() == Some(&rule.condition)))
    };
    rules.iter().enumerate().all(|(place, rule)| {
        rule.action != Some(Action::Accept) || rules[..=place].iter().any(|it| sets_for(it, rule))
    })
}

/// What `rules` do to `route`, if they accept it.
fn outcome(rules: &[Rule], route: OwnRoute) -> Option<Changes> {
    let mut changes = Changes::default();
    for rule in rules
        .iter()
        .filter(|rule| rule.condition.holds_of_own(route))
    {
        changes.then(&rule.changes);
        if let Some(action) = rule.action {
            return (action == Action::Accept).then_some(changes);
        }
    }
    None
}

/// The rules that announce `networks` only while some other route has the prefix.
fn checked(
    networks: &BTreeMap<IpNet, Network>,
    redistribution: &[Rule],
    remarks: &Remarks,
) -> Vec<Rule> {
    let mut rules = Vec::<Rule>::new();
    for (prefix, network @ Network { line, changes }) in networks {
        let answers = network.contests(*prefix, redistribution);
        if answers.len() > 1 {
            remarks.error(line.fault(OUTRANKED));
        } else if answers.contains(&true) {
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
