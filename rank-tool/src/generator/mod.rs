//! Synthetic packet traces that span days.
//!
//! Packets arrive as a Poisson stream whose rate follows a daily rhythm. Their destinations follow
//! Zipf's law over places that drift from day to day (`popularity`). Bursts add traffic to
//! prefixes chosen at random, which no rank can foresee.

mod popularity;

use std::f64::consts::TAU;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use pbgp_capture::PcapWriter;
use pbgp_ranking::Table;
use pbgp_ranking::synthetic::{Rng, rng};
use rand::RngExt;
use rand_distr::{Distribution, Exp1, Poisson};

use crate::value;
use popularity::Popularity;

pub const SECONDS_A_DAY: u64 = 86_400;
const BUSIEST_SECOND: f64 = 21.0 * 3600.0;
const MEAN_BURST_SECONDS: f64 = 60.0;
/// A burst's rate, as a share of the mean rate of the link.
const BURST_SHARE: Range<f64> = 0.01..0.05;
const SMALL_PACKET_CHANCE: f64 = 0.45;

/// The first frame of each file, so that figures stay labelled wherever the file is copied. Its
/// EtherType is the one for local experiments.
const MARKER: &[u8] = b"\x02\0\0\0\0\x02\x02\0\0\0\0\x01\x88\xb5pbgp synthetic trace 1";

pub fn is_marker(frame: &[u8]) -> bool {
    frame == MARKER
}

#[derive(clap::Args, Clone, Copy)]
pub struct Shape {
    /// The mean rate, without bursts
    #[arg(long, value_name = "R", default_value_t = 100.0)]
    #[arg(value_parser = |text: &str| value::number(text, 0.01..=1e6))]
    packets_per_second: f64,
    /// The exponent of Zipf's law
    #[arg(long, value_name = "A", default_value_t = 1.244, value_parser = value::alpha)]
    alpha: f64,
    /// A prefix's chance of a high place grows with this power of its size; 0.8 is like real traffic
    #[arg(long, value_name = "POWER", default_value_t = 0.0)]
    #[arg(value_parser = |text: &str| value::number(text, 0.0..=2.0))]
    size_effect: f64,
    /// The standard deviation of the logarithm of a factor on that chance, which each origin AS draws
    #[arg(long, value_name = "SD", default_value_t = 0.0)]
    #[arg(value_parser = |text: &str| value::number(text, 0.0..=10.0))]
    as_effect: f64,
    /// How far traffic swings around its mean during a day, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.4, value_parser = value::share)]
    rhythm: f64,
    /// The standard deviation of the daily change in the logarithm of a prefix's place
    #[arg(long, value_name = "SD", default_value_t = 0.3)]
    #[arg(value_parser = |text: &str| value::number(text, 0.0..=10.0))]
    drift: f64,
    /// Bursts an hour; each lasts about a minute and adds 1% to 5% of the mean rate
    #[arg(long, value_name = "N", default_value_t = 20.0)]
    #[arg(value_parser = |text: &str| value::number(text, 0.0..=3600.0))]
    bursts: f64,
    /// Equal seeds give equal traces
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

struct Burst {
    destination: IpAddr,
    packets_per_second: f64,
    /// In seconds since the Unix epoch.
    end: f64,
}

pub struct Generator {
    shape: Shape,
    rng: Rng,
    popularity: Popularity,
    bursts: Vec<Burst>,
    /// The first second that has not been written.
    now: u64,
}

impl Generator {
    pub fn new(table: &Table, shape: Shape) -> Self {
        let mut rng = rng(shape.seed);
        let popularity = Popularity::new(table, &shape, &mut rng);
        Self {
            shape,
            rng,
            popularity,
            bursts: Vec::new(),
            now: 0,
        }
    }

    pub fn next_day(&mut self) {
        self.popularity.drift(&self.shape, &mut self.rng);
    }

    /// Writes a header-only pcap file of `seconds` since the Unix epoch, and counts its packets.
    pub fn write(&mut self, seconds: Range<u64>, out: impl Write) -> io::Result<u64> {
        let mut pcap = PcapWriter::new(out)?;
        pcap.write_frame(
            Duration::from_secs(seconds.start),
            MARKER,
            MARKER.len() as u32,
        )?;
        // Bursts that began shortly before the trace reach into it.
        let lead_in = seconds.start.saturating_sub(10 * MEAN_BURST_SECONDS as u64);
        for second in lead_in.max(self.now)..seconds.start {
            self.update_bursts(second);
        }
        self.now = seconds.end;

        let middle = daily_angle(seconds.start.midpoint(seconds.end));
        let usual = self
            .popularity
            .at(middle, self.shape.rhythm)
            .map_err(io::Error::other)?;
        let mut packets = Vec::new();
        let mut written = 0;
        for second in seconds {
            self.update_bursts(second);
            let rng = &mut self.rng;
            let rate = self.shape.packets_per_second
                * (1.0 + self.shape.rhythm * daily_angle(second).cos());
            for _ in 0..poisson(rate, rng) {
                packets.push((
                    rng.random_range(0..1_000_000_000),
                    self.popularity.address(usual.sample(rng)),
                ));
            }
            for burst in &self.bursts {
                let count = poisson(burst.packets_per_second, rng);
                packets.extend(
                    (0..count).map(|_| (rng.random_range(0..1_000_000_000), burst.destination)),
                );
            }
            packets.sort_unstable();
            written += packets.len() as u64;
            for (nanosecond, destination) in packets.drain(..) {
                let length = if rng.random_bool(SMALL_PACKET_CHANCE) {
                    64
                } else {
                    1500
                };
                let time = Duration::new(second, nanosecond);
                pcap.write_headers(
                    time,
                    source_for(destination),
                    SocketAddr::new(destination, 9),
                    length,
                )?;
            }
        }
        pcap.finish()?;
        Ok(written)
    }

    fn update_bursts(&mut self, second: u64) {
        let (now, rng) = (second as f64, &mut self.rng);
        self.bursts.retain(|burst| burst.end > now);
        for _ in 0..poisson(self.shape.bursts / 3600.0, rng) {
            self.bursts.push(Burst {
                destination: self.popularity.any_address(rng),
                packets_per_second: self.shape.packets_per_second * rng.random_range(BURST_SHARE),
                end: now + MEAN_BURST_SECONDS * rng.sample::<f64, _>(Exp1),
            });
        }
    }
}

/// The time of day as an angle, zero at the busiest time.
fn daily_angle(second: u64) -> f64 {
    TAU * ((second % SECONDS_A_DAY) as f64 - BUSIEST_SECOND) / SECONDS_A_DAY as f64
}

fn poisson(mean: f64, rng: &mut Rng) -> u64 {
    Poisson::new(mean).map_or(0, |poisson| poisson.sample(rng) as u64)
}

fn source_for(destination: IpAddr) -> SocketAddr {
    let address = match destination {
        IpAddr::V4(_) => Ipv4Addr::new(192, 0, 2, 1).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).into(),
    };
    SocketAddr::new(address, 9)
}
