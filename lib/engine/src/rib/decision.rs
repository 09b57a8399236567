//! The decision process (RFC 4271 section 9.1.2, and RFC 4456 section 9).
//!
//! Each step removes candidates from the whole set, as the standard words it. So the result does
//! not depend on the order in which paths came, which comparing MED pair by pair cannot promise.
//! Only `prefer-older` asks for that order, and reads it from the time that each path bears.

use std::cmp::Reverse;
use std::net::Ipv4Addr;

use pbgp_wire::{Asn, Origin, PathAttributes};
use smallvec::SmallVec;

use super::{AttributeSet, Path, Received, Rib, Source, SourceKind, Stage};
use crate::nexthop::{Fault, Resolution, Scope, ScopedNextHop};

/// The LOCAL_PREF of a route that has none.
pub(crate) const DEFAULT_LOCAL_PREF: u32 = 100;

/// A step of the decision process, in the order taken. It reads as what a path that lost there has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Step {
    #[error("not originated here")]
    Originated,
    #[error("long-lived stale")]
    LongStale,
    #[error("a fallback, and there is a learned route")]
    Fallback,
    #[error("next hop not on the neighbor's link")]
    OnLink,
    #[error("unreachable next hop")]
    Reachable,
    #[error("the kernel refuses its gateway")]
    Accepted,
    #[error("its gateway does not answer ARP or neighbor discovery")]
    Answering,
    #[error("its neighbor is avoided")]
    Avoided,
    #[error("lower weight")]
    Weight,
    #[error("lower local preference")]
    LocalPref,
    #[error("learned, and no better than our own")]
    Own,
    #[error("longer AS path")]
    PathLength,
    #[error("worse origin")]
    Origin,
    #[error("higher MED")]
    Med,
    #[error("iBGP, not eBGP")]
    External,
    #[error("higher IGP cost")]
    IgpCost,
    #[error("younger")]
    Age,
    #[error("higher router id")]
    RouterId,
    #[error("longer cluster list")]
    ClusterLength,
    #[error("higher neighbor address")]
    Address,
    #[error("higher next hop or attributes, from the same neighbor")]
    Content,
}

/// The preferred one first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Originated,
    /// Or of our own, and with a weight.
    Learned,
    Fallback,
}

/// The attributes that the decision reads, kept decoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Merits {
    standing: Standing,
    is_long_stale: bool,
    pub weight: u16,
    pub local_pref: u32,
    med: u32,
    /// The AS that the route came from; AS 0, which no path may hold, stands for our own.
    neighbor_as: Asn,
    router_id: Ipv4Addr,
    path_length: u16,
    cluster_length: u8,
    origin: Origin,
}

impl Merits {
    pub fn new(attributes: &PathAttributes, weight: u16, stage: Stage, source: &Source) -> Self {
        Self {
            standing: match stage {
                Stage::Originated(origin) => origin.standing,
                _ => Standing::Learned,
            },
            is_long_stale: source.is_long_stale(attributes),
            weight,
            local_pref: attributes.local_pref.unwrap_or(DEFAULT_LOCAL_PREF),
            med: attributes.med.unwrap_or(0),
            neighbor_as: attributes.as_path.first_asn().unwrap_or(Asn(0)),
            router_id: attributes.originator_id.unwrap_or(source.peering.router_id),
            path_length: attributes.as_path.length().try_into().unwrap_or(u16::MAX),
            cluster_length: attributes.cluster_list.len().try_into().unwrap_or(u8::MAX),
            origin: attributes.origin,
        }
    }
}

pub(crate) struct Candidate<'a> {
    pub path: Path,
    pub resolution: Option<Resolution>,
    pub source: &'a Source,
    pub merits: &'a Merits,
    /// When it arrived.
    pub since: u32,
}

impl Candidate<'_> {
    pub fn is_from_same_as(&self, other: &Self) -> bool {
        self.merits.neighbor_as == other.merits.neighbor_as
    }
}

pub(crate) type Candidates<'a> = SmallVec<[Candidate<'a>; 4]>;

/// The candidates that are left, and who is told of each that drops out.
struct Contest<'a, F> {
    left: Candidates<'a>,
    on_loss: F,
}

impl Rib {
    /// The best of `paths`, and after it those that lost only in the tie-breaks and so may share
    /// its traffic. `on_loss` hears at which step each path but the best lost.
    #[inline]
    pub fn select(&self, paths: &[Received], on_loss: impl FnMut(Path, Step)) -> Candidates<'_> {
        let mut left = Candidates::new();
        for candidate in paths.iter().filter_map(|received| self.candidate(received)) {
            left.push(candidate);
        }
        if left.len() <= 1 {
            return left;
        }
        self.run_contest(left, self.always_compare_med, on_loss)
    }

    /// The first that [`Self::select`] would give.
    #[inline]
    pub fn best_of(&self, paths: &[Received]) -> Option<Path> {
        match paths {
            [only] => self.candidate(only).map(|only| only.path),
            _ => self.select(paths, |_, _| {}).first().map(|best| best.path),
        }
    }

    #[inline(never)]
    pub fn run_contest<'a>(
        &self,
        left: Candidates<'a>,
        always_compare_med: bool,
        on_loss: impl FnMut(Path, Step),
    ) -> Candidates<'a> {
        let mut contest = Contest { left, on_loss };
        contest.keep_least(Step::Originated, |c| {
            c.merits.standing != Standing::Originated
        });
        contest.keep_least(Step::LongStale, |c| c.merits.is_long_stale);
        contest.keep_least(Step::Fallback, |c| c.merits.standing);
        contest.keep_least(Step::Reachable, |c| {
            c.resolution.is_none() && c.source.kind != SourceKind::Local
        });
        let has =
            |fault| move |c: &Candidate| c.resolution.is_some_and(|it| it.fault == Some(fault));
        contest.keep_least(Step::Accepted, has(Fault::Refused));
        contest.keep_least(Step::Answering, has(Fault::Silent));
        contest.keep_least(Step::Avoided, |c| c.source.routing.is_avoided);
        contest.keep_least(Step::Weight, |c| Reverse(c.merits.weight));
        contest.keep_least(Step::LocalPref, |c| Reverse(c.merits.local_pref));
        contest.keep_least(Step::Own, |c| c.source.kind != SourceKind::Local);
        contest.keep_least(Step::PathLength, |c| c.merits.path_length);
        contest.keep_least(Step::Origin, |c| c.merits.origin);
        match always_compare_med {
            true => contest.keep_least(Step::Med, |c| c.merits.med),
            false => contest.keep_least_med_of_each_neighbor_as(),
        }
        contest.keep_least(Step::External, |c| c.source.kind);
        contest.keep_least(Step::IgpCost, |c| {
            c.resolution.map(|resolution| resolution.igp_cost)
        });
        contest.break_ties(self)
    }

    #[inline]
    pub fn candidate(&self, received: &Received) -> Option<Candidate<'_>> {
        let source = &self.sources[received.source];
        let path = received.accepted().filter(|_| source.is_alive())?;
        let AttributeSet {
            merits, next_hop, ..
        } = &self.attributes[path.attributes];
        let resolution = next_hop.and_then(|id| self.next_hops.resolution(id));
        let is_usable = |id| self.is_usable(source, resolution, || self.next_hops.scoped(id));
        next_hop.is_none_or(is_usable).then_some(Candidate {
            path,
            resolution,
            source,
            merits,
            since: received.since,
        })
    }

    /// Whether a route of `source` can be chosen, for all that its next hop says.
    #[inline]
    pub fn is_usable(
        &self,
        source: &Source,
        resolution: Option<Resolution>,
        next_hop: impl Fn() -> ScopedNextHop,
    ) -> bool {
        match resolution {
            Some(Resolution { discard: None, .. }) => true,
            // A neighbor whose own address falls into a black hole has only become unreachable.
            Some(_) => {
                next_hop().scope != Scope::Anywhere
                    || next_hop().next_hop.address() != source.peering.address
            }
            None => !self.config.install_routes && next_hop().scope == Scope::Anywhere,
        }
    }
}

impl<'a, F: FnMut(Path, Step)> Contest<'a, F> {
    #[inline]
    fn keep_least<K: Ord>(&mut self, step: Step, key: impl Fn(&Candidate) -> K) {
        if self.left.len() > 1
            && let Some(least) = self.left.iter().map(&key).min()
        {
            self.left.retain(|candidate| {
                let stays = key(candidate) == least;
                if !stays {
                    (self.on_loss)(candidate.path, step);
                }
                stays
            });
        }
    }

    fn keep_least_med_of_each_neighbor_as(&mut self) {
        self.left
            .sort_unstable_by_key(|c| (c.merits.neighbor_as, c.merits.med));
        self.left.dedup_by(|later, kept| {
            let loses = later.is_from_same_as(kept) && later.merits.med > kept.merits.med;
            if loses {
                (self.on_loss)(later.path, Step::Med);
            }
            loses
        });
    }

    /// For candidates in the order of their router ids. Age does not decide between the paths of one
    /// router (RFC 5004 section 3), so they all take that of its oldest.
    #[inline(never)]
    fn order_by_age(&mut self) {
        for paths in self
            .left
            .chunk_by_mut(|a, b| a.merits.router_id == b.merits.router_id)
        {
            let oldest = paths.iter().map(|c| c.since).min().unwrap_or_default();
            paths.iter_mut().for_each(|c| c.since = oldest);
        }
        self.left.sort_by_key(|c| c.since);
    }

    fn break_ties(mut self, rib: &Rib) -> Candidates<'a> {
        let sender = |c: &Candidate| {
            let peering = &c.source.peering;
            (
                c.merits.router_id,
                c.merits.cluster_length,
                peering.address,
                peering.interface,
            )
        };
        // Path identifiers would do too, but then the result would depend on how they were chosen.
        let content = |c: &Candidate| {
            let next_hop = rib.next_hop(c.path.attributes);
            (
                next_hop.map(|next_hop| (next_hop.address(), next_hop.link_local())),
                rib.attributes.tail(c.path.attributes),
            )
        };
        self.left.sort_unstable_by(|a, b| {
            sender(a)
                .cmp(&sender(b))
                .then_with(|| content(a).cmp(&content(b)))
        });
        let by_age = self.left.iter().all(|c| c.source.import.prefer_older);
        if by_age {
            self.order_by_age();
        }
        if let [best, others @ ..] = &self.left[..] {
            for other in others {
                let step = if by_age && other.since != best.since {
                    Step::Age
                } else if other.merits.router_id != best.merits.router_id {
                    Step::RouterId
                } else if other.merits.cluster_length != best.merits.cluster_length {
                    Step::ClusterLength
                } else if other.path.source != best.path.source {
                    Step::Address
                } else {
                    Step::Content
                };
                (self.on_loss)(other.path, step);
            }
        }
        self.left
    }
}
