//! Events and exposure, for people.

use std::io::{self, Write};

use pbgp_control::{Event, Exposure, Impact, NextHopExposure, Portion, Prediction};

use super::table::Column::{Number, Text};
use super::table::{fields, table, write_table};
use super::text::or;

const ASSUMED: &str = "The rank has no byte counts, so these shares assume Zipf's law.";

pub fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

fn time(ms: f64) -> String {
    let decimals = usize::from(ms < 100.0);
    format!("{ms:.decimals$} ms")
}

fn megabytes(bytes: u64) -> String {
    format!("{:.2} MB", bytes as f64 / 1e6)
}

fn with_and_without<T>(
    with: Option<T>,
    without: Option<T>,
    show: fn(T) -> String,
) -> Option<String> {
    Some(format!(
        "{}; without the rank {}",
        show(with?),
        show(without?)
    ))
}

fn prediction(out: &mut impl Write, it: &Prediction) -> io::Result<()> {
    let bytes = (it.saved_bytes).map(|bytes| format!(", about {}", megabytes(bytes)));
    fields! { out, 2;
        "guessed" => [format!("{} into a burst of {} withdrawals", time(it.guessed_after_ms), it.withdrawals)],
        if it.only_reported { "would have moved" } else { "moved" } => [portion(it.moved, true)],
        "needlessly" => [portion(it.needless, true)],
        "saved" => [time(it.saved_ms) + &bytes.unwrap_or_default()],
    }
}

fn event(out: &mut impl Write, event: &Event) -> io::Result<()> {
    let ongoing = or(event.ongoing.then_some(" (still going on)"), "");
    writeln!(out, "{}  {}{ongoing}", event.began, event.causes.join(", "))?;
    if let Some(it) = &event.prediction {
        return prediction(out, it);
    }
    let traffic = event.traffic.as_ref();
    let lost = traffic.filter(|_| !event.planned);
    let when = |ms: Option<f64>| or(ms.map(time), "never");
    fields! { out, 2;
        "detection" => (event.detection_ms > 0.0)
            .then(|| format!("{} of silence, which all times include", time(event.detection_ms))),
        "planned" => event.planned.then_some("no traffic was lost: the old routes worked until they were replaced"),
        "prefixes" => [format!("{} restored, {} left with no route, the last after {}",
            event.restored, event.unrouted, time(event.last_ms))],
        "traffic" => traffic.map(|it| format!("{} affected, {} left with no route",
            percent(it.share), percent(it.unrouted_share))),
        "restored" => traffic.map(|it| format!("50% {}, 90% {}, 99% {}",
            when(it.restored_50_ms), when(it.restored_90_ms), when(it.restored_99_ms))),
        "outage" => lost.and_then(|it| with_and_without(it.outage_ms, event.outage_without_rank_ms, time)),
        "estimated loss" => lost.and_then(|it| with_and_without(it.lost_bytes, it.lost_bytes_without_rank, megabytes)),
    }
}

pub fn events(out: &mut impl Write, events: &[Event]) -> io::Result<()> {
    if events.is_empty() {
        return writeln!(out, "no mass event yet");
    }
    events.iter().try_for_each(|it| event(out, it))?;
    let mut traffic = events.iter().flat_map(|event| &event.traffic);
    if traffic.any(|traffic| traffic.assumed) {
        writeln!(out, "{ASSUMED}")?;
    }
    Ok(())
}

/// `has_rank`: its share is known.
pub fn portion(Portion { prefixes, share }: Portion, has_rank: bool) -> String {
    let noun = if prefixes == 1 { "prefix" } else { "prefixes" };
    match has_rank {
        true => format!("{prefixes} {noun}, {} of the traffic", percent(share)),
        false => format!("{prefixes} {noun}"),
    }
}

pub fn impact(out: &mut impl Write, impact: &Impact) -> io::Result<()> {
    let shown = |part| portion(part, impact.has_rank);
    let scope = if impact.complete { "" } else { "the heaviest " };
    writeln!(out, "of {scope}{}:", shown(impact.examined))?;
    fields! { out, 2;
        "would change" => [shown(impact.changed)],
        "would go another way" => [shown(impact.rerouted)],
        "would have no route" => [shown(impact.unrouted)],
        "would be advertised otherwise" => [shown(impact.readvertised)],
    }
}

pub fn exposure(out: &mut impl Write, exposure: &Exposure) -> io::Result<()> {
    let columns = [
        Text("NEIGHBOR"),
        Number("AS"),
        Number("TRAFFIC"),
        Number("WITHOUT BACKUP"),
        Number("RANKED PREFIXES"),
        Number("WITHOUT BACKUP"),
    ];
    let neighbors = exposure.neighbors.iter().map(|neighbor| {
        [
            neighbor.address.to_string(),
            neighbor.asn.to_string(),
            percent(neighbor.share),
            percent(neighbor.share_without_backup),
            neighbor.prefixes.to_string(),
            neighbor.prefixes_without_backup.to_string(),
        ]
    });
    let others = [
        ("originated here", exposure.local_share),
        ("no route", exposure.unrouted_share),
    ];
    let others = others
        .into_iter()
        .filter(|&(_, share)| share > 0.0)
        .map(|(name, share)| [name, "", &percent(share), "", "", ""].map(str::to_owned));
    write_table(out, columns, neighbors.chain(others))?;
    let is_neighbor = |it: &NextHopExposure| {
        exposure
            .neighbors
            .iter()
            .any(|other| other.address == it.address)
    };
    if !exposure.next_hops.iter().all(is_neighbor) {
        writeln!(out)?;
        table! { out, it in &exposure.next_hops;
            Text("NEXT HOP") => it.address,
            Number("TRAFFIC") => percent(it.all.share),
            Number("WITHOUT BACKUP") => percent(it.without_backup.share),
            Number("RANKED PREFIXES") => it.all.prefixes,
            Number("WITHOUT BACKUP") => it.without_backup.prefixes,
        }?;
    }
    if exposure.assumed {
        writeln!(out, "{ASSUMED}")?;
    }
    Ok(())
}
