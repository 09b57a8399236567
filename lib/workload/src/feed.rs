//! What a provider sends on one BGP session, encoded before any clock starts.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, ensure};
use pbgp_experiment::{Provider, Reach};
use pbgp_files::Input;
use pbgp_ranking::synthetic::rng;
use pbgp_ranking::{CutOff, mrt};
use pbgp_wire::{
    Asn, AsnWidth, Family, NextHop, PathAttributes, Prefixes, Update, write_announcements,
    write_end_of_rib, write_withdrawals,
};
use rand::RngExt;

use super::{Group, Routes, show};

/// UPDATEs as bytes, for the prefixes of one family.
pub struct Feed {
    /// Its part of the table, then End-of-RIB.
    pub announcements: Vec<u8>,
    /// The same prefixes, in address order.
    pub withdrawals: Vec<u8>,
}

impl Feed {
    /// The feed of `provider`. Its routes are spread over `next_hops`, which are of one family,
    /// about as by Zipf's law.
    pub fn encode(routes: &Routes, provider: &Provider, next_hops: &[IpAddr]) -> Self {
        Self::encode_as(routes, provider, next_hops, |group| {
            group.attributes.clone()
        })
    }

    /// The same, with the attributes that `learned` gives for each group.
    pub fn encode_as(
        routes: &Routes,
        provider: &Provider,
        next_hops: &[IpAddr],
        learned: impl Fn(&Group) -> PathAttributes,
    ) -> Self {
        let family = NextHop::from(next_hops[0]).family();
        let (mut announcements, mut prefixes) = (Vec::new(), Vec::<ipnet::IpNet>::new());
        let mut rng = rng(provider.asn.into());
        for group in routes
            .groups
            .iter()
            .filter(|group| Family::of(&group.prefixes[0]) == family)
        {
            if rng.random::<f64>() < provider.share {
                let place = (next_hops.len() as f64 + 1.0).powf(rng.random()) as usize;
                let next_hop = next_hops[place.clamp(1, next_hops.len()) - 1].into();
                let attributes = as_sent(learned(group), provider).encode(AsnWidth::Four);
                write_announcements(&mut announcements, &attributes, next_hop, &group.prefixes);
                prefixes.extend(&group.prefixes);
            }
        }
        write_end_of_rib(&mut announcements, family);
        prefixes.sort_unstable();
        let mut withdrawals = Vec::new();
        write_withdrawals(&mut withdrawals, &prefixes);
        Self {
            announcements,
            withdrawals,
        }
    }
}

/// The UPDATEs of an MRT log as `provider` would send them, a stream for each of `next_hops`' families.
/// Prefixes outside the table are left out, since they would draw its traffic.
pub fn replay(
    log: &Path,
    routes: &Routes,
    provider: &Provider,
    next_hops: &[IpAddr],
) -> Result<Vec<Vec<u8>>> {
    let mut streams = vec![Vec::new(); next_hops.len()];
    let warnings = mrt::read_timed_events(Input::open(log)?, CutOff::Refuse, |_, event| {
        let mrt::Event::Update { logged, .. } = event else {
            return Ok(());
        };
        for (&next_hop, stream) in next_hops.iter().zip(&mut streams) {
            pass_on(&logged.update, routes, provider, next_hop.into(), stream);
        }
        Ok(())
    })?;
    show(&warnings);
    ensure!(
        streams.iter().any(|stream| !stream.is_empty()),
        "{} has no UPDATE about a prefix of the table",
        log.display()
    );
    Ok(streams)
}

/// Writes what `update` says of the table's prefixes in the family of `next_hop`.
pub(crate) fn pass_on(
    update: &Update,
    routes: &Routes,
    provider: &Provider,
    next_hop: NextHop,
    out: &mut Vec<u8>,
) {
    let mut attributes = update.attributes.clone();
    super::routes::make_exportable(&mut attributes, &[]);
    let attributes = as_sent(attributes, provider).encode(AsnWidth::Four);
    let known = |prefixes: &Prefixes| {
        let of_family = prefixes
            .iter()
            .filter(|it| Family::of(it) == next_hop.family());
        Vec::from_iter(of_family.filter(|&it| routes.table.index_of(it).is_some()))
    };
    for prefixes in &update.withdrawn {
        write_withdrawals(out, &known(prefixes));
    }
    for announcement in &update.announced {
        write_announcements(out, &attributes, next_hop, &known(&announcement.prefixes));
    }
}

fn as_sent(mut attributes: PathAttributes, provider: &Provider) -> PathAttributes {
    for _ in 0..=provider.prepend {
        attributes.as_path.prepend(Asn(provider.asn));
    }
    if let Reach::Paths(_) = provider.reach {
        attributes.local_pref = Some(100);
    }
    attributes
}
