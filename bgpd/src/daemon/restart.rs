//! `pbgpctl restart`: the old process's side of a [hand-over](crate::handover).

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use pbgp_control::Outcome;
use pbgp_engine::NeighborId;
use pbgp_wire::Families;
use pbgp_wire::bfd::State;

use super::Daemon;
use crate::bfd::BfdStatus;
use crate::config::NeighborKey;
use crate::control::Reply;
use crate::handover::{
    Answer, Channel, Estate, Farewell, Greeting, LastBfd, LastOutput, PATIENCE, TAKE_OVER, VERSION,
    fixed_keys, pages,
};
use crate::monitoring::{flush_log, systemd};
use crate::neighbor::{Halt, Neighbor, Order, Paused};
use crate::outbox::Outbox;
use crate::routing::Routing;

/// The successor cannot read its sessions until this process has gone.
const LAST_WORDS: Duration = Duration::from_millis(300);
/// For pbgpctl's answer to be written.
const LAST_ANSWER: Duration = Duration::from_millis(5);
const DISTURBED: &str = "a session or a route changed meanwhile; try again";

/// What is left to do once the routing thread has stopped.
pub struct Handover {
    successor: Child,
    channel: Channel,
    outboxes: Vec<Arc<Outbox>>,
    paused_at: Instant,
    reply: Reply,
}

/// The program that is installed now under this one's name, with the same arguments.
fn start_successor() -> anyhow::Result<(Child, Channel)> {
    let mut arguments = std::env::args_os();
    let program = arguments.next().context("this process has no name")?;
    let (ours, theirs) = UnixStream::pair()?;
    let channel = Channel::new(ours)?;
    let successor = Command::new(&program)
        .args(arguments.filter(|it| it != TAKE_OVER))
        .arg(TAKE_OVER)
        .env_remove("WATCHDOG_PID")
        .stdin(OwnedFd::from(theirs))
        .spawn();
    Ok((
        successor.with_context(|| format!("cannot start {}", program.display()))?,
        channel,
    ))
}

fn refuse(reply: Reply, error: &anyhow::Error) {
    tracing::warn!("no restart, and this process carries on: {error:#}");
    _ = reply.send(Err(anyhow!(
        "no restart, and the old pbgpd carries on: {error:#}"
    )));
}

impl Daemon {
    /// Goes as far as can be undone. Unless it returns something, all is as it was.
    pub(super) async fn begin_handover(&self, reply: Reply) -> Option<Handover> {
        let (mut successor, channel) = match self.check_restart().and_then(|()| start_successor()) {
            Ok(started) => started,
            Err(error) => {
                refuse(reply, &error);
                return None;
            }
        };
        let offer = async {
            let greeting = Greeting {
                version: VERSION,
                fixed: fixed_keys(&self.config, self.metric),
                metric: self.metric,
                arrived: self.arrived.clone(),
            };
            // Where it has hung up, its reason says more than our failure to write.
            _ = channel.aside(move |it| Ok(it.send(&greeting)?)).await;
            channel.aside(|it| it.expect(&Answer::Ready)).await?;
            Ok((Instant::now(), self.offer(&channel).await?))
        };
        let offered = tokio::time::timeout(PATIENCE, offer).await;
        let stopped = match offered
            .unwrap_or_else(|_| Err(anyhow!("it took more than {} s", PATIENCE.as_secs())))
        {
            Ok(offer)
                if self
                    .routing
                    .call_in_turn(Routing::stop_if_frozen)
                    .await
                    .unwrap_or(false) =>
            {
                Ok(offer)
            }
            Ok(_) => Err(anyhow!(DISTURBED)),
            Err(error) => Err(error),
        };
        match stopped {
            Ok((paused_at, outboxes)) => Some(Handover {
                successor,
                channel,
                outboxes,
                paused_at,
                reply,
            }),
            Err(error) => {
                _ = self.routing.call_in_turn(Routing::thaw).await;
                for neighbor in &self.neighbors {
                    neighbor.order(Order::Continue);
                }
                _ = successor.kill();
                _ = tokio::task::spawn_blocking(move || successor.wait()).await;
                refuse(reply, &error);
                None
            }
        }
    }

    fn check_restart(&self) -> anyhow::Result<()> {
        ensure!(
            std::process::id() != 1,
            "it is process 1, whose end would end its successor"
        );
        ensure!(
            self.trial.is_none(),
            "a reload awaits `confirm` or `rollback`"
        );
        ensure!(
            !self.routing.is_restarting(),
            "it still uses the routes that it adopted at its start"
        );
        Ok(())
    }

    /// Returns once the successor has accepted all sessions and routes.
    async fn offer(&self, channel: &Channel) -> anyhow::Result<Vec<Arc<Outbox>>> {
        let (mut sessions, mut outboxes) = (Vec::new(), Vec::new());
        for answer in Vec::from_iter(self.neighbors.iter().map(Neighbor::pause)) {
            if let Some(Paused { state, outbox }) = answer.await? {
                sessions.push(state);
                outboxes.push(outbox);
            }
        }
        let thawed = self.routing.wait_for(Routing::freeze).await?;
        if let Some(neighbor) = self
            .neighbors
            .iter()
            .find(|it| it.status().restarting != Families::NONE)
        {
            anyhow::bail!(
                "{} is in a graceful restart; wait, or `clear` it",
                neighbor.config.key
            );
        }
        ensure!(!outboxes.iter().any(|it| it.is_closed()), DISTURBED);
        let sessions = self.routing.call_in_turn(|routing| {
            for session in &mut sessions {
                session.set_owed(routing.speaker().owed(NeighborId(session.number)));
            }
            sessions
        });
        let estate = Estate {
            sessions: sessions.await?,
        };
        let transfer = async {
            let sent = self.send_estate(channel, estate, outboxes.clone()).await;
            channel
                .aside(|it| it.expect(&Answer::Accepted))
                .await
                .and(sent)
        };
        tokio::select! {
            accepted = transfer => accepted.map(|()| outboxes),
            _ = thawed => Err(anyhow!(DISTURBED)),
        }
    }

    async fn send_estate(
        &self,
        channel: &Channel,
        estate: Estate,
        outboxes: Vec<Arc<Outbox>>,
    ) -> anyhow::Result<()> {
        channel
            .aside(move |it| {
                it.send(&estate)?;
                Ok(outboxes
                    .iter()
                    .try_for_each(|outbox| it.send_socket(outbox.socket.as_fd()))?)
            })
            .await?;
        let mut next = Some(0);
        while let Some(start) = next {
            let runs;
            (runs, next) = self
                .routing
                .call_in_turn(move |routing| routing.speaker().bequeath(start))
                .await?;
            if !runs.is_empty() {
                channel
                    .aside(move |it| Ok(it.send_bytes(&pages::encode(&runs))?))
                    .await?;
            }
        }
        channel.aside(|it| Ok(it.send_bytes(&[])?)).await
    }

    /// Leaves everything to the successor, and ends the process as a crash would: nothing is closed
    /// politely, and no route is removed.
    pub(super) async fn finish_handover(
        self,
        Handover {
            successor,
            channel,
            outboxes,
            paused_at,
            reply,
        }: Handover,
    ) -> ! {
        self.bfd.abandon();
        let output = |it: &Arc<Outbox>| LastOutput {
            is_closed: it.is_closed(),
            unsent: it.abandon(),
        };
        let peers = (self.bfd_peers.statuses().into_iter())
            .filter_map(|(key, status)| last_bfd(key, &status));
        let farewell = Farewell {
            outputs: outboxes.iter().map(output).collect(),
            bfd: self
                .neighbors
                .iter()
                .filter_map(neighbors_last_bfd)
                .chain(peers)
                .collect(),
            halted_by_error: (self.neighbors.iter())
                .filter(|it| it.status().halt == Some(Halt::AfterError))
                .map(|it| it.config.key.clone())
                .collect(),
        };
        let ran = channel
            .send(&farewell)
            .map_err(Into::into)
            .and_then(|()| channel.expect(&Answer::Running));
        let result = format!(
            "process {} has taken over {} sessions; UPDATEs waited {:.2} s",
            successor.id(),
            outboxes.len(),
            paused_at.elapsed().as_secs_f64()
        );
        let code = match &ran {
            Ok(()) => {
                tracing::info!("{result}");
                systemd::handed_over(successor.id());
                0
            }
            Err(error) => {
                tracing::error!("the new pbgpd failed when it was too late to carry on: {error:#}");
                1
            }
        };
        _ = reply.send(ran.map(|()| Outcome {
            result,
            ..Outcome::default()
        }));
        _ = tokio::join!(
            tokio::time::timeout(LAST_WORDS, self.monitoring.finish()),
            tokio::time::sleep(LAST_ANSWER)
        );
        systemd::flush();
        flush_log();
        std::process::exit(code)
    }
}

fn last_bfd(neighbor: NeighborKey, status: &BfdStatus) -> Option<LastBfd> {
    let packet = status.neighbor.filter(|_| status.state == State::Up)?;
    Some(LastBfd {
        neighbor,
        discriminator: status.discriminator.try_into().ok()?,
        packet: packet.encode().into(),
        predates_bgp: false,
    })
}

fn neighbors_last_bfd(neighbor: &Neighbor) -> Option<LastBfd> {
    let status = neighbor.status().bfd?.borrow().clone();
    Some(LastBfd {
        predates_bgp: (status.last_heard).is_some_and(|heard| heard < neighbor.status().since),
        ..last_bfd(neighbor.config.key.clone(), &status)?
    })
}
