//! The record of when each best path changed, for experiments that install no routes.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use pbgp_engine::Decision;

use crate::spool::{Lag, Sink, Spool};
use crate::throttle::{Throttle, warn_throttled};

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
        let writer = Writer {
            file: BufWriter::with_capacity(1 << 17, file),
            errors: Throttle::default(),
        };
        Ok(Self {
            spool: Spool::start("pbgpd-decisions", 2 * BACKLOG_LIMIT, writer)?,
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

struct Writer {
    file: BufWriter<File>,
    errors: Throttle,
}

impl Writer {
    fn write_lines(&mut self, (time, decisions): Batch) -> io::Result<()> {
        let shown =
            |address: Option<IpAddr>| address.map_or("-".to_owned(), |address| address.to_string());
        let micros = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
            .as_micros();
        for Decision {
            prefix,
            next_hop,
            neighbor,
        } in decisions
        {
            writeln!(
                self.file,
                "{micros}\t{prefix}\t{}\t{}",
                shown(next_hop),
                shown(neighbor)
            )?;
        }
        self.file.flush()
    }
}

impl Sink<Batch> for Writer {
    fn write(&mut self, batch: Batch) -> bool {
        let outcome = self.write_lines(batch);
        if let Err(error) = &outcome {
            warn_throttled!(self.errors, "cannot write the decision log: {error}");
        }
        outcome.is_ok()
    }

    fn report_gap(&mut self, dropped: u64) {
        warn_throttled!(self.errors, dropped, "the decision log has a gap");
    }
}
