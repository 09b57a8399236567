//! What other settings would change, worked out from the live table without touching it.

use std::net::IpAddr;

use ahash::AHashMap;
use ipnet::IpNet;
use pbgp_policy::Policy;
use pbgp_wire::{Families, Family};

use super::{SessionId, View};
use crate::config::RoutingConfig;
use crate::export::UpdateGroupKey;
use crate::fib::Treatment;
use crate::nexthop::Discard;
use crate::rank::{Portion, RankedQueue};
use crate::rib::{AttributesId, Candidate, Merits, Originator, Path, Rib, Route, Source, SourceId};
use crate::speaker::{Settings, Stages};
use crate::store::PrefixId;

/// How many prefixes, paths and exports one page looks at: about half a millisecond's worth.
const STEPS_PER_PAGE: usize = 1024;

/// What a [`Rehearsal`] has found.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impact {
    /// Those with a route, before or after, that it has looked at.
    pub examined: Portion,
    /// Their best route would differ in any way, or what some neighbor is sent.
    pub changed: Portion,
    /// Their traffic would take another way, or would get one.
    pub rerouted: Portion,
    /// They would be left with no route.
    pub unrouted: Portion,
    /// Some neighbor would be sent something else of them.
    pub readvertised: Portion,
}

/// The neighbors that are sent alike, both before and after.
struct Audience {
    keys: [UpdateGroupKey; 2],
    families: Families,
    /// Its member, if it has only one, who is not sent its own routes.
    only: Option<IpAddr>,
}

/// Other settings, on their way through the table in rank order.
pub struct Rehearsal {
    /// The sources that would import or be reflected otherwise; `None` for one that would be gone.
    sources: AHashMap<SourceId, Option<Source>>,
    audiences: Vec<Audience>,
    settings: Settings,
    /// Unless it is the one in use.
    originator: Option<Originator>,
    left: RankedQueue,
    /// Routes of our own to prefixes that the table lacks.
    new_prefixes: Vec<IpNet>,
    /// So far.
    pub impact: Impact,
}

/// Where a route sends its traffic.
#[derive(PartialEq)]
struct Way {
    next_hop: Option<IpAddr>,
    discard: Option<Discard>,
    treatment: Treatment,
}

impl Way {
    fn of(route: &Route, prefix: &IpNet, policy: &Policy, rib: &Rib) -> Self {
        Self {
            next_hop: route.next_hop.map(|it| it.next_hop.address()),
            discard: route.resolution.and_then(|it| it.discard),
            treatment: Treatment::of(route.stage, policy, || rib.judge(policy, route, prefix)),
        }
    }
}

impl Rehearsal {
    pub(in crate::speaker) fn new<'a>(
        settings: &Settings,
        sessions: impl Iterator<Item = (SessionId, Option<&'a RoutingConfig>)>,
        stages: &Stages,
    ) -> Self {
        let (rib, mut sources, mut audiences) =
            (&stages.rib, AHashMap::new(), Vec::<Audience>::new());
        for (SessionId(id), routing) in sessions {
            let old = &rib.sources()[id];
            let new = routing.map(|routing| Source::new(old.kind, old.peering, routing.clone()));
            if let Some(new) = &new {
                let (keys, families) = ([old, new].map(UpdateGroupKey::of), old.peering.families);
                match audiences
                    .iter_mut()
                    .find(|it| it.families == families && it.keys == keys)
                {
                    Some(audience) => audience.only = None,
                    None => audiences.push(Audience {
                        keys,
                        families,
                        only: Some(old.peering.address),
                    }),
                }
            }
            let is_alike = |new: &Source| {
                new.imports_like(old)
                    && new.routing.reflector_client == old.routing.reflector_client
            };
            if !new.as_ref().is_some_and(is_alike) {
                sources.insert(id, new);
            }
        }
        let originator = Originator::new(
            &settings.networks,
            &settings.statics,
            &settings.redistribution,
        );
        let originator = Some(originator).filter(|new| *new != stages.originator);
        let own = originator.iter().flat_map(|it| it.prefixes(rib));
        let mut left = RankedQueue::default();
        left.push_all(rib.table().ids(), rib.rank());
        Self {
            new_prefixes: own
                .filter(|prefix| rib.table().find(prefix).is_none())
                .collect(),
            settings: Settings {
                install: settings.install.clone(),
                always_compare_med: settings.always_compare_med,
                ..Settings::default()
            },
            sources,
            audiences,
            originator,
            left,
            impact: Impact::default(),
        }
    }

    /// Whether it has been through the whole table.
    pub fn is_over(&self) -> bool {
        self.left.is_empty() && self.new_prefixes.is_empty()
    }

    fn keeps_best(&self, id: PrefixId, rib: &Rib) -> bool {
        self.originator.is_none()
            && self.settings.always_compare_med == rib.always_compare_med
            && !rib.table()[id]
                .paths
                .iter()
                .any(|path| self.sources.contains_key(&path.source))
    }

    /// The route that would win.
    fn best<'a>(&'a self, prefix: &IpNet, id: Option<PrefixId>, rib: &'a Rib) -> Option<Route<'a>> {
        let held = id.into_iter().flat_map(|id| rib.held_paths(id));
        let learned = held.filter_map(|held| match self.sources.get(&held.path.source) {
            _ if held.path.source == rib.local() && self.originator.is_some() => None,
            Some(source) => Some((
                (held.path.attributes, held.path.since),
                rib.try_import(held.path.attributes, prefix, source.as_ref()?)
                    .ok()?,
            )),
            None => Some((
                (held.path.attributes, held.path.since),
                rib.route(held.path.accepted()?.attributes),
            )),
        });
        // A route of our own never comes to the tie-breaks, which alone read a stored set.
        let own = (self.originator.as_ref())
            .and_then(|it| Some(((AttributesId::new(0), 0), it.route(prefix, rib)?)));
        let is_usable = |(_, it): &(_, Route)| {
            it.next_hop
                .is_none_or(|next_hop| rib.is_usable(it.source, it.resolution, || next_hop))
        };
        let mut routes: Vec<_> = learned.chain(own).filter(is_usable).collect();

        let merits = Vec::from_iter(
            routes
                .iter()
                .map(|(_, it)| Merits::new(&it.attributes, it.weight, it.stage, it.source)),
        );
        let candidates = routes.iter().zip(&merits).enumerate().map(
            |(index, (&((attributes, since), ref route), merits))| Candidate {
                // The place of its source stands for its own, to find it again by.
                path: Path {
                    source: SourceId::new(index),
                    attributes,
                },
                resolution: route.resolution,
                source: route.source,
                merits,
                since,
            },
        );
        let winner = rib
            .run_contest(
                candidates.collect(),
                self.settings.always_compare_med,
                |_, _| {},
            )
            .first()?
            .path
            .source;
        Some(routes.swap_remove(winner.index()).1)
    }
}

impl View<'_> {
    /// Takes `rehearsal` one page further.
    pub fn rehearse(&self, rehearsal: &mut Rehearsal) {
        let mut steps = 0;
        while steps < STEPS_PER_PAGE && !rehearsal.is_over() {
            steps += match rehearsal.new_prefixes.pop() {
                Some(prefix) => self.rehearse_prefix(rehearsal, prefix, None),
                None if let Some(id) = rehearsal.left.pop(self.rib.order())
                    && self.rib.table().is_in_use(id) =>
                {
                    self.rehearse_prefix(rehearsal, self.rib.table().prefix(id), Some(id))
                }
                None => 1,
            };
        }
    }

    /// Returns how many steps it took.
    fn rehearse_prefix(
        &self,
        rehearsal: &mut Rehearsal,
        prefix: IpNet,
        id: Option<PrefixId>,
    ) -> usize {
        let rib = self.rib;
        let entry = id.map(|id| &rib.table()[id]);
        let old = entry
            .and_then(|entry| entry.best)
            .map(|best| rib.route(best.attributes));
        let (new, mut steps) = match id.is_some_and(|id| rehearsal.keeps_best(id, rib)) {
            true => (old.clone(), 1),
            false => (
                rehearsal.best(&prefix, id, rib),
                2 + entry.map_or(0, |it| it.paths.len()),
            ),
        };
        let policies = [
            &self.fib.config().policy,
            &rehearsal.settings.install.policy,
        ];
        let routes = [&old, &new];
        let ways = [0, 1].map(|side| {
            Some(Way::of(
                routes[side].as_ref()?,
                &prefix,
                policies[side],
                rib,
            ))
        });
        let outlines = routes.map(|route| {
            route.as_ref().map(|it| {
                (
                    &it.attributes,
                    it.source.peering.address,
                    it.source.routing.reflector_client,
                )
            })
        });
        let is_alike = ways[0] == ways[1] && outlines[0] == outlines[1];

        let is_readvertised = rehearsal.audiences.iter().any(
            |Audience {
                 keys,
                 families,
                 only,
             }| {
                let sent = |side: usize| {
                    let route = routes[side]
                        .as_ref()
                        .filter(|it| Some(it.source.peering.address) != *only)?;
                    keys[side].try_export(route, &prefix, rib)
                };
                let may_differ =
                    families.contains(Family::of(&prefix)) && !(is_alike && keys[0] == keys[1]);
                steps += 2 * usize::from(may_differ);
                may_differ && sent(0) != sent(1)
            },
        );
        let facts = [
            old.is_some() || new.is_some(),
            !is_alike || is_readvertised,
            new.is_some() && ways[0] != ways[1],
            old.is_some() && new.is_none(),
            is_readvertised,
        ];
        let share = id.map_or(0.0, |id| rib.rank().share_of(id));
        let Impact {
            examined,
            changed,
            rerouted,
            unrouted,
            readvertised,
        } = &mut rehearsal.impact;
        for (portion, holds) in [examined, changed, rerouted, unrouted, readvertised]
            .into_iter()
            .zip(facts)
        {
            portion.prefixes += usize::from(holds);
            portion.share += if holds { share } else { 0.0 };
        }
        steps + rehearsal.audiences.len() / 32
    }
}
