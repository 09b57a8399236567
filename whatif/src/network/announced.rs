//! What an external neighbor announces, and the files that several parts of a network share.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_files::FileKind;
use pbgp_files::Input;
use pbgp_ranking::CutOff;
use pbgp_ranking::mrt::{Contents, Feed, Peer};
use pbgp_wire::{Family, PathAttributes};

use super::{FAMILIES, Peering, Validated, route_text};
use crate::numbering::Numbering;
use crate::{text_file, warn};

#[derive(Default)]
pub struct Announced {
    /// In address order, each with the index of its attributes.
    pub routes: Vec<(IpNet, u32)>,
    pub attributes: Vec<PathAttributes>,
}

impl Announced {
    /// Of the routes to one prefix the last stands, as in BGP.
    pub fn new(mut routes: Vec<(IpNet, u32)>, attributes: Vec<PathAttributes>) -> Self {
        routes.reverse();
        routes.sort_by_key(|&(prefix, _)| prefix);
        routes.dedup_by_key(|&mut (prefix, _)| prefix);
        Self { routes, attributes }
    }

    pub fn get(&self, prefix: IpNet) -> Option<&PathAttributes> {
        let place = self
            .routes
            .binary_search_by_key(&prefix, |&(prefix, _)| prefix);
        Some(&self.attributes[self.routes[place.ok()?].1 as usize])
    }

    fn of_mrt(path: &Path, peers: &[Peer]) -> Result<Self> {
        let (mut routes, mut sets) = (Vec::new(), Numbering::default());
        for &peer in peers {
            for route in Feed::read(Input::open(path)?, peer, CutOff::Refuse)?.routes {
                let set = sets.number_with(&route.attributes, || (*route.attributes).clone());
                routes.push((route.prefix, set as u32));
            }
        }
        Ok(Self::new(routes, sets.values))
    }
}

/// Reads each file once.
#[derive(Default)]
pub struct Shelf {
    peers: HashMap<PathBuf, Vec<(Peer, usize)>>,
    announced: HashMap<(PathBuf, Vec<Peer>), Arc<Announced>>,
    rpki: HashMap<PathBuf, Arc<Validated>>,
}

impl Shelf {
    /// The routes that the file at `path` has for `peering`. `peer` is the user's choice among
    /// those of an MRT file.
    pub fn announced(
        &mut self,
        path: &Path,
        peering: &Peering,
        peer: Option<IpAddr>,
    ) -> Result<Arc<Announced>> {
        ensure!(
            path != Path::new("-"),
            "routes cannot come from standard input"
        );
        let mut input = Input::open(path)?;
        let is_mrt = input.kind()? == FileKind::Mrt;
        let name = path.display();
        ensure!(
            is_mrt || peer.is_none(),
            "{name}: `peer` chooses among the peers of an MRT file, and this is none"
        );
        let peers = if is_mrt {
            choose(self.peers(path)?, peering, peer).with_context(|| name.to_string())?
        } else {
            Vec::new()
        };
        let key = (path.to_owned(), peers);
        if !self.announced.contains_key(&key) {
            let announced = if is_mrt {
                Announced::of_mrt(path, &key.1)?
            } else {
                route_text::parse(&text_file::read(input, "MRT or a list of routes")?, path)?
            };
            ensure!(
                !announced.routes.is_empty(),
                "{name}: the file has no route"
            );
            self.announced.insert(key.clone(), announced.into());
        }
        let announced = &self.announced[&key];
        for family in FAMILIES
            .into_iter()
            .filter(|&family| peering.session(family).is_none())
        {
            let routes = announced.routes.iter();
            if let unheard @ 1.. = routes
                .filter(|(prefix, _)| Family::of(prefix) == family)
                .count()
            {
                warn(format_args!(
                    "{name}: {} has no session for {family}, so {unheard} of its routes are left out",
                    peering.name
                ));
            }
        }
        Ok(Arc::clone(announced))
    }

    pub fn rpki(&mut self, path: &Path) -> Result<Arc<Validated>> {
        if !self.rpki.contains_key(path) {
            self.rpki.insert(path.into(), Validated::load(path)?.into());
        }
        Ok(Arc::clone(&self.rpki[path]))
    }

    fn peers(&mut self, path: &Path) -> Result<&[(Peer, usize)]> {
        if !self.peers.contains_key(path) {
            let mut contents = Contents::read(Input::open(path)?, CutOff::Refuse)?;
            contents.table.warnings().iter().for_each(warn);
            contents.peers.retain(|&(_, routes)| routes > 0);
            contents.peers.sort_by_key(|&(_, routes)| Reverse(routes));
            self.peers.insert(path.into(), contents.peers);
        }
        Ok(&self.peers[path])
    }
}

/// The peer that was asked for, or else those with the peering's addresses, or else the largest in
/// its AS, or else the largest. `peers` are by falling size.
fn choose(peers: &[(Peer, usize)], peering: &Peering, asked: Option<IpAddr>) -> Result<Vec<Peer>> {
    let all = || peers.iter().map(|&(peer, _)| peer);
    let largest = all()
        .next()
        .context("no route stands at the end of the file")?;
    if let Some(address) = asked {
        let peer = all()
            .find(|peer| peer.address == address)
            .with_context(|| {
                let known: Vec<_> = all().take(8).map(|peer| peer.address.to_string()).collect();
                format!(
                    "{address} has no route here; the largest peers are {}",
                    known.join(", ")
                )
            })?;
        return Ok(vec![peer]);
    }
    let is_own = |peer: &Peer| {
        peering
            .sessions
            .iter()
            .any(|end| end.facts.address == peer.address)
    };
    let own: Vec<_> = all().filter(is_own).collect();
    if !own.is_empty() {
        return Ok(own);
    }
    let chosen = all()
        .find(|peer| peer.asn == peering.asn)
        .unwrap_or(largest);
    if peers.len() > 1 {
        warn(format_args!(
            "{} is none of the {} peers of its MRT file, and takes the routes of {} (AS {})",
            peering.name,
            peers.len(),
            chosen.address,
            chosen.asn
        ));
    }
    Ok(vec![chosen])
}
