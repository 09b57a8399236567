//! What a neighbor has just said of each prefix, for whoever watches for bursts.

use super::{AttributesId, Rib, SourceId};
use crate::store::PrefixId;

/// The most prefixes that are looked at for a sample.
const MOST_LOOKS: usize = 8192;

/// One announcement or withdrawal. Its sets are not counted, so it is good only until any is freed.
#[derive(Clone, Copy)]
pub(crate) struct Word {
    pub prefix: PrefixId,
    pub old: Option<AttributesId>,
    pub new: Option<AttributesId>,
}

/// Where the words of one UPDATE are kept.
pub(crate) struct Words<'a> {
    pub list: &'a mut Vec<Word>,
    /// If not, only withdrawals are.
    pub has_announcements: bool,
}

impl Rib {
    /// The received set of a path that counts.
    #[inline]
    pub(super) fn received(
        &self,
        prefix: PrefixId,
        source: SourceId,
        path_id: Option<u32>,
    ) -> Option<AttributesId> {
        let numbered = match path_id {
            Some(path_id) => {
                let known = self.sources[source].path_ids.as_ref()?.of(prefix);
                Some(known.iter().find(|it| it.path_id == path_id)?.attributes)
            }
            None => None,
        };
        let mut own = self.table[prefix]
            .paths
            .iter()
            .filter(|it| it.source == source && !it.is_dropped());
        Some(
            own.find(|it| numbered.is_none_or(|set| set == it.attributes))?
                .attributes,
        )
    }

    /// The received sets of up to `most` paths of `source`, from all over its table.
    pub fn sample_paths(
        &self,
        source: SourceId,
        most: usize,
    ) -> impl Iterator<Item = AttributesId> {
        let listed = self.sources[source].prefixes.as_deref();
        let len = listed.map_or(self.table.ids(), <[_]>::len);
        // Steps of the golden ratio spread evenly, however few are taken.
        let spread = move |step: usize| match len > most {
            true => ((step as f64 * 0.618_033_988_749_895).fract() * len as f64) as usize,
            false => step,
        };
        let places = (0..len.min(MOST_LOOKS)).map(spread);
        let ids = places.map(move |place| listed.map_or(PrefixId::new(place), |ids| ids[place]));
        ids.filter_map(move |id| self.received(id, source, None))
            .take(most)
    }
}
