//! The router: the RIB, and the ranked queues between its stages.
//!
//! ```text
//! handle_update > [to decide] > decide > [to install] > poll_install
//!                                      > [to send, per neighbor] > poll_transmit
//! ```
//!
//! Input only changes paths and marks prefixes, which is cheap. Every later stage is pulled in
//! slices, and each slice starts again from the heaviest prefix that waits. Nothing walks the table
//! first, and memory is freed last.

mod churn;
mod decide;
mod history;
mod input;
mod install;
mod offers;
mod preview;
mod rank;
mod received;
mod reroute;
mod rpki;
mod sessions;
mod stopgap;
mod tidy;
mod tracking;
mod view;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

pub(crate) use churn::Churn;
pub use decide::Decision;
pub use history::{Cause, Move};
pub use install::{RouteAction, RouteWrite};
pub use received::{ReceivedPath, Sender};
pub use view::{Advertisement, Dependence, PathView, RouteView, SentRoute, SessionCounts, Status};

use crate::export::{Companions, ExportCache, Lists, Outbound, Retired, Transmission};
use crate::notice::Notices;
use crate::queue::{Bitset, Order, RankedQueue};
use crate::rib::{PrefixId, Rib, SourceId, SourceKind};
use crate::{
    Notice, Packing, PathKey, Peering, RouterConfig, RoutingConfig, TrafficCurve, Watched,
};
use history::History;
use install::Installer;
use offers::Changes;
use preview::Sieve;
use rank::{Heavy, RankSwap};
use rpki::RpkiReview;

const DEFAULT_ROUTES: [IpNet; 2] = [
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 0)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 0)),
];

/// Names a session until [`Router::handle_closed`], after which it must not be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(SourceId);

/// One BGP speaker's routes.
///
/// Events go in through `handle_*`. The caller then runs [`Self::decide`], `poll_*` and
/// [`Self::tidy`] in slices of its choosing, until none has work.
pub struct Router {
    config: RouterConfig,
    rib: Rib,
    /// The source of the originated networks.
    local: SourceId,
    networks: BTreeSet<IpNet>,
    rpki_review: RpkiReview,
    is_deferring: bool,

    order: Arc<Order>,
    traffic: TrafficCurve,
    heavy: Heavy,
    sieve: Sieve,
    swap: Option<RankSwap>,

    /// Prefixes to decide if they use one of `changed_next_hops`.
    to_check: RankedQueue,
    /// It means nothing while `to_check` is empty.
    changed_next_hops: Bitset,
    to_decide: RankedQueue,
    decided: u64,
    /// By id, the prefixes whose next decision must run the policies again.
    to_import: Bitset,
    installer: Installer,
    /// By source id.
    outbounds: Vec<Option<Outbound>>,
    changes: Changes,
    /// Some neighbor may be sent a path that is not the best.
    offers_alternatives: bool,
    exports: ExportCache,
    /// By [`Packing`].
    companions: [Companions; 2],
    lists: Lists,

    /// Prefixes that may have fallen out of use.
    to_reclaim: Bitset,
    /// What closed sessions had been sent, yet to be released.
    retired: Vec<Retired>,
    notices: Notices,
    decisions: Vec<Decision>,
    history: History,
    /// In seconds since 1970.
    wall_clock: u32,
    watched: Watched,
    best_changes: Option<Vec<PathKey>>,
}

impl Router {
    /// A router with no routes, no sessions and no rank.
    pub fn new(config: RouterConfig) -> Self {
        let mut rib = Rib::new(&config);
        let itself = Peering::plain(Ipv4Addr::UNSPECIFIED.into(), config.asn, config.router_id);
        let local = rib
            .sources
            .insert(SourceKind::Local, itself, RoutingConfig::default());
        let order = Arc::new(Order::default());
        Self {
            config,
            rib,
            local,
            networks: BTreeSet::new(),
            rpki_review: RpkiReview::default(),
            is_deferring: false,
            to_import: Bitset::default(),
            history: History::default(),
            wall_clock: 0,
            watched: Watched::default(),
            best_changes: None,
            traffic: TrafficCurve::default(),
            heavy: Heavy::default(),
            sieve: Sieve::default(),
            swap: None,
            to_check: RankedQueue::new(Arc::clone(&order)),
            changed_next_hops: Bitset::default(),
            decided: 0,
            to_decide: RankedQueue::new(Arc::clone(&order)),
            installer: Installer::new(Arc::clone(&order)),
            order,
            outbounds: Vec::new(),
            changes: Changes::default(),
            offers_alternatives: false,
            exports: ExportCache::default(),
            companions: [Packing::Fine, Packing::Coarse].map(Companions::new),
            lists: Lists::default(),
            to_reclaim: Bitset::default(),
            retired: Vec::new(),
            notices: Notices::default(),
            decisions: Vec::new(),
        }
    }

    /// Whether [`Self::poll_transmit`] has anything to do for `session`.
    #[inline]
    pub fn can_transmit(&self, session: SessionId, now: Instant) -> bool {
        self.outbound(session)
            .is_some_and(|outbound| outbound.has_work(now, self.is_settled()))
    }

    /// Looks at about `limit` of the prefixes queued for `session`, and appends the UPDATEs that
    /// they need to `out`. Call it only when the socket has room: what is left can still be
    /// overtaken, or become needless.
    pub fn poll_transmit(
        &mut self,
        session: SessionId,
        now: Instant,
        limit: usize,
        out: &mut Vec<u8>,
    ) {
        self.poll_packed(session, now, limit, Packing::Fine, out);
    }

    /// The same, with a choice of how much order is given up for fewer messages.
    pub fn poll_packed(
        &mut self,
        SessionId(id): SessionId,
        now: Instant,
        limit: usize,
        packing: Packing,
        out: &mut Vec<u8>,
    ) {
        self.make_room();
        let is_settled = self.is_settled();
        let Some(Some(outbound)) = self.outbounds.get_mut(id.index()) else {
            return;
        };
        let transmission = Transmission {
            now,
            config: &self.config,
            rib: &self.rib,
            order: &self.order,
            cache: &mut self.exports,
            companions: &mut self.companions[packing as usize],
            to_import: &self.to_import,
            to_reclaim: &mut self.to_reclaim,
            notices: &mut self.notices,
            outbound,
            peering: &self.rib.sources[id].peering,
            out,
        };
        transmission.run(limit, is_settled, &mut self.lists);
    }

    /// When the MRAI timer of `session` will next release a route.
    pub fn transmit_deadline(&self, session: SessionId) -> Option<Instant> {
        self.outbound(session)?.deadline()
    }

    /// What has gone wrong with routes since the last call.
    pub fn poll_notices(&mut self) -> Vec<Notice> {
        self.notices.take()
    }

    #[inline]
    fn outbound(&self, session: SessionId) -> Option<&Outbound> {
        self.outbounds.get(session.0.index())?.as_ref()
    }

    /// Whether every route that has come in has been decided and installed.
    #[inline]
    pub fn is_settled(&self) -> bool {
        !self.is_deferring && !self.can_decide() && self.installer.is_idle()
    }

    /// Queues the whole table for every neighbor.
    fn send_all(&mut self) {
        let (ids, defaults) = (self.rib.table.ids(), self.urgent_defaults());
        self.outbounds
            .iter_mut()
            .flatten()
            .for_each(|outbound| outbound.push_all(ids, &defaults));
    }

    /// The default routes, which carry whatever has no other route and so go ahead of any rank.
    fn urgent_defaults(&self) -> Vec<PrefixId> {
        DEFAULT_ROUTES
            .iter()
            .filter(|_| self.has_rank())
            .filter_map(|prefix| self.rib.table.find(prefix))
            .collect()
    }
}
