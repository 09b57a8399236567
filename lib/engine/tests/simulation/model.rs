//! BGP's rules for one route at a time, from the standards and the plan. It shares no code with
//! the engine or the policy language.

use std::cmp::Reverse;
use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{ExtraPaths, UnderlayRoute};
use pbgp_wire::{AsnWidth, Family, PathAttributes};

use crate::plan::{Plan, Port, Relation, block_of, router_id};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// Where it came in. An originated route has neither this nor a next hop.
    pub port: Option<Port>,
    pub next_hop: Option<IpAddr>,
    pub attributes: PathAttributes,
}

/// One router's treatment of one prefix.
pub struct Model<'a> {
    pub plan: &'a Plan,
    pub router: usize,
    pub underlay: &'a [UnderlayRoute],
    pub prefix: IpNet,
    pub is_ranked: bool,
}

impl Model<'_> {
    pub fn originated(&self) -> Option<Route> {
        let networks = &self.plan.routers[self.router].networks;
        networks.contains(&self.prefix).then(|| Route {
            port: None,
            next_hop: None,
            attributes: PathAttributes::default(),
        })
    }

    /// A received route after the import policy, if it passes and its next hop can be reached.
    pub fn import(&self, received: &Route) -> Option<Route> {
        let (end, mut route) = (self.plan.end(received.port?), received.clone());
        if end.neighbor_is.is_external() {
            route.attributes.local_pref = Some(if end.settings.is_avoided {
                0
            } else {
                end.local_pref()
            });
            route.attributes.communities = vec![end.neighbor_is.community()];
        }
        let is_refused = end.neighbor_is.is_external() && self.is_in(end.settings.refused_block);
        (!is_refused && self.way(received).is_some()).then_some(route)
    }

    /// RFC 4271 section 9.1.2.2 and RFC 4456 section 9.
    pub fn decide(&self, mut routes: Vec<Route>) -> Option<Route> {
        let merit = |Route {
                         attributes, port, ..
                     }: &Route| {
            let preference = Reverse(attributes.local_pref);
            let is_avoided = port.is_some_and(|port| self.plan.end(port).settings.is_avoided);
            (
                port.is_some(),
                is_avoided,
                preference,
                attributes.as_path.length(),
            )
        };
        let least = routes.iter().map(merit).min()?;
        routes.retain(|route| merit(route) == least);
        let med = |Route { attributes, .. }: &Route| {
            (attributes.as_path.first_asn(), attributes.med.unwrap_or(0))
        };
        let meds: Vec<_> = routes.iter().map(med).collect();
        routes.retain(|route| {
            !meds
                .iter()
                .any(|other| other.0 == med(route).0 && *other < med(route))
        });
        routes.into_iter().min_by_key(|route| {
            let sender = route.port?.opposite();
            Some((
                !self.plan.is_external(sender),
                self.way(route)?.metric,
                (route.attributes.originator_id).unwrap_or(router_id(self.plan.end(sender).router)),
                route.attributes.cluster_list.len(),
                self.plan.address(sender, Family::Ipv4),
                // The standards leave open which of one neighbor's paths wins.
                route.next_hop,
                route.attributes.encode(AsnWidth::Four).as_bytes().to_vec(),
            ))
        })
    }

    /// Where the kernel must send the traffic.
    pub fn gateway(&self, best: &Route) -> Option<IpAddr> {
        self.way(best)?.gateway.or(best.next_hop)
    }

    /// What the router at the other end of `port` must hold.
    pub fn offers(&self, best: &Route, usable: &[Route], port: Port) -> Vec<Route> {
        let (plan, options) = (self.plan, self.plan.router_at(port).options);
        let best_of = |counts: &dyn Fn(&Route) -> bool| {
            self.decide(
                usable
                    .iter()
                    .filter(|route| counts(route))
                    .cloned()
                    .collect(),
            )
        };
        let mut routes = vec![best.clone()];
        if plan.has_add_path(port) && (self.is_ranked || !options.only_ranked_have_extra_paths) {
            match options.extra_paths {
                ExtraPaths::None => {}
                ExtraPaths::Backup => routes.extend(best_of(&|r| r.next_hop != best.next_hop)),
                ExtraPaths::All => routes.extend_from_slice(usable),
            }
        }
        if let Some(from) = best.port.filter(|&from| !plan.is_external(from))
            && options.best_external
            && !plan.is_external(port)
            && (plan.has_add_path(port) || from == port || !self.reflects(from, port))
        {
            routes.extend(best_of(&|r| {
                r.port.is_some_and(|from| plan.is_external(from))
            }));
        }
        let mut offers = Vec::new();
        for offer in routes.iter().filter_map(|route| self.export(route, port)) {
            offers.extend((!offers.contains(&offer)).then_some(offer));
        }
        offers
    }

    fn export(&self, route: &Route, port: Port) -> Option<Route> {
        if route.port == Some(port) {
            return None;
        }
        let own_address = Some(self.plan.address(port, Family::of(&self.prefix)));
        let (attributes, next_hop) = match self.plan.is_external(port) {
            true => (self.leave_the_as(route, port)?, own_address),
            false => self.stay_in_the_as(route, port, own_address)?,
        };
        let port = port.opposite();
        let receiver = self.plan.router_at(port);
        let has_looped = attributes.as_path.asns().any(|asn| asn == receiver.asn)
            || attributes.originator_id == Some(router_id(self.plan.end(port).router))
            || attributes.cluster_list.contains(&receiver.cluster_id);
        (!has_looped).then_some(Route {
            port: Some(port),
            next_hop,
            attributes,
        })
    }

    fn leave_the_as(&self, route: &Route, port: Port) -> Option<PathAttributes> {
        let (end, communities) = (self.plan.end(port), &route.attributes.communities);
        let mut as_path = route.attributes.as_path.clone();
        let is_paid_for = end.neighbor_is == Relation::Customer
            || as_path.length() == 0
            || communities.contains(&Relation::Customer.community());
        (0..=end.settings.prepends).for_each(|_| as_path.prepend(self.plan.router_at(port).asn));
        (is_paid_for && !self.is_in(end.settings.withheld_block)).then(|| PathAttributes {
            as_path,
            med: end.settings.med,
            communities: communities.clone(),
            ..PathAttributes::default()
        })
    }

    fn stay_in_the_as(
        &self,
        route: &Route,
        port: Port,
        own_address: Option<IpAddr>,
    ) -> Option<(PathAttributes, Option<IpAddr>)> {
        let (own, mut attributes) = (self.plan.router_at(port), route.attributes.clone());
        attributes.local_pref.get_or_insert(100);
        let Some(from) = route.port.filter(|&from| !self.plan.is_external(from)) else {
            let kept = route.next_hop.filter(|_| !own.options.next_hop_self);
            return Some((attributes, kept.or(own_address)));
        };
        let sender = router_id(self.plan.end(from.opposite()).router);
        attributes.originator_id.get_or_insert(sender);
        attributes.cluster_list.insert(0, own.cluster_id);
        self.reflects(from, port)
            .then_some((attributes, route.next_hop))
    }

    fn reflects(&self, from: Port, to: Port) -> bool {
        [from, to]
            .iter()
            .any(|&port| self.plan.end(port).neighbor_is == Relation::Client)
    }

    fn way(&self, route: &Route) -> Option<&UnderlayRoute> {
        let next_hop = route.next_hop?;
        self.underlay
            .iter()
            .find(|way| way.prefix.contains(&next_hop))
    }

    fn is_in(&self, block: Option<u8>) -> bool {
        block.is_some() && block == block_of(&self.prefix)
    }
}
