//! MRT files of the UPDATEs that neighbors send, and of sessions coming and going. Files of IGP
//! costs go beside them.
//!
//! A thread of its own writes them, so a slow or full disk loses records and delays nothing.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use pbgp_engine::CloseReason;
use pbgp_wire::mrt::{Peer, SessionLog};

use super::cost_log::KnownCosts;
use super::series::{Series, period};
use crate::config::UpdateLogConfig;
use crate::record::{CostBatch, CostTap};
use crate::record::{Entry, Event, Happening, Hub, Interest, Queue};
use crate::throttle::{Throttle, throttled};

/// Bytes that may wait for the disk.
const BUFFER: usize = 64 << 20;
const WRITE_EVERY: Duration = Duration::from_millis(200);
const IDLE: u16 = 1;
const OPEN_CONFIRM: u16 = 5;
const ESTABLISHED: u16 = 6;

#[derive(Default)]
pub struct UpdateLogStatus {
    pub written_bytes: AtomicU64,
    /// In batches, each of what one read from a neighbor brought.
    pub lost: Arc<AtomicU64>,
}

/// The daemon's end of the thread, which writes what is left and ends once this is dropped.
pub struct UpdateLog {
    pub config: UpdateLogConfig,
    pub status: Arc<UpdateLogStatus>,
    pub costs: CostTap,
    changes: mpsc::Sender<UpdateLogConfig>,
    thread: JoinHandle<()>,
}

impl UpdateLog {
    pub fn start(config: UpdateLogConfig, hub: &Hub) -> io::Result<Self> {
        let (changes, changed) = mpsc::channel();
        let status = Arc::<UpdateLogStatus>::default();
        let (costs, cost_batches) = CostTap::new(Arc::clone(&status.lost));
        let writer = Writer {
            cost_batches,
            known_costs: KnownCosts::default(),
            config: config.clone(),
            queue: hub.listen(Interest::Arrivals, BUFFER).1,
            status: Arc::clone(&status),
            current: None,
            errors: Throttle::default(),
        };
        let thread = crate::threads::spawn("mrt", move || writer.run(&changed))?;
        Ok(Self {
            config,
            status,
            costs,
            changes,
            thread,
        })
    }

    pub fn reconfigure(&mut self, config: &UpdateLogConfig) {
        if self.config != *config {
            self.config = config.clone();
            _ = self.changes.send(config.clone());
        }
    }

    pub fn finish(self) {
        drop(self.changes);
        _ = self.thread.join();
    }
}

/// Makes the directory if need be, and checks that files can be made in it.
pub fn prepare(config: &UpdateLogConfig) -> io::Result<()> {
    fs::create_dir_all(&config.directory)?;
    Ok(nix::unistd::eaccess(
        &config.directory,
        nix::unistd::AccessFlags::W_OK,
    )?)
}

struct Writer {
    config: UpdateLogConfig,
    queue: Arc<Queue>,
    cost_batches: mpsc::Receiver<CostBatch>,
    known_costs: KnownCosts,
    status: Arc<UpdateLogStatus>,
    /// The open file, and when its period began.
    current: Option<(File, u64)>,
    errors: Throttle,
}

impl Writer {
    fn run(mut self, changed: &mpsc::Receiver<UpdateLogConfig>) {
        loop {
            let change = changed.recv_timeout(WRITE_EVERY);
            self.drain();
            match change {
                Ok(config) => self.config = config,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn drain(&mut self) {
        while let Some(Entry::Session(event)) = self.queue.pop() {
            if let Err(error) = self.write(&event) {
                self.status.lost.fetch_add(1, Ordering::Relaxed);
                throttled!(warn, self.errors, directory = %self.config.directory.display(), "cannot write the MRT log, which now has a gap: {error}");
            }
        }
        while let Ok(batch) = self.cost_batches.try_recv() {
            if let Err(error) = self.write_costs(batch) {
                self.status.lost.fetch_add(1, Ordering::Relaxed);
                throttled!(warn, self.errors, directory = %self.config.directory.display(), "cannot write the log of IGP costs, which now has a gap: {error}");
            }
        }
        // Opened anew each time, a file can be moved or removed at any moment.
        self.current = None;
        let lost = self.queue.take_lost();
        if lost > 0 {
            self.status.lost.fetch_add(lost, Ordering::Relaxed);
            throttled!(
                warn,
                self.errors,
                "the disk is too slow for the MRT log, which now has a gap"
            );
        }
    }

    fn write(&mut self, event: &Event) -> io::Result<()> {
        let period = period(event.time, self.config.interval);
        let mut file = match self.current.take() {
            Some((file, open)) if open == period => file,
            _ => self.open(Series::UPDATES, period)?,
        };
        self.append(&mut file, &records(event))?;
        self.current = Some((file, period));
        Ok(())
    }

    fn write_costs(&mut self, (time, costs): CostBatch) -> io::Result<()> {
        if !self.known_costs.is_news(&costs) {
            return Ok(());
        }
        let mut file = self.open(Series::COSTS, period(time, self.config.interval))?;
        let mut text = match file.metadata()?.len() {
            0 => self.known_costs.opening(),
            _ => String::new(),
        };
        text += &self.known_costs.update(time, &costs);
        self.append(&mut file, text.as_bytes())
    }

    fn append(&self, file: &mut File, records: &[u8]) -> io::Result<()> {
        let whole = file.metadata()?.len();
        // Half a record would hide every later one from a reader.
        file.write_all(records)
            .inspect_err(|_| _ = file.set_len(whole))?;
        self.status
            .written_bytes
            .fetch_add(records.len() as u64, Ordering::Relaxed);
        Ok(())
    }

    fn open(&mut self, series: Series, period: u64) -> io::Result<File> {
        fs::create_dir_all(&self.config.directory)?;
        let path = series.path(&self.config, period);
        // Before the file is made, since old ones may be what fills the disk.
        if !path.exists()
            && let Err(error) = series.prune(&self.config, 1)
        {
            throttled!(warn, self.errors, directory = %self.config.directory.display(), "cannot remove old MRT logs: {error}");
        }
        File::options().append(true).create(true).open(path)
    }
}

fn records(
    Event {
        session,
        time,
        happening,
    }: &Event,
) -> Vec<u8> {
    let log = SessionLog {
        peer: Peer {
            address: session.peering.address,
            asn: session.peering.asn,
        },
        local: Peer {
            address: session.local.ip(),
            asn: session.local_asn,
        },
        asn_width: session.peering.asn_width,
        add_path: session.peering.add_path.receive,
    };
    let mut out = Vec::new();
    match happening {
        Happening::Up => log.write_state_change(&mut out, *time, OPEN_CONFIRM, ESTABLISHED),
        Happening::Updates(updates) => pbgp_wire::split_messages(updates)
            .for_each(|update| log.write_message(&mut out, *time, update)),
        Happening::Down(reason) => {
            if let CloseReason::Received(notification) = reason {
                let mut message = Vec::new();
                notification.write(&mut message);
                log.write_message(&mut out, *time, &message);
            }
            log.write_state_change(&mut out, *time, ESTABLISHED, IDLE);
        }
    }
    out
}
