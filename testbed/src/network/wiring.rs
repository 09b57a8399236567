//! Namespaces, links, addresses and IGP routes: the network before any daemon runs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_experiment::{Experiment, Host, Neighbor, Party, Reach};
use pbgp_lab::{Interface, Namespace};
use pbgp_wire::Family;

use super::link::{BGP_PORT, Link, host};

/// Where the routers run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    /// Each in its own network namespace.
    Namespaces,
    /// One router on this machine's loopback interface, with no kernel routes.
    Loopback,
}

/// A host's addresses on one link, or those of its loopback.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    link_local: Option<Ipv6Addr>,
}

impl Addresses {
    pub fn of(self, family: Family) -> IpAddr {
        match family {
            Family::Ipv4 => self.ipv4.into(),
            Family::Ipv6 => self.ipv6.into(),
        }
    }

    /// Every address that a gateway or a next hop may name the host by.
    pub fn all(self) -> impl Iterator<Item = IpAddr> {
        [self.ipv4.into(), self.ipv6.into()]
            .into_iter()
            .chain(self.link_local.map(IpAddr::from))
    }

    /// The addresses of a router that belong to no link.
    pub fn of_router(router: usize) -> Self {
        Host::loopback(router).into()
    }

    fn on_loopback(host: u8) -> Self {
        Self {
            ipv4: Ipv4Addr::new(127, 0, 0, host),
            ipv6: Ipv6Addr::LOCALHOST,
            link_local: None,
        }
    }
}

impl From<Host> for Addresses {
    fn from(Host { ipv4, ipv6 }: Host) -> Self {
        Self {
            ipv4,
            ipv6,
            link_local: None,
        }
    }
}

impl From<&Interface> for Addresses {
    fn from(interface: &Interface) -> Self {
        Self {
            ipv4: interface.ipv4,
            ipv6: interface.ipv6,
            link_local: Some(interface.link_local),
        }
    }
}

/// A provider or a customer, and its link to a router.
pub struct Attachment {
    pub namespace: Namespace,
    pub own: Addresses,
    pub router: Addresses,
    /// On loopback there is no link.
    pub link: Option<Link>,
    /// The other gateways that lead to it: an exchange's members, or its further links.
    pub others: Vec<Addresses>,
}

impl Attachment {
    pub fn gateways(&self) -> impl Iterator<Item = Addresses> {
        [self.own].into_iter().chain(self.others.iter().copied())
    }
}

/// A kernel route to another router's loopback.
#[derive(Clone, Copy, PartialEq)]
pub struct IgpRoute {
    pub to: IpNet,
    pub gateway: IpAddr,
    pub cost: u32,
}

/// Every host and link of an experiment, in the experiment's order.
pub struct Wiring {
    pub routers: Vec<Namespace>,
    pub links: Vec<[Addresses; 2]>,
    pub providers: Vec<Attachment>,
    pub customers: Vec<Attachment>,
    /// Where the router listens, on loopback.
    pub listen: Option<SocketAddr>,
}

impl Wiring {
    pub fn build(
        experiment: &Experiment,
        isolation: Isolation,
        families: &[Family],
    ) -> Result<Self> {
        match isolation {
            Isolation::Namespaces => Self::in_namespaces(experiment, families),
            Isolation::Loopback => Self::on_loopback(experiment),
        }
    }

    pub fn port(&self) -> u16 {
        self.listen.map_or(BGP_PORT, |address| address.port())
    }

    /// They are the experiment's own, but on loopback.
    pub fn address_of(&self, neighbor: &Neighbor) -> Addresses {
        match neighbor.party {
            Party::Provider(index) => self.providers[index].own,
            Party::Customer(index) => self.customers[index].own,
            Party::Router(_) => neighbor.remote.into(),
        }
    }

    pub fn next_hops(
        &self,
        experiment: &Experiment,
        provider: usize,
        family: Family,
    ) -> Vec<IpAddr> {
        match experiment.providers[provider].reach {
            // It has other addresses on loopback.
            Reach::Direct => vec![self.providers[provider].own.of(family)],
            _ => (experiment.next_hops(provider).into_iter())
                .map(|it| Addresses::from(it).of(family))
                .collect(),
        }
    }

    pub fn igp_routes(
        &self,
        experiment: &Experiment,
        router: usize,
        family: Family,
    ) -> Vec<IgpRoute> {
        let in_kernel = |route: pbgp_experiment::IgpRoute| IgpRoute {
            to: Addresses::of_router(route.to).of(family).into(),
            gateway: self.links[route.link][1 - side(experiment, route.link, router)].of(family),
            cost: route.cost,
        };
        experiment
            .igp_routes(router)
            .into_iter()
            .map(in_kernel)
            .collect()
    }

    fn in_namespaces(experiment: &Experiment, families: &[Family]) -> Result<Self> {
        let routers: Vec<_> = experiment
            .routers
            .iter()
            .map(|_| host())
            .collect::<Result<_>>()?;
        let mut number = 0;
        let mut join = |first: &Namespace, second: &Namespace| {
            number += 1;
            Link::between(number, first, second)
        };
        let mut links = Vec::new();
        for [first, second] in experiment.links.iter().map(|link| link.ends) {
            let Link { near, far } = join(&routers[first], &routers[second])?;
            links.push([(&near).into(), (&far).into()]);
        }
        let mut attach = |router: usize| -> Result<_> {
            let namespace = host()?;
            let link = join(&routers[router], &namespace)?;
            Ok(Attachment {
                namespace,
                own: (&link.far).into(),
                router: (&link.near).into(),
                link: Some(link),
                others: Vec::new(),
            })
        };
        let mut providers: Vec<Attachment> = experiment
            .providers
            .iter()
            .map(|provider| attach(provider.router))
            .collect::<Result<_>>()?;
        let customers = experiment
            .customers
            .iter()
            .map(|customer| attach(customer.router))
            .collect::<Result<_>>()?;
        for (index, (provider, attached)) in
            experiment.providers.iter().zip(&mut providers).enumerate()
        {
            let (router, next_hops) = (&routers[provider.router], experiment.next_hops(index));
            for _ in 1..provider.reach.links() {
                attached
                    .others
                    .push((&join(router, &attached.namespace)?.far).into());
            }
            match provider.reach {
                Reach::Direct => {}
                Reach::Members(_) => attached
                    .others
                    .extend(next_hops.into_iter().map(Addresses::from)),
                Reach::Paths(_) => {
                    for &family in families {
                        let gateways = Vec::from_iter(attached.gateways().map(|it| it.of(family)));
                        let exit = Addresses::from(next_hops[0]).of(family);
                        router.add_multipath_route(exit.into(), &gateways, 1)?;
                    }
                }
            }
        }
        let wiring = Self {
            routers,
            links,
            providers,
            customers,
            listen: None,
        };
        for &family in families {
            wiring.install_igp(experiment, family)?;
        }
        Ok(wiring)
    }

    fn install_igp(&self, experiment: &Experiment, family: Family) -> Result<()> {
        for (router, namespace) in self.routers.iter().enumerate() {
            namespace.add_loopback_address(Addresses::of_router(router).of(family))?;
            for route in self.igp_routes(experiment, router, family) {
                namespace.add_route(route.to, route.gateway, route.cost)?;
            }
        }
        Ok(())
    }

    fn on_loopback(experiment: &Experiment) -> Result<Self> {
        ensure!(
            experiment.routers.len() == 1,
            "only one router can run on loopback"
        );
        ensure!(
            experiment.is_plain(),
            "{} cannot run on loopback",
            experiment.name
        );
        let free = Namespace::host().listen((Ipv4Addr::LOCALHOST, 0).into())?;
        let mut hosts = (2..=u8::MAX).map(|host| Attachment {
            namespace: Namespace::host(),
            own: Addresses::on_loopback(host),
            router: Addresses::on_loopback(1),
            link: None,
            others: Vec::new(),
        });
        Ok(Self {
            routers: vec![Namespace::host()],
            links: Vec::new(),
            providers: hosts.by_ref().take(experiment.providers.len()).collect(),
            customers: hosts.take(experiment.customers.len()).collect(),
            listen: Some(free.local_addr().context("cannot find a free port")?),
        })
    }
}

fn side(experiment: &Experiment, link: usize, router: usize) -> usize {
    usize::from(experiment.links[link].ends[1] == router)
}
