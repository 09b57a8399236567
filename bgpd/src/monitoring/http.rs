//! Just enough HTTP for Prometheus: one GET on each connection.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::metrics::Source;
use crate::listen::PAUSE_AFTER_ERROR;

/// A further client takes the place of the oldest, so idle ones cannot shut out a scrape.
const MAX_CLIENTS: usize = 16;
const BACKLOG: i32 = 128;
const MAX_HEAD_BYTES: u64 = 8192;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const BIND_PAUSE: Duration = Duration::from_secs(1);

/// Listens until it is dropped.
pub struct Server {
    pub address: SocketAddr,
    _task: JoinSet<()>,
}

impl Server {
    pub fn start(address: SocketAddr, source: Source) -> io::Result<Self> {
        let _task = JoinSet::from_iter([serve(bind(address)?, source)]);
        Ok(Self { address, _task })
    }

    /// For a reload, where the port may be one that another server is only now giving up.
    pub fn start_when_free(address: SocketAddr, source: Source) -> Self {
        let task = async move {
            for attempt in 0u64.. {
                match bind(address) {
                    Ok(listener) => return serve(listener, source).await,
                    Err(error) if attempt == 1 => {
                        tracing::error!(
                            "cannot serve metrics on {address}, and will keep trying: {error}"
                        )
                    }
                    Err(_) => {}
                }
                sleep(BIND_PAUSE).await;
            }
        };
        let _task = JoinSet::from_iter([task]);
        Self { address, _task }
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = crate::tcp::bind(address)?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

async fn serve(listener: TcpListener, source: Source) {
    let (mut tasks, mut clients) = (JoinSet::new(), Vec::<AbortHandle>::new());
    loop {
        let Ok((client, _)) = listener.accept().await else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        clients.retain(|client| !client.is_finished());
        if clients.len() == MAX_CLIENTS {
            clients.remove(0).abort();
        }
        clients.push(tasks.spawn(timeout(CLIENT_TIMEOUT, answer(client, source.clone()))));
        tokio::task::yield_now().await;
    }
}

/// What a client wants.
pub struct Request {
    target: Target,
    wants_body: bool,
}

enum Target {
    Metrics,
    OtherPath,
    OtherMethod,
    Malformed,
}

impl Request {
    /// Only the first line of `head` matters.
    pub fn parse(head: &[u8]) -> Self {
        let head = String::from_utf8_lossy(head);
        let line = head.lines().next().unwrap_or_default();
        let words: Vec<_> = line.split_whitespace().collect();
        let target = match words[..] {
            ["GET" | "HEAD", path, _] if path.split('?').next() == Some("/metrics") => {
                Target::Metrics
            }
            ["GET" | "HEAD", _, _] => Target::OtherPath,
            [_, _, _] => Target::OtherMethod,
            _ => Target::Malformed,
        };
        Self {
            target,
            wants_body: words.first() != Some(&"HEAD"),
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn is_served(&self) -> bool {
        matches!(self.target, Target::Metrics)
    }
}

async fn answer(mut client: TcpStream, source: Source) -> io::Result<()> {
    let request = Request::parse(&read_head(&mut client).await?);
    let (status, body) = match request.target {
        Target::Metrics => ("200 OK", source.scrape().await?),
        Target::OtherPath => ("404 Not Found", "pbgpd serves only /metrics\n".into()),
        Target::OtherMethod => ("405 Method Not Allowed", String::new()),
        Target::Malformed => ("400 Bad Request", String::new()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if request.wants_body {
        response += &body;
    }
    client.write_all(response.as_bytes()).await
}

/// The request line and the headers; nothing if they do not end in time.
async fn read_head(client: &mut TcpStream) -> io::Result<Vec<u8>> {
    let (mut reader, mut head) = (BufReader::new(client.take(MAX_HEAD_BYTES)), Vec::new());
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
        if reader.read_until(b'\n', &mut head).await? == 0 {
            return Ok(Vec::new());
        }
    }
    Ok(head)
}
