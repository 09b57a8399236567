//! `show rpki`, for people.

use std::io::{self, Write};

use pbgp_control::{Rpki, RpkiSourceState};

use super::table::table;
use super::text::{duration, or};

pub fn write(out: &mut impl Write, rpki: &Rpki) -> io::Result<()> {
    if rpki.sources.is_empty() {
        return writeln!(out, "no RPKI source is configured");
    }
    writeln!(out, "in force: {} ROAs, {} ASPAs\n", rpki.roas, rpki.aspas)?;
    table! { out, it in &rpki.sources;
        Text("SOURCE") => it.source,
        Text("STATE") => it.state,
        Number("ROAS") => it.roas,
        Number("ASPAS") => it.aspas,
        Number("RTR") => or(it.rtr_version, "-"),
        Number("SERIAL") => or(it.serial, "-"),
        Number("AGE") => or(it.age_seconds.map(duration), "-"),
        Number("EXPIRES") => or(it.expires_in_seconds.map(duration), "-"),
        Text("NOTE") => or(it.last_error.as_ref().filter(|_| it.state == RpkiSourceState::Down), ""),
    }
}
