//! Seeded random configurations of FRR.

use pbgp_ranking::synthetic::{Rng, rng};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

const IPV4: [&str; 7] = [
    "0.0.0.0/0",
    "20.0.0.0/8",
    "20.1.0.0/16",
    "20.1.2.0/24",
    "21.0.0.0/12",
    "21.4.0.0/20",
    "22.0.0.0/16",
];
const IPV6: [&str; 5] = [
    "::/0",
    "2a01::/16",
    "2a01:1::/32",
    "2a01:1:2::/48",
    "2a02::/24",
];
const REGEXES: [&str; 12] = [
    "_174_",
    "_3356$",
    "^65001_",
    "^$",
    "^(65002_)+$",
    "_(174|701)_",
    "_6460[0-9]_",
    "^[0-9]+_[0-9]+$",
    "_174_.*_701_",
    "_42[0-9]{8}_",
    "^65003(_65003)*_701",
    ".*",
];
/// Lists test these, and only an entry that ends its map changes them.
const TESTED: [&str; 4] = ["65000:1", "65000:2", "65000:30", "65001:7"];
const LISTS: usize = 3;
const MAPS: usize = 5;

struct Writer {
    rng: Rng,
    text: String,
}

impl Writer {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.rng).unwrap()
    }

    fn chance(&mut self, chance: f64) -> bool {
        self.rng.random_bool(chance)
    }

    fn any(&mut self, count: usize) -> usize {
        self.rng.random_range(0..count)
    }

    fn line(&mut self, line: impl AsRef<str>) {
        self.text.extend([line.as_ref(), "\n"]);
    }

    fn maybe(&mut self, chance: f64, line: impl AsRef<str>) {
        if self.chance(chance) {
            self.line(line);
        }
    }

    fn action(&mut self) -> &'static str {
        if self.chance(0.7) { "permit" } else { "deny" }
    }

    fn lists(&mut self, list: usize) {
        for (family, bases, longest) in [("ip", &IPV4[..], 32), ("ipv6", &IPV6[..], 64)] {
            let mut sequences = [10, 20, 30, 40, 50];
            sequences.shuffle(&mut self.rng);
            let mut bases = bases.to_vec();
            bases.shuffle(&mut self.rng);
            for (sequence, base) in sequences.into_iter().zip(bases).take(2 + self.any(4)) {
                let least = self.rng.random_range(
                    base.split_once('/').unwrap().1.parse::<u8>().unwrap() + 1..longest,
                );
                let most = self.rng.random_range(least..=longest);
                let bounds = [
                    String::new(),
                    format!(" le {longest}"),
                    format!(" le {most}"),
                    format!(" ge {least}"),
                    format!(" ge {least} le {most}"),
                ];
                let (action, bounds) = (self.action(), &bounds[self.any(5)]);
                self.line(format!(
                    "{family} prefix-list P{list} seq {sequence} {action} {base}{bounds}"
                ));
            }
            self.maybe(
                0.3,
                format!("{family} prefix-list P{list} seq 90 permit any"),
            );
        }
        let count = 1 + self.any(3);
        for (place, regex) in Vec::from_iter(REGEXES.sample(&mut self.rng, count))
            .into_iter()
            .enumerate()
        {
            let (action, end) = (self.action(), if regex.ends_with("701") { "_" } else { "" });
            self.line(format!(
                "bgp as-path access-list A{list} seq {} {action} {regex}{end}",
                place + 1
            ));
        }
        for sequence in 1..=1 + self.any(3) {
            let (action, count) = (self.action(), 1 + self.any(2));
            let values = match list {
                0 => format!(
                    "expanded C0 seq {sequence} {action} {}",
                    ["_65000:[0-9]_", "_65001:.*", "65000:3"][sequence - 1]
                ),
                _ => format!(
                    "standard C{list} seq {sequence} {action} {}",
                    Vec::from_iter(TESTED.sample(&mut self.rng, count).copied()).join(" ")
                ),
            };
            self.line(format!("bgp community-list {values}"));
        }
        self.line(format!(
            "bgp large-community-list standard L{list} seq 5 permit 65000:1:{list}"
        ));
    }

    /// A map calls only `SUB`, which tests no path and ends nothing that a caller tests.
    fn map(&mut self, name: &str) {
        let (entries, mut has_jumped) = (2 + self.any(4), false);
        for entry in 1..=entries {
            let is_catch_all = entry == entries && self.chance(0.7);
            let action = if is_catch_all {
                "permit"
            } else {
                self.action()
            };
            self.line(format!("route-map {name} {action} {}", entry * 10));
            let mut matches = [
                "ip address prefix-list P",
                "community C",
                "large-community L",
                "as-path A",
            ];
            matches[0] = self.pick(&[matches[0], matches[0], "ipv6 address prefix-list P"]);
            let usable = &matches[..if has_jumped || name == "SUB" { 3 } else { 4 }];
            let count = if is_catch_all { 0 } else { 1 + self.any(3) / 2 };
            for words in Vec::from_iter(usable.sample(&mut self.rng, count)) {
                let list = self.any(LISTS);
                self.line(format!(" match {words}{list}"));
            }
            if action == "permit" {
                let goes_on = name == "SUB" || self.chance(0.35);
                let calls = name != "SUB" && self.chance(0.12);
                self.changes(goes_on || calls);
                self.maybe(
                    if name == "M3" || name == "M4" {
                        0.3
                    } else {
                        0.0
                    },
                    " set weight 100",
                );
                self.maybe(f64::from(u8::from(calls)), " call SUB");
                if goes_on && name != "SUB" {
                    let jumps = self.chance(0.3);
                    has_jumped |= jumps || calls;
                    self.line(if jumps {
                        format!(" on-match goto {}", entry * 10 + 15)
                    } else {
                        " on-match next".into()
                    });
                }
            }
            self.line("exit");
        }
    }

    fn changes(&mut self, goes_on: bool) {
        let (value, list) = (self.any(4), self.any(LISTS));
        self.maybe(0.4, format!(" set local-preference {}", 80 + 15 * value));
        self.maybe(0.3, format!(" set metric {}", value * 7));
        self.maybe(0.1, " set origin egp");
        if goes_on {
            self.maybe(0.5, format!(" set community 64800:{value} additive"));
            return;
        }
        self.maybe(0.25, format!(" set as-path prepend 65000 6499{value}"));
        self.maybe(0.2, format!(" set comm-list C{list} delete"));
        let communities = self.pick(&[
            "64800:9 additive",
            "65000:1 64800:8 additive",
            "65000:2",
            "none",
            "no-export additive",
            "blackhole additive",
        ]);
        self.maybe(0.4, format!(" set community {communities}"));
        let large = self.pick(&["65000:9:9 additive", "65000:1:0"]);
        self.maybe(0.2, format!(" set large-community {large}"));
        self.maybe(0.1, " set extcommunity rt 65000:5");
    }

    fn filters(&mut self, subject: &str, is_external: bool) {
        for way in ["in", "out"] {
            let (map, prefixes, paths) = (self.any(MAPS), self.any(LISTS), self.any(LISTS));
            self.maybe(
                if is_external { 0.7 } else { 0.4 },
                format!("  neighbor {subject} route-map M{map} {way}"),
            );
            self.maybe(
                0.15,
                format!("  neighbor {subject} prefix-list P{prefixes} {way}"),
            );
            self.maybe(
                0.1,
                format!("  neighbor {subject} filter-list A{paths} {way}"),
            );
        }
        self.maybe(0.1, format!("  neighbor {subject} weight 50"));
        self.maybe(0.1, format!("  no neighbor {subject} send-community large"));
        self.maybe(
            if is_external { 0.0 } else { 0.5 },
            format!("  neighbor {subject} next-hop-self"),
        );
    }

    fn instance(&mut self) {
        self.line("router bgp 65000\n bgp router-id 198.19.0.1\n no bgp default ipv4-unicast");
        self.line(
            " bgp bestpath compare-routerid\n bgp deterministic-med\n neighbor PEERS peer-group",
        );
        self.maybe(0.5, " no bgp ebgp-requires-policy");
        let checks_networks = self.chance(0.5);
        self.maybe(
            f64::from(u8::from(!checks_networks)),
            " no bgp network import-check",
        );
        self.maybe(0.3, " bgp always-compare-med");
        // The last of each family sees all that is chosen, with no filter.
        let hosts = |family| {
            (1..=6).map(move |host| {
                if family == "ipv4" {
                    format!("198.19.{host}.2")
                } else {
                    format!("2001:2:0:10{host}::2")
                }
            })
        };
        for (place, address) in hosts("ipv4").enumerate().chain(hosts("ipv6").enumerate()) {
            self.line(format!(
                " neighbor {address} remote-as {}",
                [65001, 65002, 65003, 65000, 65000, 65000][place]
            ));
            self.maybe(
                f64::from(u8::from(place == 1 || place == 2)),
                format!(" neighbor {address} peer-group PEERS"),
            );
        }
        let has_clients = self.chance(0.5);
        for (family, networks) in [
            ("ipv4", ["23.0.0.0/16", "23.1.0.0/16", "198.19.1.0/24"]),
            ("ipv6", ["2a03::/32", "2a03:1::/32", "2001:2:0:101::/64"]),
        ] {
            self.line(format!(" address-family {family} unicast"));
            // The last is a connected one.
            for network in &networks[..2 + usize::from(checks_networks)] {
                self.maybe(0.6, format!("  network {network}"));
            }
            for source in ["static", "connected"] {
                let options = [
                    String::new(),
                    " metric 5".into(),
                    format!(" route-map M{}", self.any(3)),
                ];
                let options = &options[self.any(3)];
                self.maybe(0.5, format!("  redistribute {source}{options}"));
            }
            self.filters("PEERS", true);
            for (place, address) in hosts(family).enumerate() {
                self.line(format!("  neighbor {address} activate"));
                self.maybe(
                    f64::from(u8::from(has_clients && place > 3)),
                    format!("  neighbor {address} route-reflector-client"),
                );
                if place != 2 && place != 5 {
                    self.filters(&address, place < 3);
                }
            }
            self.line(" exit-address-family");
        }
        self.line("exit");
    }
}

pub fn configuration(seed: u64) -> String {
    let mut writer = Writer {
        rng: rng(seed),
        text: String::new(),
    };
    let profile = writer.pick(&["traditional", "traditional", "datacenter"]);
    writer.line(format!("frr version 8.4.4\nfrr defaults {profile}"));
    writer.line("ip route 23.0.0.0/16 blackhole\nip route 20.9.0.0/16 Null0\nipv6 route 2a03::/32 blackhole");
    writer.instance();
    (0..LISTS).for_each(|list| writer.lists(list));
    (0..MAPS).for_each(|map| writer.map(&format!("M{map}")));
    writer.map("SUB");
    writer.text
}
