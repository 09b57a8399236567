//! A neighbor's keys for the optional parts of the protocol, and for guarding its session.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use pbgp_engine::{
    Allowances, Counted, Extensions, ExtraPaths, Hostname, LimitAction, PrefixLimit, RestartMode,
    Share,
};
use pbgp_wire::{Families, Family, GracefulRestart, LongLivedRestart, Role};
use toml::Spanned;

use super::check::{Mistake, mistake, require_if_set};
use super::{NeighborConfig, Password, file};

/// Far above any real table, so that only a neighbor which never stops announcing meets it.
const DEFAULT_MAX_PREFIXES: u32 = 16_000_000;

/// Several times what a full feed takes.
const DEFAULT_EXTERNAL_MEMORY_MIB: u32 = 384;
/// An internal neighbor passes on what all of its own neighbors send.
const DEFAULT_INTERNAL_MEMORY_MIB: u32 = 4096;

fn seconds(count: u16) -> Duration {
    Duration::from_secs(count.into())
}

pub fn extensions(
    written: &file::Neighbor,
    is_external: bool,
    hold_time: u16,
    families: Families,
) -> Result<Extensions, Mistake> {
    let defaults = Extensions::default();
    let local_role = written
        .local_role
        .as_ref()
        .map(|name| {
            let role = Role::ALL
                .into_iter()
                .find(|role| role.to_string() == *name.get_ref());
            match role {
                Some(role) if is_external => Ok(role),
                Some(_) => Err(mistake(name, "only an eBGP session has roles")),
                None => {
                    let roles = Role::ALL.map(|role| format!("\"{role}\"")).join(", ");
                    Err(mistake(name, format!("expected one of {roles}")))
                }
            }
        })
        .transpose()?;
    let require_role = require_if_set(
        written.require_role.as_ref(),
        |&is_required| !is_required || local_role.is_some(),
        "`require-role` needs a `local-role`",
    )?;
    let extended_next_hop = require_if_set(
        written.extended_next_hop.as_ref(),
        |&is_wanted| !is_wanted || families.contains(Family::Ipv4),
        "`extended-next-hop` is for IPv4 routes: add \"ipv4\" to `families`",
    )?;
    let graceful_restart = match written.graceful_restart {
        None | Some(file::GracefulRestart::Whole(false)) => RestartMode::Off,
        Some(file::GracefulRestart::Whole(true)) => RestartMode::Full,
        Some(file::GracefulRestart::Part(file::RestartPart::Helper)) => RestartMode::Helper,
    };
    let restart_time = require_if_set(
        written.restart_time.as_ref(),
        |time| (1..=GracefulRestart::LONGEST_RESTART_TIME).contains(time),
        "the restart time is from 1 to 4095 seconds",
    )?;
    let is_graceful = graceful_restart != RestartMode::Off;
    let graceful_notification = require_if_set(
        written.graceful_notification.as_ref(),
        |&is_wanted| !is_wanted || is_graceful,
        "`graceful-notification` needs `graceful-restart`",
    )?;
    require_if_set(
        written.long_lived_stale_time.as_ref(),
        |&time| time == 0 || is_graceful,
        "`long-lived-stale-time` needs `graceful-restart`",
    )?;
    let long_lived_stale_time = require_if_set(
        written.long_lived_stale_time.as_ref(),
        |&time| time <= LongLivedRestart::LONGEST_STALE_TIME,
        "the long-lived stale time is at most 16777215 seconds",
    )?;
    let send_hold_time = require_if_set(
        written.send_hold_time.as_ref(),
        |&time| time == 0 || time > hold_time,
        "the send hold time is 0, or longer than the hold time",
    )?;
    let keepalive_time = require_if_set(
        written.keepalive_time.as_ref(),
        |time| (1..=hold_time / 3).contains(time),
        "the keepalive time is from 1 second to a third of the hold time",
    )?;
    let hostname = written.hostname.as_ref().map(|name| {
        Hostname::new(name.get_ref()).ok_or_else(|| {
            mistake(
                name,
                "a hostname is 1 to 64 letters, digits, `-`, `_` or `.`",
            )
        })
    });
    Ok(Extensions {
        hostname: hostname.transpose()?,
        keepalive_time: keepalive_time.map(seconds),
        local_role,
        require_role: require_role.unwrap_or(defaults.require_role),
        extended_messages: written
            .extended_messages
            .unwrap_or(defaults.extended_messages),
        extended_open: written.extended_open.unwrap_or(defaults.extended_open),
        extended_next_hop: extended_next_hop.unwrap_or(
            written.address.is_none()
                && written.interface.is_some()
                && families.contains(Family::Ipv4),
        ),
        add_path_receive: written.add_path_receive,
        add_path_send: written.add_path_send != file::AddPathSend::None,
        graceful_restart,
        graceful_notification: graceful_notification.unwrap_or(defaults.graceful_notification),
        long_lived_stale_time: long_lived_stale_time.unwrap_or(defaults.long_lived_stale_time),
        // Without an effect it must not count as a change, which would reset the session.
        restart_time: restart_time
            .filter(|_| graceful_restart == RestartMode::Full)
            .unwrap_or(defaults.restart_time),
        stale_time: written
            .stale_time
            .map_or(defaults.stale_time, |time| seconds(time.get())),
        send_hold_time: send_hold_time
            .map_or(defaults.send_hold_time.max(2 * seconds(hold_time)), seconds),
    })
}

pub fn extra_paths(written: &file::Neighbor) -> ExtraPaths {
    match written.add_path_send {
        file::AddPathSend::None => ExtraPaths::None,
        file::AddPathSend::Backup => ExtraPaths::Backup,
        file::AddPathSend::All => ExtraPaths::All,
    }
}

pub fn share(written: Option<&Spanned<f64>>) -> Result<Option<Share>, Mistake> {
    let share = |written: &Spanned<f64>| {
        Share::new(*written.get_ref())
            .ok_or_else(|| mistake(written, "a share is from 0 to 1: write 90% as 0.9"))
    };
    written.map(share).transpose()
}

/// Warns of shares that can have no effect. They are no mistake, since a group may give them.
pub fn warn_of_idle_shares(neighbor: &NeighborConfig, has_rank: bool, warnings: &mut Vec<String>) {
    let NeighborConfig { key, routing, .. } = neighbor;
    let sends_extra_paths = routing.add_path_send != ExtraPaths::None;
    for (name, share, needed, has_needed) in [
        (
            "add-path-share",
            routing.add_path_share,
            "add-path-send",
            sends_extra_paths,
        ),
        (
            "mrai-exempt-share",
            routing.mrai_exempt_share,
            "mrai",
            !routing.mrai.is_zero(),
        ),
    ] {
        if share.is_some() && !has_needed {
            warnings.push(format!(
                "neighbor {key} has {name}, which does nothing without {needed}"
            ));
        } else if share.is_some() && !has_rank {
            warnings.push(format!(
                "neighbor {key} has {name}, but without a [rank] no prefix is in that share"
            ));
        }
    }
}

pub fn limit_restart(written: &file::Neighbor) -> Result<Option<Duration>, Mistake> {
    let restart = require_if_set(
        written.max_prefixes_restart.as_ref(),
        |_| {
            written.max_prefixes.or(written.max_memory_mib).is_some()
                || !written.prefix_limits.is_empty()
        },
        "`max-prefixes-restart` needs `max-prefixes`, `prefix-limits` or `max-memory-mib`",
    )?;
    Ok(restart.map(|time| Duration::from_secs(time.get().into())))
}

pub fn prefix_limit(written: &file::Neighbor) -> u32 {
    (written.max_prefixes).map_or(DEFAULT_MAX_PREFIXES, Into::into)
}

pub fn limits(written: &file::Neighbor) -> Result<Vec<PrefixLimit>, Mistake> {
    let limit = |written: &Spanned<file::PrefixLimit>| {
        let &file::PrefixLimit {
            max,
            family,
            count,
            warn_only,
            block,
        } = written.get_ref();
        let counted = match count {
            None | Some(file::Counted::Received) => Counted::Received,
            Some(file::Counted::Accepted) => Counted::Accepted,
            Some(file::Counted::Advertised) => Counted::Advertised,
        };
        let action = match (warn_only, block) {
            (false, false) => LimitAction::Close,
            (true, false) => LimitAction::Warn,
            (true, true) => return Err(mistake(written, "give `warn-only` or `block`, not both")),
            (false, true) => LimitAction::Block,
        };
        Ok(PrefixLimit {
            most: max.get(),
            counted,
            family: family.map(Into::into),
            action,
        })
    };
    written.prefix_limits.iter().map(limit).collect()
}

/// In bytes.
pub fn memory_limit(written: &file::Neighbor, is_external: bool) -> usize {
    let mib = match written.max_memory_mib {
        Some(mib) => mib.get(),
        None if is_external => DEFAULT_EXTERNAL_MEMORY_MIB,
        None => DEFAULT_INTERNAL_MEMORY_MIB,
    };
    (mib as usize).saturating_mul(1 << 20)
}

pub fn allowances(written: &file::Neighbor) -> Allowances {
    Allowances {
        as_sets: written.allow_as_sets,
        own_as: written.allow_own_as,
        empty_path: written.allow_empty_path,
        martians: written.allow_martians,
        off_link_next_hop: written.allow_off_link_next_hop,
        validation_state: written.allow_validation_state,
    }
}

pub fn password(written: &file::Neighbor, directory: &Path) -> Result<Option<Password>, Mistake> {
    match (written.md5_password, &written.md5_password_file) {
        (Some(_), Some(file)) => Err(mistake(
            file,
            "give `md5-password` or `md5-password-file`, not both",
        )),
        (None, Some(file)) => Password::read(&directory.join(file.get_ref()))
            .map(Some)
            .map_err(|cause| mistake(file, cause)),
        (inline, None) => Ok(inline),
    }
}

/// A listening socket has one password for an address, on whichever link it is. That of a range holds for
/// every address in it that has no other.
pub fn check_shared_addresses(
    neighbors: &[NeighborConfig],
    templates: &[NeighborConfig],
) -> Result<(), Mistake> {
    let mut passwords = HashMap::new();
    for NeighborConfig { key, transport, .. } in neighbors {
        let is_guarded = |template: &NeighborConfig| {
            template.admits(key) && key.interface.is_none() && template.transport.password.is_some()
        };
        if transport.password.is_none() && templates.iter().any(is_guarded) {
            let message = format!(
                "neighbor {key} lies in a range that has an MD5 password, so it needs one too"
            );
            return Err(Mistake {
                span: None,
                message,
            });
        }
        if *passwords.entry(key.address).or_insert(transport.password) != transport.password {
            return Err(Mistake {
                span: None,
                message: format!(
                    "all neighbors at {} must have the same MD5 password, or none",
                    key.address
                ),
            });
        }
    }
    Ok(())
}
