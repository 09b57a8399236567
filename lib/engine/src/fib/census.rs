//! The two passes over the table that give the nexthop groups to the heaviest plans: one to count,
//! and one to move the prefixes that gain or lose a group. They run only while no decision waits.

use std::ops::Range;

use super::Fib;
use super::budget::Census;
use crate::history::History;
use crate::notice::{NoticeKind, Notices};
use crate::rib::Rib;
use crate::store::PrefixId;

pub(super) enum Pass {
    Count(Range<usize>, Census),
    Move(Range<usize>),
}

impl Fib {
    pub fn is_taking_census(&self) -> bool {
        self.pass.is_some()
    }

    /// Looks at the next `limit` prefixes.
    pub fn take_census(
        &mut self,
        limit: usize,
        rib: &mut Rib,
        history: &mut History,
        notices: &mut Notices,
    ) {
        self.pass = match self.pass.take() {
            None => None,
            Some(Pass::Count(mut ids, mut census)) if !ids.is_empty() => {
                for id in ids.by_ref().take(limit).map(PrefixId::new) {
                    let active = self.planner.active_exits(&rib.table()[id], rib);
                    if let Some(plan) = self.plan(id, &active, rib) {
                        let group = self
                            .wanted
                            .get(id)
                            .and_then(|it| self.forwardings[it].group);
                        census.count(plan, id, group.is_some(), rib);
                    }
                }
                Some(Pass::Count(ids, census))
            }
            Some(Pass::Count(_, census)) => {
                let was_short = self.budget.left_out.is_some();
                let must_move = self.budget.choose(census, &mut self.forwardings.groups);
                if let Some((_, id)) = self.budget.left_out.filter(|_| !was_short)
                    && let Some(best) = rib.table()[id].best
                {
                    let neighbor = rib.sources()[best.source].peering.address;
                    notices.push(neighbor, rib.table().prefix(id), NoticeKind::NoGroup);
                }
                must_move.then(|| Pass::Move(0..rib.table().ids()))
            }
            Some(Pass::Move(mut ids)) => {
                // What is left out now was left out on purpose.
                let pressure = self.budget.pressure;
                for id in ids.by_ref().take(limit).map(PrefixId::new) {
                    self.follow(id, rib, history);
                }
                self.budget.pressure = pressure;
                (!ids.is_empty()).then_some(Pass::Move(ids))
            }
        }
    }
}
