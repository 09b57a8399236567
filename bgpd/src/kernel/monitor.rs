//! Following the kernel's links, addresses, neighbors and other routes.
//!
//! Routes that are in doubt are listed on another thread, so that events keep flowing meanwhile.

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use pbgp_engine::{InterfaceIndex, KernelEvent, OwnAddress, UnderlayChange};
use pbgp_netlink::{KIND_OFFSET, Message, Netlink, PORT_OFFSET};
use pbgp_wire::Families;
use socket2::{SockFilter, SockRef};

use super::link::{ADDRESS_HEADER_LEN, KernelAddress, Link, LinkState, vrf_table};
use super::listing::Listing;
use super::mirror::Mirror;
use super::nexthop::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP, RTM_NEWNEXTHOPBUCKET};
use super::route::Scope;
use super::{Place, Writer};

pub(super) const GROUPS: [u32; 7] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_NEXTHOP,
];
const RECEIVE_BUFFER: usize = 8 << 20;
/// After one link's event, the kernel holds back the lost carriers of all ports for a second. So
/// for a little longer than that they are asked, so many at a time.
const HELD_BACK: Duration = Duration::from_millis(1200);
/// A listing takes a socket and a thread, which may be lacking for a while.
const RELISTING_RETRY: Duration = Duration::from_secs(1);
const PORTS_AT_ONCE: usize = 16;
/// How often that is done, and a listing is looked in on.
const TICK: Duration = Duration::from_millis(5);

/// A listing under way.
struct Relisting {
    thread: JoinHandle<io::Result<Listing>>,
    number: u64,
    families: Families,
    /// The kind, flags and body of the events of routes and objects that it may have missed.
    missed: Vec<(u16, u16, Vec<u8>)>,
}

pub struct Monitor {
    events: Netlink,
    queries: Netlink,
    writer_pause: Arc<Mutex<()>>,
    mirror: Mirror,
    relisting: Option<Relisting>,
    /// When the next may begin.
    relisting_due: Instant,
    /// When ports are next asked for their carrier, and until when.
    asking: Option<(Instant, Instant)>,
    /// Those still to be asked in this lap.
    ports: Vec<InterfaceIndex>,
}

impl Monitor {
    /// What `writer` does is of no interest. The first events will be the whole state.
    pub fn open(writer: Option<&Writer>, ours: Place) -> io::Result<Self> {
        let events = Netlink::open()?;
        let socket = SockRef::from(&events.socket);
        // Past `net.core.rmem_max` only with CAP_NET_ADMIN.
        if setsockopt(&events.socket, RcvBufForce, &RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        if let Some(writer) = writer {
            socket.attach_filter(&drop_from(writer.port()))?;
        }
        (GROUPS.into_iter()).try_for_each(|group| events.socket.add_membership(group))?;
        let mut queries = Netlink::open()?;
        let vrf_tables = queries.dump(libc::RTM_GETLINK, libc::AF_UNSPEC, vrf_table)?;
        let is_vrf = vrf_tables.contains(&ours.table);
        let mut monitor = Self {
            events,
            queries,
            writer_pause: writer.map(Writer::pause).unwrap_or_default(),
            mirror: Mirror::new(Scope { ours, is_vrf }),
            relisting: None,
            relisting_due: Instant::now(),
            asking: None,
            ports: Vec::new(),
        };
        monitor.read_everything()?;
        Ok(monitor)
    }

    pub fn addresses(&self) -> &[OwnAddress] {
        &self.mirror.addresses
    }

    /// Waits until something may have happened.
    pub fn next_events(&mut self) -> io::Result<Vec<KernelEvent>> {
        if self.mirror.events.is_empty() && self.wait()? && !self.read_datagram()? {
            tracing::warn!("the kernel's events came too fast; reading its tables again");
            // What is still queued is older than the tables will be.
            while self.discard_datagram()? {}
            let flushes = self
                .mirror
                .links
                .keys()
                .map(|&interface| UnderlayChange::Flushed(interface));
            (self.mirror.events).extend(flushes.map(KernelEvent::Underlay));
            self.read_everything()?;
        }
        if self.mirror.events.is_empty() {
            self.ask_ports();
        }
        if let Err(error) = self.tend_relisting() {
            tracing::warn!("cannot list the kernel's routes, and will try again: {error}");
            self.relisting_due = Instant::now() + RELISTING_RETRY;
        }
        Ok(std::mem::take(&mut self.mirror.events))
    }

    /// Returns whether there is an event to read.
    fn wait(&self) -> io::Result<bool> {
        let timeout = match self.relisting.is_some()
            || self.asking.is_some()
            || self.mirror.in_doubt != Families::NONE
        {
            true => PollTimeout::from(TICK.as_millis() as u16),
            false => PollTimeout::NONE,
        };
        match poll(
            &mut [PollFd::new(self.events.socket.as_fd(), PollFlags::POLLIN)],
            timeout,
        ) {
            Err(nix::Error::EINTR) => Ok(false),
            ready => Ok(ready? > 0),
        }
    }

    /// Returns false if events were lost.
    fn read_datagram(&mut self) -> io::Result<bool> {
        let messages = match self.events.receive(0) {
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => return Ok(false),
            messages => messages?,
        };
        for message in messages {
            match (message.kind, &mut self.relisting) {
                (libc::RTM_NEWLINK | libc::RTM_DELLINK, _) => {
                    let now = Instant::now();
                    self.asking = Some((
                        self.asking.map_or(now + TICK, |(next, _)| next),
                        now + HELD_BACK,
                    ));
                }
                (
                    libc::RTM_NEWROUTE | libc::RTM_DELROUTE | RTM_NEWNEXTHOP | RTM_DELNEXTHOP,
                    Some(relisting),
                ) => {
                    (relisting.missed).push((message.kind, message.flags, message.body.to_vec()));
                }
                _ => {}
            }
            self.mirror.apply(&message);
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

    fn ask_ports(&mut self) {
        let now = Instant::now();
        let Some((_, until)) = self.asking.take_if(|(next, _)| *next <= now) else {
            return;
        };
        self.asking = (now < until).then_some((now + TICK, until));
        if self.ports.is_empty() {
            let ports = (self.mirror.links.values())
                .filter(|it| it.is_port && it.state == LinkState::Usable);
            self.ports.extend(ports.map(|link| link.interface));
        }
        for port in self
            .ports
            .split_off(self.ports.len().saturating_sub(PORTS_AT_ONCE))
        {
            let link = Link::ask(&mut self.queries, port);
            // All else can wait for its event.
            if let Some(link) = link.filter(|link| link.state == LinkState::NoCarrier) {
                self.mirror.set_link(link);
            }
        }
    }

    fn read_everything(&mut self) -> io::Result<()> {
        let mirror = &mut self.mirror;
        self.relisting = None;
        mirror.set_addresses(self.queries.dump_with(
            libc::RTM_GETADDR,
            &[0; ADDRESS_HEADER_LEN],
            KernelAddress::read,
        )?);
        let listing = Listing::read(Families::ALL, None, mirror.scope, &self.writer_pause)?;
        mirror.set_links(&listing.links);
        mirror.adopt(listing);
        mirror.in_doubt = Families::NONE;
        mirror.release(u64::MAX);
        Ok(())
    }

    fn tend_relisting(&mut self) -> io::Result<()> {
        let mirror = &mut self.mirror;
        if let Some(done) = self.relisting.take_if(|it| it.thread.is_finished()) {
            let listing =
                (done.thread.join()).unwrap_or_else(|_| Err(io::Error::other("a thread panicked")));
            if listing.is_err() {
                done.families
                    .iter()
                    .for_each(|family| mirror.in_doubt.insert(family));
            }
            mirror.adopt(listing?);
            // Whether or not the listing had them, it ends as the kernel is with them applied.
            for (kind, flags, body) in &done.missed {
                mirror.apply(&Message {
                    kind: *kind,
                    flags: *flags,
                    sequence: 0,
                    port: 0,
                    body,
                });
            }
            mirror.release(done.number);
        }
        if self.relisting.is_none()
            && mirror.in_doubt != Families::NONE
            && Instant::now() >= self.relisting_due
        {
            let (families, protocols) = (mirror.in_doubt, mirror.protocols.clone());
            let (scope, pause) = (mirror.scope, Arc::clone(&self.writer_pause));
            let read = move || Listing::read(families, Some(protocols), scope, &pause);
            self.relisting = Some(Relisting {
                thread: crate::threads::spawn("listing", read)?,
                number: mirror.begin_listing(),
                families,
                missed: Vec::new(),
            });
            mirror.in_doubt = Families::NONE;
        }
        Ok(())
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
