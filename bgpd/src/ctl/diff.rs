//! `pbgpctl diff`: where our best paths are not those of another daemon.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::ensure;
use ipnet::IpNet;
use pbgp_control::{BestPath, Client, Portion, Request};
use pbgp_ranking::CutOff;
use pbgp_ranking::mrt::{Event, read_timed_events};
use pbgp_wire::mrt::RibEntry;
use serde::Serialize;

use super::table::{printable, table};
use super::traffic::{percent, portion};

#[derive(clap::Args)]
pub struct Diff {
    /// The other daemon's MRT table dumps, compressed or not. A family that none has is left out
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The dumps do not list the best path first, as FRR's do not: any path agrees that is among
    /// their best by local preference, AS path length and origin
    #[arg(long)]
    unordered: bool,
    /// How many differences to list, the heaviest first
    #[arg(long, value_name = "N", default_value_t = 20)]
    top: usize,
}

#[derive(Clone, PartialEq, Serialize)]
struct Way {
    /// None for a route that the router originates.
    next_hop: Option<IpAddr>,
    as_path: String,
}

#[derive(Serialize)]
struct Difference {
    prefix: IpNet,
    share: f64,
    ours: Option<Way>,
    theirs: Option<Way>,
}

#[derive(Default, Serialize)]
pub struct Comparison {
    compared: Portion,
    different: Portion,
    differences: Vec<Difference>,
}

impl Diff {
    pub fn run(&self, client: &Client) -> anyhow::Result<Comparison> {
        let mut theirs = self.read()?;
        let families =
            [true, false].map(|is_ipv4| theirs.keys().any(|it| it.addr().is_ipv4() == is_ipv4));
        let mut comparison = Comparison::default();
        for best in client.ask::<BestPath>(Request::BestPaths)? {
            let BestPath {
                prefix,
                share,
                next_hop,
                as_path,
            } = best?;
            if families[usize::from(prefix.addr().is_ipv6())] {
                let ours = as_path.map(|as_path| Way { next_hop, as_path });
                comparison.add(
                    prefix,
                    share,
                    ours,
                    theirs.remove(&prefix).unwrap_or_default(),
                );
            }
        }
        theirs
            .into_iter()
            .for_each(|(prefix, ways)| comparison.add(prefix, 0.0, None, ways));
        (comparison.differences)
            .sort_by(|a, b| b.share.total_cmp(&a.share).then(a.prefix.cmp(&b.prefix)));
        comparison.differences.truncate(self.top);
        Ok(comparison)
    }

    /// For each prefix, the paths that may be its best.
    fn read(&self) -> anyhow::Result<HashMap<IpNet, Vec<Way>>> {
        let (mut best, mut misordered) = (HashMap::new(), 0);
        for file in &self.files {
            let mut is_dump = false;
            let warnings = read_timed_events(
                pbgp_files::Input::open(file)?,
                CutOff::Refuse,
                |_, event| {
                    if let Event::Rib(prefix, entries) = event {
                        let paths = entries
                            .iter()
                            .map(read_path)
                            .collect::<Result<Vec<_>, _>>()?;
                        let least = paths.iter().map(|&(demerit, _)| demerit).min();
                        misordered +=
                            usize::from(paths.first().map(|&(demerit, _)| demerit) != least);
                        let kept =
                            (paths.into_iter().enumerate()).filter(|&(place, (demerit, _))| {
                                match self.unordered {
                                    true => Some(demerit) == least,
                                    false => place == 0,
                                }
                            });
                        best.insert(prefix, kept.map(|(_, (_, way))| way).collect());
                        is_dump = true;
                    }
                    Ok(())
                },
            )?;
            ensure!(
                is_dump,
                "{} holds no table dump; a log of UPDATEs does not say which path is best",
                file.display()
            );
            warnings
                .iter()
                .for_each(|warning| eprintln!("warning: {}", printable(&warning.to_string())));
        }
        if misordered > 0 && !self.unordered {
            eprintln!(
                "warning: for {misordered} prefixes the first path does not look like the best; for FRR's dumps, add --unordered"
            );
        }
        Ok(best)
    }
}

/// What the first steps of the decision hold against a path.
type Demerit = (std::cmp::Reverse<u32>, usize, pbgp_wire::Origin);

fn read_path(entry: &RibEntry) -> Result<(Demerit, Way), String> {
    let (attributes, next_hop) = entry.attributes().map_err(|error| error.to_string())?;
    let way = Way {
        next_hop: next_hop
            .map(|it| it.address())
            .filter(|it| !it.is_unspecified()),
        as_path: attributes.as_path.to_string(),
    };
    Ok((
        (
            std::cmp::Reverse(attributes.local_pref.unwrap_or(100)),
            attributes.as_path.length(),
            attributes.origin,
        ),
        way,
    ))
}

impl Comparison {
    fn add(&mut self, prefix: IpNet, share: f64, ours: Option<Way>, theirs: Vec<Way>) {
        // A shadow gets the other's own routes with the other's address as their next hop.
        let agrees = |it: &Way| {
            ours.as_ref().is_some_and(|ours| {
                ours.as_path == it.as_path
                    && (it.next_hop.is_none() || it.next_hop == ours.next_hop)
            })
        };
        if ours.is_none() && theirs.is_empty() {
            return;
        }
        self.compared.add(share);
        if !theirs.iter().any(agrees) {
            self.different.add(share);
            self.differences.push(Difference {
                prefix,
                share,
                ours,
                theirs: theirs.into_iter().next(),
            });
        }
    }
}

pub fn write(out: &mut impl Write, comparison: &Comparison) -> io::Result<()> {
    let has_rank = comparison.compared.share > 0.0;
    writeln!(out, "compared: {}", portion(comparison.compared, has_rank))?;
    writeln!(
        out,
        "different: {}",
        portion(comparison.different, has_rank)
    )?;
    if comparison.differences.is_empty() {
        return Ok(());
    }
    let shown = |way: &Option<Way>| match way {
        Some(Way { next_hop, as_path }) => {
            format!("{} {as_path}", super::text::or(*next_hop, "local"))
        }
        None => "no route".into(),
    };

    writeln!(out)?;
    table! { out, it in &comparison.differences;
        Text("PREFIX") => it.prefix,
        Number("TRAFFIC") => percent(it.share),
        Text("OURS") => shown(&it.ours),
        Text("THEIRS") => shown(&it.theirs),
    }
}
