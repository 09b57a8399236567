//! One file's frames or flow records, credited to their destinations.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_capture::{Copies, Fault, NoIp, Reader};
use pbgp_flows::{
    Collector, Datagrams, Destination, History, HistoryError, Origins, Patience, Record,
};

use super::{Destinations, Packet, Totals};
use crate::generator::is_marker;

/// A record may be so much older than one before it, and then counts with that one.
const LATENESS: Duration = Duration::from_mins(35);
/// Bins need traffic in its order, so exports wait for their template or rate only as long as this.
const PATIENCE: Patience = Patience {
    template: Duration::from_mins(30),
    rate: Duration::from_mins(1),
};
/// So that the sums of any file fit.
const MOST_BYTES: u64 = 1 << 63;

pub struct Intake {
    pub totals: Totals,
    pub warnings: Vec<String>,
    copies: Copies,
    exports: Option<(Datagrams, Collector)>,
    origins: Option<Origins>,
    /// Of this file's latest flow record.
    time: Duration,
}

impl Intake {
    pub fn new(is_exported: bool) -> Self {
        Self {
            totals: Totals::default(),
            warnings: Vec::new(),
            copies: Copies::default(),
            exports: is_exported
                .then(|| (Datagrams::default(), Collector::new(Vec::new(), PATIENCE))),
            origins: None,
            time: Duration::ZERO,
        }
    }

    pub fn is_exported(&self) -> bool {
        self.exports.is_some()
    }

    pub fn take_frames(
        &mut self,
        mut reader: Reader,
        name: &str,
        destinations: &mut Destinations,
        visit: &mut impl FnMut(Packet, &Destinations),
    ) -> Result<()> {
        let (mut unknown_link, mut expired_at) = (None, 0);
        self.time = Duration::ZERO;
        loop {
            let frame = match reader.next_frame() {
                Ok(Some(frame)) => frame,
                Ok(None) => break,
                Err(error) if matches!(error.fault, Fault::CutOff { .. }) => {
                    self.warnings
                        .push(format!("{error}; using the packets before it"));
                    break;
                }
                Err(error) => return Err(error.into()),
            };
            let totals = &mut self.totals;
            match (frame.ip(), &mut self.exports) {
                (Ok(ip), _) if self.copies.is_copy(&frame, &ip) => {
                    totals.frames += 1;
                    totals.copies += 1;
                }
                (Ok(ip), None) => self.credit(
                    ip.destination.into(),
                    frame.time,
                    ip.length.into(),
                    destinations,
                    visit,
                )?,
                (Ok(ip), Some((datagrams, collector))) => {
                    if let Some((exporter, datagram)) = datagrams.take(&ip) {
                        // What came before a fault counts.
                        let _ = collector.receive(exporter, &datagram, frame.time);
                    }
                    if std::mem::replace(&mut expired_at, frame.time.as_secs()) != expired_at {
                        collector.expire(frame.time);
                    }
                    self.credit_exports(destinations, visit)?;
                }
                (Err(_), Some(_)) => {}
                (Err(cause), None) => {
                    totals.frames += 1;
                    totals.not_ip += 1;
                    totals.synthetic |= is_marker(frame.data);
                    if let NoIp::UnknownLink(link) = cause {
                        unknown_link = Some(link.0);
                    }
                }
            }
        }
        self.warnings.extend(unknown_link.map(|link| {
            format!("{name}: link type {link} is not supported; its frames are left out")
        }));
        self.exports
            .iter_mut()
            .for_each(|(_, collector)| collector.finish());
        self.credit_exports(destinations, visit)
    }

    fn credit_exports(
        &mut self,
        destinations: &mut Destinations,
        visit: &mut impl FnMut(Packet, &Destinations),
    ) -> Result<()> {
        let Some((_, collector)) = &mut self.exports else {
            return Ok(());
        };
        self.warnings
            .extend(collector.warnings().map(|it| it.to_string()));
        for (time, flow) in Vec::from_iter(collector.drain()) {
            self.totals.flow_records += 1;
            self.time = self.time.max(time);
            self.credit(
                flow.key.destination.into(),
                self.time,
                flow.bytes,
                destinations,
                visit,
            )?;
        }
        Ok(())
    }

    /// The outer error is the file's, and the inner one is about what it says.
    pub fn take_records(
        &mut self,
        history: History,
        destinations: &mut Destinations,
        visit: &mut impl FnMut(Packet, &Destinations),
    ) -> Result<Result<()>, HistoryError> {
        let mut outcome = Ok(());
        self.time = Duration::ZERO;
        let account = history.read(|record| {
            outcome = self.take_record(record, destinations, visit);
            outcome.is_ok()
        })?;
        self.warnings.extend(account.warnings);
        Ok(outcome)
    }

    fn take_record(
        &mut self,
        record: Record,
        destinations: &mut Destinations,
        visit: &mut impl FnMut(Packet, &Destinations),
    ) -> Result<()> {
        let time = record.time.unwrap_or(self.time);
        ensure!(
            self.time.saturating_sub(time) <= LATENESS,
            "the records are not in order of time; sort them (nfdump: -O tend; SQL: ORDER BY)"
        );
        self.time = self.time.max(time);
        self.totals.flow_records += 1;
        let asn = match record.destination {
            Destination::Prefix(prefix) => {
                return self.credit(prefix, self.time, record.bytes, destinations, visit);
            }
            Destination::Origin(asn) => asn,
        };
        let origins =
            match &mut self.origins {
                Some(origins) => origins,
                unknown => unknown.insert(destinations.origins().context(
                    "traffic by AS needs a --table that has origins, such as an MRT dump",
                )?),
            };
        count(&mut self.totals, origins.contains(asn), record.bytes)?;
        for (index, bytes) in origins
            .spread(asn, record.bytes)
            .filter(|&(_, bytes)| bytes > 0)
        {
            visit(
                Packet {
                    time: self.time,
                    destination: index as u32,
                    bytes,
                },
                destinations,
            );
        }
        Ok(())
    }

    #[inline]
    fn credit(
        &mut self,
        to: IpNet,
        time: Duration,
        bytes: u64,
        destinations: &mut Destinations,
        visit: &mut impl FnMut(Packet, &Destinations),
    ) -> Result<()> {
        let found = destinations.find(to);
        count(&mut self.totals, found.is_some(), bytes)?;
        if let Some(destination) = found.filter(|_| bytes > 0) {
            visit(
                Packet {
                    time,
                    destination,
                    bytes,
                },
                destinations,
            );
        }
        Ok(())
    }
}

#[inline]
fn count(totals: &mut Totals, is_matched: bool, bytes: u64) -> Result<()> {
    let (count, sum) = match is_matched {
        true => (&mut totals.matched, &mut totals.matched_bytes),
        false => (&mut totals.unmatched, &mut totals.unmatched_bytes),
    };
    (*count, *sum) = (*count + 1, sum.saturating_add(bytes));
    ensure!(
        *sum < MOST_BYTES,
        "the traffic adds up to more than the limit of 2^63 bytes"
    );
    totals.frames += 1;
    Ok(())
}
