//! Reading the kernel's other routes afresh.

use std::collections::BTreeSet;
use std::io;
use std::sync::Mutex;

use pbgp_netlink::Netlink;
use pbgp_wire::{Families, Family};

use super::link::Link;
use super::nexthop::Objects;
use super::route::{KernelRoute, ROUTE_HEADER_LEN, Scope};

pub struct Listing {
    pub links: Vec<Link>,
    pub objects: Objects,
    /// For each family that was asked for, the bodies of its routes' messages.
    pub routes: Vec<(Family, Vec<Vec<u8>>)>,
}

impl Listing {
    /// With `protocols`, the kernel lists only theirs, which is twenty times faster than sending us
    /// a full table of our own. `writer_pause` keeps the writer from writing.
    pub fn read(
        families: Families,
        protocols: Option<BTreeSet<u8>>,
        scope: Scope,
        writer_pause: &Mutex<()>,
    ) -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        // Links first: listing them waits for the kernel's lock, and so for any flush under way.
        let links = netlink.dump(libc::RTM_GETLINK, libc::AF_UNSPEC, Link::read)?;
        let objects = Objects::dump(&mut netlink)?;
        let protocols = protocols.filter(|it| {
            !it.contains(&libc::RTPROT_UNSPEC)
                && netlink.socket.set_netlink_get_strict_chk(true).is_ok()
        });
        let protocols = protocols.unwrap_or([libc::RTPROT_UNSPEC].into());
        let mut routes = Vec::new();
        for family in families.iter() {
            let (mut header, mut bodies) = ([0; ROUTE_HEADER_LEN], Vec::new());
            header[0] = [libc::AF_INET, libc::AF_INET6][family as usize] as u8;
            for &protocol in &protocols {
                header[5] = protocol;
                // The kernel's listing of IPv6 routes skips some if others are deleted meanwhile.
                let _paused = (family == Family::Ipv6).then(|| writer_pause.lock());
                bodies.extend(netlink.dump_with(libc::RTM_GETROUTE, &header, |body| {
                    let route =
                        KernelRoute::read(body).filter(|route| Family::of(&route.prefix) == family);
                    route
                        .filter(|route| !route.is_ours(scope.ours) && route.matters(scope))
                        .map(|_| body.to_vec())
                })?);
            }
            routes.push((family, bodies));
        }
        Ok(Self {
            links,
            objects,
            routes,
        })
    }
}
