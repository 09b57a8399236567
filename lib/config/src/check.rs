//! From the file as written to settings that make sense.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU8;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{
    InstallConfig, NextHopConfig, PredictionConfig, PreferredSources, Redistribution, RouterConfig,
    UnrankedOrder,
};
use pbgp_policy::written::{Definitions, Words};
use pbgp_policy::{Policy, Variables};
use pbgp_wire::Asn;
use toml::Spanned;

use super::policy::{Policies, Use, warn_of_unset_variables};
use super::{Config, NeighborConfig, Sources, file, neighbor, own_routes, protocol};

pub const BGP_PORT: u16 = 179;
/// A batch of wider routes would not fit one netlink datagram.
const MOST_PATHS: u8 = 32;
/// Below the 16,384 source ports of BFD.
pub const MOST_NEIGHBORS: usize = 10_000;
const DEFAULT_ADOPT_TIME: u16 = 120;
const DEFAULT_RECONNECT_TIME: u16 = 5;

/// What is wrong, and where in the text.
pub struct Mistake {
    pub span: Option<Range<usize>>,
    pub message: String,
}

impl Mistake {
    /// For a text that begins at `offset` of the whole.
    pub fn moved(self, offset: usize) -> Self {
        let span = self.span.unwrap_or_default();
        Self {
            span: Some(span.start + offset..span.end + offset),
            ..self
        }
    }
}

impl From<toml::de::Error> for Mistake {
    fn from(error: toml::de::Error) -> Self {
        Self {
            span: error.span(),
            message: error.message().to_owned(),
        }
    }
}

pub fn mistake<T>(at: &Spanned<T>, message: impl Into<String>) -> Mistake {
    Mistake {
        span: Some(at.span()),
        message: message.into(),
    }
}

pub(super) fn require<T: Clone>(
    value: &Spanned<T>,
    holds: impl FnOnce(&T) -> bool,
    rule: &str,
) -> Result<T, Mistake> {
    holds(value.get_ref())
        .then(|| value.get_ref().clone())
        .ok_or_else(|| mistake(value, rule))
}

pub fn require_if_set<T: Clone>(
    value: Option<&Spanned<T>>,
    holds: impl FnOnce(&T) -> bool,
    rule: &str,
) -> Result<Option<T>, Mistake> {
    value.map(|value| require(value, holds, rule)).transpose()
}

/// Relative paths start from `directory`.
pub fn config(sources: &mut Sources, directory: &Path) -> Result<Config, Mistake> {
    sources.read_includes(0)?;
    let mut file = super::groups::parse(sources.document()?)?;

    let router_id = require(
        &file.router_id,
        |id| !id.is_unspecified(),
        "the router id cannot be 0.0.0.0",
    )?;
    let router = RouterConfig {
        asn: asn(&file.asn)?,
        router_id,
        cluster_id: file.cluster_id.unwrap_or(router_id),
        install_routes: file.fib.enabled,

        record_decisions: file.decision_log.is_some(),
        record_moves: true,
    };
    let mut warnings = Vec::new();
    let rpki = file.rpki.check(directory, &mut warnings)?;
    let definitions = Definitions {
        prefix_set: std::mem::take(&mut file.prefix_set),
        as_set: std::mem::take(&mut file.as_set),
        policy: std::mem::take(&mut file.policy),
    };
    let mut policies = Policies::compile(&definitions, directory, &rpki, &mut warnings)?;
    warn_of_unset_variables(&definitions, &file, &mut warnings);
    let mut context = neighbor::Context {
        router: &router,
        policies: &mut policies,
        variables: &file.variables,
        directory,
        warnings: &mut warnings,
    };
    let (templates, neighbors): (Vec<_>, Vec<_>) = neighbors(&file, &mut context)?
        .into_iter()
        .partition(|it| it.admission.is_some());
    protocol::check_shared_addresses(&neighbors, &templates)?;

    let variables = Variables::new(router.asn, None, None).with(&[&file.variables])?;
    let mut select = |names: &Option<Words>, usage, key| {
        (names.as_ref())
            .map(|names| policies.select(names, usage, key, &variables, &mut warnings))
            .transpose()
    };
    let redistribution = Redistribution {
        kernel: select(
            &file.redistribute.kernel,
            Use::Redistribution,
            "redistribute.kernel",
        )?,
        connected: select(
            &file.redistribute.connected,
            Use::Redistribution,
            "redistribute.connected",
        )?,
    };
    let install = install(
        &file.fib,
        select(&file.fib.policy, Use::Kernel, "fib.policy")?,
    )?;
    let is_table = |&table: &u32| table != 0 && table != u32::from(libc::RT_TABLE_LOCAL);
    let table = require_if_set(
        file.fib.table.as_ref(),
        is_table,
        "tables 0 and 255 are the kernel's own",
    )?;
    let networks: Vec<_> = file.networks.iter().map(prefix).collect::<Result<_, _>>()?;

    Ok(Config {
        router,
        next_hops: NextHopConfig {
            cost_from_realm: file.next_hops.cost_from_realm,
            recursive: file.next_hops.recursive,
            via_default: file.next_hops.resolve_via_default,
        },
        fib_metric: file.fib.metric.map(Into::into),
        insists_on_fast_reroute: file.fib.fast_reroute == Some(true),
        fib_table: table.unwrap_or(libc::RT_TABLE_MAIN.into()),
        keeps_routes_on_stop: file.fib.keep_on_stop,
        prediction: prediction(&file.fib)?,
        install,
        adopt_time: Duration::from_secs(file.fib.adopt_time.unwrap_or(DEFAULT_ADOPT_TIME).into()),
        reconnect_time: Duration::from_secs(
            file.fib
                .reconnect_time
                .unwrap_or(DEFAULT_RECONNECT_TIME)
                .into(),
        ),
        control_socket: directory.join(
            file.control_socket
                .unwrap_or_else(|| pbgp_control::DEFAULT_SOCKET.into()),
        ),
        monitoring: super::monitoring::check(
            file.metrics.as_ref(),
            &file.bmp,
            file.mrt.as_ref(),
            directory,
        )?,
        listen: listen(file.listen.as_deref())?,
        statics: own_routes::statics(&file.statics, &networks)?,
        networks,
        redistribution,
        always_compare_med: file.always_compare_med,
        decision_log: file.decision_log.map(|path| directory.join(path)),
        rank_file: file.rank.file.map(|file| directory.join(file)),
        unranked: match file.rank.unranked {
            file::Unranked::ExpectedTraffic => UnrankedOrder::ExpectedTraffic,
            file::Unranked::Arrival => UnrankedOrder::Arrival,
        },
        rpki,
        bfd_peers: super::bfd::peers(&file.bfd, &neighbors, &templates)?,
        neighbors,
        templates,
        warnings,
    })
}

fn neighbors(
    file: &file::File,
    context: &mut neighbor::Context,
) -> Result<Vec<NeighborConfig>, Mistake> {
    let place = |written: &Spanned<file::Neighbor>, message| Mistake {
        span: Some((written.get_ref().address.as_ref()).map_or(written.span(), Spanned::span)),
        message,
    };
    if let Some(excess) = file.neighbor.get(MOST_NEIGHBORS) {
        return Err(place(
            excess,
            format!("a configuration may have at most {MOST_NEIGHBORS} neighbors"),
        ));
    }
    let (mut names, mut neighbors) = (HashSet::new(), Vec::new());
    for written in &file.neighbor {
        let neighbor = neighbor::check(written, context)?;
        if !names.insert(neighbor.name()) {
            return Err(place(
                written,
                format!("neighbor {} is configured twice", neighbor.name()),
            ));
        }
        protocol::warn_of_idle_shares(&neighbor, file.rank.file.is_some(), context.warnings);
        neighbors.push(neighbor);
    }
    Ok(neighbors)
}

fn install(fib: &file::Fib, policy: Option<Arc<Policy>>) -> Result<InstallConfig, Mistake> {
    let max_paths = require_if_set(
        fib.multipath.as_ref(),
        |paths| paths.get() <= MOST_PATHS,
        "multipath is from 1 to 32",
    )?;
    let is_source =
        |address: IpAddr| is_host(address) && !is_link_local(address) && !address.is_loopback();
    let rule = "expected an address of this host that other hosts can reach";
    Ok(InstallConfig {
        fast_reroute: fib.fast_reroute.unwrap_or(true),
        max_paths: max_paths.unwrap_or(NonZeroU8::MIN),
        multipath_any_as: fib.multipath_any_as,
        policy: policy.unwrap_or_else(|| Arc::new(Policy::accept_all())),
        sources: PreferredSources {
            ipv4: require_if_set(fib.source_ipv4.as_ref(), |&it| is_source(it.into()), rule)?,
            ipv6: require_if_set(fib.source_ipv6.as_ref(), |&it| is_source(it.into()), rule)?,
        },
    })
}

fn prediction(fib: &file::Fib) -> Result<Option<PredictionConfig>, Mistake> {
    let max_share = protocol::share(fib.predictive_max_share.as_ref())?;
    let Some(written) = &fib.predictive_reroute else {
        return Ok(None);
    };
    let only_reports = match written.get_ref() {
        file::PredictiveReroute::Whole(false) => return Ok(None),
        _ if !fib.enabled => {
            return Err(mistake(
                written,
                "predictive reroute needs `fib.enabled = true`",
            ));
        }
        file::PredictiveReroute::Whole(true) => false,
        file::PredictiveReroute::Part(file::PredictionPart::Report) => true,
    };
    Ok(Some(PredictionConfig {
        only_reports,
        max_share: max_share.unwrap_or(PredictionConfig::DEFAULT_MAX_SHARE),
    }))
}

pub fn asn(written: &Spanned<u32>) -> Result<Asn, Mistake> {
    let is_usable = |&asn: &u32| asn != 0 && Asn(asn) != Asn::TRANS;
    require(written, is_usable, "AS 0 and AS 23456 are reserved").map(Asn)
}

fn listen(written: Option<&[Spanned<SocketAddr>]>) -> Result<Vec<SocketAddr>, Mistake> {
    let Some(written) = written else {
        return Ok(vec![
            (Ipv4Addr::UNSPECIFIED, BGP_PORT).into(),
            (Ipv6Addr::UNSPECIFIED, BGP_PORT).into(),
        ]);
    };
    let mut seen = HashSet::new();
    let mut addresses = written
        .iter()
        .map(|address| {
            require(
                address,
                |&address| seen.insert(address),
                "this address is listed twice",
            )
        })
        .collect::<Result<Vec<_>, _>>()?;
    addresses.sort();
    Ok(addresses)
}

pub fn prefix(written: &Spanned<String>) -> Result<IpNet, Mistake> {
    let network: IpNet = written
        .get_ref()
        .parse()
        .map_err(|_| mistake(written, "expected a prefix, such as \"192.0.2.0/24\""))?;
    // Announcing other than what was written is not ours to decide.
    if network != network.trunc() {
        return Err(mistake(
            written,
            format!(
                "{network} has host bits set; the network is {}",
                network.trunc()
            ),
        ));
    }
    Ok(network)
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

pub fn interface(written: Option<&Spanned<String>>) -> Result<Option<String>, Mistake> {
    let is_name = |name: &String| {
        (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains(['\0', '/', ' '])
    };
    require_if_set(
        written,
        is_name,
        "an interface's name has 1 to 15 characters, and no space or slash",
    )
}

pub fn is_host(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST
}
