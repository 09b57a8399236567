//! A prefix as people write it.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use crate::error::quoted;

/// Why some text is not a prefix.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text} is not a prefix: {cause}")]
pub struct PrefixError {
    text: String,
    cause: &'static str,
}

/// Parses a prefix. A bare address is a host route, host bits are cleared, and the length may be a
/// netmask.
pub fn parse_prefix(text: &str) -> Result<IpNet, PrefixError> {
    let error = |cause| PrefixError {
        text: quoted(text),
        cause,
    };
    let (address, length) = text
        .split_once('/')
        .map_or((text, None), |(address, length)| (address, Some(length)));
    let Ok(address) = address.parse::<IpAddr>() else {
        let padded = |octet: &str| octet.len() > 1 && octet.starts_with('0');
        return Err(error(
            if address.contains('.') && address.split('.').any(padded) {
                "a leading zero may mean octal or decimal; remove it"
            } else {
                "expected an IPv4 or IPv6 address, as in 192.0.2.0/24 or 2001:db8::/32"
            },
        ));
    };
    let Some(length) = length else {
        return Ok(address.into());
    };
    let prefix = match length.parse() {
        Ok(length) => IpNet::new(address, length).ok(),
        Err(_) => length
            .parse()
            .ok()
            .and_then(|mask| IpNet::with_netmask(address, mask).ok()),
    };
    prefix.map(|prefix| prefix.trunc()).ok_or_else(|| {
        error(match address {
            IpAddr::V4(_) => "the length must be 0 to 32",
            IpAddr::V6(_) => "the length must be 0 to 128",
        })
    })
}

/// [`parse_prefix`], but IPv4 is IPv4 also where a database has written it as `::ffff:192.0.2.1`. Its length
/// may then be of either family.
pub fn parse_destination(text: &str) -> Result<IpNet, PrefixError> {
    let (address, length) = text.split_once('/').unwrap_or((text, "128"));
    let is_mapped = address
        .get(..7)
        .is_some_and(|it| it.eq_ignore_ascii_case("::ffff:"))
        || address.starts_with('0');
    let mapped = || {
        let address = address.parse::<Ipv6Addr>().ok()?.to_ipv4_mapped()?;
        // `::ffff:0:0/96` itself stands in lists of IPv6 prefixes to refuse.
        let length = length.parse::<u8>().ok().filter(|&length| length != 96)?;
        IpNet::new(address.into(), length.checked_sub(96).unwrap_or(length)).ok()
    };
    is_mapped
        .then(mapped)
        .flatten()
        .map_or_else(|| parse_prefix(text), |prefix| Ok(prefix.trunc()))
}

/// Whether `text` was meant as an address or prefix, right or wrong. A date or a time was not.
pub(super) fn resembles_address(text: &str) -> bool {
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return false;
    }
    let count = |wanted| text.bytes().filter(|&byte| byte == wanted).count();
    let ends_in_length = count(b'/') == 1
        && text
            .rsplit('/')
            .next()
            .is_some_and(|end| end.parse::<u8>().is_ok());
    ends_in_length
        || count(b'.') >= 3 && !text.contains("..")
        || text.contains("::")
        || count(b':') > 3
}
