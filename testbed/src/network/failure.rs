//! Causes an experiment's failure. Whatever takes time is done before the clock starts.

use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use pbgp_experiment::FailureKind;
use pbgp_lab::Namespace;

use super::provider::probe_target;
use super::{Network, send_all};

/// The least time allowed for running nft at both ends of a link.
const NFT_TIME: Duration = Duration::from_millis(500);

impl Network<'_> {
    /// Causes the experiment's failure. `starting` is told the moment, just before.
    pub fn fail(&self, starting: impl FnOnce(Instant)) -> Result<()> {
        let failure = self.plan.experiment.failure;
        let sessions = |provider: Option<usize>| {
            provider
                .into_iter()
                .flat_map(|it| &self.providers.sessions[it])
                .map(|(session, _)| session)
        };
        let flood = failure
            .meanwhile
            .map_or(Ok(Vec::new()), |provider| self.flood(provider))?;
        if failure.earlier.or(failure.meanwhile).is_none() {
            return self.fail_now(starting);
        }
        let streams =
            Vec::from_iter(sessions(failure.meanwhile).zip(flood.iter().map(Vec::as_slice)));
        thread::scope(|scope| {
            let flooding = scope.spawn(|| send_all(streams.into_iter()));
            sessions(failure.earlier).for_each(|session| session.close());
            thread::sleep(failure.lead);
            self.fail_now(starting)?;
            flooding
                .join()
                .ok()
                .context("a provider's thread panicked")?
        })
    }

    /// For each family, the log of UPDATEs, or else the provider's table withdrawn and sent again.
    fn flood(&self, provider: usize) -> Result<Vec<Vec<u8>>> {
        let experiment = self.plan.experiment;
        let Some(log) = &experiment.updates else {
            let feeds = self.providers.sessions[provider]
                .iter()
                .map(|(_, feed)| feed);
            return Ok(feeds
                .map(|feed| [&feed.withdrawals[..], &feed.announcements].concat())
                .collect());
        };
        let next_hop = |family| self.wiring.next_hops(experiment, provider, family)[0];
        let next_hops = Vec::from_iter(self.routes.families().into_iter().map(next_hop));
        crate::workload::replay(
            log,
            self.routes,
            &experiment.providers[provider],
            &next_hops,
        )
    }

    fn fail_now(&self, starting: impl FnOnce(Instant)) -> Result<()> {
        let failure = self.plan.experiment.failure;
        let sessions = self.providers.sessions[failure.provider].iter();
        let link = || {
            let ends = self.wiring.providers[failure.provider].link.as_ref();
            ends.context("no link can fail on loopback")
        };
        match failure.kind {
            FailureKind::Reset => {
                starting(Instant::now());
                sessions.for_each(|(session, _)| session.close());
            }
            FailureKind::Withdraw => {
                starting(Instant::now());
                send_all(sessions.map(|(session, feed)| (session, &feed.withdrawals[..])))?;
            }
            FailureKind::Link => {
                let end = &link()?.far;
                let mut controls = end.namespace.controls()?;
                starting(Instant::now());
                controls.set_down(end)?;
            }
            FailureKind::Silent => {
                let ends = link()?;
                at_a_whole_second(|start| {
                    [&ends.near, &ends.far]
                        .iter()
                        .try_for_each(|end| end.drop_incoming_from(start))
                })?;
                starting(Instant::now());
            }
            FailureKind::BlackHole => {
                let far = &link()?.far;
                let targets = self.routes.families().into_iter().map(probe_target);
                at_a_whole_second(|start| {
                    targets
                        .into_iter()
                        .try_for_each(|target| far.drop_incoming_to(target, start))
                })?;
                starting(Instant::now());
            }
            FailureKind::Remote => {
                let (start, families) = (Instant::now(), self.routes.families());
                starting(start);
                for update in self.providers.burst.iter().flat_map(|it| &it.updates) {
                    thread::sleep(update.after.saturating_sub(start.elapsed()));
                    let mut own = sessions
                        .clone()
                        .zip(&families)
                        .filter(|(_, it)| **it == update.family);
                    own.try_for_each(|((session, _), _)| session.send(&update.bytes))?;
                }
            }
            FailureKind::IgpCost { .. } => self.change_cost(starting)?,
        }
        Ok(())
    }

    /// Writes to every kernel what its IGP would, with no delay for flooding.
    fn change_cost(&self, starting: impl FnOnce(Instant)) -> Result<()> {
        let (before, wiring) = (self.plan.experiment, &self.wiring);
        let after = before.with_changed_cost();
        let mut changes = Vec::new();
        for router in 0..before.routers.len() {
            for family in self.routes.families() {
                let old = wiring.igp_routes(before, router, family);
                for new in wiring.igp_routes(&after, router, family) {
                    let replaced = old.iter().find(|old| old.to == new.to && **old != new);
                    changes.extend(replaced.map(|old| (router, old.cost, new)));
                }
            }
        }
        let kernels = wiring.routers.iter().map(Namespace::controls);
        let mut kernels = kernels.collect::<Result<Vec<_>, _>>()?;
        starting(Instant::now());
        for (router, old_cost, new) in changes {
            kernels[router].add_route(new.to, new.gateway, new.cost)?;
            if old_cost != new.cost {
                kernels[router].delete_route(new.to, old_cost)?;
            }
        }
        Ok(())
    }
}

/// Has the loss start at a whole second, which the kernel keeps exactly, and returns then.
fn at_a_whole_second(lose_from: impl FnOnce(SystemTime) -> pbgp_lab::Result<()>) -> Result<()> {
    let earliest = (SystemTime::now() + NFT_TIME).duration_since(UNIX_EPOCH)?;
    let start = UNIX_EPOCH + Duration::from_secs(earliest.as_secs() + 1);
    lose_from(start)?;
    match start.duration_since(SystemTime::now()) {
        Ok(wait) => thread::sleep(wait),
        Err(_) => eprintln!("warning: nft was slow, so the loss began before the clock did"),
    }
    Ok(())
}
