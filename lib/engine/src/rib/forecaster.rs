//! Making the [forecast](Forecast), in slices, whenever the table or the rank has changed enough.
//!
//! A prefix is expected to carry traffic in proportion to the addresses that it forwards: its own, less
//! those of its more-specifics. That is multiplied if its origin AS, or its part of the address space, has
//! ranked traffic. Prefixes within a factor of two keep their order of arrival, so that those which share
//! their attributes mostly still share an UPDATE.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashSet;
use ipnet::IpNet;
use pbgp_wire::Asn;
use smart_default::SmartDefault;

use super::{AttributeSet, AttributesId, Rib};
use crate::rank::{Forecast, UnrankedOrder};
use crate::store::{IdMap, PrefixId};

/// The binary logarithm of the expected traffic, and 0 for none.
type Class = u8;

/// These two were fitted on real traffic; docs/results.md says on which.
const RANKED_ORIGIN: Class = 4;
const RANKED_BLOCK: Class = 2;
/// Above every other. It takes the traffic of a ranked more-specific that has no route.
const HEIR: Class = 40;
/// By family, the length of the blocks in which ranked traffic makes more likely.
const BLOCK_LENGTHS: [u8; 2] = [12, 20];

/// Another is made once one in so many prefixes has come or gone.
const TOLERANCE: usize = 256;
/// One under way is begun again once one in so many has, as it would be out of date when done.
/// Until it has looked at one in so many, little is lost by that, and [`TOLERANCE`] holds.
const DRAFT_TOLERANCE: usize = 8;
/// The rest after each, for each prefix: about three times what the work takes.
const REST: Duration = Duration::from_micros(1);

#[derive(Default)]
pub(crate) struct Forecaster {
    order: UnrankedOrder,
    /// [`Rib::turnover`] when the last was begun. `None` if another is needed whatever that says.
    made_at: Option<usize>,
    rests_until: Option<Instant>,
    draft: Option<Draft>,
}

#[derive(Default)]
struct Draft {
    step: Step,
    looked_at: usize,
    origins: AHashSet<Asn>,
    blocks: AHashSet<IpNet>,
    /// Whether a set has one of those origins. Reading that again would miss the cache thrice.
    has_ranked_origin: IdMap<AttributeSet, bool>,
    /// The routed prefixes that contain the last one walked, the shortest first.
    covers: Vec<Cover>,
    /// By id.
    classes: Vec<Class>,
    /// By class, how many it has; and for the sort, the place of its next.
    places: Vec<usize>,
    sorted: Vec<PrefixId>,
}

/// All but the walk go on from an id. In that order, entries and their attributes lie close together.
#[derive(SmartDefault)]
enum Step {
    #[default]
    ReadRank(usize),
    /// In address order, after this prefix.
    Walk(Option<IpNet>),
    ReadOrigins(usize),
    Sort(usize),
}

struct Cover {
    prefix: IpNet,
    id: PrefixId,
    /// The part of its addresses that no more-specific takes.
    own: f64,
    is_heir: bool,
}

impl Forecaster {
    pub fn configure(&mut self, order: UnrankedOrder, rib: &mut Rib) {
        if order != self.order {
            *self = Self {
                order,
                ..Self::default()
            };
            (rib.rank.forecast, rib.turnover_at_forecast) = (Arc::default(), None);
        }
    }

    pub fn follow_rank(&mut self) {
        (self.made_at, self.draft) = (None, None);
    }

    fn is_outdated(&self, rib: &Rib) -> bool {
        self.order == UnrankedOrder::ExpectedTraffic
            && rib.reachable > 0
            && self.has_missed(TOLERANCE, rib)
    }

    fn has_missed(&self, one_in: usize, rib: &Rib) -> bool {
        (self.made_at).is_none_or(|then| rib.turnover.wrapping_sub(then) > rib.reachable / one_in)
    }

    /// When it will begin the next.
    pub fn deadline(&self, rib: &Rib) -> Option<Instant> {
        self.rests_until
            .filter(|_| self.draft.is_none() && self.is_outdated(rib))
    }

    pub fn has_work(&self, now: Instant, rib: &Rib) -> bool {
        self.draft.is_some()
            || (self.is_outdated(rib) && self.rests_until.is_none_or(|end| end <= now))
    }

    /// Looks at `limit` prefixes.
    pub fn work(&mut self, limit: usize, now: Instant, rib: &mut Rib) {
        let is_young = |it: &Draft| it.looked_at < it.classes.len() / DRAFT_TOLERANCE;
        let is_young = self.draft.as_ref().is_some_and(is_young);
        if self.has_missed(if is_young { TOLERANCE } else { DRAFT_TOLERANCE }, rib) {
            self.draft = None;
        }
        let draft = self.draft.get_or_insert_with(|| {
            self.made_at = Some(rib.turnover);
            Draft {
                classes: vec![0; rib.table.ids()],
                places: vec![0; usize::from(HEIR) + 1],
                ..Draft::default()
            }
        });
        if let Some(forecast) = draft.advance(limit, rib) {
            self.rests_until = Some(now + REST * forecast.len() as u32);
            (rib.rank.forecast, rib.turnover_at_forecast, self.draft) =
                (Arc::new(forecast), self.made_at, None);
        }
    }
}

impl Rib {
    /// Whether the table is much as the forecast found it, so that a prefix which comes or goes is
    /// news, and no part of a load or a failure.
    pub(super) fn is_steady(&self) -> bool {
        self.turnover_at_forecast
            .is_some_and(|then| self.turnover.wrapping_sub(then) <= self.reachable / TOLERANCE + 1)
    }

    /// `id` has just got its first route or lost its last, which moves traffic between it and its cover.
    pub(super) fn note_heir(&mut self, id: PrefixId, is_routed: bool) {
        if !self.rank.takes_heirs() || !self.is_steady() {
            return;
        }
        let has_route = |&cover: &PrefixId| cover != id && self.table[cover].best.is_some();
        let Some(cover) = self
            .table
            .covers(&self.table.prefix(id))
            .filter(has_route)
            .last()
        else {
            return;
        };
        let (from, to) = if is_routed { (cover, id) } else { (id, cover) };
        // Every prefix is a more-specific of a default route.
        if let Some(position) = self
            .order()
            .position(from)
            .filter(|_| self.table.prefix(from).prefix_len() > 0)
        {
            self.rank.bequeath(position, to);
        }
    }

    fn origin(&self, set: AttributesId) -> Option<Asn> {
        self.encoded(set).as_path().origin_asn()
    }
}

impl Draft {
    fn advance(&mut self, limit: usize, rib: &Rib) -> Option<Forecast> {
        self.looked_at = self.looked_at.saturating_add(limit);
        self.step = match self.step {
            Step::ReadRank(start) if start < rib.order().ids() => {
                let ids = (start..rib.order().ids()).take(limit).map(PrefixId::new);
                for id in ids.filter(|&id| rib.order().position(id).is_some()) {
                    if let Some(set) = rib.table[id].best.map(|it| it.attributes)
                        && self.has_ranked_origin.set(set, Some(true)).is_none()
                    {
                        self.origins.extend(rib.origin(set));
                    }
                    self.blocks.extend(block(rib.table.prefix(id)));
                }
                Step::ReadRank(start.saturating_add(limit))
            }
            Step::ReadRank(_) => Step::Walk(None),
            Step::Walk(last) => match rib
                .table
                .after(last)
                .take(limit)
                .map(|id| self.visit(id, rib))
                .last()
            {
                None => {
                    self.close_covers(None);
                    Step::ReadOrigins(0)
                }
                last => Step::Walk(last),
            },
            Step::ReadOrigins(start) if start < self.classes.len() => {
                for index in (start..self.classes.len()).take(limit) {
                    if (1..HEIR).contains(&self.classes[index])
                        && self.is_of_ranked_origin(PrefixId::new(index), rib)
                    {
                        self.classes[index] += RANKED_ORIGIN;
                    }
                    self.places[usize::from(self.classes[index])] += 1;
                }
                Step::ReadOrigins(start.saturating_add(limit))
            }
            Step::ReadOrigins(_) => {
                let mut ahead = 0;
                for place in self.places.iter_mut().rev() {
                    (*place, ahead) = (ahead, ahead + *place);
                }
                self.sorted = vec![PrefixId::new(0); ahead];
                Step::Sort(0)
            }
            Step::Sort(start) if start < self.classes.len() => {
                for (index, &class) in self.classes.iter().enumerate().skip(start).take(limit) {
                    let place = &mut self.places[usize::from(class)];
                    self.sorted[*place] = PrefixId::new(index);
                    *place += 1;
                }
                Step::Sort(start.saturating_add(limit))
            }
            Step::Sort(_) => return Some(Forecast::new(std::mem::take(&mut self.sorted))),
        };
        None
    }

    fn is_of_ranked_origin(&mut self, id: PrefixId, rib: &Rib) -> bool {
        let best = rib.table[id].best.filter(|_| !self.origins.is_empty());
        let Some(set) = best.map(|it| it.attributes) else {
            return false;
        };
        let read = || rib.origin(set).is_some_and(|it| self.origins.contains(&it));
        let is_ranked = self.has_ranked_origin.get(set).unwrap_or_else(read);
        self.has_ranked_origin.set(set, Some(is_ranked));
        is_ranked
    }

    fn visit(&mut self, id: PrefixId, rib: &Rib) -> IpNet {
        let prefix = rib.table.prefix(id);
        self.close_covers(Some(prefix));
        let is_routed = rib.table[id].best.is_some();
        if let Some(cover) = self.covers.last_mut() {
            match is_routed {
                true => {
                    cover.own -=
                        0.5f64.powi((prefix.prefix_len() - cover.prefix.prefix_len()).into())
                }
                false => cover.is_heir |= rib.order().position(id).is_some(),
            }
        }
        self.covers.extend(is_routed.then_some(Cover {
            prefix,
            id,
            own: 1.0,
            is_heir: false,
        }));
        prefix
    }

    /// Classes those that do not contain `next`, whose more-specifics have all been seen.
    fn close_covers(&mut self, next: Option<IpNet>) {
        while let Some(cover) = self
            .covers
            .pop_if(|it| next.is_none_or(|next| !it.prefix.contains(&next)))
        {
            let class = self.class(&cover);
            if let Some(slot) = self.classes.get_mut(cover.id.index()) {
                *slot = class;
            }
        }
    }

    /// Apart from its origin.
    fn class(&self, cover: &Cover) -> Class {
        if cover.is_heir {
            return HEIR;
        } else if cover.own <= 0.0 {
            return 0;
        }
        let length = f64::from(cover.prefix.prefix_len()) - cover.own.log2();
        let bits = match cover.prefix {
            IpNet::V4(_) => 32.0 - length,
            // A /48 counts as a /24. IPv6 space is used far more thinly, so a /32 is only about a /19.
            IpNet::V6(_) => 8.0 + (48.0 - length) / 3.0,
        };
        let has_ranked_block = !self.blocks.is_empty()
            && block(cover.prefix).is_some_and(|it| self.blocks.contains(&it));
        1 + bits as Class + RANKED_BLOCK * Class::from(has_ranked_block)
    }
}

fn block(prefix: IpNet) -> Option<IpNet> {
    let length = BLOCK_LENGTHS[usize::from(prefix.addr().is_ipv6())];
    Some(IpNet::new(prefix.addr(), length).ok()?.trunc())
}
