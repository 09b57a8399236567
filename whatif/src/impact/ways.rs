//! The ways of packets to one prefix, before and after a change. A sweep's failures all start from
//! one state, and most leave most ways as they were.

use std::borrow::Cow;
use std::sync::Arc;

use ahash::HashMap;

use super::{Kind, State};
use crate::forwarding::{Fate, Forwarding};
use crate::solver::Row;
use crate::topology::Topology;

#[derive(Clone)]
pub struct Ways {
    pub forwarding: Forwarding,
    /// By router.
    pub fates: Vec<Fate>,
}

impl Ways {
    fn new(forwarding: Forwarding, topology: &Topology) -> Self {
        Self {
            fates: forwarding.fates(topology.network),
            forwarding,
        }
    }
}

/// The state that changes start from.
pub struct Start<'a> {
    pub state: State<'a>,
    /// By the address of one of its rows.
    known: HashMap<usize, Ways>,
}

pub struct Change<'s> {
    pub old: Cow<'s, Ways>,
    /// `None` if they are the old ones.
    pub new: Option<Ways>,
}

impl<'a> Start<'a> {
    pub fn for_one(state: State<'a>) -> Self {
        Self {
            state,
            known: HashMap::default(),
        }
    }

    pub fn for_many(state: State<'a>) -> Self {
        let mut known = HashMap::default();
        for row in state.solution.rows.iter() {
            let ways = || Ways::new(Forwarding::new(row, state.topology), state.topology);
            known.entry(Arc::as_ptr(row).addr()).or_insert_with(ways);
        }
        Self { state, known }
    }

    /// `rows` are those before and after, and `topology` that after.
    pub fn change(&self, [before, after]: &[Arc<Row>; 2], topology: &Topology) -> Change<'_> {
        let own = self.state.topology;
        let old = self.known.get(&Arc::as_ptr(before).addr()).map_or_else(
            || Cow::Owned(Ways::new(Forwarding::new(before, own), own)),
            Cow::Borrowed,
        );
        // In another network the same hops may cost more.
        let new = match std::ptr::eq(own.network, topology.network) {
            true => old.forwarding.changed(after, topology),
            false => Some(Forwarding::new(after, topology)),
        };
        Change {
            old,
            new: new.map(|forwarding| Ways::new(forwarding, topology)),
        }
    }
}

impl Change<'_> {
    pub fn after(&self) -> &Ways {
        self.new.as_ref().unwrap_or(&self.old)
    }

    pub fn kind_at(&self, router: usize, topology: &Topology) -> Kind {
        self.new.as_ref().map_or(Kind::None, |new| {
            Kind::of(
                [&self.old.fates[router], &new.fates[router]],
                topology.network,
            )
        })
    }
}
