//! The way of one frame or record: selected, decoded, sampled or collected, and credited.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pbgp_capture::{Copies, Frame, LinkType, NoIp, Sampler, Sampling};
use pbgp_flows::{Destination, Origins, Record};
use pbgp_ranking::Metric;

use super::summary::Summary;
use super::{Arguments, period};
use crate::exclusion::Exclusion;
use crate::filter::Filter;
use crate::ranking::Ranking;
use crate::table::Routes;
use crate::tally::{Counts, Observation, Tally};
use pbgp_flows::Datagrams;
use pbgp_flows::{Collector, Patience};

pub struct Counter<'a> {
    arguments: &'a Arguments,
    filter: Option<Filter>,
    /// Known from the first frame on.
    period: Option<Range<Duration>>,
    /// Whether every packet counts, and only by its destination and length.
    is_plain: bool,
    sampler: Sampler<Observation>,
    exports: Option<(Datagrams, Collector)>,
    copies: Copies,
    /// From the first record that names only an AS on, the traffic of each.
    by_origin: Option<(Origins, BTreeMap<u32, Counts>)>,
    tally: Tally,
    sampled: u64,
    span: Span,
    unknown_links: BTreeSet<LinkType>,
    pub summary: Summary,
}

/// The times of the earliest and the latest traffic counted.
#[derive(Clone, Copy, Default)]
pub struct Span(pub Option<(Duration, Duration)>);

impl Span {
    #[inline]
    fn include(&mut self, time: Duration) {
        let (first, last) = self.0.unwrap_or((time, time));
        self.0 = Some((first.min(time), last.max(time)));
    }
}

pub struct Outcome {
    pub ranking: Ranking,
    pub span: Span,
    pub unknown_links: BTreeSet<LinkType>,
    pub summary: Summary,
}

impl<'a> Counter<'a> {
    pub fn new(arguments: &'a Arguments, routes: Option<Routes>, exclusion: Exclusion) -> Self {
        let collector = || Collector::new(arguments.exporter_rules(), Patience::ENDLESS);
        Self {
            arguments,
            filter: arguments.filter.as_deref().map(Filter::new),
            period: None,
            is_plain: arguments.sampling() == Sampling::All
                && !arguments.flows
                && arguments.by != Metric::Flows,
            sampler: Sampler::new(arguments.sampling(), arguments.seed),
            exports: arguments.flows.then(|| (Datagrams::default(), collector())),
            summary: Summary {
                table_prefixes: routes.as_ref().map(|it| it.table.len()),
                ..Summary::default()
            },
            copies: Copies::default(),
            by_origin: None,
            tally: Tally::new(routes, arguments.by, exclusion),
            sampled: 0,
            span: Span::default(),
            unknown_links: BTreeSet::new(),
        }
    }

    #[inline]
    pub fn count(&mut self, frame: &Frame) -> Result<()> {
        let (arguments, summary) = (self.arguments, &mut self.summary);
        summary.packets += 1;
        let period = match &mut self.period {
            Some(period) => period,
            unknown => unknown.insert(period::resolve(arguments.from, arguments.to, frame.time)?),
        };
        if !period.contains(&frame.time) {
            summary.outside_period += 1;
            // Templates and rates from outside the period still apply inside it.
            if self.exports.is_none() {
                return Ok(());
            }
        }
        if let Some(filter) = &mut self.filter
            && !filter.accepts(frame)?
        {
            summary.filtered_out += 1;
            return Ok(());
        }
        if let Some((destination, length)) = frame.plain_ipv4()
            && self.is_plain
        {
            summary.ipv4 += 1;
            summary.ip_bytes += u64::from(length);
            self.span.include(frame.time);
            self.tally
                .add(Observation::of_no_flow(destination.into(), length));
        } else {
            self.count_any(*frame);
        }
        Ok(())
    }

    #[inline]
    pub fn count_record(&mut self, record: Record) -> Result<()> {
        let (arguments, summary) = (self.arguments, self.summary.records.get_or_insert_default());
        summary.read += 1;
        if arguments.from.or(arguments.to).is_some() {
            let time = record.time.context(
                "--from and --to need a time in each record, such as 2026-05-18 14:05:00",
            )?;
            let period = match &mut self.period {
                Some(period) => period,
                unknown => unknown.insert(period::resolve(arguments.from, arguments.to, time)?),
            };
            if !period.contains(&time) {
                summary.outside_period += 1;
                return Ok(());
            }
        }
        summary.with_interface += u64::from(record.interface.is_some());
        if record
            .interface
            .is_some_and(|it| arguments.exclude_interface.contains(&it))
        {
            summary.of_excluded_interfaces += 1;
            return Ok(());
        }
        record
            .time
            .into_iter()
            .for_each(|time| self.span.include(time));
        let Record { bytes, packets, .. } = record;
        match record.destination {
            Destination::Prefix(prefix) => {
                self.tally
                    .add(Observation::of_record(prefix, bytes, packets, summary.read))
            }
            Destination::Origin(asn) => self.count_origin(
                asn,
                Counts {
                    bytes,
                    packets,
                    flows: 0,
                },
            )?,
        }
        Ok(())
    }

    fn count_origin(&mut self, asn: u32, traffic: Counts) -> Result<()> {
        ensure!(
            self.arguments.by != Metric::Flows,
            "traffic by AS cannot be ranked by flows"
        );
        let (origins, sums) = match &mut self.by_origin {
            Some(known) => known,
            unknown => {
                let origins = self.tally.table().and_then(Origins::of);
                unknown.insert((
                    origins.context(
                        "traffic by AS needs a --table that has origins, such as an MRT dump",
                    )?,
                    BTreeMap::new(),
                ))
            }
        };
        match origins.contains(asn) {
            true => *sums.entry(asn).or_default() += traffic,
            false => self.tally.add_to(None, traffic),
        }
        Ok(())
    }

    #[inline(never)]
    fn count_any(&mut self, frame: Frame) {
        let packet = match frame.ip() {
            Ok(packet) => packet,
            Err(reason) => return self.pass_over(reason),
        };
        let summary = &mut self.summary;
        if self.copies.is_copy(&frame, &packet) {
            summary.copies += 1;
            return;
        }
        summary.ipv4 += u64::from(packet.destination.is_ipv4());
        summary.ipv6 += u64::from(packet.destination.is_ipv6());
        summary.ip_bytes += u64::from(packet.length);

        if let Some((datagrams, collector)) = &mut self.exports {
            if let Some((exporter, datagram)) = datagrams.take(&packet) {
                // The collector's statistics count the faults.
                let _ = collector.receive(exporter, &datagram, frame.time);
                self.credit_exports();
            }
        } else {
            self.span.include(frame.time);
            let observation = Observation::of_packet(&packet, self.arguments.by);
            self.sampler.offer(frame.time, observation, |kept, weight| {
                self.sampled += 1;
                self.tally.add(kept.weighted(weight));
            });
        }
    }

    pub fn finish(mut self) -> Outcome {
        self.sampler.finish(|kept, weight| {
            self.sampled += 1;
            self.tally.add(kept.weighted(weight));
        });
        if let Some((_, collector)) = &mut self.exports {
            collector.finish();
            self.summary.exports = Some(collector.statistics());
            self.credit_exports();
        }
        if let Some((origins, sums)) = self.by_origin {
            for (asn, traffic) in sums {
                for ((index, bytes), (_, packets)) in origins
                    .spread(asn, traffic.bytes)
                    .zip(origins.spread(asn, traffic.packets))
                {
                    self.tally.add_to(
                        Some(index),
                        Counts {
                            bytes,
                            packets,
                            flows: 0,
                        },
                    );
                }
            }
        }
        let sums = self.tally.sums();
        let ranking = self.tally.into_ranking();
        Outcome {
            span: self.span,
            unknown_links: self.unknown_links,
            summary: Summary {
                sampled: (self.arguments.sampling() != Sampling::All).then_some(self.sampled),
                sums,
                ranked_prefixes: ranking.prefix_count(),
                ..self.summary
            },
            ranking,
        }
    }

    fn pass_over(&mut self, reason: NoIp) {
        match reason {
            NoIp::OtherProtocol => self.summary.not_ip += 1,
            NoIp::HeaderCut => self.summary.header_cut += 1,
            NoIp::UnknownLink(link) => {
                self.summary.unknown_link += 1;
                self.unknown_links.insert(link);
            }
        }
    }

    fn credit_exports(&mut self) {
        let (Some((_, collector)), Some(period)) = (&mut self.exports, &self.period) else {
            return;
        };
        collector
            .warnings()
            .for_each(|warning| tracing::warn!("{warning}"));
        for (time, flow) in collector.drain().filter(|(time, _)| period.contains(time)) {
            self.span.include(time);
            self.tally.add(Observation::of_flow(&flow));
        }
    }
}
