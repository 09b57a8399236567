//! Events and exposure, for people.

use std::io::{self, Write};

use pbgp_control::{Event, EventTraffic, Exposure, Impact, NextHopExposure, Portion, Prediction};

use super::table::Column::{Number, Text};
use super::table::{write_fields, write_table};

const ASSUMED: &str = "The rank has no byte counts, so these shares assume Zipf's law.";

pub fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

fn time(ms: Option<f64>) -> String {
    match ms {
        None => "never".into(),
        Some(ms @ ..100.0) => format!("{ms:.1} ms"),
        Some(ms) => format!("{ms:.0} ms"),
    }
}

fn megabytes(bytes: u64) -> String {
    format!("{:.2} MB", bytes as f64 / 1e6)
}

fn with_and_without(with: Option<String>, without: Option<String>) -> String {
    with.zip(without)
        .map(|(with, without)| format!("{with}; without the rank {without}"))
        .unwrap_or_default()
}

fn prediction(out: &mut impl Write, it: &Prediction) -> io::Result<()> {
    let portion = |it: Portion| {
        format!(
            "{} prefixes, {} of the traffic",
            it.prefixes,
            percent(it.share)
        )
    };
    let bytes = it
        .saved_bytes
        .map(|bytes| format!(", about {}", megabytes(bytes)));
    let fields = [
        (
            "guessed",
            format!(
                "{} into a burst of {} withdrawals",
                time(Some(it.guessed_after_ms)),
                it.withdrawals
            ),
        ),
        (
            if it.only_reported {
                "would have moved"
            } else {
                "moved"
            },
            portion(it.moved),
        ),
        ("needlessly", portion(it.needless)),
        (
            "saved",
            time(Some(it.saved_ms)) + &bytes.unwrap_or_default(),
        ),
    ];
    write_fields(out, 2, &fields)
}

pub fn events(out: &mut impl Write, events: &[Event]) -> io::Result<()> {
    if events.is_empty() {
        return writeln!(out, "no mass event yet");
    }
    for event in events {
        let ongoing = if event.ongoing {
            " (still going on)"
        } else {
            ""
        };
        writeln!(out, "{}  {}{ongoing}", event.began, event.causes.join(", "))?;
        if let Some(it) = &event.prediction {
            prediction(out, it)?;
            continue;
        }
        let of_traffic = |show: &dyn Fn(&EventTraffic) -> String| {
            event.traffic.as_ref().map(show).unwrap_or_default()
        };
        let shown = |ms: Option<f64>| ms.map(|ms| time(Some(ms)));
        let detection = (event.detection_ms > 0.0).then(|| {
            format!(
                "{} of silence, which all times include",
                time(Some(event.detection_ms))
            )
        });
        let fields = [
            ("detection", detection.unwrap_or_default()),
            (
                "planned",
                if event.planned {
                    "no traffic was lost: the old routes worked until they were replaced"
                } else {
                    ""
                }
                .into(),
            ),
            (
                "prefixes",
                format!(
                    "{} restored, {} left with no route, the last after {}",
                    event.restored,
                    event.unrouted,
                    time(Some(event.last_ms))
                ),
            ),
            (
                "traffic",
                of_traffic(&|traffic| {
                    format!(
                        "{} affected, {} left with no route",
                        percent(traffic.share),
                        percent(traffic.unrouted_share)
                    )
                }),
            ),
            (
                "restored",
                of_traffic(&|traffic| {
                    format!(
                        "50% {}, 90% {}, 99% {}",
                        time(traffic.restored_50_ms),
                        time(traffic.restored_90_ms),
                        time(traffic.restored_99_ms)
                    )
                }),
            ),
            (
                "outage",
                of_traffic(&|traffic| {
                    with_and_without(
                        shown(traffic.outage_ms),
                        shown(event.outage_without_rank_ms),
                    )
                }),
            ),
            (
                "estimated loss",
                of_traffic(&|traffic| {
                    with_and_without(
                        traffic.lost_bytes.map(megabytes),
                        traffic.lost_bytes_without_rank.map(megabytes),
                    )
                }),
            ),
        ];
        // All but the outage and the loss.
        write_fields(
            out,
            2,
            &fields[..fields.len() - 2 * usize::from(event.planned)],
        )?;
    }
    if events
        .iter()
        .flat_map(|event| &event.traffic)
        .any(|traffic| traffic.assumed)
    {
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
    let fields = [
        ("would change", impact.changed),
        ("would go another way", impact.rerouted),
        ("would have no route", impact.unrouted),
        ("would be advertised otherwise", impact.readvertised),
    ];
    write_fields(out, 2, &fields.map(|(name, part)| (name, shown(part))))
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
        let [_, _, traffic, bare_traffic, prefixes, bare_prefixes] = columns;
        let row = |NextHopExposure {
                       address,
                       all,
                       without_backup: bare,
                   }: &_| {
            [
                address.to_string(),
                percent(all.share),
                percent(bare.share),
                all.prefixes.to_string(),
                bare.prefixes.to_string(),
            ]
        };
        writeln!(out)?;
        write_table(
            out,
            [
                Text("NEXT HOP"),
                traffic,
                bare_traffic,
                prefixes,
                bare_prefixes,
            ],
            exposure.next_hops.iter().map(row),
        )?;
    }
    if exposure.assumed {
        writeln!(out, "{ASSUMED}")?;
    }
    Ok(())
}
