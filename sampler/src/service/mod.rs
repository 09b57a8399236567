//! `pbgp-sampler run`: the service that keeps a rank fresh.
//!
//! Each input has a thread, and sends observations down one bounded channel. This thread tallies
//! them, moves the tally into the [`Window`] at every step, saves that, and on a slower schedule has
//! the [`Publisher`] write the rank.

pub mod config;
mod publisher;
mod review;
mod state;
mod tables;
mod window;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal};

use sd_notify::NotifyState;

use crate::filter::Program;
use crate::live::{self, Sink};
use crate::table::Routes;
use crate::tally::{Observation, Tally};
use config::Config;
use publisher::Publisher;
use state::State;
use window::Window;

const QUEUED_BATCHES: usize = 256;
/// How soon the end of an input's thread is noticed.
const WATCH_PERIOD: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Only check the configuration and the files that it names
    #[arg(long)]
    check: bool,
}

enum Event {
    Traffic(Vec<Observation>),
    Table(Box<Routes>),
    Signal(Signal),
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let config = Config::load(&arguments.config)?;
    let folder = Path::new(".").join(config.rank.file.parent().unwrap_or(Path::new("")));
    let name = config.rank.file.display();
    ensure!(
        !config.rank.file.is_dir(),
        "{name}: this is a folder, not a file"
    );
    ensure!(folder.is_dir(), "{name}: its folder does not exist");
    if arguments.check {
        return check(&config);
    }

    let (sender, events) = mpsc::sync_channel(QUEUED_BATCHES);
    forward_signals(sender.clone())?;
    let mut service = Service::new(&arguments.config, config, &sender)?;
    let inputs = Inputs::start(&service.config, &sender)?;
    tracing::info!("sampling");
    notify(NotifyState::Ready);
    service.serve(&events, &inputs);
    notify(NotifyState::Stopping);

    let ended = inputs.stop(|| {
        let event = events.recv_timeout(Duration::from_millis(10));
        event.into_iter().for_each(|event| service.count(event));
    });
    events.try_iter().for_each(|event| service.count(event));
    service.step();
    ensure!(
        !service.cannot_save,
        "stopped without saving the latest counts"
    );
    tracing::info!("stopped");
    ended
}

/// Tells systemd, if that runs the service.
fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach the service manager: {error}");
    }
}

fn check(config: &Config) -> Result<()> {
    config
        .rank
        .pins
        .as_deref()
        .map(crate::table::load_pins)
        .transpose()?;
    let file = config
        .table_source()
        .filter(|it| matches!(it, crate::table::TableSource::File(..)));
    let routes = file.map(|source| source.load()).transpose()?;
    config
        .exclusion()
        .check(routes.as_ref().map(|it| &it.table))?;
    if let Some(filter) = config
        .capture
        .as_ref()
        .and_then(|capture| capture.filter.as_ref())
    {
        Program::compile(filter, pbgp_capture::LinkType::ETHERNET)?;
    }
    Ok(())
}

/// Must come before any other thread starts, so that all of them inherit the mask.
fn forward_signals(events: SyncSender<Event>) -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    // Blocked, a limit on file size fails the write as a full disk does, and does not kill.
    (signals | Signal::SIGXFSZ)
        .thread_block()
        .context("cannot block signals")?;
    thread::spawn(move || {
        while signals
            .wait()
            .is_ok_and(|signal| events.send(Event::Signal(signal)).is_ok())
        {}
    });
    Ok(())
}

struct Inputs {
    threads: Vec<JoinHandle<Result<()>>>,
    stopping: Arc<AtomicBool>,
}

impl Inputs {
    fn start(config: &Config, events: &SyncSender<Event>) -> Result<Self> {
        let stopping = Arc::new(AtomicBool::new(false));
        let sink = || {
            let events = events.clone();
            Sink::new(stopping.clone(), move |batch| {
                drop(events.send(Event::Traffic(batch)))
            })
        };
        let mut threads = Vec::new();
        if let Some(capture) = &config.capture {
            let (capture, sink) = (live::Capture::open(capture, config.rank.by)?, sink());
            threads.push(thread::spawn(move || capture.run(sink)));
        }
        if let Some(flows) = &config.flows {
            let (listener, sink) = (live::Listener::open(flows)?, sink());
            threads.push(thread::spawn(move || listener.run(sink)));
        }
        Ok(Self { threads, stopping })
    }

    fn one_has_ended(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }

    /// `meanwhile` must empty the channel, since the inputs hand over what they still hold.
    fn stop(self, mut meanwhile: impl FnMut()) -> Result<()> {
        self.stopping.store(true, Ordering::Relaxed);
        while !self.threads.iter().all(JoinHandle::is_finished) {
            meanwhile();
        }
        let mut endings = self.threads.into_iter().map(JoinHandle::join);
        endings.try_for_each(|ending| ending.ok().context("an input failed")?)
    }
}

struct Service {
    config_file: PathBuf,
    config: Config,
    tally: Tally,
    window: Window,
    state: State,
    publisher: Publisher,
    reload_table: Option<Sender<()>>,
    /// When the traffic in the tally began.
    step_began: SystemTime,
    cannot_save: bool,
}

impl Service {
    fn new(config_file: &Path, config: Config, events: &SyncSender<Event>) -> Result<Self> {
        let state = State::open(&config.state_folder())?;
        let slots = state.load()?;
        if !slots.is_empty() {
            let folder = config.state_folder();
            tracing::info!("resuming from {}", folder.display());
        }
        let only_capture = config.capture.as_ref().filter(|_| config.flows.is_none());
        let sampling = only_capture.map(|capture| capture.sampling().into());
        let publisher = Publisher::new(config.rank.clone(), sampling)?;
        let source = config.table_source().zip(config.table.as_ref());
        let followed = source
            .map(|(source, table)| tables::follow(source, table.refresh_every, events.clone()));
        let (routes, reload_table) = followed.transpose()?.unzip();
        let table = routes.as_ref().map(|it| &it.table);
        config.exclusion().check(table)?;
        if let Some(table) = table.filter(|table| !table.is_empty()) {
            crate::table::warn_of_stray_pins(publisher.pins(), table);
        }
        Ok(Self {
            config_file: config_file.to_owned(),
            tally: Tally::new(routes, config.rank.by, config.exclusion()),
            window: Window::new(config.rank.interval, config.rank.by, config.blend, slots),
            state,
            publisher,
            reload_table,
            step_began: SystemTime::now(),
            cannot_save: false,
            config,
        })
    }

    /// Runs until a signal asks for the end, or an input fails.
    fn serve(&mut self, events: &Receiver<Event>, inputs: &Inputs) {
        let longest_pause = self.config.rewrite_every();
        let step = self.config.state.save_every.min(self.window.slot_length());
        // Early ranks rest on little traffic, so they are soon replaced: the pause doubles each time.
        let mut pause = self.config.rank.first_after;
        let (mut next_step, mut next_rank) = (Instant::now() + step, Instant::now() + pause);
        let (watchdog, mut next_ping) = (sd_notify::watchdog_enabled(), Instant::now());
        while !inputs.one_has_ended() {
            if let Some(period) = watchdog.filter(|_| Instant::now() >= next_ping) {
                notify(NotifyState::Watchdog);
                next_ping = Instant::now() + period / 4;
            }
            let wait = next_step
                .min(next_rank)
                .saturating_duration_since(Instant::now());
            match events.recv_timeout(wait.min(WATCH_PERIOD)) {
                Ok(Event::Signal(Signal::SIGHUP)) => {
                    self.reload();
                    next_rank = Instant::now();
                }
                Ok(Event::Signal(_)) => return,
                Ok(event) => self.count(event),
                Err(_) => {}
            }
            let now = Instant::now();
            if now >= next_step.min(next_rank) {
                self.step();
                next_step = Instant::now() + step;
            }
            if now >= next_rank {
                let written = self.publisher.publish(&self.window, SystemTime::now());
                // With no rank at all, the first traffic should not have to wait long.
                if written || self.config.rank.file.exists() {
                    pause *= 2;
                }
                pause = pause.min(longest_pause);
                next_rank = Instant::now() + pause;
            }
        }
    }

    fn count(&mut self, event: Event) {
        match event {
            Event::Traffic(batch) => batch.into_iter().for_each(|seen| self.tally.add(seen)),
            Event::Table(table) => {
                self.step();
                self.tally.set_table(*table);
            }
            Event::Signal(_) => {}
        }
    }

    /// Moves the tally into the window, and the window's changes to disk.
    fn step(&mut self) {
        let now = SystemTime::now();
        let began = std::mem::replace(&mut self.step_began, now).min(now);
        let totals = self.tally.take();
        self.publisher.note(totals.samples, totals.matched.bytes);
        self.publisher
            .review
            .note(&totals.entries, self.tally.table().map(|it| it.len()));
        self.window.add(began..now, totals.entries);
        if self.window.slot_at(began) != self.window.slot_at(now) {
            self.tally.forget_flows();
        }
        for id in self.window.slide(now) {
            self.state.remove(id);
        }
        let saved = self.window.save(|id, slot| self.state.save(id, slot));
        match (&saved, self.cannot_save) {
            (Err(error), false) => {
                tracing::error!("cannot save {error}; the counts stay in memory")
            }
            (Ok(()), true) => tracing::info!("counts are being saved again"),
            _ => {}
        }
        self.cannot_save = saved.is_err();
    }

    fn reload(&self) {
        if let Some(reload) = &self.reload_table {
            // Its thread lasts as long as this sender.
            let _ = reload.send(());
        }
        let name = self.config_file.display();
        match Config::load(&self.config_file) {
            Ok(config) if config == self.config => {}
            Ok(_) => {
                tracing::warn!("{name} has changed; restart to apply it, which keeps the counts")
            }
            Err(error) => tracing::warn!("{error:#}"),
        }
    }
}
