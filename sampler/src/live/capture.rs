//! Packets from interfaces, sampled by the kernel.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use pbgp_capture::{Frame, LinkType};
use pbgp_ranking::Metric;
use socket2::{Domain, Socket, Type};

use super::pace::Pace;
use super::{RECEIVE_BUFFER, Reminder, Sink, bpf, packet_socket, wait_for_any};
use crate::filter::{Instruction, Program};
use crate::netlink::{self, Link};
use crate::service::config::{CaptureConfig, Direction};
use crate::tally::Observation;

/// Room for any stack of tags, labels and IPv6 extensions seen in practice.
const HEADERS: usize = 256;
const READS_PER_TURN: usize = 256;
/// More than a receive buffer can hold.
const READS_TO_EMPTY: usize = 1 << 16;
const BETWEEN_LINK_CHECKS: Duration = Duration::from_secs(2);
/// Lets samples gather between reads, so that each does not cost a wakeup of its own.
const GATHERING: Duration = Duration::from_millis(2);
/// Each takes five of the 4,096 instructions that a filter may have.
const MOST_UPPER_MACS: usize = 256;

pub struct Capture {
    config: CaptureConfig,
    metric: Metric,
    pace: Pace,
    taps: Vec<Tap>,
    overload: Reminder,
    refusal: Reminder,
}

/// One interface.
struct Tap {
    name: String,
    link: LinkType,
    filter: Vec<Instruction>,
    /// Those of the links that run over it, such as VRRP's.
    upper_macs: Vec<[u8; 6]>,
    socket: Socket,
    /// This round's samples: how many, and the IP packets among them.
    received: u64,
    samples: Vec<Observation>,
}

impl Capture {
    pub fn open(config: &CaptureConfig, metric: Metric) -> Result<Self> {
        let links = netlink::links().context("cannot list the interfaces")?;
        let pace = Pace::new(config.sampling());
        let chosen = choose(&links, &config.interfaces)?;
        for name in config
            .interfaces
            .iter()
            .filter(|&name| chosen.iter().all(|link| link.name != *name))
        {
            let known =
                Vec::from_iter(links.iter().take(20).map(|link| link.name.as_str())).join(", ");
            tracing::warn!(
                "there is no interface {name:?}, and it is sampled once there is; this host has {known}"
            );
        }
        let taps = chosen
            .iter()
            .map(|link| Tap::open(link, &links, config, pace.one_in));
        Ok(Self {
            taps: taps.collect::<Result<_>>()?,
            config: config.clone(),
            metric,
            pace,
            overload: Reminder::default(),
            refusal: Reminder::default(),
        })
    }

    pub fn run(mut self, mut sink: Sink) -> Result<()> {
        let (mut round_began, mut links_checked) = (Instant::now(), Instant::now());
        while !sink.is_stopping() {
            wait_for_any(self.taps.iter().map(|tap| &tap.socket))?;
            let mut most = 0;
            for tap in &mut self.taps {
                most = most.max(tap.read(READS_PER_TURN, self.metric)?);
            }
            let received = self.taps.iter().map(|tap| tap.received).sum();
            if self.pace.round_is_over(received, round_began.elapsed()) {
                self.end_round(round_began.elapsed(), &mut sink)?;
                round_began = Instant::now();
                if links_checked.elapsed() >= BETWEEN_LINK_CHECKS {
                    if let Err(error) = self.follow_links()
                        && self.refusal.is_due()
                    {
                        tracing::warn!("{error:#}");
                    }
                    links_checked = Instant::now();
                }
            } else if most < READS_PER_TURN / 32 {
                std::thread::sleep(GATHERING);
            }
        }
        self.end_round(round_began.elapsed(), &mut sink)
    }

    fn end_round(&mut self, elapsed: Duration, sink: &mut Sink) -> Result<()> {
        let one_in = u64::from(self.pace.one_in.get());
        let drops = self
            .taps
            .iter()
            .map(|tap| packet_socket::take_drops(&tap.socket).map(u64::from));
        let drops = drops.collect::<io::Result<Vec<_>>>()?;
        let received: u64 = self.taps.iter().map(|tap| tap.received).sum();
        let changed = self
            .pace
            .adjust(received + drops.iter().sum::<u64>(), elapsed);
        for (tap, mut drops) in self.taps.iter_mut().zip(drops) {
            if changed {
                tap.attach(self.config.direction, self.pace.one_in)?;
            }
            // What is still queued was drawn under the old N.
            tap.read(READS_TO_EMPTY, self.metric)?;
            drops += u64::from(packet_socket::take_drops(&tap.socket)?);
            if drops > 0 && !changed && self.overload.is_due() {
                let name = &tap.name;
                tracing::warn!(
                    "{name}: {drops} samples overflowed the socket, and the others stand in for \
                     them; sample less, or raise net.core.rmem_max"
                );
            }
            let received = std::mem::take(&mut tap.received);
            // Whole weights that add up to all packets, the dropped samples' included.
            let share = |samples: u64| {
                u128::from(samples) * u128::from(one_in * (received + drops)) / u128::from(received)
            };
            for (place, sample) in (0..).zip(tap.samples.drain(..)) {
                sink.push(sample.weighted((share(place + 1) - share(place)) as u64));
            }
        }
        sink.flush();
        Ok(())
    }

    /// A tunnel or PPP link that is made again has the same name, but is another interface.
    fn follow_links(&mut self) -> Result<()> {
        let links = netlink::links().context("cannot list the interfaces")?;
        for link in choose(&links, &self.config.interfaces)? {
            let open = || Tap::open(link, &links, &self.config, self.pace.one_in);
            match self.taps.iter_mut().find(|tap| tap.name == link.name) {
                Some(tap) if tap.is_bound_to(link) => {
                    let macs = upper_macs(&links, link);
                    if std::mem::replace(&mut tap.upper_macs, macs) != tap.upper_macs {
                        tap.attach(self.config.direction, self.pace.one_in)?;
                    }
                }
                Some(tap) => {
                    *tap = open()?;
                    tracing::info!("{}: the interface is back", link.name);
                }
                None => {
                    self.taps.push(open()?);
                    tracing::info!("{}: the interface has come", link.name);
                }
            }
        }
        Ok(())
    }
}

fn upper_macs(links: &[Link], lower: &Link) -> Vec<[u8; 6]> {
    let others = links
        .iter()
        .filter(|link| lower.is_ethernet && link.mac != lower.mac);
    let uppers = others.filter(|upper| links_below(links, upper).contains(&lower));
    let macs = BTreeSet::from_iter(uppers.filter_map(|upper| upper.mac));
    macs.into_iter().take(MOST_UPPER_MACS).collect()
}

/// The links called `names`, as far as they exist, unless one packet could cross two of them in the same direction.
fn choose<'a>(links: &'a [Link], names: &[String]) -> Result<Vec<&'a Link>> {
    let chosen = Vec::from_iter(links.iter().filter(|link| names.contains(&link.name)));
    for upper in &chosen {
        let below = links_below(links, upper);
        if let Some(lower) = chosen.iter().find(|link| below.contains(link)) {
            let (upper, lower) = (&upper.name, &lower.name);
            bail!(
                "{upper} runs over {lower}, so its packets would count twice; list only one of them"
            );
        }
    }
    Ok(chosen)
}

fn links_below<'a>(links: &'a [Link], top: &'a Link) -> Vec<&'a Link> {
    let mut found = vec![top];
    let mut next = 0;
    while let Some(&upper) = found.get(next) {
        for lower in links {
            // The two ends of a veth pair name each other as parent.
            let is_parent = upper.parent == Some(lower.index) && lower.parent != Some(upper.index);
            if (is_parent || lower.master == Some(upper.index)) && !found.contains(&lower) {
                found.push(lower);
            }
        }
        next += 1;
    }
    found.split_off(1)
}

impl Tap {
    fn open(
        link: &Link,
        links: &[Link],
        config: &CaptureConfig,
        one_in: NonZeroU32,
    ) -> Result<Self> {
        // Off Ethernet, the kernel strips whatever link header there is.
        let (kind, link_type) = match link.is_ethernet {
            true => (Type::RAW, LinkType::ETHERNET),
            false => (Type::DGRAM, LinkType::RAW_IP),
        };
        let filter = config
            .filter
            .as_ref()
            .map(|filter| Program::compile(filter, link_type)?.instructions());
        let filter = filter.transpose()?.unwrap_or_default();
        let open = || {
            // With no protocol, nothing is queued until `bind`, and so nothing unsampled.
            let tap = Self {
                socket: Socket::new(Domain::PACKET, kind.nonblocking(), None)?,
                name: link.name.clone(),
                link: link_type,
                filter,
                upper_macs: upper_macs(links, link),
                received: 0,
                samples: Vec::new(),
            };
            tap.socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
            tap.attach(config.direction, one_in)?;
            if config.direction != Direction::Out {
                // Linux before 4.20 lacks this shortcut, and the filter decides in any case.
                let _ = packet_socket::ignore_outgoing(&tap.socket);
            }
            if config.direction == Direction::Mirror {
                packet_socket::set_promiscuous(&tap.socket, link.index)?;
            }
            packet_socket::bind(&tap.socket, link.index).map(|()| tap)
        };
        open().map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                anyhow!("cannot capture on {}: this needs CAP_NET_RAW", link.name)
            }
            _ => anyhow!("cannot capture on {}: {error}", link.name),
        })
    }

    /// The socket is asked, since a new interface may have been given the old one's index.
    fn is_bound_to(&self, link: &Link) -> bool {
        packet_socket::bound_interface(&self.socket) == Some(link.index)
    }

    fn attach(&self, direction: Direction, one_in: NonZeroU32) -> io::Result<()> {
        self.socket.attach_filter(&bpf::program(
            direction,
            &self.upper_macs,
            one_in,
            &self.filter,
        ))
    }

    /// Returns how many packets were waiting, up to `limit`.
    fn read(&mut self, limit: usize, metric: Metric) -> Result<usize> {
        let mut headers = [0; HEADERS];
        for count in 0..limit {
            let length = match recv(self.socket.as_raw_fd(), &mut headers, MsgFlags::MSG_TRUNC) {
                Ok(length) => length,
                Err(Errno::EAGAIN | Errno::EINTR) => return Ok(count),
                Err(Errno::ENETDOWN) => {
                    tracing::warn!(
                        "{}: the interface is down; sampling resumes when it is up",
                        self.name
                    );
                    continue;
                }
                Err(error) => {
                    return Err(error).with_context(|| format!("cannot read from {}", self.name));
                }
            };
            let frame = Frame {
                time: Duration::ZERO,
                link: self.link,
                data: &headers[..length.min(HEADERS)],
                wire_length: length as u32,
            };
            self.received += 1;
            self.samples.extend(
                frame
                    .ip()
                    .map(|packet| Observation::of_packet(&packet, metric)),
            );
        }
        Ok(limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interfaces_stacked_on_each_other_are_refused() {
        let links = [
            ("eth0", None, Some(3)),
            ("eth1", None, Some(3)),
            ("bond0", None, None),
            ("bond0.10", Some(3), None),
            ("bond0.20", Some(3), None),
            ("veth0", Some(7), None),
            ("veth1", Some(6), None),
        ];
        let link = |(index, (name, parent, master)): (u32, (&str, _, _))| Link {
            index,
            name: name.into(),
            is_ethernet: true,
            mac: None,
            parent,
            master,
        };
        let links: Vec<_> = (1..).zip(links).map(link).collect();
        let choice = |names: [&str; 2]| {
            let chosen = choose(&links, &names.map(String::from));
            chosen
                .map(|links| links.len())
                .map_err(|error| error.to_string())
        };
        assert_eq!(choice(["eth0", "eth1"]), Ok(2));
        assert_eq!(choice(["bond0.10", "bond0.20"]), Ok(2));
        assert_eq!(choice(["veth0", "veth1"]), Ok(2));
        assert_eq!(choice(["eth0", "eth0"]), Ok(1));
        assert!(
            choice(["eth1", "bond0.10"])
                .unwrap_err()
                .starts_with("bond0.10 runs over eth1")
        );
        assert_eq!(choice(["eth1", "eth9"]), Ok(1));
    }
}
