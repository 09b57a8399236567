//! What the router wants its operator to know.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::route_log::RouteLog;

/// Notices kept until they are polled. A flood says no more than its first few.
const LIMIT: usize = 16;

/// Something that went wrong with a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notice {
    /// The neighbor that sent the route, or should have got it.
    pub neighbor: IpAddr,
    /// The first prefix concerned.
    pub prefix: IpNet,
    /// What was wrong, and what was done.
    pub kind: NoticeKind,
}

/// The cause of a [`Notice`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum NoticeKind {
    #[error("route ignored: its address family was not agreed for this session")]
    FamilyNotAgreed,
    #[error("route treated as withdrawn: its AS path has confederation segments")]
    Confederation,
    #[error("route treated as withdrawn: its next hop is this router")]
    OwnNextHop,
    #[error("route treated as withdrawn: its AS path has an AS_SET; see allow-as-sets")]
    AsSet,
    #[error("route treated as withdrawn: its AS path is empty; see allow-empty-path")]
    EmptyPath,
    #[error("route ignored: its prefix is multicast, loopback or link-local; see allow-martians")]
    Martian,
    #[error(
        "route ignored: its next hop is not on the neighbor's link; see allow-off-link-next-hop"
    )]
    OffLinkNextHop,
    #[error(
        "route not reflected: the neighbor cannot use its next hop, and a reflector must not change it"
    )]
    NextHopNotReflected,
    #[error(
        "no fast reroute for this prefix and other light ones: more nexthop groups on one link would slow its failover"
    )]
    NoGroup,
    #[error("route ignored: the neighbor has too many paths to this prefix already")]
    TooManyPaths,
    #[error("route ignored: the neighbor is at a prefix limit that blocks")]
    Blocked,
    #[error("route not sent: the neighbor has been sent all that its prefix limit allows")]
    Withheld,
    #[error("route not sent: its attributes leave no room for it in an UPDATE")]
    TooLongToSend,
    #[error(
        "route not sent: this router has no address of its family to give as next hop; set next-hop-ipv4 or next-hop-ipv6"
    )]
    NoOwnNextHop,
}

#[derive(Default)]
pub(crate) struct Notices {
    faults: Vec<Notice>,
    /// Of import policies.
    pub logged: RouteLog,
}

impl Notices {
    pub fn push(&mut self, neighbor: IpAddr, prefix: IpNet, kind: NoticeKind) {
        let is_known = |notice: &Notice| notice.neighbor == neighbor && notice.kind == kind;
        if self.faults.len() < LIMIT && !self.faults.iter().any(is_known) {
            self.faults.push(Notice {
                neighbor,
                prefix,
                kind,
            });
        }
    }

    pub fn take(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.faults)
    }
}
