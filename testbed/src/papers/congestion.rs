//! Flaps and recoveries on an overloaded link, after Shaikh et al.

use anyhow::Result;
use pbgp_lab::Daemon;
use pbgp_plot::{Axis, LinePlot, Series};
use pbgp_ranking::flap::{self, Congested, Timers};
use pbgp_report::Grid;
use pbgp_wire::Family;

use super::{Report, Scope};
use crate::congestion::{Bench, CONTROL_CLASS, Case, Findings, Protocol, Queue, Tally};
use crate::programs::Programs;
use crate::results::{Store, stamp};

const OVERLOADS: [u32; 5] = [25, 50, 100, 200, 400];
const HOLD_TIME: u16 = 3;
const NONE: f64 = f64::NAN;

/// The seconds that a formula gives for an overload and a round trip.
struct Formula {
    name: &'static str,
    seconds: fn(f64, f64) -> f64,
    /// At [`OVERLOADS`], for a round trip of 4 s.
    published: [f64; 5],
}

const FORMULAS: [Formula; 5] = [
    Formula {
        name: "OSPF: time to a flap",
        seconds: |overload, _| flap::ospf_time_to_flap(overload, 10.0),
        published: [2600.0, 600.0, 200.0, 97.5, 64.06],
    },
    Formula {
        name: "OSPF: time to recover",
        seconds: |overload, _| flap::ospf_time_to_recover(overload, 10.0),
        published: [NONE; 5],
    },
    Formula {
        name: "BGP: time to a flap",
        seconds: |overload, rtt| flap::mean_time_to_flap(overload, rtt, 180.0),
        published: [NONE, 5500.0, 948.0, 390.44, 260.25],
    },
    Formula {
        name: "BGP: time to recover, overload from client to server",
        seconds: |overload, rtt| {
            flap::mean_time_to_recover(overload, rtt, Timers::PUBLISHED, Congested::ClientToServer)
        },
        published: [NONE, 107.0, 189.0, 452.0, 1452.0],
    },
    Formula {
        name: "BGP: time to recover, overload from server to client",
        seconds: |overload, rtt| {
            flap::mean_time_to_recover(overload, rtt, Timers::PUBLISHED, Congested::ServerToClient)
        },
        published: [NONE, 89.0, 129.0, 239.0, 546.0],
    },
];

fn axes(title: &str) -> LinePlot {
    LinePlot::new(
        title,
        Axis::linear("overload, percent").including(0.0),
        Axis::log("seconds"),
    )
}

pub fn add_formulas(report: &mut Report) {
    report.heading("Congestion: the formulas");
    report.say(
        "After Shaikh, Varma, Kalampoukas and Dube. BGP has a hold time of 180 s, and OSPF a hello every 10 s and a \
         dead interval of 40 s. The queue drops from its tail.",
    );
    let mut grid = Grid::new(
        &["seconds, at an overload of", ""],
        &["25%", "50%", "100%", "200%", "400%"],
    );
    let exact = |seconds: f64| {
        if seconds.is_nan() {
            "-".into()
        } else {
            format!("{seconds:.2}")
        }
    };
    let mut plots = Vec::new();
    for Formula {
        name,
        seconds,
        published,
    } in FORMULAS
    {
        let at = |percent: u32, rtt| seconds(f64::from(percent) / 100.0, rtt);
        grid.add(
            &[&name, &"ours"],
            OVERLOADS.map(|percent| exact(at(percent, 4.0))),
        );
        let curve = |rtt| (5..=80).map(move |step| (f64::from(step * 5), at(step * 5, rtt)));
        let mut plot = match at(100, 1.0) == at(100, 4.0) {
            true => axes(name).series(Series::line("any round trip", curve(4.0))),
            false => [1.0, 4.0, 16.0].into_iter().fold(axes(name), |plot, rtt| {
                plot.series(Series::line(format!("round trip {rtt} s"), curve(rtt)))
            }),
        };
        if published.iter().any(|seconds| seconds.is_finite()) {
            grid.add(&[&"", &"published"], published.map(exact));
            let points = OVERLOADS.map(f64::from).into_iter().zip(published);
            plot = plot.series(Series::line("published, for 4 s", points).dots());
        }
        plots.push(plot.subtitle("The formula").to_svg());
    }
    report.table(
        "For a round trip of 4 s",
        &grid,
        "BGP's recovery is rebuilt from the paper's description, without its state diagrams. Three things are our \
         choice: the handshake's last ACK is repeated as the SYN is, every failed attempt leads back to the start \
         timer, and the KEEPALIVE that follows the OPEN is never lost. They were chosen as the nearest of a few \
         readings, and give less than the published times, most of all from client to server.",
    );
    report.plots(plots);
}

pub fn add_measured(report: &mut Report, scope: &Scope) -> Result<()> {
    let round_trips: &[u32] = if scope.is_quick {
        &[100, 600]
    } else {
        &[100, 300, 600]
    };
    let overloads = &OVERLOADS[1..];
    let case = |queue_ms, overload_percent| Case {
        queue: Queue::Shared,
        overload_percent,
        queue_ms,
    };
    let cases: Vec<_> = (round_trips.iter())
        .flat_map(|&ms| overloads.iter().map(move |&percent| case(ms, percent)))
        .collect();
    let programs = Programs::find([Daemon::Pbgpd, Daemon::Bird], scope.pbgpd)?;
    report.heading("Congestion: real routers");
    report.say(format_args!(
        "Two routers share a link of 400 kbit/s with synthetic traffic that overloads it one way, for up to {} s. \
         Timers are short: BGP has a hold time of {HOLD_TIME} s, and OSPF a hello each second and a dead interval of \
         4 s. A BGP session is down while either kernel lacks the other's route. A mean is all the time watched over the \
         events in it, and its interval takes the waits as exponential.",
        scope.time_limit.as_secs()
    ));
    for (protocol, name, daemon, note) in [
        (Protocol::Bgp, "BGP", Daemon::Pbgpd, BGP_NOTE),
        (Protocol::Ospf, "OSPF", Daemon::Bird, OSPF_NOTE),
    ] {
        let bench = Bench {
            program: programs.get(daemon)?,
            protocol,
            recipe: CONTROL_CLASS,
            awaits_recovery: true,
            seed: scope.seed,
            family: Family::Ipv4,
            hold_time: HOLD_TIME,
            time_limit: scope.time_limit,
        };
        let setup = (
            &cases,
            scope.runs,
            scope.seed,
            scope.time_limit,
            stamp(bench.program.path()),
        );
        let store = Store::open(&scope.out.join("congestion"), setup)?;
        let found: Vec<Findings> = store.once(name, || bench.measure(&cases, scope.runs))?;

        let title = format!("{name}, with {daemon} {}", bench.program.version()?);
        let mut grid = Grid::new(
            &["round trip", "overload"],
            &[
                "flaps",
                "s to a flap",
                "formula",
                "recoveries",
                "s to recover",
                "formula",
            ],
        );
        for found in &found {
            let cells = |(tally, formula): (Tally, _)| tally.cells(formula);
            let labels = [
                format!("{} ms", found.case.queue_ms),
                format!("{}%", found.case.overload_percent),
            ];
            grid.add(
                &[&labels[0], &labels[1]],
                both(found).into_iter().flat_map(cells),
            );
        }
        report.table(&title, &grid, note);
        let what = ["time to a flap", "time to recover"]
            .into_iter()
            .enumerate();
        report.plots(what.map(|(index, what)| {
            plot(
                &format!("{title}: {what}"),
                found.chunks(overloads.len()),
                index,
            )
        }));
    }
    Ok(())
}

const BGP_NOTE: &str = "The formula has a KEEPALIVE follow each delivered one at once, and TCP only back off. Here one is \
    sent each second, and Linux also sends loss probes. A measured recovery includes the KEEPALIVE and the UPDATE after \
    the OPEN, and pbgpd's growing pause after errors; the formula has none of them.";
const OSPF_NOTE: &str = "As in the formulas, an adjacency is down from the end of the dead interval to the next hello that \
    arrives. Routes come back later, once the databases have crossed the overloaded link. BIRD's hellos have no jitter. Under heavy overload it flaps sooner and recovers later than the formulas say; the cause is not known.";

/// Flaps and recoveries, each with its formula's time.
fn both(found: &Findings) -> [(Tally, Option<f64>); 2] {
    [
        (found.flap_tally(), found.predicted_seconds_to_flap),
        (found.recovery_tally(), found.predicted_seconds_to_recover),
    ]
}

fn plot<'a>(
    title: &str,
    by_round_trip: impl Iterator<Item = &'a [Findings]>,
    index: usize,
) -> String {
    let mut plot =
        axes(title).subtitle("Means with 95% intervals. A case with no event has no point.");
    let mut formulas = Vec::new();
    for cases in by_round_trip {
        let points = || {
            cases
                .iter()
                .map(|found| (f64::from(found.case.overload_percent), both(found)[index]))
        };
        let name = format!("round trip {} ms", cases[0].case.queue_ms);
        let means = points().filter_map(|(x, (tally, _))| Some((x, tally.mean()?)));
        let band = points().filter_map(|(x, (tally, _))| Some((x, tally.bounds()?)));
        plot = plot.series(Series::line(&name, means).marked().band(band));
        formulas.push((
            name,
            Vec::from_iter(points().filter_map(|(x, (_, formula))| Some((x, formula?)))),
        ));
    }
    formulas.dedup_by(|next, kept| next.1 == kept.1);
    let is_one = formulas.len() == 1;
    let dashed = |(name, points)| {
        Series::line(
            if is_one {
                "formula".into()
            } else {
                format!("formula, {name}")
            },
            points,
        )
        .dashed()
    };
    formulas
        .into_iter()
        .map(dashed)
        .fold(plot, LinePlot::series)
        .to_svg()
}
