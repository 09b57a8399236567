//! Counters that run on from one record of a flow to the next, such as octetTotalCount (RFC 7012).

use std::collections::HashMap;
use std::mem;

use pbgp_capture::FlowKey;

use super::Flow;
use super::record::Record;
use super::sets::Stream;
use super::templates::Element;

/// A flow is forgotten only after so many others have been reported without it.
const FLOWS_PER_GENERATION: usize = 1 << 18;
/// The one flowEndReason after which a flow goes on.
const ACTIVE_TIMEOUT: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Identity {
    stream: Stream,
    key: FlowKey,
    interface: Option<u32>,
    start: Option<u64>,
}

#[derive(Default)]
pub(super) struct RunningTotals {
    young: HashMap<Identity, Flow>,
    old: HashMap<Identity, Flow>,
}

impl RunningTotals {
    /// What `totals` has gained since the flow's last record.
    pub fn increase(&mut self, stream: Stream, record: &Record, totals: Flow) -> Flow {
        let start = record.number(Element::Start);
        let identity = Identity {
            stream,
            key: totals.key,
            interface: record.input_interface(),
            start,
        };
        let before = self
            .young
            .remove(&identity)
            .or_else(|| self.old.remove(&identity));
        // A lower total is a late record if the start is the same, and otherwise a new flow.
        let before = before.filter(|before| start.is_some() || before.bytes <= totals.bytes);
        if record
            .number(Element::EndReason)
            .is_none_or(|reason| reason == ACTIVE_TIMEOUT)
        {
            if self.young.len() == FLOWS_PER_GENERATION {
                self.old = mem::take(&mut self.young);
            }
            self.young.insert(
                identity,
                before
                    .filter(|it| it.bytes > totals.bytes)
                    .unwrap_or(totals),
            );
        }
        before.map_or(totals, |before| Flow {
            bytes: totals.bytes.saturating_sub(before.bytes),
            packets: totals.packets.saturating_sub(before.packets),
            ..totals
        })
    }
}
