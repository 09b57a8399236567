//! One neighbor's route to a prefix, before and after the import policy.

use super::{AttributesId, SourceId};

/// A route that the import policy has accepted, with the attributes that it left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Path {
    pub source: SourceId,
    pub attributes: AttributesId,
}

/// What the import policy made of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Imported {
    /// The policy runs when the prefix is decided, and so in rank order.
    Pending,
    Rejected,
    /// It counts as withdrawn, and is seen only in the list of filtered routes.
    Dropped,
    Accepted(AttributesId),
}

/// A route of an Adj-RIB-In. It keeps the policy's verdict, so that a failover runs no policy.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Received {
    pub source: SourceId,
    pub attributes: AttributesId,
    /// When it arrived, in seconds since 1970.
    pub since: u32,
    /// An [`Imported`], in half the space.
    imported: u32,
}

const PENDING: u32 = u32::MAX;
const REJECTED: u32 = u32::MAX - 1;
const DROPPED: u32 = u32::MAX - 2;

impl Received {
    pub fn new(source: SourceId, attributes: AttributesId, since: u32) -> Self {
        Self {
            source,
            attributes,
            since,
            imported: PENDING,
        }
    }

    pub fn imported(&self) -> Imported {
        match self.imported {
            PENDING => Imported::Pending,
            REJECTED => Imported::Rejected,
            DROPPED => Imported::Dropped,
            index => Imported::Accepted(AttributesId::new(index as usize)),
        }
    }

    pub fn with_verdict(self, verdict: Imported) -> Self {
        let imported = match verdict {
            Imported::Pending => PENDING,
            Imported::Rejected => REJECTED,
            Imported::Dropped => DROPPED,
            Imported::Accepted(attributes) => attributes.index() as u32,
        };
        Self { imported, ..self }
    }

    pub fn is_dropped(&self) -> bool {
        self.imported == DROPPED
    }

    pub fn accepted(&self) -> Option<Path> {
        match self.imported() {
            Imported::Accepted(attributes) => Some(Path {
                source: self.source,
                attributes,
            }),
            Imported::Pending | Imported::Rejected | Imported::Dropped => None,
        }
    }
}
