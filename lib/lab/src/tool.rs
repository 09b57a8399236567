//! Finds outside programs: those that `scripts/fetch-tools` unpacked, then installed ones.

use std::path::PathBuf;
use std::{env, iter};

use crate::test_data::repository;

/// An outside program was not found.
#[derive(Debug, thiserror::Error)]
#[error("{name} was not found: run scripts/fetch-tools, or install Debian's package {package}")]
pub struct MissingTool {
    name: String,
    package: String,
}

/// The path of the outside program `name`.
///
/// FRR's daemons are called `frr-bgpd` and `frr-zebra` here and OpenBGPD's `openbgpd`, because both
/// projects ship a `bgpd`.
pub fn tool(name: &str) -> Result<PathBuf, MissingTool> {
    let installed = match name {
        _ if name.starts_with("frr-") => format!("/usr/lib/{}", name.replacen('-', "/", 1)),
        "openbgpd" => "/usr/sbin/bgpd".into(),
        _ => format!("/usr/sbin/{name}"),
    };
    let path = env::var_os("PATH").unwrap_or_default();
    let places = iter::once(fetched().join("bin"))
        .chain(env::split_paths(&path))
        .map(|directory| directory.join(name));
    first_file(name, places.chain([installed.into()]))
}

/// The path of the shared library `name`.
pub(crate) fn library(name: &str) -> Result<PathBuf, MissingTool> {
    let debian = format!("/usr/lib/{}-linux-gnu", env::consts::ARCH);
    let places = [
        fetched().join("lib"),
        debian.into(),
        "/usr/lib64".into(),
        "/usr/lib".into(),
    ];
    first_file(
        name,
        places.into_iter().map(|directory| directory.join(name)),
    )
}

fn fetched() -> PathBuf {
    env::var_os("PBGP_TOOLS").map_or_else(|| repository().join("target/tools"), PathBuf::from)
}

fn first_file(
    name: &str,
    mut paths: impl Iterator<Item = PathBuf>,
) -> Result<PathBuf, MissingTool> {
    paths
        .find(|path| path.is_file())
        .ok_or_else(|| MissingTool {
            name: name.into(),
            package: package_of(name).into(),
        })
}

fn package_of(name: &str) -> &str {
    match name {
        "bird" | "birdc" => "bird2",
        "frr-bfdd" | "frr-bgpd" | "frr-ospfd" | "frr-staticd" | "frr-zebra" | "vtysh" => "frr",
        "nft" => "nftables",
        "ip" | "tc" => "iproute2",
        "gobgp" => "gobgpd",
        "bgpctl" => "openbgpd",
        "pmacctd" | "nfacctd" | "sfacctd" | "pmbmpd" => "pmacct",
        "promtool" => "prometheus",
        "libnss_wrapper.so" => "libnss-wrapper",
        "libuid_wrapper.so" => "libuid-wrapper",
        _ => name,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_tool_says_how_to_get_it() {
        let message = tool("no-such-program").unwrap_err().to_string();
        assert!(message.contains("scripts/fetch-tools"), "{message}");
    }
}
