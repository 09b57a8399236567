//! pbgpd and BIRD, each in a namespace of its own, with the same addresses and the same neighbors.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_control::{Client, Request, Route};
use pbgp_lab::{
    Daemon, Interface, Namespace, Neighbor, NeighborConfig, Program, ReceivedRoute, Router,
    RouterConfig, Script, link, wait_for,
};
use pbgp_wire::{
    AsPath, Asn, AsnWidth, Family, PathAttributes, write_announcements, write_withdrawals,
};
use tempfile::NamedTempFile;

use crate::pbgpd;

pub const LOCAL_AS: u32 = 64500;
/// The IGP costs of the next hops that internal neighbors give.
const EXIT_COSTS: [u32; 4] = [10, 10, 10, 20];
pub const EXITS: usize = EXIT_COSTS.len();
/// Those of pbgpd's and of BIRD's routes.
const PROTOCOLS: [u8; 2] = [179, 12];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    External(u32),
    Internal,
    Client,
}

pub enum Change {
    /// With the exit that is its next hop. An external neighbor gives itself instead.
    Announce(IpNet, Arc<PathAttributes>, usize),
    Withdraw(IpNet),
}

pub struct Twins {
    sites: [Site; 2],
    /// Counts the feeds so far. Each neighbor ends one with a prefix that has this in it.
    round: u8,
    _rank: NamedTempFile,
}

struct Site {
    host: Namespace,
    router: Router,
    /// The last is a client that only listens, and so hears of every best path.
    neighbors: Vec<Speaker>,
}

struct Speaker {
    kind: Kind,
    interface: Interface,
    /// `None` once it has closed its session.
    session: Option<Neighbor>,
}

impl Kind {
    fn asn(self) -> u32 {
        match self {
            Self::External(asn) => asn,
            Self::Internal | Self::Client => LOCAL_AS,
        }
    }
}

impl Twins {
    pub fn start(kinds: &[Kind], rank: &[IpNet]) -> Self {
        let file = NamedTempFile::new().unwrap();
        let lines: String = rank.iter().map(|prefix| format!("{prefix}\n")).collect();
        std::fs::write(&file, lines).unwrap();
        let kinds = [kinds, &[Kind::Client]].concat();
        let config = || RouterConfig::new(LOCAL_AS, Ipv4Addr::new(10, 0, 0, 200));
        let ranked = RouterConfig {
            rank_file: (!rank.is_empty()).then(|| file.path().into()),
            ..config()
        };
        Self {
            sites: [
                Site::start(&pbgpd(), ranked, &kinds),
                Site::start(&Daemon::Bird.find().unwrap(), config(), &kinds),
            ],
            round: 0,
            _rank: file,
        }
    }

    /// Has each neighbor send its feed. Returns how many prefixes the kernels then agree on.
    pub fn feed_and_compare(&mut self, feeds: &[Vec<Change>]) -> usize {
        self.round += 1;
        for (number, feed) in feeds.iter().enumerate() {
            let bytes = self.sites[0].neighbors[number].encode(feed, self.last_word(number));
            for site in &self.sites {
                let session = site.neighbors[number].session.as_ref();
                session.unwrap().send(&bytes).unwrap();
            }
        }
        self.compare()
    }

    pub fn close_and_compare(&mut self, neighbor: usize) -> usize {
        (self.sites.iter_mut()).for_each(|site| site.neighbors[neighbor].session = None);
        self.compare()
    }

    /// Why paths are not the best, in pbgpd's words.
    pub fn reasons_for_losing(&self) -> BTreeSet<String> {
        let client = Client::new(self.sites[0].router.file("pbgpd.sock"));
        let routes = client.ask::<Route>(Request::Routes).unwrap();
        let paths = routes.flat_map(|route| route.unwrap().paths);
        paths.filter_map(|path| path.reason).collect()
    }

    fn last_word(&self, neighbor: usize) -> IpNet {
        IpAddr::from([198, 19, self.round, neighbor as u8]).into()
    }

    fn compare(&mut self) -> usize {
        let mut difference = (None, String::new());
        let agreed = wait_for("agreement", || {
            self.agreed().map_err(|found| difference = found).ok()
        });
        agreed.unwrap_or_else(|_| {
            let paths = difference.0.map(|prefix| self.paths_to(prefix));
            let (what, paths) = (difference.1, paths.unwrap_or_default());
            panic!("pbgpd and BIRD differ: {what}\n{paths}")
        })
    }

    /// As each daemon shows them.
    fn paths_to(&self, prefix: IpNet) -> String {
        let [ours, theirs] = &self.sites;
        let ours = ours.router.control(&format!("show route {prefix}"));
        let theirs = theirs.router.control(&format!("show route all {prefix}"));
        format!("{}\n{}", ours.unwrap(), theirs.unwrap())
    }

    /// The number of prefixes, or else the first difference and its prefix.
    fn agreed(&mut self) -> Result<usize, (Option<IpNet>, String)> {
        let last_words: Vec<_> = (1..self.sites[0].neighbors.len())
            .map(|n| self.last_word(n - 1))
            .collect();
        if !self
            .sites
            .iter_mut()
            .all(|site| site.has_caught_up(&last_words))
        {
            return Err((None, "one has not passed on the end of every feed".into()));
        }
        let [ours, theirs] = &mut self.sites;
        for (number, (ours, theirs)) in ours
            .neighbors
            .iter_mut()
            .zip(&mut theirs.neighbors)
            .enumerate()
        {
            let (Some(ours), Some(theirs)) = (&mut ours.session, &mut theirs.session) else {
                continue;
            };
            let (ours, theirs) = (ours.routes().unwrap(), theirs.routes().unwrap());
            for (prefix, _) in ours.iter().chain(theirs.iter()) {
                let routes = [ours.get(prefix), theirs.get(prefix)];
                if !matches!(routes, [Some(ours), Some(theirs)] if is_same(ours, theirs)) {
                    return Err((
                        Some(*prefix),
                        format!("neighbor {number} has for {prefix} {routes:?}"),
                    ));
                }
            }
        }
        let [ours, theirs] = self.sites.each_ref().map(Site::kernel);
        match ours
            .keys()
            .chain(theirs.keys())
            .find(|&p| ours.get(p) != theirs.get(p))
        {
            Some(p) => Err((
                Some(*p),
                format!("{p} goes to {:?} and {:?}", ours.get(p), theirs.get(p)),
            )),
            None => Ok(ours.len()),
        }
    }
}

impl Site {
    fn start(program: &Program, mut config: RouterConfig, kinds: &[Kind]) -> Self {
        let (host, outside) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        let links: Vec<_> = (1..=kinds.len() as u8)
            .map(|n| link(n, &host, &outside).unwrap())
            .collect();
        for (number, cost) in EXIT_COSTS.into_iter().enumerate() {
            // Not on a neighbor's link, where BIRD would give out the gateway as a next hop.
            let (_, way) = link(100 + number as u8, &host, &outside).unwrap();
            for (family, gateway) in [
                (Family::Ipv4, way.ipv4.into()),
                (Family::Ipv6, way.ipv6.into()),
            ] {
                host.add_route(exit(number, family).into(), gateway, cost)
                    .unwrap();
            }
        }
        let extra = match program.daemon() {
            // Without this, BIRD's choice depends on the order in which paths came.
            Daemon::Bird => "deterministic med on;",
            // As BIRD 2 does by default.
            _ => "allow-as-sets = true",
        };
        let neighbors = links
            .iter()
            .zip(kinds)
            .map(|((_, far), kind)| NeighborConfig {
                passive: true,
                ipv6: true,
                reflector_client: *kind == Kind::Client,
                extra: vec![extra.into()],
                ..NeighborConfig::new(far.ipv4, kind.asn())
            });
        config.neighbors = neighbors.collect();
        let router = program.start(&host, &config).unwrap();
        let neighbors = links.into_iter().zip(kinds).map(|((near, far), &kind)| {
            // The identifiers fall as the addresses rise, so that the two tie-breaks differ.
            let script = Script::new(
                kind.asn(),
                Ipv4Addr::new(10, 0, 0, 100 - far.ipv4.octets()[2]),
            );
            Speaker {
                kind,
                session: Some(
                    script
                        .connect(&outside, far.ipv4, (near.ipv4, 179))
                        .unwrap(),
                ),
                interface: far,
            }
        });
        Self {
            neighbors: neighbors.collect(),
            host,
            router,
        }
    }

    /// Whether the listener holds the last word of each neighbor that is still there, and no other.
    fn has_caught_up(&mut self, last_words: &[IpNet]) -> bool {
        let (listener, speakers) = self.neighbors.split_last_mut().unwrap();
        let heard = listener.session.as_mut().unwrap().routes().unwrap();
        (speakers.iter().zip(last_words))
            .all(|(speaker, word)| heard.get(word).is_some() == speaker.session.is_some())
    }

    fn kernel(&self) -> BTreeMap<IpNet, Option<IpAddr>> {
        let routes = self.host.routes().unwrap().into_iter();
        let own = routes.filter(|route| PROTOCOLS.contains(&route.protocol));
        own.map(|route| (route.prefix, route.gateway)).collect()
    }
}

impl Speaker {
    fn encode(&self, feed: &[Change], last_word: IpNet) -> Vec<u8> {
        let plain = PathAttributes {
            as_path: AsPath::sequence(
                [self.kind.asn()]
                    .into_iter()
                    .filter(|&asn| asn != LOCAL_AS)
                    .map(Asn),
            ),
            ..PathAttributes::default()
        };
        let mut bytes = Vec::new();
        for change in feed
            .iter()
            .chain([&Change::Announce(last_word, plain.into(), 0)])
        {
            match change {
                Change::Withdraw(prefix) => write_withdrawals(&mut bytes, &[*prefix]),
                Change::Announce(prefix, attributes, number) => {
                    let next_hop = match (self.kind, Family::of(prefix)) {
                        (Kind::External(_), Family::Ipv4) => self.interface.ipv4.into(),
                        (Kind::External(_), Family::Ipv6) => self.interface.ipv6.into(),
                        (_, family) => exit(*number, family),
                    };
                    let encoded = attributes.encode(AsnWidth::Four);
                    write_announcements(&mut bytes, &encoded, next_hop.into(), &[*prefix])
                }
            };
        }
        bytes
    }
}

fn exit(number: usize, family: Family) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::new(198, 18, 255, number as u8 + 1).into(),
        Family::Ipv6 => Ipv6Addr::new(0x2001, 2, 0, 255, 0, 0, 0, number as u16 + 1).into(),
    }
}

/// Communities are sets, which BIRD sorts and pbgpd leaves in their order.
fn is_same(ours: &ReceivedRoute, theirs: &ReceivedRoute) -> bool {
    let sorted = |route: &ReceivedRoute| {
        let mut attributes = PathAttributes::clone(&route.attributes);
        attributes.communities.sort_by_key(|community| community.0);
        (attributes.extended_communities).sort_by_key(|community| community.0);
        (attributes.large_communities).sort_by_key(|community| community.0);
        attributes
    };
    ours.next_hop.address() == theirs.next_hop.address()
        && (ours.attributes == theirs.attributes || sorted(ours) == sorted(theirs))
}
