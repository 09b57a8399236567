//! A router's logs, each known by its content.

use std::collections::{HashMap, VecDeque};
use std::fs;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use pbgp_files::FileKind;
use pbgp_files::Input;

use super::costs::Cost;
use super::{Costs, Time};
use crate::{text_file, warn};

const WANTED: &str = "MRT, or text that begins with `# pbgp-igp-costs 1` or `# pbgp-decisions 1`";
/// The last time that MRT can hold.
const LATEST: Time = u32::MAX as Time * 1_000_000;

pub struct Logs {
    /// MRT files, by the time of their first record.
    pub updates: Vec<PathBuf>,
    pub costs: Costs,
    pub decisions: Decisions,
}

/// When the router took each next hop for each prefix.
#[derive(Default)]
pub struct Decisions(HashMap<IpNet, VecDeque<(Time, IpAddr)>>);

impl Decisions {
    /// The decision in `window` that follows from news at `time`. It and those before it are used up.
    ///
    /// If the router next chose something else, it never acted on that news, and a later decision
    /// for `next_hop` has another cause.
    pub fn take(
        &mut self,
        prefix: IpNet,
        next_hop: IpAddr,
        time: Time,
        window: RangeInclusive<Time>,
    ) -> Option<Time> {
        let made = self.0.get_mut(&prefix)?;
        while made.pop_front_if(|(at, _)| *at < *window.start()).is_some() {}
        let place = made
            .iter()
            .position(|&(at, chosen)| chosen == next_hop || at >= time)?;
        let (at, chosen) = made[place];
        (chosen == next_hop && at <= *window.end()).then(|| {
            made.drain(..=place);
            at
        })
    }
}

#[derive(Default)]
struct Reader {
    updates: Vec<(Vec<u8>, PathBuf)>,
    costs: Vec<(Time, IpAddr, Cost)>,
    decisions: Vec<(Time, IpNet, Option<IpAddr>)>,
}

impl Logs {
    /// `paths` are files, or directories of them.
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut reader = Reader::default();
        for path in paths {
            ensure!(
                path != Path::new("-"),
                "logs cannot come from standard input"
            );
            if !path.is_dir() {
                ensure!(
                    reader.read(path)?,
                    "{}: this is not {WANTED}",
                    path.display()
                );
                continue;
            }
            let entries = fs::read_dir(path)
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            let mut files: Vec<PathBuf> = entries.with_context(|| path.display().to_string())?;
            files.sort();
            for file in files.iter().filter(|file| file.is_file()) {
                if !reader.read(file)? {
                    warn(format_args!(
                        "{}: this is not {WANTED}, and is left out",
                        file.display()
                    ));
                }
            }
        }
        ensure!(
            !reader.updates.is_empty(),
            "there is no MRT file among the logs"
        );
        ensure!(
            !reader.costs.is_empty(),
            "there is no IGP cost among the logs; pbgpd writes them with `igp-costs = true` in [mrt]"
        );
        reader.updates.sort();
        reader.updates.dedup();
        reader.decisions.sort_by_key(|&(time, ..)| time);
        let (mut decisions, mut latest) = (Decisions::default(), HashMap::new());
        for (time, prefix, next_hop) in reader.decisions {
            if latest.insert(prefix, next_hop) != Some(next_hop)
                && let Some(next_hop) = next_hop
            {
                decisions
                    .0
                    .entry(prefix)
                    .or_default()
                    .push_back((time, next_hop));
            }
        }
        Ok(Self {
            updates: reader.updates.into_iter().map(|(_, path)| path).collect(),
            costs: Costs::new(reader.costs),
            decisions,
        })
    }
}

impl Reader {
    /// Returns whether the file is a log.
    fn read(&mut self, path: &Path) -> Result<bool> {
        let (name, mut input) = (path.display(), Input::open(path)?);
        match input.kind()? {
            FileKind::Mrt => {
                // A record begins with its time, the high byte first.
                let time = input.peek(4).with_context(|| name.to_string())?.to_vec();
                self.updates.push((time, path.into()));
                return Ok(true);
            }
            FileKind::Text => {}
            kind => return Ok(kind == FileKind::Empty),
        }
        let text = text_file::decode(input)?;
        let read = match text_file::format(&text) {
            Some(("pbgp-igp-costs", "1")) => Self::read_cost,
            Some(("pbgp-decisions", "1")) => Self::read_decision,
            Some(("pbgp-igp-costs" | "pbgp-decisions", _)) => {
                bail!("{name}: this release reads version 1 of this log")
            }
            _ => return Ok(false),
        };
        for (number, line) in text_file::lines(&text) {
            read(self, &line.split_whitespace().collect::<Vec<_>>())
                .with_context(|| format!("{name}:{number}"))?;
        }
        Ok(true)
    }

    fn read_cost(&mut self, fields: &[&str]) -> Result<()> {
        let [time, next_hop, cost] = fields else {
            bail!("expected a time, a next hop and a cost")
        };
        self.costs.push((
            microseconds(time)?,
            next_hop.parse().context("the next hop")?,
            optional(cost).context("the cost")?,
        ));
        Ok(())
    }

    fn read_decision(&mut self, fields: &[&str]) -> Result<()> {
        let [time, prefix, next_hop, _] = fields else {
            bail!("expected a time, a prefix, a next hop and a neighbor")
        };
        self.decisions
            .push((microseconds(time)?, prefix.parse()?, optional(next_hop)?));
        Ok(())
    }
}

fn microseconds(text: &str) -> Result<Time> {
    let time = text.parse().ok().filter(|time| (0..=LATEST).contains(time));
    let time = time.context("a time is in microseconds since 1970")?;
    ensure!(
        time == 0 || time > LATEST / 1000,
        "{time} is before March 1970; a time is in microseconds, not in seconds or milliseconds"
    );
    Ok(time)
}

fn optional<T: std::str::FromStr>(text: &str) -> Result<Option<T>, T::Err> {
    (text != "-").then(|| text.parse()).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_released_decision_log_opens_whole() {
        let path = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../released/5a50279/daemon/decisions.tsv"
        );
        let mut reader = Reader::default();
        assert!(reader.read(Path::new(path)).unwrap());
        let learned = (
            1_798_185_700_063_358,
            "10.0.1.0/24".parse().unwrap(),
            Some([127, 0, 0, 2].into()),
        );
        assert_eq!((reader.decisions.len(), reader.decisions[2]), (6, learned));
    }
}
