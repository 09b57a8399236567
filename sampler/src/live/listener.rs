//! Flow exports from the network, taken only from the exporters that are listed.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use super::{RECEIVE_BUFFER, Reminder, Sink, wait_for_any};
use crate::service::config::FlowsConfig;
use crate::tally::Observation;
use pbgp_flows::{Collector, ExporterRule, Patience};

/// Exporters repeat their templates at least this often, as they come from the factory.
const TEMPLATE_PATIENCE: Duration = Duration::from_mins(30);
const READS_PER_TURN: usize = 1024;
const BETWEEN_DELIVERIES: Duration = Duration::from_millis(100);

pub struct Listener {
    sockets: Vec<UdpSocket>,
    rules: Vec<ExporterRule>,
    patience: Patience,
    strangers: Reminder,
    undecodable: Reminder,
    templates_missing: Reminder,
    datagrams_missing: Reminder,
}

impl Listener {
    pub fn open(config: &FlowsConfig) -> Result<Self> {
        let open = |&address: &SocketAddr| {
            let socket = bind(address, &config.listen)
                .with_context(|| format!("cannot listen on {address}"))?;
            tracing::info!("listening for flow exports on {}", socket.local_addr()?);
            Ok(socket)
        };
        Ok(Self {
            sockets: config.listen.iter().map(open).collect::<Result<_>>()?,
            rules: config.rules(),
            patience: Patience {
                template: TEMPLATE_PATIENCE,
                rate: config.wait_for_rate,
            },
            strangers: Reminder::default(),
            undecodable: Reminder::default(),
            templates_missing: Reminder::default(),
            datagrams_missing: Reminder::default(),
        })
    }

    pub fn run(mut self, mut sink: Sink) -> Result<()> {
        let mut collector = Collector::new(self.rules.clone(), self.patience);
        let mut buffer = vec![0; 1 << 16];
        let (start, mut delivered, mut lost_sets) = (Instant::now(), Instant::now(), 0);
        let mut lost_datagrams = 0;
        loop {
            let stopping = sink.is_stopping();
            wait_for_any(self.sockets.iter())?;
            for socket in 0..self.sockets.len() {
                self.read(socket, &mut buffer, &mut collector, start.elapsed())?;
            }
            let due = delivered.elapsed() >= BETWEEN_DELIVERIES;
            if stopping {
                collector.finish();
            } else if due {
                collector.expire(start.elapsed());
            }
            collector
                .drain()
                .for_each(|(_, flow)| sink.push(Observation::of_flow(&flow)));
            collector
                .warnings()
                .for_each(|warning| tracing::warn!("{warning}"));
            let lost = collector
                .statistics()
                .lost_datagrams
                .saturating_sub(lost_datagrams);
            if lost > 0 && self.datagrams_missing.is_due() {
                tracing::warn!(
                    "{lost} datagrams were lost on their way, or in the socket (net.core.rmem_max limits its buffer)"
                );
                lost_datagrams += lost;
            }
            if stopping || due {
                sink.flush();
                delivered = Instant::now();
            }
            let lost = collector.statistics().sets_without_template - lost_sets;
            if lost > 0 && self.templates_missing.is_due() {
                tracing::warn!("dropped {lost} sets of records whose template never came");
                lost_sets += lost;
            }
            if stopping {
                return Ok(());
            }
        }
    }

    fn read(
        &mut self,
        socket: usize,
        buffer: &mut [u8],
        collector: &mut Collector,
        now: Duration,
    ) -> Result<()> {
        for _ in 0..READS_PER_TURN {
            let (size, sender) = match self.sockets[socket].recv_from(buffer) {
                Ok(received) => received,
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    break;
                }
                Err(error) => return Err(error).context("cannot receive flow exports"),
            };
            let address = sender.ip().to_canonical();
            if !self
                .rules
                .iter()
                .any(|rule| rule.addresses.contains(&address))
            {
                if self.strangers.is_due() {
                    tracing::warn!(
                        "ignoring datagrams from {address}, which is in no [[flows.exporter]]"
                    );
                }
                continue;
            }
            let exporter = SocketAddr::new(address, sender.port());
            if let Err(fault) = collector.receive(exporter, &buffer[..size], now)
                && self.undecodable.is_due()
            {
                tracing::warn!("exporter {address} sent {fault}");
            }
        }
        Ok(())
    }
}

fn bind(address: SocketAddr, all: &[SocketAddr]) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    if address.is_ipv6() {
        // `[::]` takes IPv4 too, unless that has a listener of its own.
        socket.set_only_v6(
            all.iter()
                .any(|other| other.is_ipv4() && other.port() == address.port()),
        )?;
    }
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}
