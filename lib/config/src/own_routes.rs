//! `networks`, `[[static]]` and `[redistribute]`.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;
use pbgp_engine::{Discard, StaticRoute, StaticTarget};
use pbgp_policy::written::Words;
use pbgp_wire::PathAttributes;
use serde::Deserialize;
use toml::Spanned;

use super::check::{
    Mistake, interface, is_host, is_link_local, mistake, prefix, require, require_if_set,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Static {
    prefix: Words,
    #[serde(default)]
    discard: bool,
    #[serde(default)]
    unreachable: bool,
    via: Option<Spanned<String>>,
    interface: Option<Spanned<String>>,
    install: Option<bool>,
    #[serde(default)]
    fallback: bool,
    weight: Option<Spanned<u16>>,
    source: Option<bool>,
    local_pref: Option<u32>,
    med: Option<u32>,
    origin: Option<Spanned<String>>,
    as_path: Option<Words>,
    community: Option<Words>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Redistribute {
    pub kernel: Option<Words>,
    pub connected: Option<Words>,
}

pub fn statics(
    written: &[Spanned<Static>],
    networks: &[IpNet],
) -> Result<Vec<StaticRoute>, Mistake> {
    let (mut routes, mut seen) = (Vec::<StaticRoute>::new(), HashMap::new());
    for route in written {
        let (written, route) = (route, route.get_ref());
        let weight = require_if_set(
            route.weight.as_ref(),
            |_| !route.fallback,
            "a fallback loses to any learned route, so it has no weight",
        )?;
        let attributes = PathAttributes {
            local_pref: route.local_pref,
            med: route.med,
            ..pbgp_policy::attributes(
                route.origin.as_ref(),
                route.as_path.as_ref(),
                route.community.as_ref(),
            )?
        };
        let is_installed = route.install.unwrap_or(true);
        for word in route.prefix.as_slice() {
            let prefix = prefix(word)?;
            let target = target(written, prefix)?;
            let earlier = seen
                .insert(prefix, routes.len())
                .and_then(|index| routes.get(index));
            let objection = match target {
                _ if earlier.is_some_and(|it| {
                    matches!(it.target, StaticTarget::Discard(_)) || it.target == target
                }) =>
                {
                    Some("has a static route already that would always go before this one")
                }
                _ if earlier.is_some_and(|it| it.is_installed != is_installed) => {
                    Some("needs the same `install` in all its static routes")
                }
                StaticTarget::Via { address, .. }
                    if address.is_ipv4() && prefix.addr().is_ipv6() =>
                {
                    Some("needs an IPv6 gateway")
                }
                StaticTarget::Via { .. } if networks.contains(&prefix) => Some(
                    "is in `networks`, which would announce it even when this route does not resolve",
                ),
                _ => None,
            };
            if let Some(objection) = objection {
                return Err(mistake(word, format!("{prefix} {objection}")));
            }
            routes.push(StaticRoute {
                prefix,
                target,
                attributes: attributes.clone(),
                is_installed,
                is_fallback: route.fallback,
                weight,
                has_source: route.source.unwrap_or(true),
            });
        }
    }
    // Those of one prefix stay in their order.
    routes.sort_by_key(|route| route.prefix);
    Ok(routes)
}

fn gateway(written: &Spanned<String>) -> Result<Spanned<IpAddr>, Mistake> {
    let text = written.get_ref();
    let address = text.parse().map_err(|_| match text.split_once('%') {
        Some((address, link)) => mistake(
            written,
            format!("write this as via = {address:?} and interface = {link:?}"),
        ),
        None => mistake(written, "expected the address of a gateway"),
    })?;
    Ok(Spanned::new(written.span(), address))
}

fn target(written: &Spanned<Static>, prefix: IpNet) -> Result<StaticTarget, Mistake> {
    let route = written.get_ref();
    match (
        route.discard,
        route.unreachable,
        &route.via,
        &route.interface,
    ) {
        (false, false, None, Some(name)) => Ok(StaticTarget::Via {
            address: IpNet::new_assert(prefix.addr(), 0).network(),
            interface: interface(Some(name))?,
        }),
        (.., None, Some(name)) => Err(mistake(
            name,
            "a route that drops its traffic has no `interface`",
        )),
        (true, false, None, _) => Ok(StaticTarget::Discard(Discard::Blackhole)),
        (false, true, None, _) => Ok(StaticTarget::Discard(Discard::Unreachable)),
        (false, false, Some(via), name) => {
            let via = &gateway(via)?;
            require(
                via,
                |&it| name.is_some() || !is_link_local(it),
                "a link-local gateway needs an `interface`",
            )?;
            Ok(StaticTarget::Via {
                address: require(via, |&it| is_host(it), "no host can have this address")?
                    .to_canonical(),
                interface: interface(name.as_ref())?,
            })
        }
        _ => Err(mistake(
            written,
            "a static route has exactly one of `discard = true`, `unreachable = true` and `via`, or only an `interface`",
        )),
    }
}
