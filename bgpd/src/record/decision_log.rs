//! The record of when each best path changed, for experiments that install no routes.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use pbgp_engine::Decision;

use crate::spool::{Lag, Spool};
use crate::throttle::{Throttle, throttled};

/// Decisions kept back while the router is busy, and as many again for the disk: about 100 MiB.
const BACKLOG_LIMIT: usize = 1 << 20;

/// The decisions of one slice.
type Batch = (SystemTime, Vec<Decision>);

/// Decisions are stamped at once and written when the router rests, so as not to slow what they time.
pub struct DecisionLog {
    spool: Spool<Batch>,
    held: Vec<Batch>,
    held_decisions: usize,
}

impl DecisionLog {
    /// Appends to `path`.
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut file = File::options().create(true).append(true).open(path)?;
        if file.metadata()?.len() == 0 {
            writeln!(file, "# pbgp-decisions 1")?;
        }
        let mut file = BufWriter::with_capacity(1 << 17, file);
        let [mut errors, mut gaps] = <[Throttle; 2]>::default();
        let write = move |batch| {
            let warn = |error| throttled!(warn, errors, "cannot write the decision log: {error}");
            write_lines(&mut file, batch).map_err(warn).is_ok()
        };
        let report_gap =
            move |dropped: u64| throttled!(warn, gaps, dropped, "the decision log has a gap");
        Ok(Self {
            spool: Spool::start("decisions", 2 * BACKLOG_LIMIT, write, report_gap)?,
            held: Vec::new(),
            held_decisions: 0,
        })
    }

    pub fn lag(&self) -> Arc<Lag> {
        Arc::clone(&self.spool.lag)
    }

    pub fn record(&mut self, decisions: Vec<Decision>) {
        if !decisions.is_empty() {
            self.held_decisions += decisions.len();
            self.held.push((SystemTime::now(), decisions));
        }
        if self.held_decisions >= BACKLOG_LIMIT {
            self.release();
        }
    }

    /// Has all that is recorded written.
    pub fn release(&mut self) {
        self.held_decisions = 0;
        for (time, decisions) in std::mem::take(&mut self.held) {
            let count = decisions.len();
            self.spool.offer((time, decisions), count);
        }
    }

    pub fn finish(mut self) {
        self.release();
        self.spool.flush();
    }
}

fn write_lines(file: &mut impl Write, (time, decisions): Batch) -> io::Result<()> {
    let shown = |address: Option<IpAddr>| address.map_or("-".to_owned(), |it| it.to_string());
    let micros = time
        .duration_since(UNIX_EPOCH)
        .map_or(0, |it| it.as_micros());
    for it in decisions {
        let (next_hop, neighbor) = (shown(it.next_hop), shown(it.neighbor));
        writeln!(file, "{micros}\t{}\t{next_hop}\t{neighbor}", it.prefix)?;
    }
    file.flush()
}
