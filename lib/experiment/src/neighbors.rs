//! From an experiment to each router's BGP neighbors. The testbed configures its daemons from
//! these, and pbgp-whatif its model, so that the two cannot drift apart.

use crate::{Experiment, Host, Mrai, Reach};

/// Who is at the other end of a BGP session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    /// The provider with this index. It is sent nothing.
    Provider(usize),
    /// The customer with this index. Its routes are not taken.
    Customer(usize),
    /// The router with this index.
    Router(usize),
}

/// One BGP neighbor of a router, in either family.
#[derive(Clone, Copy, Debug)]
pub struct Neighbor {
    /// Who it is.
    pub party: Party,
    /// Its AS.
    pub asn: u32,
    /// The router's own addresses in this session.
    pub local: Host,
    /// The neighbor's.
    pub remote: Host,
    /// Whether it is in the router's AS.
    pub is_internal: bool,
    /// Whether the session runs on a link, and not between loopbacks.
    pub is_direct: bool,
    /// Whether its routes are accepted.
    pub import: bool,
    /// Whether it is sent routes.
    pub export: bool,
    /// The preference given to its routes.
    pub local_pref: Option<u32>,
    /// Whether the router names itself as their next hop.
    pub next_hop_self: bool,
    /// Whether the router reflects routes for it.
    pub reflector_client: bool,
}

impl Neighbor {
    /// Which of these timers applies to it, in seconds.
    pub fn mrai(&self, timers: Mrai) -> u16 {
        if self.is_internal {
            timers.ibgp
        } else {
            timers.ebgp
        }
    }
}

impl Experiment {
    /// Providers, then customers, then other routers.
    pub fn neighbors(&self, router: usize) -> Vec<Neighbor> {
        let outsiders = self.outsiders().filter(|&(at, _)| at == router);
        let inner = (0..self.sessions.len()).flat_map(|session| {
            let sides = (0..2).filter(move |&side| self.sessions[session].ends[side] == router);
            sides.map(move |side| self.session_neighbor(session, side))
        });
        outsiders
            .map(|(_, neighbor)| neighbor)
            .chain(inner)
            .collect()
    }

    /// Providers, then customers, each with the router whose neighbor it is.
    pub fn outsiders(&self) -> impl Iterator<Item = (usize, Neighbor)> {
        let providers = (self.providers.iter().enumerate())
            .map(|(index, it)| (Party::Provider(index), it.router, it.asn, it.local_pref));
        let customers = (self.customers.iter().enumerate())
            .map(|(index, it)| (Party::Customer(index), it.router, it.asn, None));
        let links = (self.links.len()..).map(Host::ends_of_link);
        (providers.chain(customers).zip(links)).map(
            |((party, router, asn, local_pref), [local, remote])| {
                let is_provider = matches!(party, Party::Provider(_));
                let is_internal = matches!(party, Party::Provider(index) if matches!(self.providers[index].reach, Reach::Paths(_)));
                let neighbor = Neighbor {
                    party,
                    asn: if is_internal { self.routers[router].asn } else { asn },
                    local,
                    remote,
                    is_internal,
                    is_direct: !is_internal,
                    import: is_provider,
                    export: !is_provider,
                    local_pref,
                    next_hop_self: false,
                    reflector_client: false,
                };
                (router, neighbor)
            },
        )
    }

    /// The neighbor of the router at one `side` of a session between two routers.
    pub fn session_neighbor(&self, session: usize, side: usize) -> Neighbor {
        let session = &self.sessions[session];
        let (router, other) = (session.ends[side], session.ends[1 - side]);
        let (link, is_internal) = (
            self.direct_link(session.ends),
            self.is_internal(session.ends),
        );
        let host = |router| match link {
            Some(link) => Host::ends_of_link(link)[usize::from(self.links[link].ends[1] == router)],
            None => Host::loopback(router),
        };
        Neighbor {
            party: Party::Router(other),
            asn: self.routers[other].asn,
            local: host(router),
            remote: host(other),
            is_internal,
            is_direct: link.is_some(),
            import: true,
            export: true,
            local_pref: None,
            next_hop_self: is_internal && self.is_border(router),
            reflector_client: session.reflects && side == 0,
        }
    }
}
