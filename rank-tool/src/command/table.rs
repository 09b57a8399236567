//! `table`: what an MRT file or a prefix list holds.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use ipnet::IpNet;
use pbgp_files::FileKind;
use pbgp_files::Input;
use pbgp_ranking::mrt::Contents;
use pbgp_ranking::{ReadError, Table};
use serde::Serialize;

use crate::input::{cut_off, table_error};
use crate::output::{Columns, Report, grouped, warn};

#[derive(clap::Args)]
pub struct Arguments {
    /// MRT, or text whose first column is the prefix; - is standard input
    file: PathBuf,
    /// Print each prefix and its origin AS, which makes a table that loads faster than MRT
    #[arg(long)]
    list: bool,
    /// Use the readable part of a table that is cut off
    #[arg(long)]
    allow_cut_off: bool,
}

#[derive(Serialize)]
pub struct Inventory {
    prefixes: usize,
    ipv4: usize,
    ipv6: usize,
    mrt: Option<MrtCounts>,
    list: Option<Vec<Route>>,
}

#[derive(Serialize)]
struct MrtCounts {
    table_routes: u64,
    announcements: u64,
    withdrawals: u64,
    state_changes: u64,
    prefixes_seen: u64,
    ipv6_prefixes_seen: u64,
    peers: u64,
}

#[derive(Serialize)]
struct Route {
    prefix: IpNet,
    origin: Option<u32>,
}

impl Arguments {
    pub fn run(self) -> Result<Inventory> {
        let (table, mrt) = self.read().map_err(table_error)?;
        table.warnings().iter().for_each(warn);
        let ipv4 = table
            .prefixes()
            .partition_point(|prefix| prefix.addr().is_ipv4());
        Ok(Inventory {
            prefixes: table.len(),
            ipv4,
            ipv6: table.len() - ipv4,
            mrt,
            list: self.list.then(|| {
                let route = |(index, &prefix)| Route {
                    prefix,
                    origin: table.origin(index),
                };
                table.prefixes().iter().enumerate().map(route).collect()
            }),
        })
    }

    fn read(&self) -> Result<(Table, Option<MrtCounts>), ReadError> {
        let (mut input, cut_off) = (Input::open(&self.file)?, cut_off(self.allow_cut_off));
        if input.kind()? != FileKind::Mrt {
            return Ok((Table::read(input, cut_off)?, None));
        }
        let Contents {
            table,
            peers,
            counts,
        } = Contents::read(input, cut_off)?;
        let addresses: BTreeSet<_> = peers.iter().map(|(peer, _)| peer.address).collect();
        let counts = MrtCounts {
            table_routes: counts.table_routes,
            announcements: counts.announcements,
            withdrawals: counts.withdrawals,
            state_changes: counts.state_changes,
            prefixes_seen: counts.ipv4_prefixes_seen + counts.ipv6_prefixes_seen,
            ipv6_prefixes_seen: counts.ipv6_prefixes_seen,
            peers: addresses.len() as u64,
        };
        Ok((table, Some(counts)))
    }
}

impl Report for Inventory {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        if let Some(list) = &self.list {
            return list
                .iter()
                .try_for_each(|Route { prefix, origin }| match origin {
                    Some(origin) => writeln!(out, "{prefix}\t{origin}"),
                    None => writeln!(out, "{prefix}"),
                });
        }
        let mut facts = Columns::new("<>");
        for (name, count) in [
            ("prefixes", self.prefixes),
            ("  IPv4", self.ipv4),
            ("  IPv6", self.ipv6),
        ] {
            facts.fact(name, grouped(count));
        }
        if let Some(mrt) = &self.mrt {
            for (name, count) in [
                ("prefixes seen, standing or not", mrt.prefixes_seen),
                ("  IPv6", mrt.ipv6_prefixes_seen),
                ("routes in table dumps", mrt.table_routes),
                ("announcements", mrt.announcements),
                ("withdrawals", mrt.withdrawals),
                ("state changes", mrt.state_changes),
                ("peers", mrt.peers),
            ] {
                facts.fact(name, grouped(count));
            }
        }
        facts.write(out)
    }
}
