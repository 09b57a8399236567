//! The destinations that are left out of a rank. Traffic that comes in would otherwise put our own
//! prefixes at its head, and no provider's failure moves those.

use std::str::FromStr;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use pbgp_ranking::{PrefixError, Table, parse_prefix};

use crate::table::Routes;

/// One thing that the operator leaves out.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub enum Excluded {
    /// All addresses in it.
    Prefix(IpNet),
    /// The prefixes of the table that this AS originates.
    Origin(u32),
}

impl FromStr for Excluded {
    type Err = PrefixError;

    fn from_str(text: &str) -> Result<Self, PrefixError> {
        let asn = text
            .to_ascii_uppercase()
            .strip_prefix("AS")
            .and_then(|it| it.parse().ok());
        asn.map_or_else(
            || parse_prefix(text).map(Self::Prefix),
            |asn| Ok(Self::Origin(asn)),
        )
    }
}

impl TryFrom<String> for Excluded {
    type Error = PrefixError;

    fn try_from(text: String) -> Result<Self, PrefixError> {
        text.parse()
    }
}

#[derive(Default)]
pub struct Exclusion {
    prefixes: Option<Table>,
    origins: Vec<u32>,
    keeps_own: bool,
}

impl Exclusion {
    pub fn new(excluded: &[Excluded], keeps_own: bool) -> Self {
        let (mut prefixes, mut origins) = (Vec::new(), Vec::new());
        for excluded in excluded {
            match *excluded {
                Excluded::Prefix(prefix) => prefixes.push(prefix),
                Excluded::Origin(asn) => origins.push(asn),
            }
        }
        Self {
            prefixes: (!prefixes.is_empty()).then(|| Table::from_iter(prefixes)),
            origins,
            keeps_own,
        }
    }

    /// Fails if an AS is to be left out that could not be told from others.
    pub fn check(&self, table: Option<&Table>) -> Result<()> {
        let has_origins = || {
            table.is_some_and(|table| (0..table.len()).any(|index| table.origin(index).is_some()))
        };
        ensure!(
            self.origins.is_empty() || has_origins(),
            "to exclude an AS, give a table file that has origins, such as an MRT dump"
        );
        Ok(())
    }

    pub fn has_prefixes(&self) -> bool {
        self.prefixes.is_some()
    }

    pub fn covers(&self, destination: IpNet) -> bool {
        self.prefixes
            .as_ref()
            .is_some_and(|it| it.longest_cover(destination).is_some())
    }

    /// The indexes of the routes whose traffic does not count.
    pub fn routes(&self, Routes { table, own }: &Routes) -> Vec<usize> {
        let own = own
            .iter()
            .filter(|_| !self.keeps_own)
            .filter_map(|&prefix| table.index_of(prefix));
        let by_origin = (0..table.len()).filter(|&index| {
            table
                .origin(index)
                .is_some_and(|it| self.origins.contains(&it))
        });
        own.chain(by_origin).collect()
    }
}
