//! A network as its operators would describe it. The routers run by it, and the model reads it.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{ExtraPaths, InterfaceIndex, RestartMode, RoutingConfig, Share};
use pbgp_policy::Library;
use pbgp_wire::{Asn, Community, Family};

pub const BLOCKS: u8 = 4;

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub prefixes: Vec<IpNet>,
    pub routers: Vec<RouterPlan>,
    pub links: Vec<Link>,
    pub adjacencies: Vec<Adjacency>,
    /// MEDs are what can give these networks more than one stable state.
    pub has_meds: bool,
    /// Whether routers may limit extra paths to their rank, which the outcome then depends on.
    pub has_shares: bool,
}

#[derive(Clone, Debug)]
pub struct RouterPlan {
    pub asn: Asn,
    pub cluster_id: Ipv4Addr,
    pub networks: BTreeSet<IpNet>,
    pub restart_mode: RestartMode,
    /// On iBGP. The routers of an AS agree in it, or their views could differ enough for a loop.
    pub has_add_path: bool,
    pub options: Options,
    pub is_on: bool,
    /// Elsewhere, MEDs can keep BGP from ever settling (RFC 3345).
    pub is_in_full_mesh: bool,
}

/// What a reload can change for a whole router.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub next_hop_self: bool,
    pub fast_reroute: bool,
    pub forecasts: bool,
    pub predicts: bool,
    pub best_external: bool,
    pub extra_paths: ExtraPaths,
    pub only_ranked_have_extra_paths: bool,
    pub ranked_skip_mrai: bool,
}

/// A BGP session. An external one has a cable of its own, and an internal one runs over the IGP.
#[derive(Clone, Debug)]
pub struct Link {
    pub ends: [End; 2],
    pub has_carrier: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct End {
    pub router: usize,
    pub neighbor_is: Relation,
    pub settings: Settings,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Relation {
    #[default]
    Internal,
    Client,
    Customer,
    Peer,
    Provider,
}

/// What a reload can change for one session. Only eBGP has policies.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub mrai: Duration,
    pub mrai_dup: bool,
    /// Below 10, so that it orders only neighbors of one kind.
    pub preference: u32,
    pub refused_block: Option<u8>,
    pub withheld_block: Option<u8>,
    pub prepends: u8,
    pub med: Option<u32>,
    pub is_avoided: bool,
}

/// A link of the IGP.
#[derive(Clone, Copy, Debug)]
pub struct Adjacency {
    pub routers: [usize; 2],
    pub cost: u32,
    pub is_up: bool,
}

/// One end of one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port {
    pub link: usize,
    pub side: usize,
}

impl Port {
    pub fn opposite(self) -> Self {
        let side = 1 - self.side;
        Self { side, ..self }
    }

    pub fn interface(self) -> InterfaceIndex {
        InterfaceIndex(self.link as u32 + 1)
    }
}

impl Relation {
    pub fn is_external(self) -> bool {
        !matches!(self, Self::Internal | Self::Client)
    }

    /// Marks the routes from such a neighbor.
    pub fn community(self) -> Community {
        Community(1 << 16 | self as u32)
    }
}

impl End {
    /// Customers before peers before providers, and an AS's own routes, at 100, before them all.
    pub fn local_pref(&self) -> u32 {
        let base = match self.neighbor_is {
            Relation::Customer => 80,
            Relation::Peer => 60,
            _ => 40,
        };
        base + self.settings.preference
    }

    fn policies(&self) -> String {
        let Settings {
            refused_block,
            withheld_block,
            prepends,
            med,
            ..
        } = self.settings;
        let mut text = String::new();
        let mut rule = |policy: &str, keys: &str, action: &str| {
            writeln!(text, "[[policy.{policy}]]\n{keys}\naction = '{action}'").unwrap()
        };
        for (policy, block) in [("in", refused_block), ("out", withheld_block)] {
            if let Some(block) = block {
                let ranges = format!("['20.{block}.0.0/16+', '2001:{block}::/32+']");
                rule(policy, &format!("if.prefix = {ranges}"), "reject");
            }
        }
        let (local_pref, mark) = (self.local_pref(), self.neighbor_is.community());
        let marking = format!("remove-community = '1:*'\nadd-community = '{mark}'");
        rule(
            "in",
            &format!("set-local-pref = {local_pref}\n{marking}"),
            "accept",
        );
        if self.neighbor_is != Relation::Customer {
            let [peer, provider] = [Relation::Peer, Relation::Provider].map(Relation::community);
            rule(
                "out",
                &format!("if.community = ['{peer}', '{provider}']"),
                "reject",
            );
        }
        let prepend = (prepends > 0).then(|| format!("prepend = {prepends}\n"));
        let med = med.map(|med| format!("set-med = {med}"));
        rule(
            "out",
            &[prepend, med].into_iter().flatten().collect::<String>(),
            "accept",
        );
        text
    }
}

impl Plan {
    pub fn add_router(&mut self, asn: Asn) -> usize {
        let router = self.routers.len();
        self.routers.push(RouterPlan {
            asn,
            cluster_id: router_id(router),
            networks: BTreeSet::new(),
            restart_mode: RestartMode::Off,
            has_add_path: false,
            options: Options::default(),
            is_on: true,
            is_in_full_mesh: false,
        });
        router
    }

    /// Each router comes with what the other is to it.
    pub fn add_link(&mut self, ends: [(usize, Relation); 2]) {
        let ends = ends.map(|(router, neighbor_is)| End {
            router,
            neighbor_is,
            ..End::default()
        });
        let has_carrier = true;
        self.links.push(Link { ends, has_carrier });
    }

    pub fn add_adjacency(&mut self, routers: [usize; 2], cost: u32) {
        let is_up = true;
        self.adjacencies.push(Adjacency {
            routers,
            cost,
            is_up,
        });
    }

    pub fn end(&self, port: Port) -> &End {
        &self.links[port.link].ends[port.side]
    }

    pub fn router_at(&self, port: Port) -> &RouterPlan {
        &self.routers[self.end(port).router]
    }

    pub fn is_external(&self, port: Port) -> bool {
        self.end(port).neighbor_is.is_external()
    }

    pub fn has_add_path(&self, port: Port) -> bool {
        self.router_at(port).has_add_path && !self.is_external(port)
    }

    pub fn all_ports(&self) -> impl Iterator<Item = Port> + use<> {
        (0..self.links.len()).flat_map(|link| [0, 1].map(|side| Port { link, side }))
    }

    pub fn ports(&self, router: usize) -> impl Iterator<Item = Port> {
        self.all_ports()
            .filter(move |&port| self.end(port).router == router)
    }

    /// The address that the router has on the session.
    pub fn address(&self, port: Port, family: Family) -> IpAddr {
        match self.is_external(port) {
            true => address(family, port.link + 1, port.side + 1),
            false => loopback(self.end(port).router, family),
        }
    }

    /// The router that has `address`.
    pub fn owner(&self, address: IpAddr) -> usize {
        let (network, host) = match address {
            IpAddr::V4(address) => (address.octets()[2].into(), address.octets()[3].into()),
            IpAddr::V6(address) => (address.segments()[1], address.segments()[7]),
        };
        match (usize::from(network), usize::from(host)) {
            (0, host) => host - 1,
            (network, host) => self.links[network - 1].ends[host - 1].router,
        }
    }

    pub fn routing(&self, port: Port) -> RoutingConfig {
        let (end, options) = (self.end(port), self.router_at(port).options);
        let whole_rank_if = |holds: bool| Share::new(1.0).filter(|_| holds);
        let mut routing = RoutingConfig {
            mrai: end.settings.mrai,
            mrai_dup: end.settings.mrai_dup,
            is_avoided: end.settings.is_avoided,
            mrai_exempt_share: whole_rank_if(options.ranked_skip_mrai),
            next_hop_self: options.next_hop_self,
            best_external: options.best_external,
            add_path_send: options.extra_paths,
            add_path_share: whole_rank_if(options.only_ranked_have_extra_paths),
            reflector_client: end.neighbor_is == Relation::Client,
            ..RoutingConfig::default()
        };
        if self.is_external(port) {
            let library = Library::from_toml(&end.policies()).unwrap();
            [routing.import, routing.export] =
                ["in", "out"].map(|name| library.policy(name).unwrap());
        }
        routing
    }
}

fn address(family: Family, network: usize, host: usize) -> IpAddr {
    let [network, host] = [network, host].map(|number| u8::try_from(number).unwrap());
    match family {
        Family::Ipv4 => Ipv4Addr::new(10, 0, network, host).into(),
        Family::Ipv6 => Ipv6Addr::new(0xfd00, network.into(), 0, 0, 0, 0, 0, host.into()).into(),
    }
}

pub fn loopback(router: usize, family: Family) -> IpAddr {
    address(family, 0, router + 1)
}

/// In another order than the addresses, so that the two tie-breaks differ.
pub fn router_id(router: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 255, 0, (router as u8 + 1).reverse_bits())
}

/// The `index`th prefix. They take turns at the blocks that policies name, and a third are IPv6.
pub fn numbered(index: usize) -> IpNet {
    let (block, number) = (index % usize::from(BLOCKS), index / usize::from(BLOCKS));
    let text = match index % 3 {
        2 => format!("2001:{block}:{number}::/48"),
        _ => format!("20.{block}.{number}.0/24"),
    };
    text.parse().unwrap()
}

pub fn block_of(prefix: &IpNet) -> Option<u8> {
    let block = match prefix {
        IpNet::V4(prefix) => prefix.addr().octets()[1],
        IpNet::V6(prefix) => prefix.addr().octets()[3],
    };
    (prefix.prefix_len() >= 16).then_some(block)
}
