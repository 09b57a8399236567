//! Hosts and the links between them. Every command wires its network from these.

use std::net::{IpAddr, TcpStream};

use anyhow::Result;
use ipnet::IpNet;
use pbgp_lab::{Interface, Namespace, Neighbor, Script, link, wait_for};

pub const BGP_PORT: u16 = 179;

/// A namespace for a router or one of its neighbors.
pub fn host() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    // A new namespace inherits the machine's reverse-path filter, and a failover's paths are not
    // symmetric. Where /proc/sys is read-only, everything but probe packets still works.
    for interfaces in ["all", "default"] {
        let _ = namespace.set_sysctl(&format!("net/ipv4/conf/{interfaces}/rp_filter"), "0");
    }
    Ok(namespace)
}

/// A link, as a router sees it.
pub struct Link {
    pub near: Interface,
    pub far: Interface,
}

impl Link {
    /// From `router` to a new host.
    pub fn new(number: u8, router: &Namespace) -> Result<Self> {
        Self::between(number, router, &host()?)
    }

    pub fn between(number: u8, near: &Namespace, far: &Namespace) -> Result<Self> {
        let (near, far) = link(number, near, far)?;
        Ok(Self { near, far })
    }

    pub fn lose_packets(&self) -> Result<()> {
        self.near.drop_incoming()?;
        Ok(self.far.drop_incoming()?)
    }

    pub fn deliver_packets(&self) -> Result<()> {
        self.near.accept_incoming()?;
        Ok(self.far.accept_incoming()?)
    }

    /// The far end's address in the family of `prefix`.
    pub fn gateway(&self, prefix: &IpNet) -> IpAddr {
        match prefix {
            IpNet::V4(_) => self.far.ipv4.into(),
            IpNet::V6(_) => self.far.ipv6.into(),
        }
    }

    /// A BGP session from an address of the far host to the router, which may still be starting.
    /// The connection comes with it, for whoever is to read it in the script's place.
    pub fn dial(&self, script: &Script, from: IpAddr, to: IpAddr) -> Result<(Neighbor, TcpStream)> {
        eventually("a BGP session", || {
            let stream = self.far.namespace.connect(from, (to, BGP_PORT).into())?;
            Ok((script.establish(stream.try_clone()?)?, stream))
        })
    }
}

/// Calls `check` until it succeeds, and otherwise fails with its last complaint.
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Result<T>) -> Result<T> {
    let mut complaint = None;
    let found = wait_for(what, || check().map_err(|it| complaint = Some(it)).ok());
    found.map_err(|timeout| match complaint {
        Some(complaint) => complaint.context(timeout),
        None => timeout.into(),
    })
}
