//! One connection to a BMP collector.
//!
//! It starts with the sessions that are up, and then takes turns between pages of the tables and
//! what happens meanwhile. The collector's pace sets that of the pages. An UPDATE is queued only
//! once the router has it, and a changed route is looked up only when its turn comes, so whatever
//! is sent last about a prefix is the newest. A collector that lets the queue fill has missed
//! something, and starts again.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pbgp_engine::{CloseReason, PathKey, ReceivedPath, Sender, View};
use pbgp_wire::bmp::{self, Ending, Rib, Statistic};
use pbgp_wire::{AsnWidth, Families, split_messages, write_end_of_rib};
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until};

use super::Task;
use super::routes::Report;
use crate::monitoring::pages::{Page, Pages};
use crate::record::{Changes, Entry, Event, Happening, Interest, Queue, Session};

/// Bytes built for one turn at the socket.
const WRITE_LEN: usize = 64 * 1024;

pub struct Feed<'a> {
    task: &'a Task,
    socket: TcpStream,
    queue: Arc<Queue>,
    /// Those that the collector knows to be up.
    sessions: HashMap<Sender, Arc<Session>>,
    /// Those of them that are older than the connection.
    older: HashSet<Sender>,
    /// The tables that have yet to be sent, the last first.
    dumps: Vec<Pages<'a>>,
    unsent: Vec<u8>,
}

impl<'a> Feed<'a> {
    pub fn new(task: &'a Task, socket: TcpStream) -> Self {
        let interest = Interest::Tables(task.config.tables);
        let (sessions, queue) = task.hub.listen(interest, task.config.buffer);
        let is_needed =
            |&rib: &Rib| interest.includes(rib) && (rib == Rib::Local || !sessions.is_empty());
        let dumps = [Rib::Local, Rib::PostPolicy, Rib::PrePolicy]
            .into_iter()
            .filter(is_needed);
        let mut feed = Self {
            task,
            socket,
            queue,
            sessions: HashMap::new(),
            older: sessions
                .iter()
                .map(|session| Sender::of(&session.peering))
                .collect(),
            dumps: dumps.map(|rib| Pages::new(&task.routing, rib)).collect(),
            unsent: Vec::new(),
        };
        let host = nix::unistd::gethostname().unwrap_or_default();
        let description = concat!("pbgpd ", env!("CARGO_PKG_VERSION"));
        bmp::write_initiation(&mut feed.unsent, &host.to_string_lossy(), description);
        sessions
            .into_iter()
            .for_each(|session| feed.add_up(session));
        if let Some(loc_rib) = feed.loc_rib(SystemTime::now()) {
            loc_rib.write_loc_rib_up(&mut feed.unsent);
        }
        feed
    }

    pub async fn run(&mut self) -> io::Result<Infallible> {
        let interval = self.task.config.statistics_interval;
        let next_report = || interval.map(|interval| Instant::now() + interval);
        let mut report_at = next_report();
        loop {
            self.check_queue()?;
            self.add_entries().await;
            self.continue_dump().await;
            if report_at.is_some_and(|at| at <= Instant::now()) {
                self.add_statistics().await;
                report_at = next_report();
            }
            self.flush().await?;
            if self.dumps.is_empty() && self.queue.size() == 0 {
                tokio::select! {
                    () = self.queue.changed() => {}
                    () = sleep_until(report_at.unwrap_or_else(Instant::now)), if report_at.is_some() => {}
                    ready = self.socket.readable() => ready.and_then(|()| self.discard_input())?,
                }
            }
            tokio::task::yield_now().await;
        }
    }

    pub async fn finish(&mut self) -> io::Result<()> {
        while self.queue.size() > 0 {
            self.add_entries().await;
            self.flush().await?;
        }
        if let Some(loc_rib) = self.loc_rib(SystemTime::now()) {
            loc_rib.write_loc_rib_down(&mut self.unsent);
        }
        bmp::write_termination(&mut self.unsent);
        self.flush().await
    }

    fn check_queue(&self) -> io::Result<()> {
        if self.queue.take_lost() == 0 {
            return Ok(());
        }
        self.task.status.overflows.fetch_add(1, Ordering::Relaxed);
        // A reset, or the kernel would keep trying to deliver what is now of no use.
        _ = SockRef::from(&self.socket).set_linger(Some(Duration::ZERO));
        let mib = self.task.config.buffer >> 20;
        Err(io::Error::other(format!(
            "it fell more than {mib} MiB behind (`buffer-mib`)"
        )))
    }

    /// It may be cancelled without loss.
    async fn flush(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            let write =
                || SockRef::from(&self.socket).send_with_flags(&self.unsent, libc::MSG_NOSIGNAL);
            let sent = tokio::select! {
                biased;
                sent = self.socket.async_io(tokio::io::Interest::WRITABLE, write) => sent?,
                () = self.queue.changed() => self.check_queue().map(|()| 0)?,
            };
            self.unsent.drain(..sent);
            self.task
                .status
                .sent_bytes
                .fetch_add(sent as u64, Ordering::Relaxed);
        }
        Ok(())
    }

    /// A collector has nothing to say, but it may close.
    fn discard_input(&self) -> io::Result<()> {
        match self.socket.try_read(&mut [0; 1024]) {
            Ok(0) => Err(io::Error::other("it closed the connection")),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    async fn add_entries(&mut self) {
        while self.unsent.len() < WRITE_LEN
            && let Some(entry) = self.queue.pop()
        {
            match entry {
                Entry::Session(event) => self.add_event(event),
                Entry::Routes(changes) => self.add_changes(changes).await,
            }
        }
    }

    fn add_event(
        &mut self,
        Event {
            session,
            time,
            happening,
        }: Event,
    ) {
        let sender = Sender::of(&session.peering);
        let is_up =
            (self.sessions.get(&sender)).is_some_and(|known| known.serial == session.serial);
        match happening {
            Happening::Up => self.add_up(session),
            // The routing thread may pass on a session's UPDATEs after it has ended.
            _ if !is_up => {}
            // The dump ends with markers of its own, and the neighbor's would come too early.
            Happening::Updates(updates)
                if self.older.contains(&sender)
                    && self.dumps.iter().any(|dump| dump.rib == Rib::PrePolicy) =>
            {
                let mut markers = Vec::new();
                (Families::ALL.iter()).for_each(|family| write_end_of_rib(&mut markers, family));
                let is_routes =
                    |update: &&[u8]| split_messages(&markers).all(|marker| marker != *update);
                for update in split_messages(&updates).filter(is_routes) {
                    peer(&session, time).write_updates(&mut self.unsent, update);
                }
            }
            Happening::Updates(updates) => {
                peer(&session, time).write_updates(&mut self.unsent, &updates)
            }
            Happening::Down(reason) => {
                peer(&session, time).write_down(&mut self.unsent, ending(&reason));
                self.sessions.remove(&sender);
                self.older.remove(&sender);
            }
        }
    }

    fn add_up(&mut self, session: Arc<Session>) {
        peer(&session, session.since).write_up(
            &mut self.unsent,
            session.local,
            session.remote.port(),
            &session.sent_open,
            &session.received_open,
        );
        self.sessions.insert(Sender::of(&session.peering), session);
    }

    async fn add_changes(&mut self, changes: Changes) {
        let Changes {
            rib, sender, time, ..
        } = changes;
        let look_up = self
            .task
            .routing
            .call(move |routing| look_up(routing.view(), &changes));
        let Some(found) = look_up.await else {
            return;
        };
        let mut report = Report::new(rib);
        for (key, path) in found {
            match path {
                None => report.withdraw(sender, key),
                // Before policy, the neighbor's own UPDATE says it.
                Some(_) if rib == Rib::PrePolicy => {}
                Some(path) => report.announce(key.prefix, path),
            }
        }
        self.add_report(rib, report, time);
    }

    async fn continue_dump(&mut self) {
        let Some(pages) = self.dumps.last_mut() else {
            return;
        };
        let rib = pages.rib;
        match pages.next().await {
            Ok(Some(page)) => self.add_page(rib, page),
            Ok(None) => {
                self.dumps.pop();
                self.add_ends_of_rib(rib);
            }
            // The router stops before the sessions do, whose ends are still to be told.
            Err(_) => self.dumps.clear(),
        }
    }

    fn add_page(&mut self, rib: Rib, page: Page) {
        let mut report = Report::new(rib);
        for (prefix, paths) in page {
            let is_older = |path: &ReceivedPath| {
                path.sender
                    .is_some_and(|sender| self.older.contains(&sender))
            };
            for path in paths
                .into_iter()
                .filter(|path| is_in(rib, path) && (rib == Rib::Local || is_older(path)))
            {
                report.announce(prefix, path);
            }
        }
        self.add_report(rib, report, UNIX_EPOCH);
    }

    fn add_report(&mut self, rib: Rib, report: Report, time: SystemTime) {
        let loc_rib = self.loc_rib(time);
        report.write(&mut self.unsent, |sender, family| {
            if rib == Rib::Local {
                return Some((loc_rib?, false));
            }
            let session = self.sessions.get(&sender?)?;
            let stored = bmp::Peer {
                rib,
                asn_width: AsnWidth::Four,
                ..peer(session, time)
            };
            Some((stored, session.peering.add_path.receive.contains(family)))
        });
    }

    fn add_ends_of_rib(&mut self, rib: Rib) {
        let now = SystemTime::now();
        let neighbors = self
            .older
            .iter()
            .filter_map(|sender| self.sessions.get(sender));
        let peers: Vec<_> = match rib {
            Rib::Local => Vec::from_iter(self.loc_rib(now).map(|peer| (peer, Families::ALL))),
            _ => neighbors
                .map(|each| {
                    (
                        bmp::Peer {
                            rib,
                            ..peer(each, now)
                        },
                        each.peering.families,
                    )
                })
                .collect(),
        };
        for (peer, families) in peers {
            let mut markers = Vec::new();
            families
                .iter()
                .for_each(|family| write_end_of_rib(&mut markers, family));
            peer.write_updates(&mut self.unsent, &markers);
        }
    }

    async fn add_statistics(&mut self) {
        let read = self
            .task
            .routing
            .call(|routing| (routing.session_counts(), routing.view().status().prefixes));
        let (Some((counts, best)), now) = (read.await, SystemTime::now()) else {
            return;
        };
        for session in self.sessions.values() {
            if let Some(counts) = counts.get(&session.neighbor) {
                let statistics = [
                    Statistic::Received(counts.received_paths as u64),
                    Statistic::Advertised(counts.advertised_paths as u64),
                ];
                peer(session, now).write_statistics(&mut self.unsent, &statistics);
            }
        }
        if let Some(loc_rib) = self.loc_rib(now) {
            loc_rib.write_statistics(&mut self.unsent, &[Statistic::Best(best as u64)]);
        }
    }

    /// The header of the Loc-RIB, if the collector gets that.
    fn loc_rib(&self, time: SystemTime) -> Option<bmp::Peer> {
        let Task { config, router, .. } = self.task;
        config
            .tables
            .loc_rib
            .then(|| bmp::Peer::loc_rib(router.asn, router.router_id, time))
    }
}

/// The routes that `changes` name, each as it is now, or `None` if it is gone.
fn look_up(view: View, changes: &Changes) -> HashMap<PathKey, Option<ReceivedPath>> {
    let &Changes { rib, sender, .. } = changes;
    let mut found = HashMap::new();
    for &key in &*changes.keys {
        found.entry(key).or_insert(None);
        for path in view.received_to(rib, &key.prefix, sender) {
            found.insert(
                PathKey {
                    path_id: path.path_id,
                    ..key
                },
                Some(path).filter(|path| is_in(rib, path)),
            );
        }
    }
    found
}

fn is_in(rib: Rib, path: &ReceivedPath) -> bool {
    path.is_accepted || rib == Rib::PrePolicy
}

fn peer(session: &Session, time: SystemTime) -> bmp::Peer {
    let peering = &session.peering;
    bmp::Peer {
        rib: Rib::PrePolicy,
        address: peering.address,
        distinguisher: Sender::of(peering).link.map_or(0, |link| link.0.into()),
        asn: peering.asn,
        router_id: peering.router_id,
        asn_width: peering.asn_width,
        time,
    }
}

fn ending(reason: &CloseReason) -> Ending<'_> {
    match reason {
        CloseReason::Sent(error) => Ending::Sent(&error.notification),
        CloseReason::Dropped(_) => Ending::Dropped,
        CloseReason::Received(notification) => Ending::Received(notification),
        CloseReason::Transport(_) => Ending::Lost,
    }
}
