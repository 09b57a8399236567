//! The command line of `read`.

use std::num::NonZeroU32;
use std::path::PathBuf;

use ipnet::IpNet;
use pbgp_capture::Sampling;
use pbgp_ranking::{CutOff, Metric};

use super::period::Moment;
use crate::exclusion::Excluded;
use crate::table::TableSource;
use pbgp_flows::ExporterRule;

const TABLE: &str = "Table (without one, destinations are grouped by /24 and /48)";

#[derive(clap::Args)]
pub struct Arguments {
    /// Captures (pcap, pcapng, ERF) or flow records (CSV, JSON), compressed or not; folders of them; or - for standard input
    #[arg(required = true, value_name = "FILE")]
    pub captures: Vec<PathBuf>,
    /// Replace this file with the rank, instead of printing it
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// What to rank by: bytes, packets or flows
    #[arg(long, value_name = "METRIC", default_value_t)]
    pub by: Metric,
    /// Put the prefixes listed in this file first
    #[arg(long, value_name = "FILE")]
    pub pins: Option<PathBuf>,
    /// Leave out traffic to these prefixes, or to those of an AS, such as AS64500
    #[arg(long, value_name = "PREFIX|AS", value_delimiter = ',')]
    pub exclude: Vec<Excluded>,
    /// Count traffic to the routes that --pbgpd or --kernel gives as this router's own
    #[arg(long)]
    pub keep_own: bool,
    /// The rank expires this long after the last packet
    #[arg(long, value_name = "DURATION", default_value_t = crate::DEFAULT_VALIDITY.into())]
    pub valid_for: humantime::Duration,
    /// Also write the closing summary to this file, as JSON
    #[arg(long, value_name = "FILE")]
    pub summary: Option<PathBuf>,
    /// Show no progress and no summary
    #[arg(short, long)]
    pub quiet: bool,

    /// An MRT file or a list of prefixes
    #[arg(long, value_name = "FILE", group = "source")]
    #[arg(help_heading = TABLE)]
    table: Option<PathBuf>,
    /// Use a table file that ends too early, as far as it goes
    #[arg(long, requires = "table")]
    #[arg(help_heading = TABLE)]
    allow_cut_off: bool,
    /// The kernel's main routing table
    #[arg(long, group = "source")]
    #[arg(help_heading = TABLE)]
    kernel: bool,
    /// The table of a running pbgpd, asked at its usual control socket or at this one
    #[arg(long, value_name = "SOCKET", group = "source", help_heading = TABLE)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = pbgp_control::DEFAULT_SOCKET)]
    pbgpd: Option<PathBuf>,

    /// Sample this many packets from each second
    #[arg(
        long,
        value_name = "PACKETS",
        group = "sampling",
        help_heading = "Packets"
    )]
    rate: Option<NonZeroU32>,
    /// Sample one packet in N
    #[arg(long, value_name = "N", group = "sampling", help_heading = "Packets")]
    one_in: Option<NonZeroU32>,
    /// The same seed draws the same sample
    #[arg(long, default_value_t = 1, help_heading = "Packets")]
    pub seed: u64,
    /// Start at this time: 2014-12-10T14:00:00+09:00, Unix seconds, or +5m from the first packet
    #[arg(long, value_name = "TIME", help_heading = "Packets")]
    pub from: Option<Moment>,
    /// Stop just before this time
    #[arg(long, value_name = "TIME", help_heading = "Packets")]
    pub to: Option<Moment>,
    /// Use only packets that match this tcpdump expression (in builds with the pcap feature)
    #[arg(long, value_name = "EXPRESSION", help_heading = "Packets")]
    pub filter: Option<String>,

    /// Count the sFlow, NetFlow and IPFIX datagrams in the captures, on any UDP port
    #[arg(long, conflicts_with = "sampling", help_heading = "Flow exports")]
    pub flows: bool,
    /// Take the exporters at ADDRESS (or in a prefix) to sample 1 in N, whatever they say
    #[arg(
        long,
        value_name = "[ADDRESS=]N",
        requires = "flows",
        help_heading = "Flow exports"
    )]
    #[arg(value_parser = exporter_rules)]
    exporter_rate: Vec<ExporterRules>,
    /// Leave out the flows that leave by the interfaces with these indexes (ifIndex)
    #[arg(
        long,
        value_name = "INDEX",
        value_delimiter = ',',
        help_heading = "Flow exports"
    )]
    pub exclude_interface: Vec<u32>,
}

#[derive(Clone)]
struct ExporterRules(Vec<ExporterRule>);

fn exporter_rules(text: &str) -> anyhow::Result<ExporterRules> {
    let (addresses, rate) = match text.split_once('=') {
        Some((addresses, rate)) => (vec![addresses], rate),
        None => (vec!["0.0.0.0/0", "::/0"], text),
    };
    let rules = addresses.into_iter().map(|addresses| {
        Ok(ExporterRule {
            addresses: pbgp_ranking::parse_prefix(addresses)?,
            rate: Some(rate.parse()?),
            default_rate: None,
            excluded_interfaces: Vec::new(),
        })
    });
    rules.collect::<anyhow::Result<_>>().map(ExporterRules)
}

impl Arguments {
    pub fn table_source(&self) -> Option<TableSource> {
        let cut_off = if self.allow_cut_off {
            CutOff::Allow
        } else {
            CutOff::Refuse
        };
        let file = self
            .table
            .clone()
            .map(|path| TableSource::File(path, cut_off));
        file.or(self.pbgpd.clone().map(TableSource::Pbgpd))
            .or(self.kernel.then_some(TableSource::Kernel))
    }

    /// The files that are read, other than captures.
    pub fn lists(&self) -> impl Iterator<Item = &PathBuf> {
        self.table.iter().chain(&self.pins)
    }

    pub fn sampling(&self) -> Sampling {
        let sampling = self.rate.map(Sampling::PerSecond);
        sampling
            .or(self.one_in.map(Sampling::OneIn))
            .unwrap_or_default()
    }

    pub fn exporter_rules(&self) -> Vec<ExporterRule> {
        let everyone = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let exclusions = everyone.map(|addresses| ExporterRule {
            addresses,
            rate: None,
            default_rate: None,
            excluded_interfaces: self.exclude_interface.clone(),
        });
        self.exporter_rate
            .iter()
            .flat_map(|rules| rules.0.clone())
            .chain(exclusions)
            .collect()
    }
}
