//! `show bfd`, for people.

use std::io::{self, Write};

use pbgp_control::{Bfd, BfdState};

use super::table::Column::{Number, Text};
use super::table::write_table;
use super::text::{duration, or, scoped};

fn milliseconds(time: Option<u64>) -> String {
    or(time.map(|time| format!("{time} ms")), "-")
}

fn note(session: &Bfd) -> Option<String> {
    let failure = session.last_failure.as_ref();
    let failure = failure.map(|failure| format!("last failure: {failure}"));
    session.problem.clone().or(failure)
}

pub fn write(out: &mut impl Write, sessions: &[Bfd]) -> io::Result<()> {
    if sessions.is_empty() {
        return writeln!(out, "no neighbor has BFD");
    }
    let columns = [
        Text("NEIGHBOR"),
        Text("HOPS"),
        Text("STATE"),
        Text("THEIRS"),
        Number("FOR"),
        Number("INTERVAL"),
        Number("DETECTION"),
        Number("FAILURES"),
        Text("NOTE"),
    ];
    let row = |session: &Bfd| {
        [
            scoped(session.address, session.interface.as_deref()),
            if session.multihop { "multi" } else { "single" }.into(),
            session.state.to_string(),
            or(session.neighbor_state, "silent"),
            duration(session.since_seconds),
            milliseconds(session.interval_ms),
            milliseconds(session.detection_time_ms),
            session.failures.to_string(),
            or(note(session), ""),
        ]
    };
    write_table(out, columns, sessions.iter().map(row))
}

/// One line, for a neighbor's details.
pub fn summary(session: &Bfd) -> String {
    let detail = match session.state {
        BfdState::Up => format!("detects in {}", milliseconds(session.detection_time_ms)),
        _ => format!("the neighbor is {}", or(session.neighbor_state, "silent")),
    };
    let note = or(note(session).map(|note| format!("; {note}")), "");
    let since = duration(session.since_seconds);
    format!("{} for {since}, {detail}{note}", session.state)
}
