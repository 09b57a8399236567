//! `show bfd`, for people.

use std::io::{self, Write};

use pbgp_control::{Bfd, BfdState};

use super::table::table;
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
    table! { out, it in sessions;
        Text("NEIGHBOR") => scoped(it.address, it.interface.as_deref()),
        Text("HOPS") => if it.multihop { "multi" } else { "single" },
        Text("STATE") => it.state,
        Text("THEIRS") => or(it.neighbor_state, "silent"),
        Number("FOR") => duration(it.since_seconds),
        Number("INTERVAL") => milliseconds(it.interval_ms),
        Number("DETECTION") => milliseconds(it.detection_time_ms),
        Number("FAILURES") => it.failures,
        Text("NOTE") => or(note(it), ""),
    }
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
