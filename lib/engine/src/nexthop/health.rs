//! Gateways that the kernel refuses, or that do not answer ARP or neighbor discovery.
//!
//! A path through one yields to any other. No traffic goes there meanwhile, so nothing would show
//! that it works again: it is probed until it does.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::{Gateway, InterfaceIndex};

/// The kernel itself asks for about three seconds before it gives up.
const PROBE_INTERVAL: Duration = Duration::from_secs(4);
/// Each holds up the kernel's writes for a fraction of a millisecond.
const PROBES_AT_ONCE: usize = 16;

/// Why a gateway cannot be forwarded to, the lesser first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    Silent,
    Refused,
}

type Key = (InterfaceIndex, IpAddr);

#[derive(Default)]
struct Record {
    /// The kernel has refused it as a plain gateway.
    needs_onlink: bool,
    is_refused: bool,
    is_silent: bool,
    /// A next hop has led to it since all were last resolved.
    is_in_use: bool,
    next_probe: Option<Instant>,
}

impl Record {
    fn fault(&self) -> Option<Fault> {
        (self.is_refused.then_some(Fault::Refused)).or(self.is_silent.then_some(Fault::Silent))
    }
}

#[derive(Default)]
pub(super) struct Health(BTreeMap<Key, Record>);

impl Health {
    /// Leaves in `gateways` those that work, written so that the kernel takes them. If none does,
    /// all stay, and the fault is returned.
    pub fn sift(&mut self, gateways: &mut Vec<Gateway>) -> Option<Fault> {
        for gateway in gateways.iter_mut() {
            if let Some(record) = self.0.get_mut(&key(gateway)) {
                record.is_in_use = true;
                gateway.is_onlink |= record.needs_onlink;
            }
        }
        let fault = |gateway: &Gateway| self.0.get(&key(gateway))?.fault();
        let least = gateways.iter().map(fault).min()?;
        gateways.retain(|gateway| least.is_some() || fault(gateway).is_none());
        least
    }

    pub fn begin_resolving(&mut self) {
        self.0
            .values_mut()
            .for_each(|record| record.is_in_use = false);
    }

    pub fn finish_resolving(&mut self) {
        self.0.retain(|_, record| record.is_in_use);
    }

    /// Returns whether that is news. So do the next two.
    pub fn note_answer(
        &mut self,
        key: Key,
        answers: bool,
        is_a_gateway: impl FnOnce() -> bool,
    ) -> bool {
        let is_known = self.0.contains_key(&key) || (!answers && is_a_gateway());
        is_known
            && std::mem::replace(&mut self.0.entry(key).or_default().is_silent, !answers) == answers
    }

    /// A gateway that only another route hides is taken with `onlink`, so that is tried first.
    pub fn note_refusal(&mut self, gateway: &Gateway) -> bool {
        let record = self.0.entry(key(gateway)).or_default();
        let flag = if gateway.is_onlink {
            &mut record.is_refused
        } else {
            &mut record.needs_onlink
        };
        !std::mem::replace(flag, true)
    }

    pub fn note_accepted(&mut self, gateway: &Gateway) -> bool {
        (self.0.get_mut(&key(gateway))).is_some_and(|record| std::mem::take(&mut record.is_refused))
    }

    /// What was known of a link's gateways went with its carrier.
    pub fn forget(&mut self, link: InterfaceIndex) {
        self.0.retain(|&(interface, _), _| interface != link);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.faulty().filter_map(|record| record.next_probe).min()
    }

    pub fn has_probes(&self, now: Instant) -> bool {
        self.faulty()
            .any(|record| record.next_probe.is_none_or(|due| due <= now))
    }

    pub fn poll_probes(&mut self, now: Instant) -> Vec<Gateway> {
        let mut probes = Vec::new();
        for (&(interface, address), record) in
            self.0.iter_mut().filter(|(_, it)| it.fault().is_some())
        {
            // The first waits too, since the failover needs the kernel now.
            let due = *record.next_probe.get_or_insert(now + PROBE_INTERVAL / 4);
            if due <= now && probes.len() < PROBES_AT_ONCE {
                record.next_probe = Some(now + PROBE_INTERVAL);
                probes.push(Gateway {
                    address,
                    interface,
                    is_onlink: record.is_refused,
                });
            }
        }
        probes
    }

    fn faulty(&self) -> impl Iterator<Item = &Record> {
        self.0.values().filter(|record| record.fault().is_some())
    }
}

fn key(gateway: &Gateway) -> Key {
    (gateway.interface, gateway.address)
}
