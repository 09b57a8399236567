//! The peerings that an iBGP table dump shows, after C-BGP: each next hop is an exit, and each AS
//! that a path from it begins with is a neighbor there.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use pbgp_experiment::Layout;
use pbgp_files::{FileKind, Input};
use pbgp_frr::well_known_community;
use pbgp_ranking::mrt::{Contents, Feed};
use pbgp_ranking::{CutOff, parse_prefix};
use pbgp_wire::PathAttributes;

use super::Design;
use super::design::unique;
use crate::network::route_text;
use crate::{text_file, warn};

type Routes = BTreeMap<IpNet, Arc<PathAttributes>>;

pub struct Dump {
    pub asn: u32,
    exits: BTreeMap<IpAddr, Exit>,
}

struct Exit {
    /// The first router that the dump has this next hop from.
    seen_by: IpAddr,
    /// By the first AS of their paths. Those of our own AS have none.
    routes: BTreeMap<Option<u32>, Routes>,
}

pub struct Peering {
    pub name: String,
    pub router: usize,
    pub asn: u32,
    pub local_pref: Option<u32>,
    pub routes: Routes,
}

/// A dump, laid over a topology.
#[derive(Default)]
pub struct Placed {
    pub peerings: Vec<Peering>,
    /// By router.
    pub networks: BTreeMap<usize, BTreeSet<IpNet>>,
    /// The addresses that nothing tied to a router, and where each was put.
    pub guesses: Vec<(IpAddr, usize)>,
}

struct Entry {
    peer: IpAddr,
    peer_asn: u32,
    prefix: IpNet,
    next_hop: IpAddr,
    attributes: Arc<PathAttributes>,
}

impl Dump {
    pub fn read(path: &Path) -> Result<Self> {
        let mut input = Input::open(path)?;
        let entries = match input.kind()? {
            FileKind::Mrt => of_mrt(path)?,
            _ => of_text(&text_file::read(input, "a table dump")?, path)?,
        };
        let is_internal = |entry: &Entry| {
            let first = entry.attributes.as_path.first_asn();
            // BIRD lists the routes that are not BGP's under AS 0.
            entry.peer_asn != 0 && first.is_none_or(|first| first.0 != entry.peer_asn)
        };
        let mut counts = BTreeMap::<u32, usize>::new();
        entries
            .iter()
            .filter(|entry| is_internal(entry))
            .for_each(|entry| *counts.entry(entry.peer_asn).or_default() += 1);
        let Some((&asn, _)) = counts.iter().max_by_key(|&(_, count)| count) else {
            bail!(
                "{}: no route in it came by iBGP. A peering takes the routes of an eBGP neighbor as they are",
                path.display()
            );
        };
        let (mut exits, mut foreign) = (BTreeMap::new(), 0);
        for Entry {
            peer,
            peer_asn,
            prefix,
            next_hop,
            attributes,
        } in entries
        {
            let first = attributes.as_path.first_asn().map(|first| first.0);
            if peer_asn != asn || first == Some(asn) {
                foreign += 1;
                continue;
            }
            let address = if next_hop.is_unspecified() {
                peer
            } else {
                next_hop
            };
            let exit = exits.entry(address).or_insert_with(|| Exit {
                seen_by: peer,
                routes: BTreeMap::new(),
            });
            exit.routes
                .entry(first)
                .or_default()
                .insert(prefix, attributes);
        }
        if foreign > 0 {
            warn(format_args!(
                "{}: {foreign} routes did not come by iBGP in AS {asn}, and are left out",
                path.display()
            ));
        }
        Ok(Self { asn, exits })
    }

    /// `given` ties addresses to routers. Others are known by the topology, or else guessed.
    pub fn place(self, design: &Design, given: &HashMap<IpAddr, usize>) -> Result<Placed> {
        let owner = |address| {
            given.get(&address).copied().or_else(|| {
                design
                    .routers
                    .iter()
                    .position(|it| it.address == Some(address))
            })
        };
        // A next hop that serves one AS is that neighbor's own address, unless it lies among the routers'.
        let block = |address: IpAddr| {
            IpNet::new(address, if address.is_ipv4() { 24 } else { 64 })
                .map(|it| it.trunc())
                .ok()
        };
        let serves_many = |exit: &Exit| exit.routes.len() > 1 || exit.routes.contains_key(&None);
        let blocks: HashSet<_> = self
            .exits
            .iter()
            .filter(|(_, exit)| serves_many(exit))
            .map(|(&address, _)| block(address))
            .collect();
        let site = |address, exit: &Exit| {
            if owner(address).is_some() || blocks.contains(&block(address)) {
                address
            } else {
                exit.seen_by
            }
        };

        let sites: BTreeSet<_> = self
            .exits
            .iter()
            .map(|(&address, exit)| site(address, exit))
            .collect();
        let used: HashSet<_> = sites.iter().filter_map(|&site| owner(site)).collect();
        let mut free = Vec::from_iter(0..design.routers.len());
        free.sort_by_key(|&router| (used.contains(&router), &design.routers[router].name));
        let mut placed = Placed {
            guesses: sites
                .into_iter()
                .filter(|&site| owner(site).is_none())
                .zip(free.into_iter().cycle())
                .collect(),
            ..Placed::default()
        };
        let guessed: HashMap<_, _> = placed.guesses.iter().copied().collect();
        let mut names = design
            .routers
            .iter()
            .map(|router| router.name.to_lowercase())
            .collect();
        for (&address, exit) in &self.exits {
            let router =
                owner(site(address, exit)).unwrap_or_else(|| guessed[&site(address, exit)]);
            for (&first, routes) in &exit.routes {
                let Some(asn) = first else {
                    placed
                        .networks
                        .entry(router)
                        .or_default()
                        .extend(routes.keys());
                    continue;
                };
                let name = unique(
                    &format!("AS{asn}-{}", design.routers[router].name),
                    &mut names,
                );
                placed.peerings.push(Peering {
                    name,
                    router,
                    asn,
                    local_pref: usual_preference(routes),
                    routes: routes.clone(),
                });
            }
        }
        let count = placed.peerings.len();
        ensure!(
            count <= Layout::MAX_PEERINGS,
            "the dump shows {count} peerings, and a network has at most {}",
            Layout::MAX_PEERINGS
        );
        let is_unusual = |peering: &Peering| {
            peering
                .routes
                .values()
                .filter(|it| it.local_pref.filter(|&it| it > 0) != peering.local_pref)
                .count()
        };
        if let unusual @ 1.. = placed.peerings.iter().map(is_unusual).sum::<usize>() {
            warn(format_args!(
                "{unusual} routes have another local preference than most of their peering's, and get that"
            ));
        }
        Ok(placed)
    }
}

/// bgpdump writes 0 for none.
fn usual_preference(routes: &Routes) -> Option<u32> {
    let mut counts = BTreeMap::<_, usize>::new();
    routes
        .values()
        .for_each(|attributes| *counts.entry(attributes.local_pref).or_default() += 1);
    counts
        .into_iter()
        .max_by_key(|&(_, count)| count)?
        .0
        .filter(|&preference| preference > 0)
}

fn of_mrt(path: &Path) -> Result<Vec<Entry>> {
    let contents = Contents::read(Input::open(path)?, CutOff::Refuse)?;
    contents.table.warnings().iter().for_each(warn);
    let mut entries = Vec::new();
    for (peer, _) in contents.peers.into_iter().filter(|&(_, routes)| routes > 0) {
        let feed = Feed::read_every_path(Input::open(path)?, peer, CutOff::Refuse)?;
        entries.extend(feed.routes.into_iter().map(|route| Entry {
            peer: peer.address,
            peer_asn: peer.asn.0,
            prefix: route.prefix,
            next_hop: (route.next_hop).map_or(peer.address, |next_hop| next_hop.address()),
            attributes: route.attributes,
        }));
    }
    Ok(entries)
}

/// What `bgpdump -m` prints of a table.
fn of_text(text: &str, path: &Path) -> Result<Vec<Entry>> {
    let mut known = HashMap::<_, Arc<PathAttributes>>::new();
    let mut entry = |line| -> Result<Entry> {
        let fields: Vec<&str> = str::split(line, '|').collect();
        let [
            _,
            _,
            "B",
            peer,
            peer_asn,
            prefix,
            as_path,
            origin,
            next_hop,
            preference,
            med,
            communities,
            ..,
        ] = fields[..]
        else {
            bail!("expected MRT, or a table as `bgpdump -m` prints it");
        };
        let key = [as_path, origin, preference, med, communities];
        if let std::collections::hash_map::Entry::Vacant(place) = known.entry(key) {
            // Older tools put a set in square brackets.
            let as_path = as_path.replace('[', "{").replace(']', "}");
            let mut words = format!("{as_path} origin={origin} med={med}");
            for community in communities.split_whitespace() {
                let number =
                    well_known_community(community).map_or(community, |(_, number)| number);
                // Some dumps have all 32 bits as one number.
                words += &match number.parse::<u32>() {
                    Ok(bits) => format!(" community={}:{}", bits >> 16, bits & 0xffff),
                    Err(_) => format!(" community={number}"),
                };
            }
            let mut attributes = route_text::parse_attributes(&words)?;
            attributes.local_pref = Some(preference.parse().context("the local preference")?);
            place.insert(attributes.into());
        }
        Ok(Entry {
            peer: peer.parse().context("the peer")?,
            peer_asn: peer_asn.parse().context("the peer's AS")?,
            prefix: parse_prefix(prefix)?.trunc(),
            next_hop: next_hop.parse().context("the next hop")?,
            attributes: Arc::clone(&known[&key]),
        })
    };
    text_file::lines(text)
        .map(|(number, line)| entry(line).with_context(|| format!("{}:{number}", path.display())))
        .collect()
}
