//! From the file as written to settings that make sense.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU8;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use pbgp_engine::{InstallConfig, NextHopConfig, RouterConfig, RoutingConfig, SessionConfig};
use pbgp_policy::Policy;
use pbgp_policy::written::{Definitions, Words};
use pbgp_wire::{Asn, Families, Family};
use toml::Spanned;

use super::policy::Policies;
use super::{Config, NeighborConfig, NeighborKey, Transport, file, protocol};

const FORMAT_VERSION: u32 = 1;
const BGP_PORT: u16 = 179;
const DEFAULT_HOLD_TIME: u16 = 90;
/// A batch of wider routes would not fit one netlink datagram.
const MOST_PATHS: u8 = 32;
/// Below the 16,384 source ports of BFD.
const MOST_NEIGHBORS: usize = 10_000;
const DEFAULT_ADOPT_TIME: u16 = 120;
const LONGEST_MRAI: f64 = 3600.0;

/// What is wrong, and where in the text.
pub struct Mistake {
    pub span: Option<Range<usize>>,
    pub message: String,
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

/// Relative paths in `text` start from `directory`.
pub fn parse(text: &str, directory: &Path) -> Result<Config, Mistake> {
    let file::Versioned { version } = toml::from_str(text)?;
    require_if_set(
        version.as_ref(),
        |&version| version == FORMAT_VERSION,
        "this pbgpd reads version 1 of the configuration only",
    )?;
    let mut file = super::groups::parse(text)?;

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
        route_metric: file
            .fib
            .metric
            .map_or(pbgp_engine::ROUTE_METRIC, Into::into),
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
    let policies = Policies::compile(&definitions, directory, &rpki, &mut warnings)?;
    if let Some(excess) = file.neighbor.get(MOST_NEIGHBORS) {
        let rule = format!("a configuration may have at most {MOST_NEIGHBORS} neighbors");
        return Err(mistake(&excess.address, rule));
    }
    let mut keys = HashSet::new();
    let mut neighbors = Vec::new();
    for written in &file.neighbor {
        let neighbor = neighbor(written, &router, &policies, directory, &mut warnings)?;
        if !keys.insert(neighbor.key.clone()) {
            return Err(mistake(
                &written.address,
                format!("neighbor {} is configured twice", neighbor.key),
            ));
        }
        protocol::warn_of_idle_shares(&neighbor, file.rank.is_some(), &mut warnings);
        neighbors.push(neighbor);
    }
    let max_paths = require_if_set(
        file.fib.multipath.as_ref(),
        |paths| paths.get() <= MOST_PATHS,
        "multipath is from 1 to 32",
    )?;
    protocol::check_shared_addresses(&neighbors)?;
    Ok(Config {
        router,
        next_hops: NextHopConfig {
            cost_from_realm: file.next_hops.cost_from_realm,
            recursive: file.next_hops.recursive,
            via_default: file.next_hops.resolve_via_default,
        },
        fib_metric: file.fib.metric.map(Into::into),
        insists_on_fast_reroute: file.fib.fast_reroute == Some(true),
        install: InstallConfig {
            fast_reroute: file.fib.fast_reroute.unwrap_or(true),
            max_paths: max_paths.unwrap_or(NonZeroU8::MIN),
            multipath_any_as: file.fib.multipath_any_as,
            policy: policies.for_kernel(file.fib.policy.as_ref(), &mut warnings)?,
        },
        adopt_time: Duration::from_secs(file.fib.adopt_time.unwrap_or(DEFAULT_ADOPT_TIME).into()),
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
        networks: file
            .networks
            .iter()
            .map(network)
            .collect::<Result<_, _>>()?,
        decision_log: file.decision_log.map(|path| directory.join(path)),
        rank_file: file.rank.map(|rank| directory.join(rank.file)),
        rpki,
        neighbors,
        warnings,
    })
}

fn asn(written: &Spanned<u32>) -> Result<Asn, Mistake> {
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

fn network(written: &Spanned<String>) -> Result<IpNet, Mistake> {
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

fn is_host(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST
}

fn neighbor(
    written: &file::Neighbor,
    router: &RouterConfig,
    policies: &Policies,
    directory: &Path,
    warnings: &mut Vec<String>,
) -> Result<NeighborConfig, Mistake> {
    let key = key(written)?;
    let neighbor_asn = asn(&written.asn)?;
    let is_external = neighbor_asn != router.asn;
    let hold_time = require_if_set(
        written.hold_time.as_ref(),
        |&time| time == 0 || time >= 3,
        "the hold time is 0, or at least 3 seconds",
    )?;
    let hold_time = hold_time.unwrap_or(DEFAULT_HOLD_TIME);
    let families = families(written, key.address)?;
    let session = SessionConfig {
        local_asn: router.asn,
        router_id: router.router_id,
        neighbor_asn,
        hold_time,
        families,
        passive: written.passive,
        extensions: protocol::extensions(written, is_external, hold_time, families)?,
    };

    let mut policy = |name: &str, written: Option<&Words>| match written {
        Some(written) => policies.select(written, warnings),
        None if is_external => {
            warnings.push(format!(
                "neighbor {key} has no {name} policy, which on eBGP means \"reject-all\" (RFC 8212)"
            ));
            Ok(Arc::new(Policy::reject_all()))
        }
        None => Ok(Arc::new(Policy::accept_all())),
    };
    let client_rule = "a route reflector's client must be in the same AS";
    let mrai = require_if_set(
        written.mrai.as_ref(),
        |mrai| (0.0..=LONGEST_MRAI).contains(mrai),
        "mrai is from 0 to 3600 seconds",
    )?;
    let routing = RoutingConfig {
        import: policy("import", written.import.as_ref())?,
        export: policy("export", written.export.as_ref())?,
        local_pref: written.local_pref,
        next_hop_self: written.next_hop_self,
        reflector_client: require_if_set(
            written.route_reflector_client.as_ref(),
            |&is_client| !(is_client && is_external),
            client_rule,
        )?
        .unwrap_or(false),
        mrai: Duration::from_secs_f64(mrai.unwrap_or(0.0)),
        mrai_dup: written.mrai_dup,
        mrai_exempt_share: protocol::share(written.mrai_exempt_share.as_ref())?,
        add_path_send: protocol::extra_paths(written),
        add_path_share: protocol::share(written.add_path_share.as_ref())?,
        best_external: require_if_set(
            written.best_external.as_ref(),
            |&is_wanted| !(is_wanted && is_external),
            "`best-external` is for neighbors in the same AS",
        )?
        .unwrap_or(false),
        enforce_first_as: written.enforce_first_as,
        graceful_shutdown: written.graceful_shutdown,
        default_originate: written.default_originate,
        allow: protocol::allowances(written),
        prefix_limit: protocol::prefix_limit(written),
        memory_limit: protocol::memory_limit(written, is_external),
    };
    if routing.import.uses_aspa() && is_external && written.local_role.is_none() {
        warnings.push(format!("neighbor {key} has no local-role, so the ASPA state of its routes is always \"unknown\""));
    }
    let transport = transport(written, key.address, is_external, directory)?;
    Ok(NeighborConfig {
        key,
        description: written.description.clone(),
        session,
        transport,
        routing,
        limit_restart: protocol::limit_restart(written)?,
        bfd: written.bfd.check(&transport)?,
    })
}

fn key(written: &file::Neighbor) -> Result<NeighborKey, Mistake> {
    let address = require(
        &written.address,
        |&address| is_host(address),
        "no host can have this address",
    )?
    .to_canonical();
    let is_name = |name: &String| {
        (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains(['\0', '/', ' '])
    };
    let interface = require_if_set(
        written.interface.as_ref(),
        is_name,
        "an interface's name has 1 to 15 characters, and no space or slash",
    )?;
    match (address, &written.interface) {
        (IpAddr::V6(address), None) if address.is_unicast_link_local() => Err(mistake(
            &written.address,
            "a link-local neighbor needs an `interface`",
        )),
        (IpAddr::V6(address), _) if address.is_unicast_link_local() => Ok(NeighborKey {
            address: address.into(),
            interface,
        }),
        (_, Some(interface)) => Err(mistake(
            interface,
            "only a link-local neighbor takes an `interface`",
        )),
        (_, None) => Ok(NeighborKey { address, interface }),
    }
}

fn families(written: &file::Neighbor, address: IpAddr) -> Result<Families, Mistake> {
    let listed = require_if_set(
        written.families.as_ref(),
        |families| !families.is_empty(),
        "name at least one family",
    )?;
    let family = |family| match family {
        file::Family::Ipv4 => Family::Ipv4,
        file::Family::Ipv6 => Family::Ipv6,
    };
    Ok(listed.map_or(Family::of(&address.into()).into(), |listed| {
        listed.into_iter().map(family).collect()
    }))
}

fn transport(
    written: &file::Neighbor,
    address: IpAddr,
    is_external: bool,
    directory: &Path,
) -> Result<Transport, Mistake> {
    let is_local = |&local: &IpAddr| local.is_ipv4() == address.is_ipv4() && is_host(local);
    let not_a_host = "no host can have this address";
    Ok(Transport {
        port: written.port.map_or(BGP_PORT, Into::into),
        local_address: require_if_set(
            written.local_address.as_ref(),
            is_local,
            "expected a host address of the neighbor's family",
        )?,
        hops: written.multihop.map_or(
            if is_external || written.ttl_security {
                1
            } else {
                u8::MAX
            },
            Into::into,
        ),
        ttl_security: written.ttl_security,
        password: protocol::password(written, directory)?,
        next_hop_ipv4: require_if_set(
            written.next_hop_ipv4.as_ref(),
            |&address| is_host(address.into()),
            not_a_host,
        )?,
        next_hop_ipv6: require_if_set(
            written.next_hop_ipv6.as_ref(),
            |&address| is_host(address.into()),
            not_a_host,
        )?,
    })
}
