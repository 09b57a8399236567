//! Captures to packets.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pbgp_capture::{Fault, NoIp, Source, find_captures};
use pbgp_files::FileKind;
use serde::Serialize;

use super::{Destination, Destinations};
use crate::generator::is_marker;
use crate::output::{Columns, grouped, percent, warn};

/// An IP packet that has a route.
#[derive(Clone, Copy)]
pub struct Packet {
    /// Since the Unix epoch.
    pub time: Duration,
    pub destination: Destination,
    pub bytes: u32,
}

/// What was read. Every frame is matched, unmatched, or lacks a whole IP header.
#[derive(Default, Serialize)]
pub struct Totals {
    pub synthetic: bool,
    files: usize,
    frames: u64,
    matched: u64,
    unmatched: u64,
    not_ip: u64,
    matched_bytes: u64,
    unmatched_bytes: u64,
}

impl Totals {
    pub fn add_to(&self, facts: &mut Columns) {
        if self.synthetic {
            facts.fact("traffic", "synthetic");
        }
        facts.fact("files", grouped(self.files));
        let [frames, matched, unmatched, not_ip] =
            [self.frames, self.matched, self.unmatched, self.not_ip].map(grouped);
        facts.fact(
            "frames",
            format_args!(
                "{frames} ({matched} matched, {unmatched} unmatched, {not_ip} with no IP header)"
            ),
        );
    }
}

/// Captures, each to be read once.
pub struct Traces {
    sources: std::vec::IntoIter<Source>,
    progress: ProgressBar,
    totals: Totals,
}

impl Traces {
    /// Lists the captures in the order of their first packets, so that a bad file is found before
    /// hours of reading. Other files in a folder, such as a download's web pages, are passed over.
    pub fn find(paths: &[PathBuf]) -> Result<Self> {
        let mut timed = Vec::new();
        let mut known = HashSet::new();
        for source in find_captures(paths)? {
            let path = &source.path;
            if !known.insert(fs::canonicalize(path).unwrap_or_else(|_| path.clone())) {
                warn(format_args!("{}: named twice; read once", path.display()));
                continue;
            }
            match first_time(&source) {
                Ok(time) => timed.push((time, source)),
                Err(error) if is_stray(&error.fault) && !paths.contains(path) => {
                    warn(format_args!("{error}; skipped"))
                }
                Err(error) => return Err(error.into()),
            }
        }
        ensure!(
            !timed.is_empty(),
            "{}: holds no packet captures",
            paths[0].display()
        );
        timed.sort_by_key(|&(time, _)| time);
        for pair in timed
            .windows(2)
            .filter(|pair| pair[0].0 == pair[1].0 && pair[0].0 < Duration::MAX)
        {
            let [a, b] = [0, 1].map(|index| pair[index].1.path.display());
            warn(format_args!(
                "{a} and {b} start at the same instant; if one is a copy, its traffic counts twice"
            ));
        }

        let sources: Vec<Source> = timed.into_iter().map(|(_, source)| source).collect();
        let progress = ProgressBar::new(sources.iter().filter_map(|source| source.size).sum())
            .with_style(ProgressStyle::with_template(
                "{wide_bar} {bytes}/{total_bytes}, {eta} left",
            )?)
            .with_finish(ProgressFinish::AndClear);
        Ok(Self {
            totals: Totals::default(),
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
        let Some(source) = self.sources.next() else {
            return Ok(false);
        };
        let (mut reader, position) = source.open()?;
        let (totals, before) = (&mut self.totals, self.progress.position());
        let mut unknown_link = None;
        totals.files += 1;
        loop {
            let frame = match reader.next_frame() {
                Ok(Some(frame)) => frame,
                Ok(None) => break,
                Err(error) if matches!(error.fault, Fault::CutOff { .. }) => {
                    self.progress
                        .suspend(|| warn(format_args!("{error}; using the packets before it")));
                    break;
                }
                Err(error) => return Err(error.into()),
            };
            totals.frames += 1;
            if totals.frames.is_multiple_of(1 << 16) {
                self.progress.set_position(before + position.bytes_read());
            }
            let ip = match frame.ip() {
                Ok(ip) => ip,
                Err(cause) => {
                    totals.not_ip += 1;
                    totals.synthetic |= is_marker(frame.data);
                    if let NoIp::UnknownLink(link) = cause {
                        unknown_link = Some(link.0);
                    }
                    continue;
                }
            };
            if let Some(destination) = destinations.find(ip.destination) {
                totals.matched += 1;
                totals.matched_bytes += u64::from(ip.length);
                visit(
                    Packet {
                        time: frame.time,
                        destination,
                        bytes: ip.length,
                    },
                    destinations,
                );
            } else {
                totals.unmatched += 1;
                totals.unmatched_bytes += u64::from(ip.length);
            }
        }
        if let Some(link) = unknown_link {
            let name = source.path.display();
            self.progress.suspend(|| {
                warn(format_args!(
                    "{name}: link type {link} is not supported; its frames are left out"
                ))
            });
        }
        self.progress.set_position(before + position.bytes_read());
        Ok(true)
    }

    /// Fails if no packet was matched, and warns if many were not.
    pub fn finish(self) -> Result<Totals> {
        let totals = self.totals;
        self.progress.finish_and_clear();
        ensure!(
            totals.not_ip < totals.frames,
            "the traces hold no IP packets"
        );
        ensure!(
            totals.matched > 0,
            "none of the {} IP packets has a route in the table",
            grouped(totals.unmatched)
        );
        let unmatched =
            totals.unmatched_bytes as f64 / (totals.matched_bytes + totals.unmatched_bytes) as f64;
        if unmatched > 0.1 {
            warn(format_args!(
                "{} of the bytes have no route in the table and are left out; are the addresses anonymised?",
                percent(unmatched)
            ));
        }
        Ok(totals)
    }
}

/// A pipe cannot be read twice, so it goes last, as does a file with no whole frame.
fn first_time(source: &Source) -> Result<Duration, pbgp_capture::Error> {
    if source.size.is_none() {
        return Ok(Duration::MAX);
    }
    match source.open()?.0.next_frame() {
        Err(error) if !matches!(error.fault, Fault::CutOff { .. }) => Err(error),
        frame => Ok(frame
            .ok()
            .flatten()
            .map_or(Duration::MAX, |frame| frame.time)),
    }
}

/// Whether a file is plainly no capture. An unknown binary file may be a damaged one.
fn is_stray(fault: &Fault) -> bool {
    matches!(fault, Fault::WrongKind(kind) if *kind != FileKind::Binary)
}
