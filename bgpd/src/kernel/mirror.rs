//! What the kernel's events mean, and what they leave unsaid.
//!
//! The kernel drops routes without a word when their link is set down, loses its last IPv4 address
//! or their source address, or when their nexthop object goes. Those of a family are then *in doubt*,
//! and must be listed again.

#[cfg(any(test, fuzzing))]
pub mod fuzz;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{
    InterfaceIndex, KernelEvent, ObjectId, OwnAddress, RouteKind, UnderlayChange, UnderlayRoute,
};
use pbgp_netlink::Message;
use pbgp_wire::{Families, Family};

use super::link::{KernelAddress, Link, LinkState, read_neighbor};
use super::listing::Listing;
use super::nexthop::{KernelObject, Objects, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::route::{KernelRoute, Scope};

const SKIP_NOTIFY: &str = "/proc/sys/net/ipv6/route/skip_notify_on_dev_down";

#[derive(Default)]
pub struct Mirror {
    pub scope: Scope,
    /// Those of `addresses` that cannot be used yet.
    tentative: Vec<OwnAddress>,
    pub links: HashMap<InterfaceIndex, Link>,
    pub addresses: Vec<OwnAddress>,
    /// What it has yet to pass on.
    pub events: Vec<KernelEvent>,
    pub in_doubt: Families,
    /// Links that have come up, and are not reported until the listing with this number is in.
    withheld: BTreeMap<InterfaceIndex, u64>,
    listings: u64,
    /// Those of others' routes.
    pub protocols: BTreeSet<u8>,
    objects: Objects,
    /// The objects that the routes of others point at, by prefix and metric.
    pointers: HashMap<(IpNet, u32), ObjectId>,
    /// What IPv4 routes have depended on, apart from those that the kernel makes for its addresses.
    used_links: HashSet<InterfaceIndex>,
    used_sources: HashSet<IpAddr>,
    /// Links with a dead IPv4 path. With `ignore_routes_with_linkdown`, the carrier revives it in silence.
    dead_paths: HashSet<InterfaceIndex>,
    /// An IPv4 route has had an encapsulation. Such a path names no link, but goes with one.
    has_encapsulated: bool,
}

impl Mirror {
    pub fn new(scope: Scope) -> Self {
        Self {
            scope,
            protocols: [libc::RTPROT_KERNEL].into(),
            ..Self::default()
        }
    }

    pub fn push(&mut self, change: UnderlayChange) {
        self.events.push(KernelEvent::Underlay(change));
    }

    pub fn apply(&mut self, message: &Message) {
        let body = message.body;
        match message.kind {
            libc::RTM_NEWLINK if let Some(link) = Link::read(body) => self.set_link(link),
            libc::RTM_DELLINK if let Some(link) = Link::read(body) => self.remove_link(link),
            libc::RTM_NEWADDR | libc::RTM_DELADDR
                if let Some(KernelAddress { own, is_tentative }) = KernelAddress::read(body) =>
            {
                self.tentative.retain(|other| *other != own);
                if message.kind == libc::RTM_NEWADDR {
                    self.tentative.extend(is_tentative.then_some(own));
                    self.add_address(own);
                } else {
                    self.remove_address(own);
                }
                self.report_addresses();
            }
            libc::RTM_NEWNEIGH if let Some(change) = read_neighbor(message) => self.push(change),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP if let Some(object) = KernelObject::read(body) => {
                self.apply_object(message, object)
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE
                if let Some(route) = KernelRoute::read(body) =>
            {
                self.apply_route(message, &route)
            }
            _ => {}
        }
    }

    /// Takes in the objects and routes of `listing`.
    pub fn adopt(&mut self, listing: Listing) {
        self.objects = listing.objects;
        for (family, bodies) in listing.routes {
            self.pointers
                .retain(|(prefix, _), _| Family::of(prefix) != family);
            let routes = bodies.iter().filter_map(|body| KernelRoute::read(body));
            let paths = routes.flat_map(|route| self.note_route(&route)).collect();
            self.push(UnderlayChange::Routes(family, paths));
        }
    }

    /// Returns the new listing's number.
    pub fn begin_listing(&mut self) -> u64 {
        self.listings += 1;
        self.listings
    }

    /// Reports the links that have waited for the listing `number`.
    pub fn release(&mut self, number: u64) {
        let released = self
            .withheld
            .extract_if(.., |_, awaited| *awaited <= number);
        for (interface, _) in released.collect::<Vec<_>>() {
            if self
                .links
                .get(&interface)
                .is_some_and(|link| link.state == LinkState::Usable)
            {
                self.push(UnderlayChange::Link {
                    interface,
                    usable: true,
                });
            }
        }
    }

    /// The routes that point at an object change with it, and the kernel may say nothing of them.
    fn apply_object(&mut self, message: &Message, object: KernelObject) {
        let id = object.id;
        if ObjectId::OURS.contains(&id.0) {
            return self.events.push(KernelEvent::ObjectLost(id));
        }
        for ((prefix, _), &target) in &self.pointers {
            if self.objects.includes(target, id) {
                self.in_doubt.insert(Family::of(prefix));
            }
        }
        if message.kind == RTM_DELNEXTHOP {
            self.objects.remove(id);
        } else {
            self.objects.insert(object);
        }
    }

    fn apply_route(&mut self, message: &Message, route: &KernelRoute) {
        let KernelRoute { prefix, metric, .. } = *route;
        if route.is_ours(self.scope.ours) {
            return self.events.push(KernelEvent::RouteLost(prefix));
        } else if !route.matters(self.scope) {
            return;
        } else if let Some(rival) = route.rival_elsewhere(self.scope) {
            return self.push(match message.kind {
                libc::RTM_DELROUTE => UnderlayChange::Removed(rival),
                _ => UnderlayChange::Added(rival),
            });
        }
        self.pointers.remove(&(prefix, metric));
        if message.kind == libc::RTM_DELROUTE {
            let paths = route.paths(&self.objects, self.scope.ours).into_iter();
            return paths.for_each(|(path, _)| self.push(UnderlayChange::Removed(path)));
        }
        if i32::from(message.flags) & libc::NLM_F_REPLACE != 0 {
            self.push(UnderlayChange::Replaced { prefix, metric });
        }
        (self.note_route(route).into_iter())
            .for_each(|path| self.push(UnderlayChange::Added(path)));
    }

    /// Notes what another's route depends on, and returns the paths of it that are not dead.
    fn note_route(&mut self, route: &KernelRoute) -> Vec<UnderlayRoute> {
        self.protocols.insert(route.protocol);
        if let Some(rival) = route.rival_elsewhere(self.scope) {
            return vec![rival];
        }
        let paths = route.paths(&self.objects, self.scope.ours);
        (self.pointers).extend(route.object().map(|id| ((route.prefix, route.metric), id)));
        if route.protocol != libc::RTPROT_KERNEL && route.prefix.addr().is_ipv4() {
            self.used_links
                .extend(paths.iter().filter_map(|(path, _)| path.interface));
            self.used_sources.extend(route.source());
        }
        for (path, is_dead) in paths.iter().filter(|_| route.prefix.addr().is_ipv4()) {
            self.dead_paths.extend(path.interface.filter(|_| *is_dead));
            self.has_encapsulated |= path.kind == RouteKind::Unicast && path.interface.is_none();
        }
        // An IPv6 path is dead only while its link is, which the engine knows.
        let counts =
            |&(path, is_dead): &(UnderlayRoute, bool)| !is_dead || path.prefix.addr().is_ipv6();
        paths
            .into_iter()
            .filter(counts)
            .map(|(path, _)| path)
            .collect()
    }

    pub fn set_link(&mut self, link: Link) {
        let Link {
            interface, state, ..
        } = link;
        let before = self.links.insert(interface, link);
        if before.is_none_or(|before| before.name() != link.name()) {
            self.push(UnderlayChange::Named(interface, link.name()));
        }
        let old = before.map(|before| before.state);
        // A carrier that went and came between two reports may have taken nexthop objects with it.
        let has_blinked = before.is_some_and(|it| {
            it.state == LinkState::Usable && it.carrier_losses != link.carrier_losses
        });
        if has_blinked && state == LinkState::Usable {
            self.push(UnderlayChange::Flushed(interface));
        }
        if old == Some(state) {
            return;
        }
        let lost = old.map_or(Families::NONE, |old| self.lost_while(old, interface));
        lost.iter().for_each(|family| self.in_doubt.insert(family));
        self.withheld
            .extend((lost != Families::NONE).then_some((interface, self.listings + 1)));
        let usable = state == LinkState::Usable;
        if !usable || !self.withheld.contains_key(&interface) {
            self.push(UnderlayChange::Link { interface, usable });
        }
        if state == LinkState::Down && old.is_some() {
            self.push(UnderlayChange::Flushed(interface));
            if self.has_encapsulated {
                self.in_doubt.insert(Family::Ipv4);
            }
        }
    }

    /// The families whose routes may have gone while a link was in `state`, when none counted anyway.
    fn lost_while(&self, state: LinkState, interface: InterfaceIndex) -> Families {
        let on_objects = self.pointers.keys().filter(|_| state != LinkState::Usable);
        let mut lost: Families = on_objects.map(|(prefix, _)| Family::of(prefix)).collect();
        if (state == LinkState::Down && self.used_links.contains(&interface))
            || (state != LinkState::Usable && self.dead_paths.contains(&interface))
        {
            lost.insert(Family::Ipv4);
        }
        if state == LinkState::Down && std::fs::read(SKIP_NOTIFY).is_ok_and(|it| it != b"0\n") {
            lost.insert(Family::Ipv6);
        }
        lost
    }

    fn remove_link(&mut self, link: Link) {
        self.set_link(link.down());
        self.push(UnderlayChange::Named(link.interface, None));
        self.links.remove(&link.interface);
        self.dead_paths.remove(&link.interface);
        // A multipath route goes whole with any of its links.
        if self.used_links.remove(&link.interface) {
            self.in_doubt.insert(Family::Ipv4);
        }
    }

    /// These are now all the links.
    pub fn set_links(&mut self, links: &[Link]) {
        let mut gone = self.links.clone();
        for &link in links {
            gone.remove(&link.interface);
            self.set_link(link);
        }
        gone.into_values().for_each(|link| self.remove_link(link));
    }

    /// These are now all the addresses.
    pub fn set_addresses(&mut self, all: Vec<KernelAddress>) {
        self.addresses = all.iter().map(|it| it.own).collect();
        self.tentative = (all.iter().filter(|it| it.is_tentative))
            .map(|it| it.own)
            .collect();
        self.report_addresses();
    }

    fn report_addresses(&mut self) {
        let usable = self
            .addresses
            .iter()
            .filter(|own| !self.tentative.contains(own));
        self.push(UnderlayChange::Addresses(usable.copied().collect()));
    }

    fn has_ipv4(&self, interface: InterfaceIndex) -> bool {
        (self.addresses.iter()).any(|own| own.interface == interface && own.address.is_ipv4())
    }

    fn add_address(&mut self, own: OwnAddress) {
        // A link's first address brings its dead paths back.
        if own.address.is_ipv4()
            && !self.has_ipv4(own.interface)
            && self.used_links.contains(&own.interface)
        {
            self.in_doubt.insert(Family::Ipv4);
        }
        if !self.addresses.contains(&own) {
            self.addresses.push(own);
        }
    }

    fn remove_address(&mut self, own: OwnAddress) {
        self.addresses.retain(|other| *other != own);
        if own.address.is_ipv6() {
            return;
        }
        let was_last = !self.has_ipv4(own.interface);
        if was_last {
            self.push(UnderlayChange::Flushed(own.interface));
        }
        if self.used_sources.contains(&own.address)
            || (was_last && self.used_links.contains(&own.interface))
        {
            self.in_doubt.insert(Family::Ipv4);
        }
        // Its network's route went unreported with the link, and will not come back with it.
        if (self.links.get(&own.interface)).is_some_and(|link| link.state == LinkState::Down) {
            self.used_links.insert(own.interface);
        }
    }
}
