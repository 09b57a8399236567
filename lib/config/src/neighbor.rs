//! One `[[neighbor]]`, from as it is written to settings that make sense.

use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pbgp_engine::{RouterConfig, RoutingConfig, SessionConfig};
use pbgp_policy::written::{Named, Words};
use pbgp_policy::{Policy, Variables};
use pbgp_wire::{Families, Family};
use toml::Spanned;

use super::check::{
    BGP_PORT, MOST_NEIGHBORS, Mistake, asn, interface, is_host, is_link_local, mistake, prefix,
    require, require_if_set,
};
use super::file::{self, NeighborAsn, Side};
use super::policy::{Policies, Use};
use super::{Admission, NeighborConfig, NeighborKey, Transport, protocol};

const DEFAULT_HOLD_TIME: u16 = 90;
const DEFAULT_MAX_NEIGHBORS: u32 = 100;
const LONGEST_MRAI: f64 = 3600.0;

/// What a neighbor's settings draw on.
pub struct Context<'a> {
    pub router: &'a RouterConfig,
    pub policies: &'a mut Policies,
    pub variables: &'a Named<Words>,
    pub directory: &'a Path,
    pub warnings: &'a mut Vec<String>,
}

pub fn check(
    whole: &Spanned<file::Neighbor>,
    context: &mut Context,
) -> Result<NeighborConfig, Mistake> {
    let (written, (key, admission)) = (whole.get_ref(), identity(whole)?);
    let local_asn = written
        .local_as
        .as_ref()
        .map_or(Ok(context.router.asn), asn)?;
    let neighbor_asn = match *written.asn.get_ref() {
        NeighborAsn::Number(number) => Some(asn(&Spanned::new(written.asn.span(), number))?),
        NeighborAsn::Any(Side::Internal) => Some(local_asn),
        NeighborAsn::Any(Side::External) => None,
    };
    let is_external = neighbor_asn != Some(local_asn);
    let hold_time = require_if_set(
        written.hold_time.as_ref(),
        |&time| time == 0 || time >= 3,
        "the hold time is 0, or at least 3 seconds",
    )?;
    let hold_time = hold_time.unwrap_or(DEFAULT_HOLD_TIME);
    let listed = require_if_set(
        written.families.as_ref(),
        |families| !families.is_empty(),
        "name at least one family",
    )?;
    let families = match listed {
        Some(listed) => listed.into_iter().map(Family::from).collect(),
        None if admission == Some(Admission::Link) => Families::ALL,
        None => Family::of(&key.address.into()).into(),
    };
    let session = SessionConfig {
        local_asn,
        router_id: context.router.router_id,
        neighbor_asn,
        hold_time,
        families,
        passive: written.passive || written.range.is_some(),
        extensions: protocol::extensions(written, is_external, hold_time, families)?,
    };
    let transport = transport(written, key.address, is_external, context.directory)?;
    let mut neighbor = NeighborConfig {
        key,
        admission,
        groups: written.groups.clone(),
        is_disabled: written.disabled,
        disable_after_error: written.disable_after_error,
        description: written.description.clone(),
        session,
        transport,
        routing: routing(written, is_external)?,
        limit_restart: protocol::limit_restart(written)?,
        bfd: written.bfd.check(&transport)?,
        probe: (written.probe.as_ref()).map_or(Ok(None), super::probe::Table::check)?,
    };
    bind_policies(&mut neighbor, written, context)?;
    Ok(neighbor)
}

fn bind_policies(
    neighbor: &mut NeighborConfig,
    written: &file::Neighbor,
    context: &mut Context,
) -> Result<(), Mistake> {
    let (
        name,
        SessionConfig {
            local_asn,
            neighbor_asn,
            ..
        },
    ) = (neighbor.name(), neighbor.session);
    let is_external = neighbor_asn != Some(local_asn);
    let address = neighbor.admission.is_none().then_some(neighbor.key.address);
    let variables = Variables::new(local_asn, neighbor_asn, address)
        .with(&[context.variables, &written.variables])?;
    let RoutingConfig { import, export, .. } = &mut neighbor.routing;
    for (policy, key, usage, names) in [
        (import, "import", Use::Import, &written.import),
        (export, "export", Use::Export, &written.export),
    ] {
        match names {
            Some(names) => {
                let selected = context.policies.select(
                    names,
                    usage,
                    &format!("neighbor {name}"),
                    &variables,
                    context.warnings,
                );
                *policy = selected.map_err(|it| Mistake {
                    message: format!("{} (for neighbor {name})", it.message),
                    ..it
                })?;
            }
            None if is_external => {
                (context.warnings).push(format!("neighbor {name} has no {key} policy, which on eBGP means \"reject-all\" (RFC 8212)"));
                *policy = Arc::new(Policy::reject_all());
            }
            None => {}
        }
    }
    if neighbor.routing.import.uses_aspa() && is_external && written.local_role.is_none() {
        (context.warnings).push(format!("neighbor {name} has no local-role, so the ASPA state of its routes is always \"unknown\""));
    }
    Ok(())
}

/// Its policies accept all.
fn routing(written: &file::Neighbor, is_external: bool) -> Result<RoutingConfig, Mistake> {
    let only_internal = |key: &Option<_>, rule| {
        Ok::<_, Mistake>(
            require_if_set(key.as_ref(), |&is_on: &bool| !(is_on && is_external), rule)?
                .unwrap_or(false),
        )
    };
    let mrai = require_if_set(
        written.mrai.as_ref(),
        |mrai| (0.0..=LONGEST_MRAI).contains(mrai),
        "mrai is from 0 to 3600 seconds",
    )?;
    Ok(RoutingConfig {
        local_pref: written.local_pref,
        weight: written.weight,
        ignore_no_export: written.ignore_no_export,
        prefer_older: written.prefer_older && is_external,
        next_hop_self: written.next_hop_self,
        third_party_next_hop: written.third_party_next_hop && is_external,
        reflector_client: only_internal(
            &written.route_reflector_client,
            "a route reflector's client must be in the same AS",
        )?,
        mrai: Duration::from_secs_f64(mrai.unwrap_or(0.0)),
        mrai_dup: written.mrai_dup,
        mrai_exempt_share: protocol::share(written.mrai_exempt_share.as_ref())?,
        add_path_send: protocol::extra_paths(written),
        add_path_share: protocol::share(written.add_path_share.as_ref())?,
        best_external: only_internal(
            &written.best_external,
            "`best-external` is for neighbors in the same AS",
        )?,
        enforce_first_as: written.enforce_first_as,
        graceful_shutdown: written.graceful_shutdown,
        ignore_graceful_shutdown: written.ignore_graceful_shutdown,
        default_originate: written.default_originate,
        allow: protocol::allowances(written),
        prefix_limit: protocol::prefix_limit(written),
        limits: protocol::limits(written)?,
        memory_limit: protocol::memory_limit(written, is_external),
        ..RoutingConfig::default()
    })
}

pub fn host_key(
    address: &Spanned<IpAddr>,
    link: Option<&Spanned<String>>,
) -> Result<NeighborKey, Mistake> {
    let canonical =
        require(address, |&it| is_host(it), "no host can have this address")?.to_canonical();
    match (is_link_local(canonical), link) {
        (true, None) => Err(mistake(
            address,
            "a link-local neighbor needs an `interface`",
        )),
        (false, Some(name)) => Err(mistake(
            name,
            "only a link-local neighbor takes an `interface`",
        )),
        _ => Ok(NeighborKey {
            address: canonical,
            interface: interface(link)?,
        }),
    }
}

/// A template's key has the first address of its range, or with an interface, `::`.
fn identity(whole: &Spanned<file::Neighbor>) -> Result<(NeighborKey, Option<Admission>), Mistake> {
    let (written, interface) = (
        whole.get_ref(),
        interface(whole.get_ref().interface.as_ref())?,
    );
    let (address, admission) = match (&written.address, &written.range, &written.interface) {
        (Some(address), None, name) => return Ok((host_key(address, name.as_ref())?, None)),
        (None, Some(text), None) => {
            let (range, rule) = (
                prefix(text)?,
                format!("max-neighbors is from 1 to {MOST_NEIGHBORS}"),
            );
            require(
                text,
                |_| !is_link_local(range.addr()),
                "for a link-local neighbor, give its `interface` alone",
            )?;
            let most = require_if_set(
                written.max_neighbors.as_ref(),
                |&most| (1..=MOST_NEIGHBORS).contains(&(most as usize)),
                &rule,
            )?;
            (
                range.addr(),
                Some(Admission::Range {
                    range,
                    most: most.unwrap_or(DEFAULT_MAX_NEIGHBORS) as usize,
                }),
            )
        }
        (None, None, Some(_)) => (Ipv6Addr::UNSPECIFIED.into(), Some(Admission::Link)),
        _ => {
            return Err(mistake(
                whole,
                "a neighbor has an `address`, or a `range`, or an `interface` alone",
            ));
        }
    };
    Ok((NeighborKey { address, interface }, admission))
}

pub fn local_address(
    written: Option<&Spanned<IpAddr>>,
    neighbor: IpAddr,
) -> Result<Option<IpAddr>, Mistake> {
    require_if_set(
        written,
        |&local| local.is_ipv4() == neighbor.is_ipv4() && is_host(local),
        "expected a host address of the neighbor's family",
    )
}

fn transport(
    written: &file::Neighbor,
    address: IpAddr,
    is_external: bool,
    directory: &Path,
) -> Result<Transport, Mistake> {
    let not_a_host = "no host can have this address";
    Ok(Transport {
        port: written.port.map_or(BGP_PORT, Into::into),
        local_address: local_address(written.local_address.as_ref(), address)?,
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
