//! The daemon's answers, for people.

use std::io::{self, Write};
use std::net::IpAddr;

use pbgp_control::{MessageCounts, Neighbor, Path, Probe, ProbeState, Rank, Route, Status};

use super::table::{fields, printable, spaced, table};

pub fn or(value: Option<impl ToString>, absent: &str) -> String {
    value.map_or_else(|| absent.to_owned(), |value| value.to_string())
}

/// A neighbor's address, with its link if it needs one.
pub fn scoped(address: IpAddr, interface: Option<&str>) -> String {
    interface.map_or_else(|| address.to_string(), |name| format!("{address}%{name}"))
}

pub fn duration(seconds: u64) -> String {
    let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    match days {
        0 => format!("{hours:02}:{minutes:02}:{:02}", seconds % 60),
        _ => format!("{days}d{hours:02}h{minutes:02}m"),
    }
}

pub fn status(out: &mut impl Write, it: &Status) -> io::Result<()> {
    let left = it.prefixes_without_group;
    let lack = or(
        (left > 0).then(|| format!("; {left} light prefixes have none")),
        "",
    );
    fields! { out, 0;
        "version" => [&it.version],
        "AS" => [it.asn],
        "router id" => [it.router_id],
        "running for" => [duration(it.uptime_seconds)],
        "prefixes" => [it.prefixes],
        "in the kernel" => [it.installed],
        "nexthop groups" => [format!("{}{lack}", it.nexthop_groups)],
        "to decide" => [it.to_decide],
        "to install" => [it.to_install],
        "refused writes" => [it.install_failures],
    }?;
    fields! { out, 0;
        "adopted routes wait for" => &it.awaited,
        "decisions wait for" => &it.deferred_for,
    }
}

pub fn neighbors(out: &mut impl Write, neighbors: &[Neighbor]) -> io::Result<()> {
    let note = |it: &Neighbor| {
        let error = it.last_error.as_deref().filter(|_| it.router_id.is_none());
        Vec::from_iter(it.description.as_deref().into_iter().chain(error)).join(": ")
    };
    table! { out, it in neighbors;
        Text("NEIGHBOR") => scoped(it.address, it.interface.as_deref()),
        Number("AS") => it.asn,
        Text("STATE") => state(it),
        Number("FOR") => duration(it.since_seconds),
        Number("RECEIVED") => it.received,
        Number("ACCEPTED") => it.accepted,
        Number("ADVERTISED") => it.advertised,
        Number("QUEUED") => it.queued,
        Text("NOTE") => note(it),
    }
}

fn state(neighbor: &Neighbor) -> String {
    let restarting = (!neighbor.restarting.is_empty()).then_some("restarting");
    let remark = neighbor
        .halted
        .as_deref()
        .or(restarting)
        .or(neighbor.avoided.then_some("avoided"))
        .or(neighbor.drained.then_some("drained"))
        .or(neighbor.passed_limit.as_ref().map(|_| "over a limit"))
        .map(|remark| format!(" ({remark})"));
    format!("{:?}{}", neighbor.state, or(remark, "")).to_lowercase()
}

fn probe(probe: &Probe) -> String {
    let state = match probe.state {
        ProbeState::Unknown => "no answer yet".into(),
        ProbeState::Answering => "answering".into(),
        ProbeState::SilentEverywhere => "silent through every neighbor".into(),
        ProbeState::Failed => "failed".into(),
        ProbeState::HeldDown => format!(
            "answering, and held down for {}",
            or(probe.hold_down_seconds.map(duration), "")
        ),
    };
    let Probe {
        answered,
        sent,
        interval_ms,
        failures,
        ..
    } = probe;
    let witnesses = match &probe.witnesses[..] {
        [] => "no other neighbor to compare with".into(),
        gateways => format!("compared with {}", spaced(gateways)),
    };
    let problem = or(probe.problem.as_ref().map(|it| format!("; {it}")), "");
    format!(
        "{state}; {} every {interval_ms} ms, {answered} of {sent} answered, {failures} failures; {witnesses}{problem}",
        spaced(&probe.targets)
    )
}

fn messages(it: MessageCounts) -> String {
    format!(
        "{} UPDATE, {} KEEPALIVE, {} ROUTE-REFRESH, {} OPEN, {} NOTIFICATION",
        it.updates, it.keepalives, it.route_refreshes, it.opens, it.notifications
    )
}

pub fn neighbor(out: &mut impl Write, it: &Neighbor) -> io::Result<()> {
    let limit = or(
        it.max_prefixes.map(|most| format!(" of at most {most}")),
        "",
    );
    let paths = |paths, prefixes| or((paths > prefixes).then(|| format!(" ({paths} paths)")), "");
    let received = paths(it.received_paths, it.received);
    let advertised = paths(it.advertised_paths, it.advertised);
    let mebibytes = it.memory_bytes as f64 / f64::from(1 << 20);
    fields! { out, 0;
        "address" => [it.address],
        "interface" => &it.interface,
        "AS" => [it.asn],
        "group" => &it.group,
        "admitted by" => &it.admitted_by,
        "over the limit of" => &it.passed_limit,
        "description" => &it.description,
        "state" => [format!("{} for {}", state(it), duration(it.since_seconds))],
        "times established" => [it.times_established],
        "last error" => &it.last_error,
        "its last message" => &it.last_shutdown_message,
        "router id" => it.router_id,
        "our end" => it.local_address,
        "our role" => &it.local_role,
        "hold time" => it.hold_time_seconds.map(|seconds| format!("{seconds} s")),
        "BFD" => it.bfd.as_ref().map(super::bfd::summary),
        "probe" => it.probe.as_ref().map(probe),
        "avoided for" => it.avoided_for_seconds.map(duration),
        "families" => &it.families,
        "End-of-RIB" => &it.end_of_rib,
        "capabilities" => &it.capabilities,
        "import" => [format!("{}: {} accepted, {} received{received}{limit}", it.import, it.accepted, it.received)],
        "export" => [format!("{}: {} advertised{advertised}, {} queued", it.export, it.advertised, it.queued)],
        "memory" => [format!("{mebibytes:.1} of at most {} MiB", it.max_memory_bytes >> 20)],
        "messages in" => [messages(it.messages_received)],
        "messages out" => [messages(it.messages_sent)],
    }
}

pub fn rank(out: &mut impl Write, rank: &Rank) -> io::Result<()> {
    let (count, percent) = (rank.matched_prefixes, 100.0 * rank.matched_share);
    fields! { out, 0;
        "file" => [rank.file.as_deref().unwrap_or("none configured")],
        "prefixes" => [rank.prefixes],
        "with a route" => (rank.prefixes > 0).then(|| format!("{count}, with {percent:.1}% of the traffic")),
        "loaded" => &rank.loaded,
        "expires" => rank.expires.as_deref().into_iter().chain(rank.expired.then_some("(expired)")),
        "error" => &rank.error,
    }?;
    if rank.top.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    table! { out, it in &rank.top;
        Number("RANK") => it.rank,
        Text("PREFIX") => it.prefix,
        Text("NEXT HOP") => or(it.next_hop, if it.routed { "local" } else { "no route" }),
    }
}

fn is_unreachable(path: &Path) -> bool {
    (path.neighbor.is_some() || path.source.is_some())
        && path.next_hop.is_some()
        && path.igp_cost.is_none()
}

pub fn route_heading(out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "> best, x rejected, s stale, ? next hop unreachable")?;
    route_row(
        out,
        ["", "PREFIX", "RANK", "NEXT HOP", "PREF", "MED", "AS PATH"],
    )
}

pub fn route_rows(out: &mut impl Write, route: &Route) -> io::Result<()> {
    route.paths.iter().try_for_each(|path| {
        let marks = [
            (path.best, ">"),
            (!path.accepted, "x"),
            (path.stale, "s"),
            (is_unreachable(path), "?"),
        ];
        let marks: String = marks
            .into_iter()
            .filter_map(|(applies, mark)| applies.then_some(mark))
            .collect();
        let reason = path.reason.as_ref().filter(|_| !path.accepted);
        let rejection = or(reason.map(|it| format!("  ({})", printable(it))), "");
        let path_id = or(path.path_id.map(|id| format!("  (path {id})")), "");
        route_row(
            out,
            [
                &marks,
                &route.prefix.to_string(),
                &or(route.rank, "-"),
                &if path.discard {
                    "discard".into()
                } else {
                    or(path.next_hop, "local")
                },
                &or(path.local_pref, "-"),
                &or(path.med, "-"),
                &format!("{}{path_id}{rejection}", path.as_path),
            ],
        )
    })
}

fn route_row(
    out: &mut impl Write,
    [marks, prefix, rank, next_hop, preference, med, path]: [&str; 7],
) -> io::Result<()> {
    let row =
        format!("{marks:2} {prefix:22} {rank:>7}  {next_hop:22} {preference:>5} {med:>6}  {path}");
    writeln!(out, "{}", row.trim_end())
}

fn verdict(path: &Path, route: &Route) -> String {
    // The paths come in the order in which they lost.
    let runner_up = route
        .paths
        .get(1)
        .filter(|other| other.accepted)
        .and_then(|other| other.reason.as_ref());
    match (&path.reason, runner_up) {
        (Some(reason), _) if path.accepted => format!("loses: {reason}"),
        (Some(reason), _) => reason.clone(),
        (None, _) if !path.best => "not yet decided".into(),
        (None, Some(reason)) => format!("best, because the next loses: {reason}"),
        (None, None) => "best, as the only usable path".into(),
    }
}

pub fn route(out: &mut impl Write, route: &Route) -> io::Result<()> {
    let rank = or(route.rank.map(|rank| format!("rank {rank}")), "unranked");
    let kernel = match (&route.gateways[..], &route.discard) {
        ([], None) => "not in the kernel".into(),
        ([], Some(kind)) => format!("in the kernel as {kind}"),
        (gateways, _) => format!("in the kernel via {}", spaced(gateways)),
    };
    let backups = match &route.backups[..] {
        [] => String::new(),
        backups => format!(", backup via {}", spaced(backups)),
    };
    writeln!(out, "{}: {rank}, {kernel}{backups}", route.prefix)?;
    for path in &route.paths {
        let kind = if path.internal { "iBGP" } else { "eBGP" };
        let source = match (path.neighbor, path.source.as_deref()) {
            (Some(neighbor), _) => format!("from {neighbor}, {kind}"),
            (None, None | Some("network")) => "originated here".into(),
            (None, Some(source)) => format!("originated here ({source})"),
        };
        let stale = if path.stale { ", stale" } else { "" };
        let verdict = printable(&verdict(path, route));
        writeln!(out, "  {source}{stale}: {verdict}")?;
        attributes(out, path)?;
    }
    Ok(())
}

/// What a neighbor was sent.
pub fn sent_route(out: &mut impl Write, route: &Route) -> io::Result<()> {
    route.paths.iter().try_for_each(|path| {
        writeln!(out, "{}", route.prefix)?;
        attributes(out, path)
    })
}

fn attributes(out: &mut impl Write, path: &Path) -> io::Result<()> {
    fields! { out, 4;
        "path id" => path.path_id,
        "next hop" => path.next_hop,
        "link-local" => path.link_local,
        "discard" => path.discard.then_some("yes"),
        "IGP cost" => [or(path.igp_cost, if is_unreachable(path) { "unreachable" } else { "" })],
        "AS path" => [&path.as_path],
        "origin" => [&path.origin],
        "weight" => (path.weight > 0).then_some(path.weight),
        "local-pref" => path.local_pref,
        "MED" => path.med,
        "communities" => &path.communities,
        "extended" => &path.extended_communities,
        "large" => &path.large_communities,
        "RPKI" => &path.rpki,
        "ASPA" => path.aspa.as_ref().filter(|&state| state != "unknown"),
        "only to customer" => path.only_to_customer,
        "originator" => path.originator_id,
        "cluster list" => &path.cluster_list,
        "unknown types" => &path.unknown_attributes,
    }
}
