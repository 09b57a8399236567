//! Captures and flow records to packets.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pbgp_capture::{Fault, Reader, Source, find_captures};
use pbgp_files::FileKind;
use pbgp_flows::{History, HistoryError, TextFault};
use serde::Serialize;

use super::intake::Intake;
use super::{Destination, Destinations};
use crate::output::{Columns, grouped, percent, warn};

/// An IP packet that has a route, or a flow record that stands for some.
#[derive(Clone, Copy)]
pub struct Packet {
    /// Since the Unix epoch.
    pub time: Duration,
    pub destination: Destination,
    pub bytes: u64,
}

/// The traffic, as the command line names it.
#[derive(clap::Args)]
pub struct TraceOptions {
    /// Packet captures, flow records as CSV or JSON, or folders of them; - is standard input
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// Count the sFlow, NetFlow and IPFIX datagrams in the captures, and not the packets themselves
    #[arg(long)]
    flows: bool,
}

/// What was read. Every frame is matched, unmatched, a copy, or lacks a whole IP header. A flow record counts
/// as a frame.
#[derive(Default, Serialize)]
pub struct Totals {
    pub synthetic: bool,
    files: usize,
    pub(super) frames: u64,
    pub(super) matched: u64,
    pub(super) unmatched: u64,
    pub(super) not_ip: u64,
    pub(super) copies: u64,
    pub(super) flow_records: u64,
    pub(super) matched_bytes: u64,
    pub(super) unmatched_bytes: u64,
}

impl Totals {
    pub fn add_to(&self, facts: &mut Columns) {
        if self.synthetic {
            facts.fact("traffic", "synthetic");
        }
        facts.fact("files", grouped(self.files));
        let [frames, matched, unmatched, not_ip] =
            [self.frames, self.matched, self.unmatched, self.not_ip].map(grouped);
        match self.flow_records {
            0 => facts.fact("frames", format_args!("{frames} ({matched} matched, {unmatched} unmatched, {not_ip} with no IP header)")),
            _ => facts.fact("flow records", format_args!("{frames} ({matched} matched, {unmatched} unmatched)")),
        }
    }
}

/// Traces, each to be read once.
pub struct Traces {
    /// Each with whether it was named, and not only found in a folder.
    sources: std::vec::IntoIter<(Source, bool)>,
    progress: ProgressBar,
    intake: Intake,
}

impl Traces {
    /// Lists the traces in the order of their first packets, so that a bad file is found before
    /// hours of reading. Other files in a folder, such as a download's web pages, are passed over.
    pub fn find(
        TraceOptions {
            traces: paths,
            flows,
        }: &TraceOptions,
    ) -> Result<Self> {
        let mut timed = Vec::new();
        let mut known = HashSet::new();
        for source in find_captures(paths)? {
            let (path, is_named) = (&source.path, paths.contains(&source.path));
            if !known.insert(fs::canonicalize(path).unwrap_or_else(|_| path.clone())) {
                warn(format_args!("{}: named twice; read once", path.display()));
                continue;
            }
            match first_time(&source, is_named) {
                Ok(time) => timed.push((time, (source, is_named))),
                Err(error) if is_stray(&error) && !is_named => {
                    warn(format_args!("{error}; skipped"))
                }
                Err(error) => return Err(error),
            }
        }
        ensure!(
            !timed.is_empty(),
            "{}: holds no packet captures or flow records",
            paths[0].display()
        );
        timed.sort_by_key(|&(time, _)| time);
        for pair in timed
            .windows(2)
            .filter(|pair| pair[0].0 == pair[1].0 && pair[0].0 < Duration::MAX)
        {
            let [a, b] = [0, 1].map(|index| pair[index].1.0.path.display());
            warn(format_args!(
                "{a} and {b} start at the same instant; if one is a copy, its traffic counts twice"
            ));
        }

        let sources = Vec::from_iter(timed.into_iter().map(|(_, source)| source));
        let progress = ProgressBar::new(sources.iter().filter_map(|(source, _)| source.size).sum())
            .with_style(ProgressStyle::with_template(
                "{wide_bar} {bytes}/{total_bytes}, {eta} left",
            )?)
            .with_finish(ProgressFinish::AndClear);
        Ok(Self {
            intake: Intake::new(*flows),
            sources: sources.into_iter(),
            progress,
        })
    }

    /// Gives the packets of the next file to `visit`. Returns false if no file is left.
    pub fn read_next(
        &mut self,
        destinations: &mut Destinations,
        mut visit: impl FnMut(Packet, &Destinations),
    ) -> Result<bool> {
        let Some((source, is_named)) = self.sources.next() else {
            return Ok(false);
        };
        let (input, before) = (source.input()?, self.progress.position());
        let (name, position, mut count) = (input.name().to_owned(), input.progress(), 0u64);
        let mut visit = |packet, destinations: &Destinations| {
            count += 1;
            if count.is_multiple_of(1 << 16) {
                self.progress.set_position(before + position.bytes_read());
            }
            visit(packet, destinations);
        };
        self.intake.totals.files += 1;
        match History::recognise(input, is_named) {
            Ok(history) => self
                .intake
                .take_records(history, destinations, &mut visit)?
                .context(name)?,
            Err(input) => self.intake.take_frames(
                Reader::new(&name, input)?,
                &name,
                destinations,
                &mut visit,
            )?,
        }
        self.progress
            .suspend(|| self.intake.warnings.drain(..).for_each(warn));
        self.progress.set_position(before + position.bytes_read());
        Ok(true)
    }

    /// Fails if no packet was matched, and warns if many were not.
    pub fn finish(self) -> Result<Totals> {
        let (is_exported, totals) = (self.intake.is_exported(), self.intake.totals);
        self.progress.finish_and_clear();
        ensure!(
            !is_exported || totals.flow_records > 0,
            "no sFlow, NetFlow or IPFIX record was found; without --flows, the packets themselves are counted"
        );
        ensure!(
            totals.not_ip < totals.frames,
            "the traces hold no IP packets"
        );
        ensure!(
            totals.matched > 0,
            "none of the {} IP packets has a route in the table",
            grouped(totals.unmatched)
        );
        let unmatched = totals.unmatched_bytes as f64
            / (totals.matched_bytes as f64 + totals.unmatched_bytes as f64);
        if unmatched > 0.1 {
            warn(format_args!(
                "{} of the bytes have no route in the table and are left out; are the addresses anonymised?",
                percent(unmatched)
            ));
        }
        Ok(totals)
    }
}

/// A pipe cannot be read twice, so it goes last, as does a file with no whole frame or no times.
fn first_time(source: &Source, is_named: bool) -> Result<Duration> {
    if source.size.is_none() {
        return Ok(Duration::MAX);
    }
    let mut time = None;
    match History::recognise(source.input()?, is_named) {
        Ok(history) => drop(history.read(|record| {
            time = record.time;
            false
        })?),
        Err(input) => match Reader::new(input.name().to_owned(), input)?.next_frame() {
            Err(error) if !matches!(error.fault, Fault::CutOff { .. }) => return Err(error.into()),
            frame => time = frame.ok().flatten().map(|frame| frame.time),
        },
    }
    Ok(time.unwrap_or(Duration::MAX))
}

/// Whether a file is plainly no trace. An unknown binary file may be a damaged one.
fn is_stray(error: &anyhow::Error) -> bool {
    let is_other_kind = |it: &pbgp_capture::Error| matches!(it.fault, Fault::WrongKind(kind) if kind != FileKind::Binary);
    let is_other_text = |it: &HistoryError| matches!(it.fault, TextFault::NoRecords(_));
    error.downcast_ref().is_some_and(is_other_kind)
        || error.downcast_ref().is_some_and(is_other_text)
}
