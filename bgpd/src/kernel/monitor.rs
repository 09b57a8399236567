//! Following the kernel's links and its other routes.

#[cfg(any(test, fuzzing))]
pub mod fuzz;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use ipnet::IpNet;
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use pbgp_engine::{InterfaceIndex, KernelEvent, ObjectId, UnderlayChange};
use pbgp_netlink::{KIND_OFFSET, Message, Netlink, PORT_OFFSET, attribute, u32_at};
use pbgp_wire::{Families, Family};
use socket2::{SockFilter, SockRef};

use super::Writer;
use super::nexthop::{KernelObject, Objects, RTM_DELNEXTHOP, RTM_NEWNEXTHOP, RTM_NEWNEXTHOPBUCKET};
use super::route::KernelRoute;

const GROUPS: [u32; 5] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_NEXTHOP,
];
const LINK_HEADER_LEN: usize = 16;
const IFLA_CARRIER_DOWN_COUNT: u16 = 48;
const RECEIVE_BUFFER: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum LinkState {
    Down,
    NoCarrier,
    Usable,
}

#[derive(Clone, Copy)]
struct Link {
    interface: InterfaceIndex,
    state: LinkState,
    carrier_losses: u32,
}

impl Link {
    fn read(body: &[u8]) -> Option<Self> {
        let flags = u32_at(body, 8)? as i32;
        let state = match (flags & libc::IFF_UP != 0, flags & libc::IFF_LOWER_UP != 0) {
            (false, _) => LinkState::Down,
            (true, false) => LinkState::NoCarrier,
            (true, true) => LinkState::Usable,
        };
        // Bridges report on their ports in a family of their own.
        let is_link = i32::from(*body.first()?) == libc::AF_UNSPEC;
        is_link.then_some(Self {
            interface: InterfaceIndex(u32_at(body, 4)?),
            state,
            carrier_losses: attribute(body.get(LINK_HEADER_LEN..)?, IFLA_CARRIER_DOWN_COUNT)
                .and_then(|value| u32_at(value, 0))
                .unwrap_or(0),
        })
    }
}

/// What the mirror knows, and what it has yet to pass on.
#[derive(Default)]
struct Mirror {
    links: HashMap<InterfaceIndex, Link>,
    objects: Objects,
    /// The objects that the routes of others point at, by prefix and metric.
    pointers: HashMap<(IpNet, u32), ObjectId>,
    events: Vec<KernelEvent>,
    /// The families in which routes may have gone without a word. Of IPv6 the kernel is silent
    /// only where routes point at nexthop objects.
    in_doubt: Families,
}

pub struct Monitor {
    events: Netlink,
    queries: Netlink,
    writer_pause: Arc<Mutex<()>>,
    mirror: Mirror,
}

impl Monitor {
    /// What `writer` does is of no interest.
    pub fn open(writer: Option<&Writer>) -> io::Result<Self> {
        let events = Netlink::open()?;
        let socket = SockRef::from(&events.socket);
        // Past `net.core.rmem_max` only with CAP_NET_ADMIN.
        if setsockopt(&events.socket, RcvBufForce, &RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        if let Some(writer) = writer {
            socket.attach_filter(&drop_from(writer.port()))?;
        }
        GROUPS
            .into_iter()
            .try_for_each(|group| events.socket.add_membership(group))?;
        let mirror = Mirror {
            in_doubt: Families::ALL,
            ..Mirror::default()
        };
        Ok(Self {
            events,
            queries: Netlink::open()?,
            writer_pause: writer.map(Writer::pause).unwrap_or_default(),
            mirror,
        })
    }

    /// Waits for something to happen. The first call returns the whole state.
    pub fn next_events(&mut self) -> io::Result<Vec<KernelEvent>> {
        // What is in doubt is read before anything is passed on, so that the two arrive together.
        while self.mirror.events.is_empty() || self.mirror.in_doubt != Families::NONE {
            let in_doubt = std::mem::take(&mut self.mirror.in_doubt);
            if in_doubt != Families::NONE {
                self.read_tables(in_doubt)?;
            } else if !self.read_datagram()? {
                tracing::warn!("the kernel's events came too fast; reading its tables again");
                // What is still queued is older than the tables will be.
                while self.discard_datagram()? {}
                let flushes = self
                    .mirror
                    .links
                    .keys()
                    .map(|&interface| UnderlayChange::Flushed(interface));
                self.mirror
                    .events
                    .extend(flushes.map(KernelEvent::Underlay));
                self.mirror.in_doubt = Families::ALL;
            }
        }
        Ok(std::mem::take(&mut self.mirror.events))
    }

    /// Returns false if events were lost.
    fn read_datagram(&mut self) -> io::Result<bool> {
        match self.events.receive(0) {
            Ok(messages) => messages.for_each(|message| self.mirror.apply(&message)),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    fn discard_datagram(&mut self) -> io::Result<bool> {
        match self.events.receive(libc::MSG_DONTWAIT) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => Err(error),
            _ => Ok(true),
        }
    }

    fn read_tables(&mut self, families: Families) -> io::Result<()> {
        // Links first: listing them waits for the kernel's lock, and so for any flush under way.
        let links = self
            .queries
            .dump(libc::RTM_GETLINK, libc::AF_UNSPEC, Link::read)?;
        self.mirror.set_links(links);
        self.mirror.objects = Objects::dump(&mut self.queries)?;
        for family in families.iter() {
            let Mirror {
                objects, pointers, ..
            } = &mut self.mirror;
            pointers.retain(|(prefix, _), _| Family::of(prefix) != family);
            let others = |body: &[u8]| {
                let Some(route) = KernelRoute::read(body).filter(|route| !route.is_ours()) else {
                    return Vec::new();
                };
                pointers.extend(route.object().map(|id| ((route.prefix, route.metric), id)));
                route.paths(objects)
            };
            let routes = match family {
                Family::Ipv4 => self
                    .queries
                    .dump(libc::RTM_GETROUTE, libc::AF_INET, others)?,
                Family::Ipv6 => {
                    // The kernel's listing of IPv6 routes skips some if others are deleted meanwhile.
                    let _paused = self.writer_pause.lock();
                    self.queries
                        .dump(libc::RTM_GETROUTE, libc::AF_INET6, others)?
                }
            };
            self.mirror.push(UnderlayChange::Routes(family, routes));
        }
        Ok(())
    }
}

impl Mirror {
    fn push(&mut self, change: UnderlayChange) {
        self.events.push(KernelEvent::Underlay(change));
    }

    fn apply(&mut self, message: &Message) {
        let body = message.body;
        match message.kind {
            libc::RTM_NEWLINK => Link::read(body)
                .into_iter()
                .for_each(|link| self.set_link(link)),
            libc::RTM_DELLINK => Link::read(body)
                .into_iter()
                .for_each(|link| self.remove_link(link)),
            libc::RTM_DELADDR => u32_at(body, 4)
                .into_iter()
                .for_each(|index| self.address_deleted(InterfaceIndex(index))),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => KernelObject::read(body)
                .into_iter()
                .for_each(|object| self.apply_object(message, object)),
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                KernelRoute::read(body)
                    .into_iter()
                    .for_each(|route| self.apply_route(message, &route));
            }
            _ => {}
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
        if route.is_ours() {
            return self.events.push(KernelEvent::RouteLost(prefix));
        }
        match route
            .object()
            .filter(|_| message.kind == libc::RTM_NEWROUTE)
        {
            Some(id) => self.pointers.insert((prefix, metric), id),
            None => self.pointers.remove(&(prefix, metric)),
        };
        if message.kind == libc::RTM_DELROUTE {
            route
                .paths(&self.objects)
                .into_iter()
                .for_each(|path| self.push(UnderlayChange::Removed(path)));
        } else {
            if i32::from(message.flags) & libc::NLM_F_REPLACE != 0 {
                self.push(UnderlayChange::Replaced { prefix, metric });
            }
            route
                .paths(&self.objects)
                .into_iter()
                .for_each(|path| self.push(UnderlayChange::Added(path)));
        }
    }

    fn set_link(&mut self, link: Link) {
        let Link {
            interface, state, ..
        } = link;
        let before = self.links.insert(interface, link);
        // A carrier that went and came between two reports may have taken nexthop objects with it.
        if before.is_some_and(|before| {
            before.state == LinkState::Usable
                && state == LinkState::Usable
                && before.carrier_losses != link.carrier_losses
        }) {
            self.push(UnderlayChange::Flushed(interface));
        }
        let old = before.map(|before| before.state);
        if old != Some(state) {
            self.push(UnderlayChange::Link {
                interface,
                usable: state == LinkState::Usable,
            });
            if state == LinkState::Down && old.is_some() {
                self.push(UnderlayChange::Flushed(interface));
            }
            // Its routes went when it was set down, but until now none of them counted anyway.
            if old == Some(LinkState::Down) {
                self.in_doubt.insert(Family::Ipv4);
            }
            // Routes on nexthop objects go with the carrier, too.
            if old.is_some_and(|old| old != LinkState::Usable) {
                for (prefix, _) in self.pointers.keys() {
                    self.in_doubt.insert(Family::of(prefix));
                }
            }
        }
    }

    fn remove_link(&mut self, link: Link) {
        self.set_link(Link {
            state: LinkState::Down,
            ..link
        });
        self.links.remove(&link.interface);
    }

    /// These are now all the links.
    fn set_links(&mut self, links: Vec<Link>) {
        let mut gone = self.links.clone();
        for link in links {
            gone.remove(&link.interface);
            self.set_link(link);
        }
        gone.into_values().for_each(|link| self.remove_link(link));
    }

    fn address_deleted(&mut self, interface: InterfaceIndex) {
        self.push(UnderlayChange::Flushed(interface));
        self.in_doubt.insert(Family::Ipv4);
    }
}

/// A socket filter that drops what `port` caused, or each route written would be read back. It drops
/// news of buckets too, of which one lost carrier can make thousands.
fn drop_from(port: u32) -> [SockFilter; 6] {
    let step = |code: u32, value| SockFilter::new(code as u16, 0, 0, value);
    let skip_if = |value, steps| {
        SockFilter::new(
            (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16,
            steps,
            0,
            value,
        )
    };
    // The filter loads big-endian, and netlink writes in the host's order.
    [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, PORT_OFFSET),
        skip_if(port.to_be(), 3),
        step(libc::BPF_LD | libc::BPF_H | libc::BPF_ABS, KIND_OFFSET),
        skip_if(RTM_NEWNEXTHOPBUCKET.to_be().into(), 1),
        step(libc::BPF_RET | libc::BPF_K, u32::MAX),
        step(libc::BPF_RET | libc::BPF_K, 0),
    ]
}
