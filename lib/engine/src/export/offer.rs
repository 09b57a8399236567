//! Which of a prefix's paths one neighbor is offered, and which prefixes skip its MRAI timer.

use pbgp_wire::Families;
use smallvec::SmallVec;

use crate::config::ExtraPaths;
use crate::rank::{Order, Rank};
use crate::rib::{Entry, Path, Rib, Source, SourceId, SourceKind};
use crate::store::PrefixId;

/// The first so many prefixes of a rank.
#[derive(Clone, Copy, Default)]
struct Head(usize);

impl Head {
    fn contains(self, prefix: PrefixId, order: &Order) -> bool {
        self.0 > 0
            && order
                .position(prefix)
                .is_some_and(|position| position < self.0)
    }

    /// Its prefixes in `order` that `other` does not have in `other_order`.
    fn without<'a>(
        self,
        order: &'a Order,
        other: Self,
        other_order: &'a Order,
    ) -> impl Iterator<Item = PrefixId> + use<'a> {
        let prefixes = (0..self.0).map(|position| order.prefix_at(position));
        prefixes.filter(move |&prefix| !other.contains(prefix, other_order))
    }
}

/// A neighbor's settings, with shares of the traffic turned into places in the present rank.
#[derive(Default)]
pub(crate) struct Offer {
    /// The families that are sent with path identifiers.
    pub add_path: Families,
    extra: ExtraPaths,
    /// Who has extra paths; `None` is every prefix.
    extra_head: Option<Head>,
    best_external: bool,
    exempt_head: Head,
}

impl Offer {
    pub fn new(source: &Source, rank: &Rank) -> Self {
        let (routing, add_path) = (&source.routing, source.peering.add_path.send);
        let head = |share| Head(rank.traffic().head(share, rank.order().len()));
        let extra = match add_path {
            Families::NONE => ExtraPaths::None,
            _ => routing.add_path_send,
        };
        Self {
            add_path,
            extra,
            extra_head: routing
                .add_path_share
                .filter(|_| extra != ExtraPaths::None)
                .map(head),
            best_external: routing.best_external && source.kind == SourceKind::Internal,
            exempt_head: routing.mrai_exempt_share.map(head).unwrap_or_default(),
        }
    }

    /// Whether any prefix may be offered a path that is not its best.
    pub fn has_alternatives(&self) -> bool {
        self.best_external || self.extra != ExtraPaths::None
    }

    /// Whether what is offered of `prefix` depends on more than its best path.
    pub fn looks_past_best(&self, prefix: PrefixId, rib: &Rib) -> bool {
        let entry = &rib.table()[prefix];
        let is_internal = |best: Path| rib.sources()[best.source].kind == SourceKind::Internal;
        (self.best_external && entry.best.is_some_and(is_internal))
            || self.extra_for(prefix, entry, rib.order()) != ExtraPaths::None
    }

    pub fn is_exempt_from_mrai(&self, prefix: PrefixId, order: &Order) -> bool {
        self.exempt_head.contains(prefix, order)
    }

    /// The one path for the neighbor `to`: the best, or the best external one if the best is
    /// internal and the rules of iBGP keep it from `to`.
    pub fn main_path(&self, entry: &Entry, to: SourceId, rib: &Rib) -> Option<Path> {
        let best = entry.best?;
        let is_client = |id: SourceId| rib.sources()[id].routing.reflector_client;
        if self.best_external
            && rib.sources()[best.source].kind == SourceKind::Internal
            && (best.source == to || !(is_client(best.source) || is_client(to)))
        {
            return rib.best_external(entry);
        }
        Some(best)
    }

    /// The paths for a neighbor that takes several, the best first. One may be there twice.
    pub fn paths(&self, prefix: PrefixId, rib: &Rib) -> SmallVec<[Path; 4]> {
        let (entry, mut paths) = (&rib.table()[prefix], SmallVec::new());
        let Some(best) = entry.best else {
            return paths;
        };
        paths.push(best);
        match self.extra_for(prefix, entry, rib.order()) {
            ExtraPaths::None => {}
            ExtraPaths::Backup => paths.extend(rib.best_avoiding(entry, best)),
            ExtraPaths::All => paths.extend(rib.usable_paths(entry).filter(|&path| path != best)),
        }
        if self.best_external && rib.sources()[best.source].kind == SourceKind::Internal {
            paths.extend(rib.best_external(entry));
        }
        paths
    }

    /// The prefixes that may be owed something now, which they were not under the offer `old`.
    pub fn differences<'a>(
        &self,
        order: &'a Order,
        old: &Self,
        old_order: &'a Order,
    ) -> impl Iterator<Item = PrefixId> + use<'a> {
        let [extra, old_extra] = [self, old].map(|offer| offer.extra_head.unwrap_or_default());
        extra
            .without(order, old_extra, old_order)
            .chain(old_extra.without(old_order, extra, order))
            .chain(self.exempt_head.without(order, old.exempt_head, old_order))
    }

    fn extra_for(&self, prefix: PrefixId, entry: &Entry, order: &Order) -> ExtraPaths {
        let has_extra = self.add_path.contains(entry.prefix.family())
            && self
                .extra_head
                .is_none_or(|head| head.contains(prefix, order));
        if has_extra {
            self.extra
        } else {
            ExtraPaths::None
        }
    }
}
