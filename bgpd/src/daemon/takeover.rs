//! The new process's side of a [hand-over](crate::handover).

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use pbgp_engine::{Adoption, Hold, Input, NeighborId, OwnAddress, Run, Session};
use pbgp_wire::bfd::Packet;

use super::kernel::open_writer;
use crate::bfd::{Bfd, Path, Peers, Resumption};
use crate::config::{Config, NeighborConfig, NeighborKey};
use crate::handover::{
    Answer, Channel, Estate, Farewell, Greeting, OpenSession, PATIENCE, VERSION, fixed_keys, pages,
};
use crate::kernel::{EarlyListing, Place};
use crate::monitoring::Monitoring;
use crate::neighbor::{Inheritance, Inherited, peering, shared_link};
use crate::routing::RoutingHandle;

const POLL: Duration = Duration::from_millis(2);
const UNLISTED: &str = "cannot read the routes of the running pbgpd";

pub struct Takeover {
    channel: Channel,
    sessions: Vec<(OpenSession, TcpStream)>,
    /// That of the routes in the kernel.
    pub metric: u32,
    pub arrived: BTreeSet<NeighborKey>,
}

impl Takeover {
    pub fn begin(channel: &Channel, config: &Config) -> anyhow::Result<Self> {
        let greeting: serde_json::Value = channel.receive()?;
        ensure!(
            greeting["version"] == VERSION,
            "the running pbgpd hands over in version {}, and this one knows only {VERSION}",
            greeting["version"]
        );
        let Greeting {
            fixed,
            metric,
            arrived,
            ..
        } = serde_json::from_value(greeting)?;
        let ours = fixed_keys(config, config.fib_metric.unwrap_or(metric));
        if let Some((key, _)) = fixed
            .iter()
            .find(|&(key, value)| ours.get(key) != Some(value))
        {
            bail!("a hand-over cannot change `{key}`");
        }
        Monitoring::prepare(&config.monitoring)?;
        Ok(Self {
            channel: channel.clone(),
            sessions: Vec::new(),
            metric,
            arrived,
        })
    }

    /// Has the old process pause, gives the [held](RoutingHandle::start_held) speaker all routes, and waits
    /// for its decisions. `place` is where routes are written, if any are.
    pub async fn load(
        &mut self,
        roster: &[NeighborConfig],
        own: &[OwnAddress],
        place: Option<Place>,
        routing: &RoutingHandle,
    ) -> anyhow::Result<()> {
        routing
            .wait_for(|routing| (!routing.speaker().awaits_rpki()).then_some(()))
            .await?;
        let list = |place| anyhow::Ok(EarlyListing::begin(open_writer(place)?, place)?);
        let listing = tokio::task::spawn_blocking(move || place.map(list).transpose());
        let listing = listing.await?.context(UNLISTED)?;
        self.sessions = self.channel.aside(receive_sessions).await?;
        let listing = tokio::task::spawn_blocking(|| listing.map(EarlyListing::finish).transpose());
        let mut ids = HashMap::new();
        for (session, socket) in &self.sessions {
            let opened = open(session, socket, roster, own, routing).await;
            let id = opened.with_context(|| {
                format!(
                    "neighbor {} would lose its session, so reload first",
                    session.neighbor
                )
            })?;
            ids.insert(NeighborId(session.number), id);
        }
        let (pass, mut pages) = tokio::sync::mpsc::unbounded_channel();
        let channel = self.channel.clone();
        let reader = tokio::task::spawn_blocking(move || {
            receive_pages(&channel, |runs| _ = pass.send(runs))
        });
        while let Some(mut runs) = pages.recv().await {
            runs.retain_mut(|run| {
                ids.get(&run.neighbor)
                    .inspect(|&&id| run.neighbor = id)
                    .is_some()
            });
            routing
                .call_in_turn(move |routing| {
                    runs.iter()
                        .for_each(|run: &Run| routing.speaker().inherit(run))
                })
                .await?;
        }
        reader.await??;
        let adoption = Adoption {
            leftovers: listing.await?.context(UNLISTED)?.unwrap_or_default(),
            ..Adoption::default()
        };
        routing.give(Input::Adopt(adoption)).await;
        for (session, _) in &self.sessions {
            let (id, owed) = (ids[&NeighborId(session.number)], session.owed());
            routing
                .call_in_turn(move |routing| routing.speaker().inherit_owed(id, owed))
                .await?;
        }
        routing.give(Input::Hold(Hold::Writes)).await;
        let decided = routing.wait_for(|routing| {
            routing
                .speaker()
                .is_at_rest(Instant::now())
                .then(|| routing.session_counts())
        });
        let open = tokio::time::timeout(PATIENCE, decided).await??;
        match self
            .sessions
            .iter()
            .find(|(it, _)| !open.contains_key(&it.neighbor))
        {
            Some((session, _)) => bail!("neighbor {} would pass a limit", session.neighbor),
            None => Ok(()),
        }
    }

    /// Has the old process stop, and returns once its ports are free.
    pub async fn finish(
        self,
        config: &Config,
        roster: &[NeighborConfig],
        routing: &RoutingHandle,
        bfd: &Bfd,
        bfd_peers: &mut Peers,
    ) -> anyhow::Result<HashMap<NeighborKey, Inheritance>> {
        self.channel.send(&Answer::Accepted)?;
        let farewell: Farewell = self
            .channel
            .receive()
            .context("the old pbgpd did not let go")?;
        let mut all = HashMap::<_, Inheritance>::new();
        for key in farewell.halted_by_error {
            all.entry(key).or_default().is_halted_by_error = true;
        }
        for last in farewell.bfd {
            let resumption = Some(Resumption {
                discriminator: last.discriminator,
                packet: Packet::decode(&last.packet)?,
            });
            let neighbor = roster.iter().find(|it| it.key == last.neighbor);
            if let Some((path, timers)) = neighbor.and_then(Path::of) {
                let inheritance = all.entry(last.neighbor).or_default();
                inheritance.bfd = Some(bfd.open(path, timers, resumption)?);
                inheritance.bfd_predates_bgp = last.predates_bgp;
            } else if let Some(peer) = config.bfd_peers.iter().find(|it| it.key == last.neighbor) {
                bfd_peers.open(peer, bfd, resumption);
            }
        }
        routing.give(Input::Hold(Hold::Nothing)).await;
        for ((state, socket), output) in self.sessions.into_iter().zip(farewell.outputs) {
            if output.is_closed {
                _ = socket.shutdown(Shutdown::Both);
            }
            let inheritance = all.entry(state.neighbor.clone()).or_default();
            inheritance.session = Some(Inherited {
                state,
                socket: socket.try_into()?,
                unsent: output.unsent,
            });
        }
        // If it has died since, all is ours just the same.
        _ = self.channel.send(&Answer::Running);
        let deadline = Instant::now() + PATIENCE;
        while has_predecessor(config) && Instant::now() < deadline {
            tokio::time::sleep(POLL).await;
        }
        Ok(all)
    }
}

fn receive_sessions(channel: &Channel) -> anyhow::Result<Vec<(OpenSession, TcpStream)>> {
    channel.send(&Answer::Ready)?;
    let Estate { sessions } = channel.receive()?;
    sessions
        .into_iter()
        .map(|session| Ok((session, channel.receive_socket()?.into())))
        .collect()
}

fn receive_pages(channel: &Channel, mut each: impl FnMut(Vec<Run>)) -> anyhow::Result<()> {
    while let page = channel.receive_bytes()?
        && !page.is_empty()
    {
        each(pages::decode(page.into()).context("the routes are garbled")?);
    }
    Ok(())
}

async fn open(
    session: &OpenSession,
    socket: &TcpStream,
    roster: &[NeighborConfig],
    own: &[OwnAddress],
    routing: &RoutingHandle,
) -> anyhow::Result<NeighborId> {
    let config = roster
        .iter()
        .find(|it| it.key == session.neighbor && !it.is_disabled);
    let config = config.context("it is removed or disabled")?;
    let (_, agreement) = Session::resume(
        config.session,
        session.direction(),
        &session.sent_open,
        &session.received_open,
        Instant::now(),
    )?;
    let (key, local) = (config.key.clone(), socket.local_addr()?.ip());
    let link = shared_link(config, local, own);
    let peering = peering(config, &agreement, local, link, own);
    let id = routing.call_in_turn(move |routing| {
        routing
            .id(&key)
            .inspect(|&id| routing.speaker().inherit_session(id, peering))
    });
    id.await?.context("it is not configured")
}

fn has_predecessor(config: &Config) -> bool {
    let is_taken = |address| {
        TcpListener::bind(address).is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    };
    config
        .listen
        .iter()
        .chain(&config.monitoring.metrics)
        .any(is_taken)
        || UnixStream::connect(&config.control_socket).is_ok()
}
