//! The routing thread. It owns the [`Speaker`], and needs no lock for it: it gives it input from
//! channels and the time from a clock, and carries out what it asks.

mod feed;
mod handle;
mod handover;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use pbgp_engine::{
    Excess, Input, NeighborId, Output, Progress, Rehearsal, Report, SessionCounts, SessionId,
    Settings, Speaker, View,
};
use tokio::sync::{OwnedSemaphorePermit, mpsc, watch};

pub use feed::SessionFeed;
pub use handle::RoutingHandle;

use crate::config::{NeighborConfig, NeighborKey};
use crate::kernel::{Writer, WriterHandle};
use crate::outbox::Outbox;
use crate::record::{Echo, Recorder};

const JOB_BACKLOG: usize = 64;

/// While routes are being worked on, a listing gets a page only so often. That lasts no longer than
/// a failover does.
const PAGE_INTERVAL: Duration = Duration::from_millis(50);
const LONGEST_HURRY: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce(&mut Routing) + Send>;

/// This thread's end of a [`SessionFeed`].
#[derive(Default)]
struct Line {
    outbox: Option<Arc<Outbox>>,
    over_limit: watch::Sender<Option<Excess>>,
    /// One for each batch that waits in the speaker.
    places: VecDeque<OwnedSemaphorePermit>,
    /// One for each marker there.
    echoes: VecDeque<Echo>,
}

/// Whom a restart waits for, by name.
pub struct Waits {
    pub awaited: Vec<String>,
    pub deferred_for: Vec<String>,
}

pub struct Routing {
    speaker: Speaker,
    pub recorder: Recorder,
    ids: HashMap<NeighborKey, NeighborId>,
    next_id: u32,
    lines: HashMap<NeighborId, Line>,
    writer: Option<WriterHandle>,
    /// For the sessions to see.
    is_restarting: Arc<AtomicBool>,
    is_stopping: bool,
    /// While routes are being handed over.
    frozen: Option<tokio::sync::oneshot::Sender<()>>,
    /// Jobs that give way to route work.
    pages: Vec<Job>,
}

/// Starts the thread, which gives `writer` back when it is [stopped](Routing::stop).
pub fn spawn(
    speaker: Speaker,
    recorder: Recorder,
    writer: Option<Writer>,
) -> io::Result<(RoutingHandle, JoinHandle<Option<Writer>>)> {
    let ((jobs, to_do), (mail, to_read)) = (mpsc::channel(JOB_BACKLOG), mpsc::unbounded_channel());
    let is_restarting = Arc::default();
    let mut routing = Routing {
        speaker,
        recorder,
        ids: HashMap::new(),
        next_id: 0,
        lines: HashMap::new(),
        writer: None,
        is_restarting: Arc::clone(&is_restarting),
        is_stopping: false,
        frozen: None,
        pages: Vec::new(),
    };
    let (give_writer, get_writer) = std::sync::mpsc::channel();
    let joined = crate::threads::spawn("routing", move || {
        routing.writer = get_writer.recv().ok()?;
        routing.run(to_do, to_read)
    })?;
    let thread = joined.thread().clone();
    _ = give_writer.send(
        writer
            .map(|writer| writer.spawn(thread.clone()))
            .transpose()?,
    );
    Ok((
        RoutingHandle {
            jobs,
            mail,
            thread,
            is_restarting,
            paging: Arc::default(),
        },
        joined,
    ))
}

impl Routing {
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    pub fn view(&self) -> View<'_> {
        self.speaker.view()
    }

    pub fn id(&self, neighbor: &NeighborKey) -> Option<NeighborId> {
        self.ids.get(neighbor).copied()
    }

    pub fn session_id(&self, neighbor: &NeighborKey) -> Option<SessionId> {
        self.speaker.session(self.id(neighbor)?)
    }

    pub fn waits(&self) -> Waits {
        Waits {
            awaited: self.names(self.speaker.awaited()),
            deferred_for: self.names(self.speaker.deferred_for()),
        }
    }

    fn names(&self, ids: &BTreeSet<NeighborId>) -> Vec<String> {
        let keys: BTreeSet<_> = self
            .ids
            .iter()
            .filter(|(_, id)| ids.contains(id))
            .map(|(key, _)| key)
            .collect();
        keys.iter().map(ToString::to_string).collect()
    }

    pub fn session_counts(&self) -> HashMap<NeighborKey, SessionCounts> {
        let counts = |key: &NeighborKey| {
            Some((
                key.clone(),
                self.view().session_counts(self.session_id(key)?),
            ))
        };
        self.ids.keys().filter_map(counts).collect()
    }

    fn configure(
        &mut self,
        mut settings: Settings,
        neighbors: Vec<NeighborConfig>,
    ) -> HashMap<NeighborKey, NeighborId> {
        let mut old = std::mem::take(&mut self.ids);
        for neighbor in neighbors {
            // A link's neighbor takes the place of its stand-in. One that is added again gets a new
            // number, since it may still be ending its last session.
            let known = old
                .remove(&neighbor.key)
                .or_else(|| old.remove(&neighbor.lasting_key()));
            let id = known.unwrap_or_else(|| {
                self.next_id += 1;
                NeighborId(self.next_id)
            });
            self.ids.insert(neighbor.key, id);
            settings.neighbors.insert(id, neighbor.routing);
        }
        self.handle(Input::Configure(settings));
        self.ids.clone()
    }

    /// Only `neighbors` would have sessions.
    pub fn begin_rehearsal(
        &self,
        mut settings: Settings,
        neighbors: Vec<NeighborConfig>,
    ) -> Rehearsal {
        let enabled = neighbors.into_iter().filter(|it| !it.is_disabled);
        (settings.neighbors)
            .extend(enabled.filter_map(|it| Some((*self.ids.get(&it.key)?, it.routing))));
        self.speaker.begin_rehearsal(&settings)
    }

    pub fn handle(&mut self, input: Input) {
        if self.frozen.is_some() && !self.admit_frozen(&input) {
            return;
        }
        self.speaker.handle(input, Instant::now());
        self.carry_out();
    }

    /// `jobs` wait for the end of a round, so that no client can hold up route work. `mail` is from
    /// the sessions, and is read between any two steps, as are the kernel's answers.
    fn run(
        mut self,
        mut jobs: mpsc::Receiver<Job>,
        mut mail: mpsc::UnboundedReceiver<Job>,
    ) -> Option<Writer> {
        let (mut rested, mut paged) = (Instant::now(), Instant::now());
        while !self.is_stopping {
            self.handle(Input::WallClock(SystemTime::now()));
            for job in std::iter::from_fn(|| jobs.try_recv().ok()).take(JOB_BACKLOG) {
                job(&mut self);
            }
            let mut progress = Progress::Working;
            while progress == Progress::Working && !self.is_stopping {
                while let Ok(letter) = mail.try_recv() {
                    letter(&mut self);
                }
                while let Some(outcome) = self.writer.as_mut().and_then(WriterHandle::poll) {
                    self.handle(Input::Written(outcome));
                }
                progress = self.speaker.work(Instant::now());
                self.carry_out();
            }
            let is_at_rest = progress == Progress::Idle && self.view().status().to_install == 0;
            if is_at_rest || paged.elapsed() > PAGE_INTERVAL || rested.elapsed() > LONGEST_HURRY {
                paged = Instant::now();
                std::mem::take(&mut self.pages)
                    .into_iter()
                    .for_each(|page| page(&mut self));
            }
            if progress == Progress::Idle {
                self.sleep();
            }
            if is_at_rest {
                rested = Instant::now();
            }
        }
        self.recorder.finish();
        self.writer?.finish()
    }

    fn sleep(&mut self) {
        let page = (!self.pages.is_empty()).then(|| Instant::now() + PAGE_INTERVAL);
        match [self.recorder.rest(), self.speaker.deadline(), page]
            .into_iter()
            .flatten()
            .min()
        {
            Some(due) => thread::park_timeout(due.saturating_duration_since(Instant::now())),
            None => thread::park(),
        }
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.speaker.poll() {
            match output {
                Output::Send {
                    neighbor,
                    bytes,
                    is_bulk,
                } => self.send(neighbor, &bytes, is_bulk),
                Output::Write(batch) if let Some(writer) = &self.writer => {
                    let is_change = !batch.routes.is_empty() || !batch.objects.is_empty();
                    writer.submit(batch);
                    if is_change {
                        self.thaw();
                    }
                }
                Output::Room(id) if let Some(line) = self.lines.get_mut(&id) => {
                    drop(line.places.pop_front())
                }
                Output::OverLimit(id, excess) if let Some(line) = self.lines.remove(&id) => {
                    line.over_limit.send_replace(Some(excess));
                }
                Output::Write(_) | Output::Room(_) | Output::OverLimit(..) => {}
                Output::RestartOver(late) => self.end_restart(&late.into_iter().collect()),
                Output::Report(Report::Marker(id)) => {
                    let echo = (self.lines.get_mut(&id)).and_then(|line| line.echoes.pop_front());
                    echo.iter().for_each(Echo::applied);
                }
                Output::Report(report) => self.recorder.record(report, self.speaker.view()),
            }
        }
    }

    fn send(&mut self, neighbor: NeighborId, bytes: &[u8], is_bulk: bool) {
        let Some(outbox) = self.lines.get(&neighbor).and_then(|it| it.outbox.as_ref()) else {
            return;
        };
        match is_bulk {
            true => outbox.hand_over(bytes),
            false => outbox.send(bytes),
        }
        if !outbox.has_room() {
            (self.speaker).handle(Input::Writable(neighbor, false), Instant::now());
        }
    }

    fn end_restart(&self, late: &BTreeSet<NeighborId>) {
        // After a hand-over, nobody was awaited.
        if !self.is_restarting.swap(false, Ordering::Relaxed) {
            return;
        }
        match self.names(late).first() {
            Some(neighbor) => {
                tracing::warn!(%neighbor, neighbors = late.len(), "restart over: no End-of-RIB within adopt-time")
            }
            None => tracing::info!("restart over: every neighbor has sent its routes"),
        }
    }
}
