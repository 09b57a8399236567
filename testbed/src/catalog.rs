//! The experiments that are built into the program.

use std::path::Path;

use anyhow::{Result, bail};
use pbgp_experiment::Experiment;

macro_rules! shipped {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../experiments/", $name, ".toml")))),*]
    };
}

/// Each one's name and text.
pub const SHIPPED: [(&str, &str); 17] = shipped![
    "full-mesh",
    "route-reflector",
    "small",
    "loop",
    "reset",
    "link",
    "withdraw",
    "hidden",
    "silent",
    "hot-potato",
    "exchange",
    "exchange-sessions",
    "core",
    "busy",
    "double",
    "remote",
    "black-hole"
];

/// The shipped experiment of this name, or else the file at this path.
pub fn open(name: &Path) -> Result<Experiment> {
    match SHIPPED
        .iter()
        .find(|(shipped, _)| name.as_os_str() == *shipped)
    {
        Some((_, text)) => Ok(Experiment::parse(text, name)?),
        None if name.exists() => Ok(Experiment::load(name)?),
        None => {
            let names = SHIPPED.map(|(name, _)| name).join(", ");
            bail!(
                "{} is neither a file nor one of the shipped experiments: {names}",
                name.display()
            )
        }
    }
}
