//! The stages, joined. Each knows only those before it, and this is where one's result is handed
//! to the next.
//!
//! ```text
//! UPDATE > rib > [agenda] > decide > fib > [writes] > kernel
//!                                  > export > [one queue per neighbor] > UPDATE
//! ```
//!
//! Input only changes paths and marks prefixes, which is cheap. Every later stage is pulled in
//! slices, and each slice starts again from the heaviest prefix that waits.

mod decide;
mod handover;
mod install;
mod predict;
mod sessions;
mod tidy;

use std::time::{Instant, SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use pbgp_policy::RpkiChange;
use pbgp_wire::Update;

pub use handover::{Flow, Run};

use super::report::Journal;
use crate::config::RouterConfig;
use crate::export::{Exporter, Packing, Turn};
use crate::fib::Fib;
use crate::history::Cause;
use crate::nexthop::NextHopConfig;
use crate::predict::Predictor;
use crate::rank::{NextRank, TrafficCurve};
use crate::rib::{
    AdjRibIn, Agenda, Forecaster, Originator, Redistribution, Rib, RpkiReview, SourceId,
    StaticRoute, Word, Words,
};
use crate::store::Bitset;

/// Names one life of a neighbor's routes, which a graceful restart does not end. It may be given to
/// another after that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(pub(super) SourceId);

/// A router's routes, with no schedule: the caller says how much each stage does, and when.
pub struct Stages {
    pub(super) rib: Rib,
    pub(super) agenda: Agenda,
    pub(super) fib: Fib,
    pub(super) export: Exporter,
    pub(super) journal: Journal,
    pub(super) originator: Originator,
    /// By source id, those that have been reported for passing a limit that only warns.
    warned: Bitset,
    rpki_review: RpkiReview,
    next_rank: Option<NextRank>,
    pub(super) forecaster: Forecaster,
    pub(super) predictor: Predictor,
    /// Those of the latest UPDATE.
    words: Vec<Word>,
    /// Prefixes that may have fallen out of use.
    to_reclaim: Bitset,
    /// All decisions are held, and with them End-of-RIB.
    pub(super) is_deferring: bool,
    /// Of the prefixes that have lately lost their session, how many more had no other path than had one.
    stranded: i8,
    /// The last round ended with UPDATEs left to send, and room for them.
    pub(super) is_sending: bool,

    /// In seconds since 1970.
    wall_clock: u32,
}

impl Stages {
    /// With no routes, no sessions and no rank.
    pub fn new(config: RouterConfig) -> Self {
        Self {
            rib: Rib::new(config),
            agenda: Agenda::default(),
            fib: Fib::default(),
            export: Exporter::default(),
            journal: Journal::new(&config),
            originator: Originator::default(),
            warned: Bitset::default(),
            rpki_review: RpkiReview::default(),
            next_rank: None,
            forecaster: Forecaster::default(),
            predictor: Predictor::default(),
            words: Vec::new(),
            to_reclaim: Bitset::default(),
            is_deferring: false,
            stranded: 0,
            is_sending: false,

            wall_clock: 0,
        }
    }

    fn rib_in(&mut self, source: SourceId) -> AdjRibIn<'_> {
        self.words.clear();
        let is_learned = source != self.rib.local();
        AdjRibIn {
            source,
            wall_clock: self.wall_clock,
            is_inherited: false,
            rib: &mut self.rib,
            agenda: &mut self.agenda,
            notices: &mut self.journal.notices,
            words: (self.predictor.is_on() && is_learned).then(|| Words {
                list: &mut self.words,
                has_announcements: self.predictor.is_listening_to(source),
            }),
        }
    }

    /// `None` unless the session is up.
    fn begin_update(&mut self, SessionId(id): SessionId) -> Option<AdjRibIn<'_>> {
        self.export.rib_out(id)?;
        self.make_room();
        self.note_cause(Cause::Updates, id);
        Some(self.rib_in(id))
    }

    /// Applies an UPDATE to the session's Adj-RIB-In, and queues what changed for deciding.
    pub fn handle_update(&mut self, session: SessionId, update: &Update) {
        if let Some(mut rib_in) = self.begin_update(session) {
            rib_in.apply(update);
            self.pass_words_on(session.0);
        }
    }

    /// Applies the withdrawals of heavy prefixes in `update` ahead of their turn, which must still
    /// come. Only other withdrawals should be waiting before it.
    pub fn preview_update(&mut self, session: SessionId, update: &Update) {
        if let Some(mut rib_in) = self.begin_update(session) {
            rib_in.preview(update);
            self.pass_words_on(session.0);
        }
    }

    /// Whether to take more of this session's UPDATEs now. If not, there is work to do first.
    pub fn wants_input(&mut self, SessionId(id): SessionId) -> bool {
        let is_clean = !self.agenda.has_decisions() && !self.has_garbage();
        !self.rib.is_churning(id, is_clean)
    }

    /// Sets the time of day that routes are stamped with as they arrive.
    pub(super) fn set_wall_clock(&mut self, time: SystemTime) {
        self.wall_clock = time
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs() as u32;
    }

    /// Sets all that this router originates.
    pub fn set_own_routes(
        &mut self,
        networks: &[IpNet],
        statics: &[StaticRoute],
        redistribution: &Redistribution,
    ) {
        let old = std::mem::replace(
            &mut self.originator,
            Originator::new(networks, statics, redistribution),
        );
        if old != self.originator {
            self.rib
                .next_hops_mut()
                .set_statics(self.originator.installed_statics());
            self.originate(&old.prefixes(&self.rib) | &self.originator.prefixes(&self.rib));
        }
    }

    fn originate(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        let originator = std::mem::take(&mut self.originator);
        let mut rib_in = self.rib_in(self.rib.local());
        prefixes
            .into_iter()
            .for_each(|prefix| rib_in.originate(prefix, &originator));
        self.originator = originator;
    }

    /// Whether MEDs from different ASes are compared too.
    pub fn set_always_compare_med(&mut self, is_on: bool) {
        if std::mem::replace(&mut self.rib.always_compare_med, is_on) != is_on {
            self.note_new_policy();
            self.rib.next_hops_mut().doubt();
        }
    }

    /// Has every prefix decided again.
    fn note_new_policy(&mut self) {
        // The settings that the router starts with are no change of policy.
        if self.rib.reachable() > 0 {
            self.journal.history.note_cause(Cause::Policy);
        }
        self.agenda.push_all(&mut self.rib);
    }

    /// Changes how next hops are resolved.
    pub fn set_next_hops(&mut self, config: NextHopConfig) {
        self.rib.next_hops_mut().configure(config);
    }

    /// Applies one change to the validated RPKI data.
    pub fn handle_rpki(&mut self, change: RpkiChange) {
        let policy = &self.fib.config().policy;
        if self
            .rpki_review
            .apply(change, policy, &mut self.rib, &mut self.agenda)
        {
            self.journal.history.note_cause(Cause::Rpki);
        }
    }

    pub(super) fn has_rank(&self) -> bool {
        self.rib.order().len() > 0
    }

    /// Starts a change of rank, which [`Self::swap_rank`] carries out.
    pub fn set_rank(&mut self, prefixes: Vec<IpNet>, traffic: TrafficCurve) {
        self.next_rank = Some(NextRank::new(prefixes, traffic));
    }

    /// Whether [`Self::swap_rank`] has anything to do.
    pub fn can_swap_rank(&self) -> bool {
        self.next_rank.is_some()
    }

    /// Takes in `limit` prefixes of the new rank.
    pub fn swap_rank(&mut self, limit: usize) {
        if let Some(next) = &mut self.next_rank
            && let Some(old) = self.rib.swap_rank(next, limit)
        {
            self.next_rank = None;
            self.fib.follow_rank();
            self.forecaster.follow_rank();
            self.export.follow_rank(old.order(), &self.rib);
            // Prefixes that only the old rank named can go.
            self.reclaim_all();
        }
    }

    /// Whether [`Self::transmit`] has anything to do for the session.
    pub fn can_transmit(&self, SessionId(id): SessionId, now: Instant) -> bool {
        let rib_out = self.export.rib_out(id);
        rib_out.is_some_and(|rib_out| rib_out.has_work(now, self.is_settled()))
    }

    /// The UPDATEs that about `limit` of the prefixes queued for the session need. Call it only when
    /// the socket has room: what is left can still be overtaken, or become needless.
    pub fn transmit(
        &mut self,
        SessionId(id): SessionId,
        now: Instant,
        limit: usize,
        packing: Packing,
        out: &mut Vec<u8>,
    ) {
        self.make_room();
        let turn = Turn {
            now,
            limit,
            packing,
            is_settled: self.is_settled(),
            out,
            to_reclaim: &mut self.to_reclaim,
            notices: &mut self.journal.notices,
        };
        self.export.transmit(id, turn, &self.rib, &self.fib);
        if !self.rib.sources()[id].routing.limits.is_empty() {
            self.rib.note_growth(id);
        }
    }

    /// When the session's MRAI timer will next release a route.
    pub fn transmit_deadline(&self, SessionId(id): SessionId) -> Option<Instant> {
        self.export.rib_out(id)?.deadline()
    }

    /// Whether every route that has come in has been decided and installed.
    pub fn is_settled(&self) -> bool {
        !self.is_deferring && !self.can_decide() && self.fib.is_idle()
    }

    fn note_cause(&mut self, cause: impl FnOnce(std::net::IpAddr) -> Cause, id: SourceId) {
        (self.journal.history).note_cause(cause(self.rib.sources()[id].peering.address));
    }
}
