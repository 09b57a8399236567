//! Where the prefixes to rank come from.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pbgp_control::{Client, Request};
use pbgp_ranking::{CutOff, Table};

use crate::netlink;

#[derive(Clone, Debug, PartialEq)]
pub enum TableSource {
    File(PathBuf, CutOff),
    Kernel,
    /// By its control socket.
    Pbgpd(PathBuf),
}

/// A table, and those of its prefixes that its source calls our own.
#[derive(Default)]
pub struct Routes {
    pub table: Table,
    pub own: Vec<IpNet>,
}

impl TableSource {
    /// A table with no prefixes is an error.
    pub fn load(&self) -> Result<Routes> {
        let (table, mut own) = match self {
            Self::File(path, cut_off) => (Table::load(path, *cut_off)?, Vec::new()),
            Self::Kernel => {
                let routes = netlink::main_table().context(self.to_string())?;
                let own = routes
                    .iter()
                    .filter(|it| it.is_own)
                    .map(|it| it.prefix)
                    .collect();
                (Table::from_iter(routes.iter().map(|it| it.prefix)), own)
            }
            Self::Pbgpd(socket) => {
                let client = Client::new(socket);
                let table = Table::from_iter(client.prefixes()?);
                // An earlier release refuses the question.
                (
                    table,
                    client
                        .ask(Request::OwnPrefixes)?
                        .map_while(Result::ok)
                        .collect(),
                )
            }
        };
        // A default route of our own still leads outwards.
        own.retain(|prefix: &IpNet| prefix.prefix_len() > 0);
        for warning in table.warnings() {
            tracing::warn!("{warning}");
        }
        ensure!(!table.is_empty(), "{self}: holds no routes");
        Ok(Routes { table, own })
    }
}

impl fmt::Display for TableSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path, _) => path.display().fmt(f),
            Self::Kernel => f.write_str("the kernel's main table"),
            Self::Pbgpd(socket) => write!(f, "pbgpd at {}", socket.display()),
        }
    }
}

/// The prefixes that the operator wants first.
pub fn load_pins(path: &Path) -> Result<Vec<IpNet>> {
    let pins = pbgp_ranking::load_pins(path)?;
    for warning in pins.warnings() {
        tracing::warn!("{warning}");
    }
    Ok(pins.prefixes().to_vec())
}

/// pbgpd orders routes, so a pin does nothing unless it is exactly a route's prefix.
pub fn warn_of_stray_pins(pins: &[IpNet], table: &Table) {
    let mut strays = pins.iter().filter(|&&pin| table.index_of(pin).is_none());
    let Some(first) = strays.next() else { return };
    let cover = table
        .longest_match(first.addr())
        .map(|index| table.prefixes()[index]);
    let hint = cover.map(|cover| format!("; its traffic goes to {cover}"));
    tracing::warn!(
        "pin {first} is not in the table{}",
        hint.unwrap_or_default()
    );
    match strays.count() {
        0 => {}
        more => tracing::warn!("other pins that are not in the table: {more}"),
    }
}
