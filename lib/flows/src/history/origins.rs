//! Traffic that is known only by its origin AS, spread over that AS's prefixes.

use std::collections::HashMap;

use pbgp_ranking::Table;

/// The prefixes of each AS in one table.
pub struct Origins(HashMap<u32, Vec<Part>>);

struct Part {
    index: usize,
    /// The addresses of this prefix and of those before it.
    through: f64,
}

impl Origins {
    /// `None` if the table has no origins.
    pub fn of(table: &Table) -> Option<Self> {
        let mut origins = HashMap::<_, Vec<Part>>::new();
        for (index, size) in table
            .own_sizes()
            .into_iter()
            .enumerate()
            .filter(|&(_, size)| size > 0.0)
        {
            if let Some(asn) = table.origin(index) {
                let parts = origins.entry(asn).or_default();
                parts.push(Part {
                    index,
                    through: parts.last().map_or(0.0, |it| it.through) + size,
                });
            }
        }
        (!origins.is_empty()).then_some(Self(origins))
    }

    /// Whether `asn` has a prefix that traffic can reach.
    pub fn contains(&self, asn: u32) -> bool {
        self.0.contains_key(&asn)
    }

    /// The index of each prefix of `asn`, with its part of `amount`: by its addresses, less those of its
    /// more-specifics. The parts add up to the whole.
    pub fn spread(&self, asn: u32, amount: u64) -> impl Iterator<Item = (usize, u64)> {
        let parts = self.0.get(&asn).map_or(&[][..], Vec::as_slice);
        let (total, mut given) = (parts.last().map_or(1.0, |it| it.through), 0);
        parts.iter().map(move |part| {
            let through = ((amount as f64 * (part.through / total)) as u64).clamp(given, amount);
            (part.index, through - std::mem::replace(&mut given, through))
        })
    }
}
