//! Answering one request.

use std::io;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use ipnet::IpNet;
use pbgp_control::{Reply, Request, RouteList};
use pbgp_engine::RouteView;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot};

use super::{Errand, Snapshot, exposure, find_neighbor, report};
use crate::config::NeighborKey;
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
    answer.write([last]).await
}

impl Answer {
    async fn items(&mut self, request: Request, snapshot: &Snapshot) -> anyhow::Result<()> {
        let find = |name| find_neighbor(&snapshot.neighbors, |(config, _)| &config.key, name);
        match request {
            Request::Status => {
                let status = self.call(|routing| routing.view().status()).await?;
                self.send([report::status(snapshot, &status)]).await
            }
            Request::Neighbors => {
                let counts = self.call(|routing| routing.session_counts()).await?;
                let neighbors = snapshot.neighbors.iter().map(|(config, status)| {
                    report::neighbor(
                        config,
                        status,
                        counts.get(&config.key).copied().unwrap_or_default(),
                    )
                });
                self.send(neighbors.collect::<Vec<_>>()).await
            }
            Request::Neighbor { ref name } => {
                let (config, status) = find(name)?;
                let counts = self.call(|routing| routing.session_counts()).await?;
                self.send([report::neighbor(
                    config,
                    status,
                    counts.get(&config.key).copied().unwrap_or_default(),
                )])
                .await
            }
            Request::NeighborRoutes { ref name, list } => {
                self.send_routes_of(find(name)?.0.key.clone(), list).await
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
                self.send(sessions.collect::<Vec<_>>()).await
            }
            Request::Rpki => self.send([snapshot.rpki.report()]).await,
            Request::Routes => {
                self.send_table(|route| (!route.paths.is_empty()).then(|| report::route(route)))
                    .await
            }
            Request::Prefixes => {
                self.send_table(|route| {
                    route
                        .paths
                        .iter()
                        .any(|path| path.is_best)
                        .then_some(route.prefix)
                })
                .await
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
                let ranked = self.call(|routing| routing.view().status().ranked).await?;
                let (top, mut listed) = (top.min(ranked), Vec::new());
                for start in (0..top).step_by(PAGE_LEN) {
                    let positions = start..top.min(start + PAGE_LEN);
                    let page = self
                        .call(|routing| routing.view().ranked_routes(positions))
                        .await?;
                    listed.extend(page.iter().filter_map(report::ranked_prefix));
                }
                self.send([report::rank(&snapshot.rank, ranked, listed)])
                    .await
            }
        }
    }

    async fn send_table<T: Serialize>(
        &mut self,
        item: fn(RouteView) -> Option<T>,
    ) -> anyhow::Result<()> {
        let page = |routing: &Routing, after| {
            Some(routing.view().routes_after(after).take(PAGE_LEN).collect())
        };
        self.send_pages(page, |route| route.prefix, item).await
    }

    async fn send_routes_of(
        &mut self,
        neighbor: NeighborKey,
        list: RouteList,
    ) -> anyhow::Result<()> {
        let key = neighbor.clone();
        let Some(session) = self.call(move |routing| routing.session_id(&key)).await? else {
            return Ok(());
        };
        let is_up = move |routing: &Routing| routing.session_id(&neighbor) == Some(session);
        if list == RouteList::Advertised {
            let page = move |routing: &Routing, after| {
                is_up(routing).then(|| {
                    routing
                        .view()
                        .advertised_after(session, after)
                        .take(PAGE_LEN)
                        .collect()
                })
            };
            self.send_pages(page, |sent| sent.prefix, report::advertisement)
                .await
        } else {
            let page = move |routing: &Routing, after| {
                is_up(routing).then(|| routing.view().routes_after(after).take(PAGE_LEN).collect())
            };
            self.send_pages(
                page,
                |route| route.prefix,
                |route| report::route_from(route, session, list),
            )
            .await
        }
    }

    /// The table may change between pages, but no prefix is given twice.
    async fn send_pages<R: Send + 'static, T: Serialize>(
        &mut self,
        page_after: impl Fn(&Routing, Option<IpNet>) -> Option<Vec<R>> + Clone + Send + 'static,
        prefix: fn(&R) -> IpNet,
        item: impl Fn(R) -> Option<T>,
    ) -> anyhow::Result<()> {
        let mut after = None;
        loop {
            let read = page_after.clone();
            let routing = self.routing.clone();
            let page = routing.read_page(move |routing| read(routing, after)).await;
            let (page, turn) = page.context(SHUTTING_DOWN)?;
            let page = page.context("the session ended")?;
            after = page.last().map(prefix);
            if after.is_none() {
                return Ok(());
            }
            let lines = lines(page.into_iter().filter_map(&item).map(Reply::Item))?;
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
        Ok(self.write(items.into_iter().map(Reply::Item)).await?)
    }

    async fn write<T: Serialize>(
        &mut self,
        replies: impl IntoIterator<Item = Reply<T>>,
    ) -> io::Result<()> {
        self.stream.write_all(&lines(replies)?).await
    }
}

fn lines<T: Serialize>(replies: impl IntoIterator<Item = Reply<T>>) -> io::Result<Vec<u8>> {
    let mut lines = Vec::new();
    for reply in replies {
        serde_json::to_writer(&mut lines, &reply)?;
        lines.push(b'\n');
    }
    Ok(lines)
}
