//! Our routes, listed while another pbgpd still writes them, and brought up to date by the kernel's
//! events once it has stopped. Listing a full table takes over a second, which a hand-over would
//! otherwise spend in its pause.

use std::collections::HashMap;
use std::io;

use pbgp_engine::Leftovers;
use pbgp_netlink::Netlink;
use socket2::SockRef;

use super::monitor::GROUPS;
use super::nexthop::Objects;
use super::route::{KernelRoute, Place};
use super::writer::{Found, Writer, found, to_leftovers};

const RECEIVE_BUFFER: usize = 4 << 20;

pub struct EarlyListing {
    writer: Writer,
    place: Place,
    events: Netlink,
    routes: Vec<Found>,
    objects: Objects,
}

impl EarlyListing {
    pub fn begin(mut writer: Writer, place: Place) -> io::Result<Self> {
        let events = Netlink::open()?;
        SockRef::from(&events.socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        (GROUPS.into_iter().filter(|&it| it != libc::RTNLGRP_NEIGH))
            .try_for_each(|group| events.socket.add_membership(group))?;
        let (routes, objects) = writer.list()?;
        Ok(Self {
            writer,
            place,
            events,
            routes,
            objects,
        })
    }

    /// As [`Writer::leftovers`] would give them now.
    pub fn finish(mut self) -> io::Result<Leftovers> {
        match self.catch_up() {
            Some(()) => Ok(to_leftovers(self.routes, &self.objects)),
            None => self.writer.leftovers(),
        }
    }

    /// `None` if events were lost, or anything has happened that can take routes away in silence.
    fn catch_up(&mut self) -> Option<()> {
        let mut latest = HashMap::new();
        loop {
            let messages = match self.events.receive(libc::MSG_DONTWAIT) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                received => received.ok()?,
            };
            for message in messages {
                let is_of_route = [libc::RTM_NEWROUTE, libc::RTM_DELROUTE].contains(&message.kind);
                let route = KernelRoute::read(is_of_route.then_some(message.body)?);
                if let Some(route) = route.filter(|it| it.place() == self.place) {
                    let ours = found(message.body, &self.objects)?;
                    latest.insert(
                        route.prefix,
                        (message.kind == libc::RTM_NEWROUTE).then_some(ours),
                    );
                }
            }
        }
        self.routes
            .retain(|(route, _)| !latest.contains_key(&route.prefix));
        self.routes.extend(latest.into_values().flatten());
        (self
            .routes
            .iter()
            .all(|(_, details)| details.place == self.place))
        .then_some(())
    }
}
