//! Answering one request.

use std::io;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use ipnet::IpNet;
use pbgp_control::{Reply, Request, RouteFilter, RouteList, Whom};
use pbgp_engine::{RouteView, Search, SessionId};
use pbgp_policy::{Criterion, Policy};
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot};

use super::{Errand, Snapshot, report};
use crate::config::NeighborKey;
use crate::exposure;
use crate::routing::{Routing, RoutingHandle};

const MAX_REQUEST_BYTES: u64 = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// Prefixes read between two slices of route work.
const PAGE_LEN: usize = 256;

const SHUTTING_DOWN: &str = "pbgpd is shutting down";

struct Answer {
    stream: UnixStream,
    routing: RoutingHandle,
    errands: mpsc::Sender<Errand>,
}

pub async fn answer(
    mut stream: UnixStream,
    snapshot: Snapshot,
    routing: RoutingHandle,
    errands: mpsc::Sender<Errand>,
) -> io::Result<()> {
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    tokio::time::timeout(REQUEST_TIMEOUT, reader.read_until(b'\n', &mut line)).await??;
    let mut answer = Answer {
        stream,
        routing,
        errands,
    };
    let answered = match serde_json::from_slice(&line) {
        Ok(request) => answer.items(request, &snapshot).await,
        Err(_) if line.len() as u64 == MAX_REQUEST_BYTES => Err(anyhow!(
            "a request may have at most {MAX_REQUEST_BYTES} bytes"
        )),
        Err(error) => Err(anyhow!("not a request that this pbgpd knows: {error}")),
    };
    let last = answered.map_or_else(
        |error| Reply::Error(error.to_string()),
        |()| Reply::<()>::End,
    );
    answer.stream.write_all(&lines([last])?).await
}

impl Answer {
    async fn items(&mut self, request: Request, snapshot: &Snapshot) -> anyhow::Result<()> {
        match request {
            Request::Status => {
                let (status, waits) = self
                    .call(|routing| (routing.view().status(), routing.waits()))
                    .await?;
                self.send([report::status(snapshot, &status, waits)]).await
            }
            Request::Neighbors => {
                self.send_neighbors(snapshot, 0..snapshot.neighbors.len())
                    .await
            }
            Request::Neighbor { name } => {
                self.send_neighbors(snapshot, snapshot.select(&name)?).await
            }
            Request::NeighborRoutes { name, list, prefix } => {
                let [only] = snapshot.select(&name)?[..] else {
                    anyhow::bail!("{name} is several neighbors; name one by its address");
                };
                self.send_routes_of(
                    snapshot.neighbors[only].0.key.clone(),
                    list,
                    prefix.map(|it| it.trunc()),
                )
                .await
            }
            Request::Events => {
                let events = self
                    .call(|routing| routing.recorder.events.recent(routing.view()))
                    .await?;
                self.send(events).await
            }
            Request::Exposure => {
                ensure!(
                    snapshot.rank.loaded.is_some(),
                    "there is no rank, so the traffic is unknown"
                );
                let exposure = exposure::survey(&self.routing)
                    .await
                    .context(SHUTTING_DOWN)?;
                self.send([exposure]).await
            }
            Request::Do { command } => {
                let (outcome, done) = oneshot::channel();
                _ = self.errands.send(Errand { command, outcome }).await;
                self.send([done.await.context(SHUTTING_DOWN)??]).await
            }
            Request::Bfd => {
                let neighbors = snapshot.neighbors.iter();
                let sessions = neighbors.filter_map(|(config, status)| report::bfd(config, status));
                let peers = (snapshot.bfd_peers.iter())
                    .map(|(key, status)| report::bfd_session(key, status.clone()));
                self.send(Vec::from_iter(sessions.chain(peers))).await
            }
            Request::Rpki => self.send([snapshot.rpki.report()]).await,
            Request::Routes => self.send_matches(Search::default()).await,
            Request::Search { filter } => {
                self.send_matches(self.search(filter, snapshot).await?)
                    .await
            }
            Request::Prefixes | Request::OwnPrefixes => {
                let own = self.call(|routing| routing.view().own_routes()).await?;
                let search = Search {
                    sessions: (request == Request::OwnPrefixes).then(|| vec![own]),
                    only_best: true,
                    ..Search::default()
                };
                self.send_found(search, |_| true, |route| Some(route.prefix))
                    .await
            }
            Request::BestPaths => {
                let curve = self
                    .call(|routing| routing.recorder.events.traffic.curve.clone())
                    .await?;
                let page = |routing: &Routing, after: &mut _| {
                    let page = Vec::from_iter(routing.view().routes_after(*after).take(PAGE_LEN));
                    *after = Some(page.last().map(|route: &RouteView| route.prefix)?);
                    Some(page)
                };
                let item = move |route| Some(report::best_path(&route, &curve));
                self.send_pages(None, |_| true, page, item).await
            }
            Request::Prefix { prefix } => {
                let route = self
                    .call(move |routing| routing.view().route(&prefix.trunc()))
                    .await?;
                self.send(route.map(report::route)).await
            }
            Request::Address { address } => {
                let route = self
                    .call(move |routing| routing.view().look_up(address))
                    .await?;
                self.send(route.map(report::route)).await
            }
            Request::Mrt { all } => {
                let routing = self.routing.clone();
                let mut dump = crate::monitoring::Dump::new(snapshot, &routing, all);
                while let Some(records) = dump.next().await? {
                    self.send([pbgp_control::Chunk(records)]).await?;
                }
                Ok(())
            }
            Request::Rank { top } => {
                let (ranked, matched) = self
                    .call(|it| (it.view().status().ranked, it.view().matched()))
                    .await?;
                let (top, mut listed) = (top.min(ranked), Vec::new());
                for start in (0..top).step_by(PAGE_LEN) {
                    let positions = start..top.min(start + PAGE_LEN);
                    let page = self
                        .call(|routing| routing.view().ranked_routes(positions))
                        .await?;
                    listed.extend(page.iter().filter_map(report::ranked_prefix));
                }
                self.send([report::rank(&snapshot.rank, ranked, matched, listed)])
                    .await
            }
        }
    }

    async fn send_neighbors(
        &mut self,
        snapshot: &Snapshot,
        places: impl IntoIterator<Item = usize>,
    ) -> anyhow::Result<()> {
        let counts = self.call(|routing| routing.session_counts()).await?;
        let neighbors = places.into_iter().map(|place| {
            let (config, status) = &snapshot.neighbors[place];
            report::neighbor(
                snapshot,
                config,
                status,
                counts.get(&config.key).copied().unwrap_or_default(),
            )
        });
        self.send(Vec::from_iter(neighbors)).await
    }

    async fn search(&self, filter: RouteFilter, snapshot: &Snapshot) -> anyhow::Result<Search> {
        let criteria: Vec<_> = (filter.origin_as.iter().map(|it| Criterion::OriginAs(it)))
            .chain(filter.community.iter().map(|it| Criterion::Community(it)))
            .chain(filter.as_path.iter().map(|it| Criterion::AsPath(it)))
            .chain(filter.rpki.as_deref().map(Criterion::Rpki))
            .collect();
        let policy =
            (!criteria.is_empty()).then(|| Policy::query(&criteria).map_err(anyhow::Error::msg));
        let sessions = match &filter.neighbor {
            Some(whom) => Some(self.sessions(whom, snapshot).await?),
            None => None,
        };
        Ok(Search {
            policy: policy.transpose()?,
            within: filter.within.map(|it| it.trunc()),
            covering: filter.covering.map(|it| it.trunc()),
            sessions,
            only_best: filter.best,
            ..Search::default()
        })
    }

    async fn sessions(&self, whom: &Whom, snapshot: &Snapshot) -> anyhow::Result<Vec<SessionId>> {
        let key = |place: usize| snapshot.neighbors[place].0.key.clone();
        let keys = Vec::from_iter(snapshot.select(whom)?.into_iter().map(key));
        self.call(move |it| keys.iter().filter_map(|key| it.session_id(key)).collect())
            .await
    }

    async fn send_routes_of(
        &mut self,
        neighbor: NeighborKey,
        list: RouteList,
        only: Option<IpNet>,
    ) -> anyhow::Result<()> {
        let key = neighbor.clone();
        let Some(session) = self.call(move |routing| routing.session_id(&key)).await? else {
            return Ok(());
        };
        let is_up = move |routing: &Routing| routing.session_id(&neighbor) == Some(session);
        if list != RouteList::Advertised {
            let with_dropped = list == RouteList::Filtered;
            let search = Search {
                sessions: Some(vec![session]),
                within: only,
                covering: only,
                with_dropped,
                ..Search::default()
            };
            return self
                .send_found(search, is_up, move |route| report::route_from(route, list))
                .await;
        }
        let page = move |routing: &Routing, after: &mut Option<IpNet>| {
            let page = match only {
                Some(prefix) => Vec::from_iter(
                    routing
                        .view()
                        .advertised(session, &prefix)
                        .filter(|_| after.is_none()),
                ),
                None => routing
                    .view()
                    .advertised_after(session, *after)
                    .take(PAGE_LEN)
                    .collect(),
            };
            *after = Some(page.last()?.prefix);
            Some(page)
        };
        self.send_pages(None, is_up, page, report::advertisement)
            .await
    }

    async fn send_matches(&mut self, search: Search) -> anyhow::Result<()> {
        let item = |route| Some(report::route(route));
        self.send_found(search, |_| true, item).await
    }

    async fn send_found<T: Serialize>(
        &mut self,
        search: Search,
        is_up: impl Fn(&Routing) -> bool + Clone + Send + 'static,
        item: impl Fn(RouteView) -> Option<T> + Send + 'static,
    ) -> anyhow::Result<()> {
        let page = |routing: &Routing, search: &mut _| routing.view().search(search);
        self.send_pages(search, is_up, page, item).await
    }

    /// `next_page` moves `cursor` on, until it gives `None`.
    async fn send_pages<C: Send + 'static, R: Send + 'static, T: Serialize>(
        &mut self,
        mut cursor: C,
        is_up: impl Fn(&Routing) -> bool + Clone + Send + 'static,
        next_page: impl Fn(&Routing, &mut C) -> Option<Vec<R>> + Copy + Send + 'static,
        item: impl Fn(R) -> Option<T> + Send + 'static,
    ) -> anyhow::Result<()> {
        let writer = spawn_page_writer(item)?;
        loop {
            let (routing, is_up) = (self.routing.clone(), is_up.clone());
            let read = move |routing: &Routing| {
                (
                    is_up(routing).then(|| next_page(routing, &mut cursor)),
                    cursor,
                )
            };
            let ((page, moved), turn) = routing.read_page(read).await.context(SHUTTING_DOWN)?;
            let Some(page) = page.context("the session ended")? else {
                return Ok(());
            };
            let (done, written) = oneshot::channel();
            _ = writer.send((page, done));
            let lines = written.await??;
            cursor = moved;
            drop(turn);
            self.stream.write_all(&lines).await?;
        }
    }

    async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Routing) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.routing.call(job).await.context(SHUTTING_DOWN)
    }

    async fn send<T: Serialize>(
        &mut self,
        items: impl IntoIterator<Item = T>,
    ) -> anyhow::Result<()> {
        let lines = lines(items.into_iter().map(Reply::Item))?;
        Ok(self.stream.write_all(&lines).await?)
    }
}

/// A page, and where its lines are to go.
type PageToWrite<R> = (Vec<R>, oneshot::Sender<io::Result<Vec<u8>>>);

/// Pages become text on a thread of their own, since this one must be free to see a session end.
fn spawn_page_writer<R: Send + 'static, T: Serialize>(
    item: impl Fn(R) -> Option<T> + Send + 'static,
) -> io::Result<mpsc::UnboundedSender<PageToWrite<R>>> {
    let (writer, mut pages) = mpsc::unbounded_channel::<PageToWrite<R>>();
    crate::threads::spawn("pages", move || {
        crate::sys::yield_to_failovers();
        while let Some((page, done)) = pages.blocking_recv() {
            _ = done.send(lines(page.into_iter().filter_map(&item).map(Reply::Item)));
        }
    })?;
    Ok(writer)
}

fn lines<T: Serialize>(replies: impl IntoIterator<Item = Reply<T>>) -> io::Result<Vec<u8>> {
    let mut lines = Vec::new();
    for reply in replies {
        serde_json::to_writer(&mut lines, &reply)?;
        lines.push(b'\n');
    }
    Ok(lines)
}
