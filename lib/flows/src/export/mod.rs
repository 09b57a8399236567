//! The collector: sFlow v5, NetFlow v5 and v9, and IPFIX datagrams in, scaled flows out.
//!
//! It does no I/O and reads no clock, so captures and sockets drive the same code. NetFlow v9 and
//! IPFIX send three things in any order: templates, data, and sampling rates. Data waits for its
//! template in [`templates`], and decoded records wait for their rate in [`rates`]. Both waits and
//! every cache are bounded.

mod cache;
mod cursor;
mod netflow5;
mod rates;
mod record;
mod sequence;
mod sets;
mod sflow;
mod templates;
mod totals;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use pbgp_capture::{FlowKey, Frame};
use serde::Serialize;

pub use rates::{BadRate, Rate};
use rates::{Rates, Subject};
use sequence::{Place, Sequences};
use sets::Stream;
use templates::{Template, Templates, WaitingSet};

use totals::RunningTotals;

/// What the operator says about the exporters in `addresses`.
#[derive(Clone, Debug, PartialEq)]
pub struct ExporterRule {
    /// Whom it is about.
    pub addresses: IpNet,
    /// Replaces whatever rate they send.
    pub rate: Option<Rate>,
    /// Stands in when they send none.
    pub default_rate: Option<Rate>,
    /// Traffic that leaves by an interface with one of these indexes does not count.
    pub excluded_interfaces: Vec<u32>,
}

/// The traffic that one record or sample reports.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    /// Its addresses and ports.
    pub key: FlowKey,
    /// IP bytes.
    pub bytes: u64,
    /// Packets.
    pub packets: u64,
}

/// What the exporter did with some traffic.
#[derive(Clone, Copy, Debug, Default)]
struct Fate {
    is_dropped: bool,
    /// The index of the interface that it left by.
    interface: Option<u32>,
}

/// Whether a forwardingStatus (RFC 7270) says "dropped".
pub(crate) fn says_dropped(forwarding_status: u64) -> bool {
    forwarding_status >> 6 == 2
}

/// What the operator should hear of an exporter, once.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum Warning {
    #[error(
        "exporter {0} has sent records with no sampling rate; they count as unsampled unless you set a rate for it"
    )]
    NoRate(IpAddr),
    #[error(
        "exporter {0} claims to sample {1}; that is taken as {2} with its bytes swapped, unless you set a rate for it"
    )]
    SwappedRate(IpAddr, Rate, Rate),
    #[error("exporter {0} claims to sample {1}, which is not believed; set a rate for it")]
    AbsurdRate(IpAddr, Rate),
}

impl Flow {
    /// One packet, of which an exporter has sent the first bytes.
    fn of_frame(frame: &Frame) -> Option<Self> {
        frame.ip().ok().map(|ip| Self {
            key: ip.flow(),
            bytes: ip.length.into(),
            packets: 1,
        })
    }
}

/// How a datagram fails to decode. Whatever came before the fault has been counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum Undecodable {
    #[error("a datagram that is not sFlow v5, NetFlow v5 or v9, or IPFIX")]
    NotAnExport,
    #[error("a malformed datagram, which is counted up to the fault")]
    Malformed,
}

/// Counts of what the collector was given.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Statistics {
    /// Datagrams of a known protocol, the malformed ones included.
    pub datagrams: u64,
    pub malformed_datagrams: u64,
    pub other_datagrams: u64,
    /// By the gaps in their sequence numbers.
    pub lost_datagrams: u64,
    /// Data records, options records and flow samples.
    pub records: u64,
    pub records_with_destination: u64,
    pub records_without_rate: u64,
    /// The exporter says that it dropped their traffic.
    pub records_of_dropped_traffic: u64,
    pub records_of_excluded_interfaces: u64,
    pub counter_samples: u64,
    pub sets_without_template: u64,
    pub unscaled_bytes: u64,
    pub unscaled_packets: u64,
    /// The lengths of the frames that sFlow sampled, link layer included.
    pub sampled_frame_bytes: u64,
}

/// How long data may wait for what is needed to count it.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// Runs from the data's arrival.
    pub template: Duration,
    /// Runs from an exporter's first record; later records are scaled by what is known at once.
    pub rate: Duration,
}

impl Patience {
    /// For a file: it has an end, so data can wait as long as there is room.
    pub const ENDLESS: Self = Self {
        template: Duration::MAX,
        rate: Duration::MAX,
    };
}

/// Datagrams in, flows out.
pub struct Collector {
    sequences: Sequences,
    totals: RunningTotals,
    patience: Patience,
    templates: Templates,
    rates: Rates,
    statistics: Statistics,
}

impl Collector {
    /// Of the `rules` for one exporter, the narrowest holds.
    pub fn new(rules: Vec<ExporterRule>, patience: Patience) -> Self {
        Self {
            sequences: Sequences::default(),
            totals: RunningTotals::default(),
            patience,
            templates: Templates::default(),
            rates: Rates::new(rules, patience.rate),
            statistics: Statistics::default(),
        }
    }

    /// Takes one datagram. What it and earlier ones yield comes out of [`Self::drain`].
    pub fn receive(
        &mut self,
        exporter: SocketAddr,
        datagram: &[u8],
        now: Duration,
    ) -> Result<(), Undecodable> {
        let result = match datagram {
            [0, 0, 0, 5, ..] => self.receive_sflow(exporter.ip(), datagram, now),
            [0, 5, ..] => self.receive_netflow5(exporter.ip(), datagram, now),
            [0, 9 | 10, ..] => self.receive_sets(exporter, datagram, now),
            _ => Err(Undecodable::NotAnExport),
        };
        match result {
            Err(Undecodable::NotAnExport) => self.statistics.other_datagrams += 1,
            result => {
                self.statistics.datagrams += 1;
                self.statistics.malformed_datagrams += u64::from(result.is_err());
            }
        }
        result
    }

    /// Stops waiting for what is overdue at `now`.
    pub fn expire(&mut self, now: Duration) {
        self.stop_waiting(now.saturating_sub(self.patience.template), now);
    }

    /// Stops waiting for anything.
    pub fn finish(&mut self) {
        self.stop_waiting(Duration::MAX, Duration::MAX);
    }

    fn stop_waiting(&mut self, arrived_by: Duration, now: Duration) {
        while let Some(set) = self.templates.pop_overdue(arrived_by) {
            self.last_resort(&set);
        }
        self.rates.expire(now);
    }

    /// The flows that are ready, scaled, each with the time at which its datagram arrived.
    pub fn drain(&mut self) -> impl Iterator<Item = (Duration, Flow)> {
        self.rates.drain()
    }

    /// Those since the last call.
    pub fn warnings(&mut self) -> impl Iterator<Item = Warning> {
        self.rates.warnings.drain(..)
    }

    /// Of all that it has been given.
    pub fn statistics(&self) -> Statistics {
        Statistics {
            records_without_rate: self.rates.unrated_records(),
            lost_datagrams: self.sequences.lost,
            ..self.statistics
        }
    }

    fn receive_sflow(
        &mut self,
        exporter: IpAddr,
        datagram: &[u8],
        now: Duration,
    ) -> Result<(), Undecodable> {
        self.sequences
            .note(exporter, sflow::place(datagram), Some(1));
        sflow::decode(datagram, |sample| match sample {
            sflow::Sample::Counters => self.statistics.counter_samples += 1,
            sflow::Sample::Packet {
                rate,
                frame_length,
                flow,
                fate,
            } => {
                self.statistics.sampled_frame_bytes += u64::from(frame_length);
                self.statistics.count_record(flow.as_ref());
                if let Some(flow) = flow.filter(|_| self.counts(exporter, fate)) {
                    self.rates.scale(exporter, flow, rate, now);
                }
            }
        })
    }

    fn receive_netflow5(
        &mut self,
        exporter: IpAddr,
        datagram: &[u8],
        now: Duration,
    ) -> Result<(), Undecodable> {
        let before = self.statistics.records;
        netflow5::decode(datagram, |flow, fate, rate| {
            self.statistics.count_record(Some(&flow));
            if self.counts(exporter, fate) {
                self.rates.scale(exporter, flow, rate, now);
            }
        })?;
        let records = u32::try_from(self.statistics.records - before).ok();
        self.sequences
            .note(exporter, netflow5::place(datagram), records);
        Ok(())
    }

    fn receive_sets(
        &mut self,
        exporter: SocketAddr,
        datagram: &[u8],
        now: Duration,
    ) -> Result<(), Undecodable> {
        // IPFIX numbers its records, which only their templates can count.
        let mut records = Some(0);
        sets::decode(exporter, datagram, |stream, set| match set {
            sets::Set::Template(template) => {
                let (template, waiting) = self.templates.insert(stream, template);
                for set in waiting {
                    self.read_records(stream, &template, &set.records, set.arrived);
                }
            }
            sets::Set::Data { id, records: bytes } => match self.templates.get(stream, id) {
                Some(template) => {
                    let count = self.read_records(stream, &template, bytes, now);
                    records = records.map(|sum| sum + count);
                }
                None => {
                    records = None;
                    self.templates.wait(stream, id, bytes, now);
                    while let Some(set) = self.templates.pop_excess() {
                        self.last_resort(&set);
                    }
                }
            },
        })?;
        let step = if datagram.starts_with(&[0, 9]) {
            Some(1)
        } else {
            records
        };
        self.sequences
            .note(exporter.ip(), sets::place(exporter, datagram), step);
        Ok(())
    }

    /// Whether traffic with this fate belongs in a rank.
    fn counts(&mut self, exporter: IpAddr, fate: Fate) -> bool {
        let is_excluded = fate
            .interface
            .is_some_and(|it| self.rates.excludes(exporter, it));
        self.statistics.records_of_dropped_traffic += u64::from(fate.is_dropped);
        self.statistics.records_of_excluded_interfaces += u64::from(is_excluded);
        !fate.is_dropped && !is_excluded
    }

    /// Some exporters change their source port between templates and data. Only after waiting in
    /// vain is that likelier than two exporters behind one address.
    fn last_resort(&mut self, set: &WaitingSet) {
        match self.templates.on_another_port(set.stream, set.id) {
            Some(template) => {
                _ = self.read_records(set.stream, &template, &set.records, set.arrived)
            }
            None => self.statistics.sets_without_template += 1,
        }
    }

    /// Returns how many there are.
    fn read_records(
        &mut self,
        stream: Stream,
        template: &Template,
        set: &[u8],
        now: Duration,
    ) -> u32 {
        let mut count = 0;
        for record in record::decode(template, set) {
            count += 1;
            let flow = record.flow().filter(|_| !template.is_options);
            self.statistics.count_record(flow.as_ref());
            let subject = Subject::new(stream, template.id, &record);
            match (flow, record.rate()) {
                (Some(flow), rate) => {
                    let (exporter, fate) = (stream.exporter.ip(), record.fate());
                    let back = Fate {
                        interface: record.input_interface(),
                        ..fate
                    };
                    let halves = [
                        Some((flow, fate, record.has_totals())),
                        record
                            .reverse_flow()
                            .map(|flow| (flow, back, record.has_reverse_totals())),
                    ];
                    for (mut flow, fate, has_totals) in halves.into_iter().flatten() {
                        if has_totals {
                            flow = self.totals.increase(stream, &record, flow);
                        }
                        if !self.counts(exporter, fate) {
                            continue;
                        }
                        match rate {
                            Some(_) => self.rates.scale(exporter, flow, rate, now),
                            None => self.rates.scale_by_options(subject, flow, now),
                        }
                    }
                }
                (None, Some(rate)) => self.rates.learn(stream, &record, rate),
                (None, None) => {}
            }
        }
        self.rates.review_held();
        count
    }
}

impl Statistics {
    fn count_record(&mut self, flow: Option<&Flow>) {
        self.records += 1;
        if let Some(flow) = flow {
            self.records_with_destination += 1;
            self.unscaled_bytes = self.unscaled_bytes.saturating_add(flow.bytes);
            self.unscaled_packets = self.unscaled_packets.saturating_add(flow.packets);
        }
    }
}
