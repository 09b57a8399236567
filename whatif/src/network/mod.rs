//! A network as the engine needs it, whichever kind of file described it.

mod announced;
pub mod configured;
pub mod edit;
pub mod experiment;
mod ordinary;
pub mod route_text;
mod rpki;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::Arc;

pub use announced::{Announced, Shelf};
use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use pbgp_engine::{InstallConfig, RouterConfig, RoutingConfig};
pub use pbgp_experiment::Link;
use pbgp_policy::Policy;
use pbgp_wire::{Asn, Families, Family, PathAttributes, Role};
pub use rpki::Validated;

/// In an error message.
const NAMES_LISTED: usize = 40;

#[derive(Clone)]
pub struct Network {
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    pub sessions: Vec<Session>,
    pub peerings: Vec<Peering>,
}

#[derive(Clone)]
pub struct Router {
    pub name: String,
    pub config: RouterConfig,
    pub install: InstallConfig,
    /// Those of `statics` among them.
    pub networks: Vec<IpNet>,
    pub statics: Vec<pbgp_engine::StaticRoute>,
    pub always_compare_med: bool,
    pub addresses: Vec<IpAddr>,
    pub rpki: Arc<Validated>,
    pub offered: Option<Offered>,
    /// Towards the east, and towards the north.
    pub position: Option<[f64; 2]>,
}

/// The traffic that enters at a router. Rates are in megabytes a second.
#[derive(Clone)]
pub enum Offered {
    File {
        path: PathBuf,
        rate: Option<f64>,
    },
    Shares {
        shares: Arc<[(IpNet, f64)]>,
        rate: f64,
        is_synthetic: bool,
    },
}

/// A BGP session between two of the routers.
#[derive(Clone)]
pub struct Session {
    pub routers: [usize; 2],
    pub ends: [End; 2],
    /// The link that it ends with. Without one, it lasts while the IGP joins its routers.
    pub link: Option<usize>,
}

/// A BGP session as one router sees it.
#[derive(Clone)]
pub struct End {
    pub facts: pbgp_engine::Peering,
    pub routing: RoutingConfig,
}

/// An eBGP neighbor outside the network. It announces fixed routes, and takes any traffic.
#[derive(Clone)]
pub struct Peering {
    pub name: String,
    pub router: usize,
    pub asn: Asn,
    /// Megabits a second.
    pub capacity: Option<f64>,
    pub sessions: Vec<End>,
    pub announced: Arc<Announced>,
    /// How many more times it puts its AS in each path.
    pub prepend: u8,
}

/// Something that can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    Router(usize),
    Link(usize),
    Peering(usize),
}

impl Network {
    pub fn router(&self, name: &str) -> Result<usize> {
        find(
            "router",
            name,
            self.routers.iter().map(|router| &router.name),
        )
    }

    pub fn peering(&self, name: &str) -> Result<usize> {
        find(
            "peering",
            name,
            self.peerings.iter().map(|peering| &peering.name),
        )
    }

    /// The link written `A:B`. Of parallel links that is the first, and `A:B#2` the second.
    pub fn link(&self, name: &str) -> Result<usize> {
        let (ends, number) = name.split_once('#').unwrap_or((name, "1"));
        let (first, second) = ends
            .split_once(':')
            .with_context(|| format!("{name:?} is not a link, which is written ROUTER:ROUTER"))?;
        let links = Vec::from_iter(self.links_between([self.router(first)?, self.router(second)?]));
        ensure!(!links.is_empty(), "{first} and {second} have no link");
        let place = number
            .parse::<usize>()
            .ok()
            .and_then(|number| number.checked_sub(1));
        (place.and_then(|place| links.get(place).copied())).with_context(|| {
            format!(
                "{name}: the links of {first} and {second} are #1 to #{}",
                links.len()
            )
        })
    }

    pub fn links_between(&self, [a, b]: [usize; 2]) -> impl Iterator<Item = usize> {
        (0..self.links.len()).filter(move |&link| [[a, b], [b, a]].contains(&self.links[link].ends))
    }

    /// By link, what tells it from those parallel to it: nothing for the first, and then `#2`.
    pub fn link_suffixes(&self) -> Vec<String> {
        let mut counts = ahash::HashMap::default();
        let suffix = |&Link { ends: [a, b], .. }| {
            let count = counts.entry([a.min(b), a.max(b)]).or_insert(0);
            *count += 1;
            link_suffix(*count)
        };
        self.links.iter().map(suffix).collect()
    }

    pub fn element(&self, name: &str) -> Result<Element> {
        if name.contains(':') {
            return self.link(name).map(Element::Link);
        }
        let routers = self.routers.iter().map(|router| &router.name);
        let names = routers.chain(self.peerings.iter().map(|peering| &peering.name));
        let index = find("router or peering", name, names)?;
        Ok(index
            .checked_sub(self.routers.len())
            .map_or(Element::Router(index), Element::Peering))
    }

    /// Every single failure. A peering that announces nothing carries nothing, and is left out.
    pub fn elements(&self) -> impl Iterator<Item = Element> {
        let announces = |&peering: &usize| !self.peerings[peering].announced.routes.is_empty();
        ((0..self.peerings.len())
            .filter(announces)
            .map(Element::Peering))
        .chain((0..self.routers.len()).map(Element::Router))
        .chain((0..self.links.len()).map(Element::Link))
    }

    /// As [`Self::element`] reads it.
    pub fn name(&self, element: Element) -> String {
        match element {
            Element::Router(router) => self.routers[router].name.clone(),
            Element::Peering(peering) => self.peerings[peering].name.clone(),
            Element::Link(link) => {
                let ends = self.links[link].ends;
                let number = (self.links_between(ends))
                    .take_while(|&other| other <= link)
                    .count();
                ends.map(|end| &*self.routers[end].name).join(":") + &link_suffix(number)
            }
        }
    }

    pub fn shares_as(&self, [first, second]: [usize; 2]) -> bool {
        self.routers[first].config.asn == self.routers[second].config.asn
    }

    /// Both ends of every session between routers.
    pub fn inner_ends(&self) -> impl Iterator<Item = &End> {
        self.sessions.iter().flat_map(|session| &session.ends)
    }
}

/// Of parallel links, the first has none.
fn link_suffix(number: usize) -> String {
    if number > 1 {
        format!("#{number}")
    } else {
        String::new()
    }
}

fn find<'a>(kind: &str, name: &str, names: impl Iterator<Item = &'a String>) -> Result<usize> {
    let names: Vec<_> = names.map(String::as_str).collect();
    match names.iter().position(|&known| known == name) {
        Some(index) => Ok(index),
        None if names.is_empty() => bail!("there is no {kind} {name:?}"),
        None => bail!(
            "there is no {kind} {name:?}; there are {}",
            names[..names.len().min(NAMES_LISTED)].join(", ")
                + if names.len() > NAMES_LISTED {
                    " and more"
                } else {
                    ""
                }
        ),
    }
}

impl Peering {
    /// The next of `network`'s peerings, as one that no configuration names. All that it will
    /// announce is accepted.
    pub fn plain(network: &Network, name: &str, router: usize, asn: Asn) -> Self {
        let own = FAMILIES.map(|family| stand_in(family, Element::Router(router)));
        let end = |family| {
            let address = stand_in(family, Element::Peering(network.peerings.len()));
            End::plain(address, asn, Ipv4Addr::BROADCAST, own)
        };
        Self {
            name: name.into(),
            router,
            asn,
            capacity: None,
            sessions: FAMILIES.map(end).into(),
            announced: Arc::default(),
            prepend: 0,
        }
    }

    /// The session on which it announces `family`.
    pub fn session(&self, family: Family) -> Option<usize> {
        self.sessions
            .iter()
            .position(|end| end.facts.families.contains(family))
    }

    /// A route as it arrives. A file may have been recorded elsewhere, or hold paths from the
    /// second AS on, so the neighbor's AS is put first where it is not.
    pub fn arriving(&self, recorded: &PathAttributes) -> PathAttributes {
        let mut attributes = recorded.clone();
        let is_route_server =
            (self.sessions.iter()).any(|end| end.facts.local_role == Some(Role::RouteServerClient));
        let is_lacking = !is_route_server && attributes.as_path.first_asn() != Some(self.asn);
        for _ in 0..self.prepend + u8::from(is_lacking) {
            attributes.as_path.prepend(self.asn);
        }
        attributes.local_pref = None;
        attributes.originator_id = None;
        attributes.cluster_list.clear();
        attributes
    }

    /// The next hop of its routes of `family`. `index` is its own among the peerings.
    pub fn next_hop(&self, family: Family, index: usize) -> IpAddr {
        let addresses = self.sessions.iter().map(|end| end.facts.address);
        of_family(addresses, family).unwrap_or_else(|| stand_in(family, Element::Peering(index)))
    }
}

impl End {
    /// For a neighbor that is not simulated, and need not be sent anything.
    pub fn silent_routing(&self) -> RoutingConfig {
        RoutingConfig {
            export: Policy::reject_all().into(),
            default_originate: false,
            ..self.unlimited_routing()
        }
    }

    /// An engine here holds samples of a neighbor's routes, to which its limits do not apply.
    pub fn unlimited_routing(&self) -> RoutingConfig {
        RoutingConfig {
            prefix_limit: u32::MAX,
            memory_limit: usize::MAX,
            ..self.routing.clone()
        }
    }

    /// A session with no extension, on which this router is `own`.
    pub fn plain(address: IpAddr, asn: Asn, router_id: Ipv4Addr, own: [IpAddr; 2]) -> Self {
        Self {
            facts: pbgp_engine::Peering {
                families: Families::from(Family::of(&address.into())),
                own_ipv4: Some(own[0].into()),
                own_ipv6: Some(own[1].into()),
                ..pbgp_engine::Peering::plain(address, asn, router_id)
            },
            routing: RoutingConfig::default(),
        }
    }
}

fn of_family(addresses: impl IntoIterator<Item = IpAddr>, family: Family) -> Option<IpAddr> {
    addresses
        .into_iter()
        .find(|address| address.is_ipv4() == (family == Family::Ipv4))
}

/// An address for a host that has a real one which no file gives, from ranges that nobody routes.
pub fn stand_in(family: Family, host: Element) -> IpAddr {
    let number = match host {
        Element::Router(index) => 1 << 16 | index as u32,
        Element::Peering(index) => 2 << 16 | index as u32,
        Element::Link(index) => 3 << 16 | index as u32,
    };
    match family {
        Family::Ipv4 => Ipv4Addr::from_bits(240 << 24 | number).into(),
        Family::Ipv6 => Ipv6Addr::from_bits(0x100 << 112 | u128::from(number)).into(),
    }
}

pub const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];
