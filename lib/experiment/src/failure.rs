//! What goes wrong in an experiment.

use std::time::Duration;

use crate::check::{Checked, pair, within, wrong};
use crate::file::{self, File};
use crate::{Daemon, Experiment, Link, Router, same_pair};

/// What makes traffic leave a provider.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    /// What happens.
    pub kind: FailureKind,
    /// The provider's index.
    pub provider: usize,
    /// Another provider, which closes its TCP connection first.
    pub earlier: Option<usize>,
    /// Another provider, which sends a flood of UPDATEs.
    pub meanwhile: Option<usize>,
    /// How long before the failure those two begin.
    pub lead: Duration,
    /// In a remote failure, the part of the table that lies beyond the failed link.
    pub share: f64,
    /// In one, the withdrawals a second.
    pub pace: u32,
    /// The provider is a real BIRD, which a script feeds.
    pub runs_bird: bool,
}

impl Failure {
    /// The providers that carry no traffic once it has happened.
    pub fn lost(self) -> impl Iterator<Item = usize> {
        [self.provider].into_iter().chain(self.earlier)
    }
}

/// How a provider is lost, or stops being the nearest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// It closes its TCP connection.
    Reset,
    /// Its link loses carrier.
    Link,
    /// It withdraws every prefix, in address order.
    Withdraw,
    /// Its link keeps its carrier and drops everything.
    Silent,
    /// A link beyond it fails, and it withdraws what crossed that link at a real router's pace.
    Remote,
    /// It keeps its session and forwards nothing, which a probe finds.
    BlackHole,
    /// A link between routers changes its IGP cost: a hot-potato change.
    IgpCost {
        /// The link's index.
        link: usize,
        /// Its new cost.
        cost: u16,
    },
}

impl Experiment {
    /// The same network, with the IGP costs that hold after the failure.
    pub fn with_changed_cost(&self) -> Self {
        let mut after = self.clone();
        if let FailureKind::IgpCost { link, cost } = self.failure.kind {
            after.links[link].cost = cost;
        }
        after
    }

    /// Whether the IGP puts the provider that fails further from `router` than some other.
    fn has_nearer_provider(&self, router: usize) -> bool {
        let routes = self.igp_routes(router);
        let distance = |provider: &crate::Provider| {
            let route = routes.iter().find(|route| route.to == provider.router);
            route.map_or(
                if provider.router == router {
                    0
                } else {
                    u32::MAX
                },
                |route| route.cost,
            )
        };
        let failed = distance(&self.providers[self.failure.provider]);
        self.providers.iter().any(|other| distance(other) < failed)
    }
}

pub(crate) fn check(file: &File, routers: &[Router], links: &[Link]) -> Checked<Failure> {
    let written = &file.failure;
    let find = |name: &Option<_>| name.as_ref().map(|name| provider(name, file)).transpose();
    let failure = Failure {
        provider: provider(&written.provider, file)?,
        kind: kind(written, routers, links)?,
        earlier: find(&written.earlier)?,
        meanwhile: find(&written.meanwhile)?,
        lead: Duration::from_millis(within(&written.lead_ms, "lead-ms", 0..=10_000, 100)?.into()),
        share: within(&written.share, "share", 0.001..=1.0, 0.25)?,
        pace: within(&written.pace, "pace", 100..=10_000_000, 20_000)?,
        runs_bird: written.daemon.is_some(),
    };
    if failure.kind != FailureKind::Remote && (written.share.is_some() || written.pace.is_some()) {
        return wrong(
            &written.kind,
            "only the kind remote takes a share and a pace",
        );
    }
    if let Some(daemon) = &written.daemon {
        let provider = &file.providers[failure.provider];
        let keeps_session = matches!(
            failure.kind,
            FailureKind::Withdraw | FailureKind::Remote | FailureKind::BlackHole
        );
        if *daemon.get_ref() != Daemon::Bird
            || !keeps_session
            || provider.members.is_some()
            || provider.igp_paths.is_some()
        {
            return wrong(
                daemon,
                "only bird can be the provider, without members or igp-paths, in the kinds withdraw, remote and black-hole",
            );
        }
    }
    let mut named = vec![&written.provider];
    for name in written.earlier.iter().chain(&written.meanwhile) {
        if named.contains(&name) {
            return wrong(name, format!("{name} already has a part in the failure"));
        }
        named.push(name);
    }
    let is_whole = |it: &file::Provider| {
        it.share
            .as_ref()
            .is_none_or(|share| *share.get_ref() == 1.0)
    };
    if !file
        .providers
        .iter()
        .any(|it| is_whole(it) && !named.contains(&&it.name))
    {
        return wrong(
            &written.provider,
            "a provider with no part in the failure must send the whole table",
        );
    }
    Ok(failure)
}

/// A change of cost must change the nearest exit somewhere, or a run would wait in vain.
pub(crate) fn moves_traffic(failure: &file::Failure, before: &Experiment) -> Checked<()> {
    let Some(cost) = &failure.cost else {
        return Ok(());
    };
    let after = before.with_changed_cost();
    let moves = |router| !before.has_nearer_provider(router) && after.has_nearer_provider(router);
    if (0..before.routers.len()).any(moves) {
        return Ok(());
    }
    let name = &failure.provider;
    wrong(
        cost,
        format!("with this cost, no router turns from {name} to a nearer provider"),
    )
}

fn provider(name: &file::Name, file: &File) -> Checked<usize> {
    let all = &file.providers;
    let Some(index) = all.iter().position(|provider| provider.name == *name) else {
        return wrong(name, format!("there is no provider {name}"));
    };
    let fault = if all.len() == 1 {
        "is the only provider, so nothing could recover"
    } else if all
        .iter()
        .filter(|other| other.asn == all[index].asn)
        .count()
        > 1
    {
        "needs an AS of its own, by which its paths are told from the others"
    } else {
        return Ok(index);
    };
    wrong(name, format!("{name} {fault}"))
}

fn kind(failure: &file::Failure, routers: &[Router], links: &[Link]) -> Checked<FailureKind> {
    let kind = match failure.kind.get_ref() {
        file::FailureKind::Reset => FailureKind::Reset,
        file::FailureKind::Link => FailureKind::Link,
        file::FailureKind::Withdraw => FailureKind::Withdraw,
        file::FailureKind::Silent => FailureKind::Silent,
        file::FailureKind::Remote => FailureKind::Remote,
        file::FailureKind::BlackHole => FailureKind::BlackHole,
        file::FailureKind::IgpCost => return cost_change(failure, routers, links),
    };
    if failure.link.is_some() || failure.cost.is_some() {
        return wrong(
            &failure.kind,
            "only the kind igp-cost takes a link and a cost",
        );
    }
    Ok(kind)
}

fn cost_change(
    failure: &file::Failure,
    routers: &[Router],
    links: &[Link],
) -> Checked<FailureKind> {
    let (Some(names), Some(_)) = (&failure.link, &failure.cost) else {
        return wrong(&failure.kind, "igp-cost needs a link and its new cost");
    };
    let ends = pair(names, routers)?;
    let Some(link) = links.iter().position(|link| same_pair(link.ends, ends)) else {
        return wrong(names, "these routers have no link");
    };
    let cost = within(&failure.cost, "cost", 1..=u16::MAX, 1)?;
    Ok(FailureKind::IgpCost { link, cost })
}
