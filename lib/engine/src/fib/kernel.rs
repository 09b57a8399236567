//! What the FIB asks of the kernel, and what it hears back. Netlink and the tests' kernel both
//! stand behind these types.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::forwarding::ForwardingId;
use crate::config::PreferredSources;
use crate::nexthop::{Discard, Gateway, UnderlayChange};
use crate::store::PrefixId;

/// What to do to a route of ours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RouteAction {
    /// Add it, failing if a route with its prefix and metric exists: that one is someone else's.
    Add(Arc<[Gateway]>),
    /// Point it at other gateways.
    Replace(Arc<[Gateway]>),
    /// Remove it. It is no failure if it has gone already.
    Delete,
}

/// One write to the kernel's routes.
#[derive(Debug)]
pub struct RouteWrite {
    /// The route's destination.
    pub prefix: IpNet,
    /// What to do.
    pub action: RouteAction,
    /// The nexthop group to point at, which stands for the gateways of `action`.
    pub group: Option<ObjectId>,
    /// How the route drops its traffic. `action` then has no gateways.
    pub discard: Option<Discard>,
    /// Whether it gets the source address of its batch.
    pub has_source: bool,
    pub(crate) id: PrefixId,
    pub(super) moves_traffic: bool,
    /// What stands if the write fails.
    pub(super) previous: Option<ForwardingId>,
}

/// The kernel's number for a nexthop object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId(pub u32);

impl ObjectId {
    /// The numbers that pbgp gives out: those whose first byte is 179.
    pub const OURS: RangeInclusive<u32> = 0xb300_0000..=0xb3ff_ffff;
}

/// What to do to a nexthop object of ours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ObjectAction {
    /// Make one that leads to a gateway.
    AddExit(Gateway),
    /// Make a resilient group.
    AddGroup {
        /// These share the traffic.
        active: Vec<ObjectId>,
        /// The first of these that is left takes over once all of `active` are gone.
        standby: Vec<ObjectId>,
    },
    /// Remove it. It is no failure if it has gone already.
    Delete,
}

/// One write to the kernel's nexthop objects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectWrite {
    /// The object.
    pub id: ObjectId,
    /// What to do.
    pub action: ObjectAction,
}

impl ObjectWrite {
    /// The one that deletes `id`.
    pub fn deletion(id: ObjectId) -> Self {
        let action = ObjectAction::Delete;
        Self { id, action }
    }
}

/// What goes to the kernel at one time. Batches must be written in order.
#[derive(Debug, Default)]
pub struct Batch {
    /// These come first.
    pub objects: Vec<ObjectWrite>,
    /// These may point at them.
    pub routes: Vec<RouteWrite>,
    /// What those get.
    pub sources: PreferredSources,
    /// Gateways that have not worked. The kernel is to look for each by ARP or neighbor discovery,
    /// and to refuse the probe if it would refuse a route through it.
    pub probes: Vec<Gateway>,
}

/// A write that the kernel refused.
#[derive(Debug)]
pub struct Refusal {
    /// Its place in its list.
    pub index: usize,
    /// The kernel's answer.
    pub error: io::Error,
}

/// A finished batch.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The batch itself.
    pub batch: Batch,
    /// By ascending index.
    pub refused_objects: Vec<Refusal>,
    /// Likewise.
    pub refused_routes: Vec<Refusal>,
    /// Likewise.
    pub refused_probes: Vec<Refusal>,
}

impl Outcome {
    /// That of a batch which the kernel took whole.
    pub fn taken(batch: Batch) -> Self {
        Self {
            batch,
            ..Self::default()
        }
    }
}

impl Refusal {
    /// Whether it is what the kernel says of a gateway that it cannot reach.
    pub(crate) fn blames_gateway(&self) -> bool {
        use io::ErrorKind::{HostUnreachable, InvalidInput, NetworkUnreachable};
        matches!(
            self.error.kind(),
            NetworkUnreachable | HostUnreachable | InvalidInput
        )
    }
}

/// Something that happened in the kernel.
#[derive(Debug)]
pub enum KernelEvent {
    /// A link, or a route that is not ours, has changed.
    Underlay(UnderlayChange),
    /// Someone else deleted or changed one of our routes.
    RouteLost(IpNet),
    /// Likewise, one of our nexthop objects, and so perhaps its routes.
    ObjectLost(ObjectId),
}

/// A route of ours, as the kernel has it.
#[derive(Debug)]
pub struct OwnRoute {
    /// Its destination.
    pub prefix: IpNet,
    /// Where its traffic goes now.
    pub gateways: Vec<Gateway>,
    /// How it drops its traffic instead.
    pub discard: Option<Discard>,
    /// The nexthop group that it points at.
    pub group: Option<ObjectId>,
}

/// All that the kernel has of ours.
#[derive(Debug, Default)]
pub struct Leftovers {
    /// The routes.
    pub routes: Vec<OwnRoute>,
    /// What those have.
    pub sources: PreferredSources,
    /// The nexthop objects, groups first.
    pub objects: Vec<ObjectId>,
    /// How those were made that are still whole. They are used again where they fit.
    pub shapes: Vec<ObjectWrite>,
}
