//! The checks that come before the import policy, and why a route fails them.

use pbgp_wire::{AttributeCode, PathAttributes, Role};

use super::{Source, SourceKind};
use crate::config::RouterConfig;
use crate::notice::NoticeKind;

/// Why a received route takes no part in the decision.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The policy, and the rule if one did it.
    #[error("rejected by {0}")]
    Policy(String),
    /// See [`RoutingConfig::enforce_first_as`](crate::RoutingConfig::enforce_first_as).
    #[error("its AS path does not begin with the neighbor's AS")]
    FirstAs,
    /// RFC 9774.
    #[error("its AS path has an AS_SET")]
    AsSet,
    /// From eBGP, it would be passed on as our own.
    #[error("its AS path is empty")]
    EmptyPath,
    /// RFC 4271 section 6.3.
    #[error("a multicast, loopback or link-local prefix")]
    Martian,
    /// RFC 9234 section 5.
    #[error("a route leak, by its Only to Customer attribute")]
    Leak,
    /// It counts as withdrawn.
    #[error("{0}")]
    Dropped(Dropped),
    /// The prefix is still waiting to be decided.
    #[error("not yet examined")]
    Pending,
}

/// Why a route counts as withdrawn. It is kept only so that the operator can be shown why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Dropped {
    #[error("a loop: its AS path has our AS")]
    OwnAs,
    #[error("a loop: its ORIGINATOR_ID is our router id")]
    OwnOriginator,
    #[error("a loop: its CLUSTER_LIST has our cluster")]
    OwnCluster,
    #[error("{0}")]
    Fault(NoticeKind),
    #[error("route treated as withdrawn: its {0} is malformed or missing")]
    Malformed(AttributeCode),
}

impl Rejection {
    /// What the log says of it, if it is a fault and not the operator's own choice.
    pub(super) fn notice(&self) -> Option<NoticeKind> {
        match self {
            Self::AsSet => Some(NoticeKind::AsSet),
            Self::EmptyPath => Some(NoticeKind::EmptyPath),
            Self::Martian => Some(NoticeKind::Martian),
            Self::Policy(_) | Self::FirstAs | Self::Leak | Self::Dropped(_) | Self::Pending => None,
        }
    }
}

/// Whether the route has been here before, which is no one's fault.
pub(super) fn find_loop(
    attributes: &PathAttributes,
    source: &Source,
    router: &RouterConfig,
) -> Option<Dropped> {
    let is_ours = |asn: &_| *asn == router.asn || Some(*asn) == source.peering.local_asn;
    if attributes.as_path.asns().filter(is_ours).count() > source.import.allow.own_as.into() {
        Some(Dropped::OwnAs)
    } else if attributes.originator_id == Some(router.router_id) {
        Some(Dropped::OwnOriginator)
    } else {
        attributes
            .cluster_list
            .contains(&router.cluster_id)
            .then_some(Dropped::OwnCluster)
    }
}

/// What keeps a route without a loop from the policy.
pub(super) fn bar(attributes: &PathAttributes, source: &Source) -> Option<Rejection> {
    let neighbor = source.peering.asn;
    let is_leak =
        attributes
            .only_to_customer
            .is_some_and(|marker| match source.import.local_role {
                Some(Role::Provider | Role::RouteServer) => true,
                Some(Role::Peer) => marker != neighbor,
                _ => false,
            });
    let (path, allow) = (&attributes.as_path, source.import.allow);
    let is_external = source.kind == SourceKind::External;
    if is_external && source.import.enforce_first_as && path.first_asn() != Some(neighbor) {
        Some(Rejection::FirstAs)
    } else if is_external && !allow.empty_path && path.segments().next().is_none() {
        Some(Rejection::EmptyPath)
    } else if !allow.as_sets && path.has_set() {
        Some(Rejection::AsSet)
    } else {
        is_leak.then_some(Rejection::Leak)
    }
}
