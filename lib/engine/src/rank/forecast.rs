//! The order of the prefixes that the rank does not name.

use crate::store::PrefixId;

/// How a pass over the table takes the prefixes that have no place in the rank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UnrankedOrder {
    /// As they first came, which is the paper's order.
    #[default]
    Arrival,
    /// By the traffic to be expected of them.
    ExpectedTraffic,
}

/// Every id of the table as it once was, the most promising first. Later ids follow in their own order,
/// so the empty one is the order of arrival.
#[derive(Default)]
pub(crate) struct Forecast(Vec<PrefixId>);

impl Forecast {
    /// `ids` must be those below its length, each once.
    pub fn new(ids: Vec<PrefixId>) -> Self {
        Self(ids)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Up to `most` ids from `place` on.
    pub fn run_from(&self, place: usize, most: usize) -> &[PrefixId] {
        let rest = self.0.get(place..).unwrap_or_default();
        &rest[..most.min(rest.len())]
    }

    #[inline]
    pub fn prefix_at(&self, place: usize) -> PrefixId {
        self.0
            .get(place)
            .copied()
            .unwrap_or_else(|| PrefixId::new(place))
    }
}
