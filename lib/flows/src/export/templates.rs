//! Templates, and the data that arrived before them.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::cache::Cache;
use super::sets::Stream;

const MAX_WAITING_BYTES: usize = 32 << 20;

/// The information elements that matter here. Among rivals for one meaning, the earlier is preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Element {
    Octets,
    PostOctets,
    TotalOctets,
    PostTotalOctets,
    InitiatorOctets,
    Layer2Octets,
    IpLength,
    FrameSize,
    Packets,
    PostPackets,
    TotalPackets,
    PostTotalPackets,
    InitiatorPackets,
    ReverseOctets,
    ReverseTotalOctets,
    ReversePackets,
    Start,
    EndReason,
    ForwardingStatus,
    SourceV4,
    SourceV6,
    DestinationV4,
    DestinationV6,
    DestinationPrefixV4,
    DestinationPrefixV6,
    Protocol,
    SourcePort,
    DestinationPort,
    FrameSection,
    IpSection,
    Interface,
    OutputInterface,
    TemplateId,
    Domain,
    SamplerId,
    SelectorId,
    SamplingInterval,
    RandomInterval,
    PacketInterval,
    PacketSpace,
    TimeInterval,
    TimeSpace,
    SampleSize,
    Population,
    Probability,
    Other,
}

impl Element {
    pub const COUNT: usize = Self::Other as usize + 1;

    /// By IANA's IPFIX numbers, which NetFlow v9 shares.
    pub fn of_number(number: u16) -> Self {
        match number {
            1 => Self::Octets,
            2 => Self::Packets,
            4 => Self::Protocol,
            7 => Self::SourcePort,
            8 => Self::SourceV4,
            10 => Self::Interface,
            11 => Self::DestinationPort,
            12 => Self::DestinationV4,
            14 => Self::OutputInterface,
            22 | 150 | 152 | 154 | 156 => Self::Start,
            23 => Self::PostOctets,
            24 => Self::PostPackets,
            27 => Self::SourceV6,
            28 => Self::DestinationV6,
            34 => Self::SamplingInterval,
            45 => Self::DestinationPrefixV4,
            48 => Self::SamplerId,
            50 => Self::RandomInterval,
            85 => Self::TotalOctets,
            86 => Self::TotalPackets,
            89 => Self::ForwardingStatus,
            104 | 315 => Self::FrameSection,
            136 => Self::EndReason,
            145 => Self::TemplateId,
            149 => Self::Domain,
            169 => Self::DestinationPrefixV6,
            171 => Self::PostTotalOctets,
            172 => Self::PostTotalPackets,
            190 | 224 => Self::IpLength,
            231 => Self::InitiatorOctets,
            232 => Self::ReverseOctets,
            298 => Self::InitiatorPackets,
            299 => Self::ReversePackets,
            302 => Self::SelectorId,
            305 => Self::PacketInterval,
            306 => Self::PacketSpace,
            307 => Self::TimeInterval,
            308 => Self::TimeSpace,
            309 => Self::SampleSize,
            310 => Self::Population,
            311 => Self::Probability,
            103 | 312 => Self::FrameSize,
            313 | 317 => Self::IpSection,
            352 | 353 | 417 | 420 => Self::Layer2Octets,
            _ => Self::Other,
        }
    }

    pub fn of_reverse_number(number: u16) -> Self {
        match number {
            1 => Self::ReverseOctets,
            85 => Self::ReverseTotalOctets,
            2 | 86 => Self::ReversePackets,
            _ => Self::Other,
        }
    }

    /// NetFlow v9 numbers its scopes apart from its fields.
    pub fn of_netflow_scope(number: u16) -> Self {
        match number {
            2 => Self::Interface,
            5 => Self::TemplateId,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Field {
    pub element: Element,
    /// `u16::MAX` if each record gives its own.
    pub size: u16,
}

#[derive(Debug)]
pub(super) struct Template {
    pub id: u16,
    pub is_options: bool,
    pub fields: Box<[Field]>,
}

pub(super) struct WaitingSet {
    pub stream: Stream,
    pub id: u16,
    pub records: Box<[u8]>,
    pub arrived: Duration,
}

impl WaitingSet {
    fn memory(&self) -> usize {
        size_of::<Self>() + self.records.len()
    }
}

#[derive(Default)]
pub(super) struct Templates {
    known: Cache<(Stream, u16), Rc<Template>>,
    waiting: VecDeque<WaitingSet>,
    waiting_bytes: usize,
}

impl Templates {
    pub fn get(&self, stream: Stream, id: u16) -> Option<Rc<Template>> {
        self.known.get(stream.exporter.ip(), &(stream, id)).cloned()
    }

    /// The latest template that differs from the one asked for only in its source port.
    pub fn on_another_port(&self, stream: Stream, id: u16) -> Option<Rc<Template>> {
        let entries = self.known.entries(stream.exporter.ip());
        let alike = entries.filter(|((other, other_id), ..)| {
            (other.protocol, other.domain, *other_id) == (stream.protocol, stream.domain, id)
        });
        Some(alike.max_by_key(|entry| entry.2)?.1.clone())
    }

    /// Stores a template, and returns it with the sets that were waiting for it.
    pub fn insert(
        &mut self,
        stream: Stream,
        template: Template,
    ) -> (Rc<Template>, Vec<WaitingSet>) {
        let template = Rc::new(template);
        let key = (stream, template.id);
        if !self
            .known
            .insert(stream.exporter.ip(), key, template.clone())
        {
            return (template, Vec::new());
        }
        let mut waiting = Vec::from(std::mem::take(&mut self.waiting));
        let ready: Vec<_> = waiting
            .extract_if(.., |set| (set.stream, set.id) == key)
            .collect();
        self.waiting = waiting.into();
        self.waiting_bytes -= ready.iter().map(WaitingSet::memory).sum::<usize>();
        (template, ready)
    }

    pub fn wait(&mut self, stream: Stream, id: u16, records: &[u8], arrived: Duration) {
        let set = WaitingSet {
            stream,
            id,
            records: records.into(),
            arrived,
        };
        self.waiting_bytes += set.memory();
        self.waiting.push_back(set);
    }

    /// The oldest waiting set, while they take too much memory.
    pub fn pop_excess(&mut self) -> Option<WaitingSet> {
        let too_much = self.waiting_bytes > MAX_WAITING_BYTES;
        self.pop_if(|_| too_much)
    }

    pub fn pop_overdue(&mut self, arrived_by: Duration) -> Option<WaitingSet> {
        self.pop_if(|set| set.arrived <= arrived_by)
    }

    fn pop_if(&mut self, due: impl FnOnce(&mut WaitingSet) -> bool) -> Option<WaitingSet> {
        let set = self.waiting.pop_front_if(due)?;
        self.waiting_bytes -= set.memory();
        Some(set)
    }
}
