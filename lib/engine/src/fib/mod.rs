//! The forwarding information base: what the kernel should hold for each prefix, and what it does.
//!
//! After each decision, [`Fib::follow`] works out the prefix's [forwarding](forwarding) from the
//! RIB, and queues a [write](writes) if the kernel has another. Nothing else knows of nexthop objects.

mod adoption;
mod budget;
mod census;
mod detours;
mod forwarding;
mod groups;
mod kernel;
mod plan;
mod retry;
mod stopgap;
mod upkeep;
mod writes;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

pub use kernel::{
    Batch, KernelEvent, Leftovers, ObjectAction, ObjectId, ObjectWrite, Outcome, OwnRoute, Refusal,
    RouteAction, RouteWrite,
};

pub(crate) use adoption::Disowned;
pub use groups::Deletion;
pub(crate) use plan::Treatment;

use crate::config::{InstallConfig, PreferredSources};
use crate::history::{History, Loss};
use crate::nexthop::{Discard, Gateway, NextHopId, UnderlayChange};
use crate::rank::{HEAVY_PREFIXES, RankedQueue, Urgency};
use crate::rib::{AttributesId, Rib, Stage};
use crate::store::{Bitset, IdMap, Prefix, PrefixId};
use adoption::Adopted;
use budget::Budget;
use census::Pass;
use forwarding::{ForwardingId, Forwardings};
use groups::{Fate, Presence};
use plan::{Exit, Plan, Planner};
use retry::Retry;
use stopgap::Stopgaps;
use upkeep::UpkeepTimer;

/// The prefixes that must be decided again, because the kernel has lost objects.
#[must_use]
#[derive(Default)]
pub(crate) struct Orphans {
    /// Those that use one of these.
    pub next_hops: Vec<NextHopId>,
    /// All, if stopgaps were in use: one of those holds the routes of any next hop. Queueing only
    /// its own would take milliseconds, with traffic waiting.
    pub may_be_any: bool,
    /// Another program is to blame.
    pub deletion: Option<Deletion>,
}

pub(crate) struct FibCounts {
    pub installed: usize,
    pub to_install: usize,
    pub failures: u64,
    pub groups: usize,
    pub without_group: usize,
}

#[derive(Default)]
pub(crate) struct Fib {
    planner: Planner,
    forwardings: Forwardings,
    budget: Budget,
    pass: Option<Pass>,
    stopgaps: Stopgaps,
    retry: Retry,
    /// What the routes are written with.
    sources: PreferredSources,
    /// The static routes that do without those.
    sourceless: Bitset,

    /// The attributes of the path that is to carry the traffic in place of the best.
    detours: IdMap<Prefix, AttributesId>,
    /// What the last decision asks for.
    wanted: IdMap<Prefix, ForwardingId>,
    /// What the kernel has, or will have once the write in flight is done.
    installed: IdMap<Prefix, ForwardingId>,
    installed_count: usize,
    in_flight: Bitset,
    /// The kernel is known to have a route of ours.
    forwarded: Bitset,
    /// To write again although nothing changed: the kernel may not have their route.
    lost: Bitset,
    /// Their route could not be replaced, and leads where no path does any more.
    to_clear: Bitset,
    adopted: Adopted,

    /// Writes that move traffic.
    queue: RankedQueue,
    /// Writes that move none, but give a route a backup, take it off a spent group, or delete it
    /// where no other can take over.
    upkeep: RankedQueue,
    /// To write again, plainly, after all else.
    on_stopgaps: Bitset,
    upkeep_timer: UpkeepTimer,
    failed: RankedQueue,
}

impl Fib {
    pub fn config(&self) -> &InstallConfig {
        &self.planner.config
    }

    /// Returns whether that is a change, after which every prefix must be decided again.
    pub fn configure(&mut self, config: InstallConfig) -> bool {
        let is_changed = config != self.planner.config;
        if is_changed {
            self.forwardings.groups.forget_deletions();
            self.budget.reconsider();
            self.planner = Planner {
                config,
                ..Planner::default()
            };
        }
        is_changed
    }

    pub fn sources(&self) -> PreferredSources {
        self.sources
    }

    /// Writes all routes again if their preferred source has come, gone or changed. The kernel refuses
    /// one that the host lacks, and removes the routes of one that it loses.
    pub fn follow_sources(&mut self, rib: &Rib) {
        let Some(addresses) = rib.next_hops().underlay().addresses() else {
            return;
        };
        let is_own = |address: IpAddr| addresses.iter().any(|own| own.address == address);
        let PreferredSources { ipv4, ipv6 } = self.config().sources;
        let sources = PreferredSources {
            ipv4: ipv4.filter(|&it| is_own(it.into())),
            ipv6: ipv6.filter(|&it| is_own(it.into())),
        };
        if std::mem::replace(&mut self.sources, sources) != sources && self.installed_count > 0 {
            self.lost = Bitset::full(rib.table().ids());
            self.review_all(rib);
        }
    }

    /// Forgets what the kernel's policy has made of one attribute set.
    pub fn forget(&mut self, attributes: AttributesId) {
        self.planner.screenings.set(attributes, None);
    }

    pub fn forget_all(&mut self) {
        self.planner.screenings = IdMap::default();
    }

    /// As [`Rib::warm`].
    pub fn warm(&self, ids: &[PrefixId]) {
        let touch = |&id: &PrefixId| usize::from(self.wanted.get(id) == self.installed.get(id));
        std::hint::black_box(ids.iter().map(touch).sum::<usize>());
    }

    /// Follows a decision on `id`.
    #[inline]
    pub fn follow(&mut self, id: PrefixId, rib: &mut Rib, history: &mut History) {
        if !rib.config().install_routes {
            return;
        }
        let entry = &rib.table()[id];
        let mut urgency = entry.urgency;
        if entry.best.is_some() {
            self.adopted.routes.remove(id.index());
        }
        if entry.best.is_some_and(|it| it.source == rib.local()) || !self.sourceless.is_empty() {
            self.follow_source(id, rib);
        }
        let wanted = if let Some(kind) = self.planner.discard(entry, rib) {
            urgency = Urgency::Discard;
            Some(self.forwardings.discard(kind, rib.next_hops_mut()))
        } else {
            let active = match self.detour(id, rib) {
                Some(path) => plan::exits(path, rib).collect(),
                None => self.planner.active_exits(entry, rib),
            };
            let group = self
                .plan(id, &active, rib)
                .and_then(|plan| self.group(plan, id, rib));
            group.or_else(|| self.forwardings.plain(&active, rib.next_hops_mut()))
        };
        self.forwardings.release(self.wanted.set(id, wanted));
        if self.target(id, rib) != self.installed.get(id) || self.lost.contains(id.index()) {
            history.note_loss(id, || self.is_on_dead_link(id, rib).then_some(Loss::PATH));
            self.queue_write(id, urgency, rib, history);
        } else if wanted.is_some() && !self.in_flight.contains(id.index()) {
            history.note_no_loss(id);
        }
    }

    #[inline(never)]
    fn follow_source(&mut self, id: PrefixId, rib: &Rib) {
        let stage = rib.table()[id]
            .best
            .map(|it| rib.attributes()[it.attributes].stage);
        let is_changed = match stage {
            Some(Stage::Originated(origin)) if !origin.has_source => {
                self.sourceless.insert(id.index())
            }
            _ => self.sourceless.remove(id.index()),
        };
        if is_changed && self.installed.get(id).is_some() {
            self.lost.insert(id.index());
        }
    }

    fn is_on_dead_link(&self, id: PrefixId, rib: &Rib) -> bool {
        let gateways = self
            .installed
            .get(id)
            .map(|it| rib.next_hops().gateways(self.forwardings[it].gateways));
        gateways.is_some_and(|all| {
            all.iter()
                .any(|it| rib.next_hops().underlay().is_down(it.interface))
        })
    }

    fn plan(&mut self, id: PrefixId, active: &[Exit], rib: &Rib) -> Option<Plan> {
        // If its link failed, the kernel would take longer to delete the route than we would.
        let is_harmful = |plan: &Plan| plan.is_on_one_link() && writes::has_fallback(id, rib);
        (self.planner.plan(&rib.table()[id], active, rib)).filter(|plan| !is_harmful(plan))
    }

    fn group(&mut self, plan: Plan, id: PrefixId, rib: &mut Rib) -> Option<ForwardingId> {
        match self.forwardings.groups.find(&plan) {
            Some(known) => Some(self.forwardings.retain(known)),
            None if let Some(adopted) = self.installed.get(id)
                && self.forwardings.claim(adopted, &plan, rib.next_hops_mut()) =>
            {
                Some(self.forwardings.retain(adopted))
            }
            None if self.budget.admits(&plan, id, &self.forwardings.groups, rib) => {
                self.forwardings.add_group(plan, rib.next_hops_mut())
            }
            None => None,
        }
    }

    /// The rank has changed.
    pub fn follow_rank(&mut self) {
        self.budget.reconsider();
    }

    /// What the kernel should hold for `id`. Another program's route is never overwritten.
    #[inline]
    fn target(&self, id: PrefixId, rib: &Rib) -> Option<ForwardingId> {
        let is_taken = || rib.next_hops().underlay().is_taken(&rib.table().prefix(id));
        self.wanted.get(id).filter(|_| !is_taken())
    }

    /// Whether `id` should have a route in the kernel and has none yet. Until it has, it is
    /// announced to no one new, or their traffic would come and be dropped.
    #[inline]
    pub fn is_awaited(&self, id: PrefixId, rib: &Rib) -> bool {
        !self.forwarded.contains(id.index()) && self.target(id, rib).is_some()
    }

    /// Whether the id of this prefix is still in use here.
    pub fn holds(&self, id: PrefixId) -> bool {
        self.installed.get(id).is_some() || self.in_flight.contains(id.index())
    }

    /// Looks again at whether each route is as it should be.
    pub fn review_all(&mut self, rib: &Rib) {
        self.queue.push_all(rib.table().ids(), rib.rank());
    }

    /// Moves traffic off the exits whose sessions have ended or are avoided, or whose next hops are lost or have moved.
    pub fn review_exits(&mut self, rib: &Rib) {
        let next_hops = rib.next_hops();
        let fate = |exit: &Exit| match next_hops.resolution(exit.next_hop) {
            _ if exit
                .sessions
                .iter()
                .all(|&id| !rib.sources()[id].forwards()) =>
            {
                Fate::Failed
            }
            Some(found) if found.fault.is_none() => match next_hops.gateways(found.gateway) {
                gateways if gateways.contains(&exit.gateway(next_hops)) => Fate::Sound,
                gateways => Fate::Moved(Arc::clone(gateways)),
            },
            _ => Fate::Failed,
        };
        let heavy = (0..rib.order().len().min(HEAVY_PREFIXES)).filter_map(|position| {
            let installed = self.installed.get(rib.order().prefix_at(position))?;
            Some((installed, rib.rank().traffic().share_at(position)))
        });
        self.forwardings.fail_exits(fate, heavy);
    }

    /// Notes what of ours has gone with `event`. It will all be put back.
    pub fn handle_event(&mut self, event: &KernelEvent, rib: &Rib) -> Orphans {
        let on = |link| move |_, way: Option<Gateway>| way.is_some_and(|way| way.interface == link);
        match *event {
            KernelEvent::Underlay(UnderlayChange::Link {
                interface,
                usable: false,
            }) => self.lose(Presence::Gone, on(interface)),
            KernelEvent::Underlay(UnderlayChange::Flushed(interface)) => {
                self.lose(Presence::Unknown, on(interface))
            }
            KernelEvent::ObjectLost(id) => {
                let deletion = self.forwardings.groups.note_deletion(id);
                let orphans = self.lose(Presence::Unknown, |other, _| other == id);
                let may_be_any = orphans.may_be_any || deletion == Some(Deletion::Repeated);
                Orphans {
                    may_be_any,
                    deletion,
                    ..orphans
                }
            }
            KernelEvent::RouteLost(prefix)
                if rib.config().install_routes
                    && let Some(id) = rib.table().find(&prefix) =>
            {
                self.lost.insert(id.index());
                self.queue.push(id, rib.order());
                Orphans::default()
            }
            KernelEvent::Underlay(_) | KernelEvent::RouteLost(_) => Orphans::default(),
        }
    }

    /// The kernel would not make an object. Its prefixes get plain gateways. Unless its gateway is
    /// to blame, no object is made until the next retry.
    pub fn handle_refusal(
        &mut self,
        write: &ObjectWrite,
        refusal: &Refusal,
        now: Instant,
        rib: &mut Rib,
    ) -> Orphans {
        let (id, is_taken) = (
            write.id,
            refusal.error.kind() == std::io::ErrorKind::AlreadyExists,
        );
        match write.action {
            ObjectAction::Delete => return Orphans::default(),
            ObjectAction::AddExit(gateway) if refusal.blames_gateway() => {
                rib.next_hops_mut().note_verdict(&gateway, true)
            }
            ObjectAction::AddGroup { .. } if self.forwardings.groups.is_broken(id) => {}
            _ => self.forwardings.groups.is_suspended = true,
        }
        self.retry.plan(now);
        let presence = if is_taken {
            Presence::Foreign
        } else {
            Presence::Unknown
        };
        self.lose(presence, |other, _| other == id)
    }

    fn lose(
        &mut self,
        presence: Presence,
        is_lost: impl Fn(ObjectId, Option<Gateway>) -> bool,
    ) -> Orphans {
        let next_hops = self.forwardings.groups.lose(presence, is_lost);
        Orphans {
            may_be_any: !next_hops.is_empty() && !std::mem::take(&mut self.on_stopgaps).is_empty(),
            next_hops,
            deletion: None,
        }
    }

    pub fn has_garbage(&self) -> bool {
        self.forwardings.has_garbage()
    }

    /// Frees up to `limit` things.
    pub fn tidy(&mut self, limit: usize, rib: &mut Rib) {
        let groups = self.forwardings.groups.len();
        self.forwardings.collect(limit, rib.next_hops_mut());

        if self.forwardings.groups.len() < groups && self.budget.left_out.is_some() {
            self.budget.reconsider();
        }
    }

    /// Where the kernel sends the traffic of `id`.
    pub fn gateways(&self, id: PrefixId, rib: &Rib) -> Vec<Gateway> {
        let gateways = |id| {
            rib.next_hops()
                .gateways(self.forwardings[id].gateways)
                .to_vec()
        };
        self.installed.get(id).map(gateways).unwrap_or_default()
    }

    /// How the kernel drops it instead.
    pub fn discard(&self, id: PrefixId, rib: &Rib) -> Option<Discard> {
        rib.next_hops()
            .discard(self.forwardings[self.installed.get(id)?].gateways)
    }

    /// Where fast reroute sends it if that fails, in turn.
    pub fn backups(&self, id: PrefixId) -> Vec<Gateway> {
        let group = self
            .installed
            .get(id)
            .and_then(|id| self.forwardings[id].group);
        group
            .map(|group| self.forwardings.groups.standby(group))
            .unwrap_or_default()
    }

    pub fn counts(&self) -> FibCounts {
        FibCounts {
            installed: self.installed_count,
            to_install: self.backlog() + self.failed.len() + self.in_flight.len(),
            failures: self.retry.failures,
            groups: self.forwardings.groups.len(),
            without_group: self.budget.left_out.map_or(0, |(prefixes, _)| prefixes),
        }
    }
}
