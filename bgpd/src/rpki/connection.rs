//! One connection to an RTR cache. A response counts once its End of Data is in.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::pdu::{self, ErrorCode, Fault, NEWEST_VERSION, Pdu, Position, Timers};
use super::response::{Database, Response};
use super::{Delivery, Event, Reporter};
use crate::config::{CacheAddress, CacheTimers};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For the first PDU of a response, and then for all of it.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(600);
const COMPLAINT_TIMEOUT: Duration = Duration::from_millis(500);
const READ_LEN: usize = 1 << 16;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the cache closed the connection")]
    Closed,
    #[error("the cache does not answer")]
    Silent(#[from] tokio::time::error::Elapsed),
    #[error("the cache has no data yet")]
    NoData,
    /// With the version of the Error Report.
    #[error("the cache reports: {0}")]
    Reported(Fault, u8),
    #[error("the cache sent {0}")]
    Protocol(#[from] Fault),
}

impl Failure {
    /// Whether all that the cache has sent must be forgotten (8210bis section 12).
    pub fn is_fatal(&self) -> bool {
        match self {
            Self::Reported(fault, _) | Self::Protocol(fault) => fault.code.is_fatal(),
            Self::Io(_) | Self::Closed | Self::Silent(_) | Self::NoData => false,
        }
    }

    pub fn is_hang_up(&self) -> bool {
        matches!(self, Self::Io(_) | Self::Closed)
    }
}

pub struct Connection {
    stream: TcpStream,
    pub opened: Instant,
    input: BytesMut,
    decoder: pdu::Decoder,
    /// The last PDU read, for an Error Report to quote.
    latest: BytesMut,
    version: u8,
    is_version_agreed: bool,
    pub timers: Timers,
    /// The Session ID, unless a Reset Query awaits its answer.
    session: Option<u16>,
    /// The serial number that the cache last said it is at.
    notified: Option<u32>,
    database: Database,
}

impl Connection {
    pub async fn open(address: &CacheAddress, version: u8) -> Result<Self, Failure> {
        let connecting = TcpStream::connect((address.host.as_str(), address.port));
        Ok(Self {
            stream: timeout(CONNECT_TIMEOUT, connecting).await??,
            opened: Instant::now(),
            input: BytesMut::new(),
            decoder: pdu::Decoder::default(),
            latest: BytesMut::new(),
            version,
            is_version_agreed: false,
            timers: Timers::DEFAULT,
            session: None,
            notified: None,
            database: Database::default(),
        })
    }

    pub fn agreed_version(&self) -> Option<u8> {
        self.is_version_agreed.then_some(self.version)
    }

    /// The version that the cache answers in, if it does.
    pub async fn try_version(mut self) -> Option<u8> {
        self.ask(None).await.ok()?;
        self.agreed_version()
    }

    pub async fn run(
        &mut self,
        ours: CacheTimers,
        reporter: &Reporter,
    ) -> Result<Infallible, Failure> {
        let mut since = None;
        loop {
            since = self.synchronize(since).await?;
            let Some(position) = since else { continue };
            let lifetime = ours
                .expire
                .unwrap_or(Duration::from_secs(self.timers.expire.into()));
            let refresh = ours
                .refresh
                .unwrap_or(Duration::from_secs(self.timers.refresh.into()))
                .min(lifetime / 2);
            let delivery = Delivery {
                records: self.database.records(),
                expires: Some(Instant::now() + lifetime),
                version: Some(self.version),
                serial: Some(position.serial),
            };
            reporter.send(Event::Delivered(delivery)).await;
            if let Ok(waited) = timeout(refresh, self.wait_for_news(position.serial)).await {
                waited?;
            }
        }
    }

    async fn wait_for_news(&mut self, serial: u32) -> Result<(), Failure> {
        while self.notified.take().is_none_or(|latest| latest == serial) {
            if self.read().await?.is_some() {
                return Err(self.corrupt("data that was not asked for"));
            }
        }
        Ok(())
    }

    async fn ask(&mut self, since: Option<Position>) -> Result<Pdu, Failure> {
        self.session = since.map(|since| since.session);
        timeout(
            REPLY_TIMEOUT,
            self.stream.write_all(&pdu::query(self.version, since)),
        )
        .await??;
        timeout(REPLY_TIMEOUT, self.read_response()).await?
    }

    /// Returns the new position, or none if the cache can only give everything.
    async fn synchronize(&mut self, since: Option<Position>) -> Result<Option<Position>, Failure> {
        match self.ask(since).await? {
            Pdu::CacheResponse { session } => self.check_session(session)?,
            Pdu::CacheReset if since.is_some() => return Ok(None),
            _ => return Err(self.corrupt("an answer that does not fit the query")),
        }
        if since.is_none() {
            self.database = Database::default();
        }
        timeout(RESPONSE_TIMEOUT, self.read_records())
            .await?
            .map(Some)
    }

    async fn read_records(&mut self) -> Result<Position, Failure> {
        let mut response = Response::to(&self.database);
        loop {
            match self.read_response().await? {
                Pdu::Record(record) => {
                    let added = response.add(record, &mut self.database);
                    added.map_err(|fault| fault.about(&self.latest))?;
                }
                Pdu::EndOfData(position, timers) => {
                    self.check_session(position.session)?;
                    response.finish(&mut self.database, self.version)?;
                    self.timers = timers;
                    return Ok(position);
                }
                _ => return Err(self.corrupt("a response without its End of Data")),
            }
        }
    }

    /// RFC 8210 section 5.1.
    fn check_session(&mut self, session: u16) -> Result<(), Failure> {
        match *self.session.get_or_insert(session) {
            known if known == session => Ok(()),
            known => Err(self.corrupt(format!("Session ID {session} in session {known}"))),
        }
    }

    async fn read_response(&mut self) -> Result<Pdu, Failure> {
        loop {
            if let Some(pdu) = self.read().await? {
                return Ok(pdu);
            }
        }
    }

    /// `None` for a Serial Notify, which may come at any time. May be cancelled without loss.
    async fn read(&mut self) -> Result<Option<Pdu>, Failure> {
        self.latest = loop {
            if let Some(whole) = pdu::split(&mut self.input)? {
                break whole;
            }
            self.input.reserve(READ_LEN);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(Failure::Closed);
            }
        };
        let version = pdu::version(&self.latest);
        match self.decoder.decode(&self.latest) {
            Ok(Pdu::ErrorReport(fault)) if fault.code == ErrorCode::NO_DATA => Err(Failure::NoData),
            Ok(Pdu::ErrorReport(fault)) => Err(Failure::Reported(fault, version)),
            Ok(Pdu::SerialNotify(_)) if !self.is_version_agreed => Ok(None),
            decoded => {
                self.check_version(version)?;
                let Ok(Pdu::SerialNotify(latest)) = decoded else {
                    return Ok(Some(decoded?));
                };
                if self.session.is_some() {
                    self.check_session(latest.session)?;
                }
                self.notified = Some(latest.serial);
                Ok(None)
            }
        }
    }

    /// RFC 8210 section 7.
    fn check_version(&mut self, version: u8) -> Result<(), Fault> {
        let code = match self.is_version_agreed {
            true if version == self.version => return Ok(()),
            false if version <= self.version => {
                (self.version, self.is_version_agreed) = (version, true);
                return Ok(());
            }
            false if version > NEWEST_VERSION => ErrorCode::UNSUPPORTED_VERSION,
            // Version 0 has no better code.
            _ if self.version == 0 => ErrorCode::CORRUPT_DATA,
            _ => ErrorCode::UNEXPECTED_VERSION,
        };
        let text = format!("version {version} in a session of version {}", self.version);
        Err(Fault::new(code, text).about(&self.latest))
    }

    fn corrupt(&self, text: impl Into<String>) -> Failure {
        Fault::corrupt(text).about(&self.latest).into()
    }

    pub async fn complain(&mut self, failure: &Failure) {
        if let Failure::Protocol(fault) = failure
            && fault.may_be_reported()
        {
            _ = timeout(
                COMPLAINT_TIMEOUT,
                self.stream.write_all(&fault.encode(self.version)),
            )
            .await;
        }
    }
}
