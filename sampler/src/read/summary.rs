//! The closing account of what was read and where it went.

use std::fmt;

use indicatif::HumanCount;
use serde::Serialize;

use crate::tally::Sums;
use pbgp_flows::Statistics;

/// Each packet read is in exactly one of `ipv4` to `outside_period`, unless exports are counted.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub files: u64,
    pub files_cut_off: u64,
    pub files_skipped: u64,
    pub packets: u64,
    /// Records that are no packets, and are not in `packets`.
    pub other_records: u64,
    pub ipv4: u64,
    pub ipv6: u64,
    pub not_ip: u64,
    /// Packets captured too short to show their destination.
    pub header_cut: u64,
    pub unknown_link: u64,
    /// Packets that were seen before, on another device of the same host.
    pub copies: u64,
    pub filtered_out: u64,
    pub outside_period: u64,
    pub ip_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sampled: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exports: Option<Statistics>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub records: Option<Records>,
    #[serde(flatten)]
    pub sums: Sums,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table_prefixes: Option<usize>,
    pub ranked_prefixes: usize,
}

/// Stored flow records. The dropped ones and those without a destination are not among those `read`.
#[derive(Debug, Default, Serialize)]
pub struct Records {
    pub read: u64,
    pub outside_period: u64,
    pub of_excluded_interfaces: u64,
    pub of_dropped_traffic: u64,
    pub without_destination: u64,
    #[serde(skip)]
    pub with_interface: u64,
}

/// A count and its noun.
struct Many(u64, &'static str);

impl fmt::Display for Many {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = match self {
            Self(1, _) => "",
            Self(_, "prefix") => "es",
            Self(..) => "s",
        };
        write!(f, "{} {}{plural}", HumanCount(self.0), self.1)
    }
}

fn line(f: &mut fmt::Formatter<'_>, label: &str, text: fmt::Arguments) -> fmt::Result {
    writeln!(f, "{label:<11}{text}")
}

fn if_any(f: &mut fmt::Formatter<'_>, label: &str, count: Many, why: &str) -> fmt::Result {
    match count {
        Many(0, _) => Ok(()),
        _ => line(f, label, format_args!("{count} {why}")),
    }
}

impl Summary {
    fn write_packets(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let packets = |count| Many(count, "packet");
        let files = |count| Many(count, "file");
        line(
            f,
            "read",
            format_args!("{} in {}", packets(self.packets), files(self.files)),
        )?;
        if_any(
            f,
            "cut off",
            files(self.files_cut_off),
            "used as far as possible",
        )?;
        if_any(f, "skipped", files(self.files_skipped), "of another kind")?;
        if_any(
            f,
            "skipped",
            Many(self.other_records, "record"),
            "with no packet",
        )?;
        if_any(
            f,
            "left out",
            packets(self.outside_period),
            "by --from and --to",
        )?;
        if_any(f, "left out", packets(self.filtered_out), "by --filter")?;
        if_any(
            f,
            "left out",
            packets(self.copies),
            "seen before on another device",
        )?;
        if_any(
            f,
            "too short",
            packets(self.header_cut),
            "cut before the destination address",
        )?;
        if_any(
            f,
            "unknown",
            packets(self.unknown_link),
            "of an unsupported link type",
        )?;
        line(f, "not IP", format_args!("{}", packets(self.not_ip)))?;
        match self.exports {
            Some(exports) => write_exports(f, &exports)?,
            None => {
                let (all, bytes) = (packets(self.ipv4 + self.ipv6), Many(self.ip_bytes, "byte"));
                let (v4, v6) = (HumanCount(self.ipv4), HumanCount(self.ipv6));
                line(
                    f,
                    "IP",
                    format_args!("{all} ({v4} IPv4, {v6} IPv6), {bytes}"),
                )?;
            }
        }
        if let Some(sampled) = self.sampled {
            line(
                f,
                "sampled",
                format_args!("{}; what follows is estimated", packets(sampled)),
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.packets > 0 || self.records.is_none() {
            self.write_packets(f)?;
        }
        if let Some(records) = &self.records {
            let many = |count| Many(count, "flow record");
            line(
                f,
                "read",
                format_args!("{} in {}", many(records.read), Many(self.files, "file")),
            )?;
            if_any(
                f,
                "left out",
                many(records.outside_period),
                "by --from and --to",
            )?;
            if_any(
                f,
                "left out",
                many(records.of_excluded_interfaces),
                "by their interface",
            )?;
            if_any(
                f,
                "skipped",
                many(records.of_dropped_traffic),
                "of dropped traffic",
            )?;
            if_any(
                f,
                "skipped",
                many(records.without_destination),
                "with no destination",
            )?;
        }
        let Sums {
            matched,
            unmatched,
            excluded,
        } = self.sums;
        let all_bytes =
            (matched.bytes as f64 + unmatched.bytes as f64 + excluded.bytes as f64).max(1.0);
        let excluded = (excluded.bytes > 0).then_some(("excluded", excluded));
        let packets = |count| Many(count, "packet");
        for (label, counts) in [("matched", matched), ("unmatched", unmatched)]
            .into_iter()
            .chain(excluded)
        {
            let (count, bytes) = (packets(counts.packets), Many(counts.bytes, "byte"));
            let share = 100.0 * counts.bytes as f64 / all_bytes;
            line(f, label, format_args!("{count}, {bytes} ({share:.1}%)"))?;
        }
        let ranked = Many(self.ranked_prefixes as u64, "prefix");
        match self.table_prefixes.map(|size| HumanCount(size as u64)) {
            Some(size) => line(f, "ranked", format_args!("{ranked}; the table has {size}")),
            None => line(
                f,
                "ranked",
                format_args!("{ranked} (/24 and /48, as there is no table)"),
            ),
        }
    }
}

fn write_exports(f: &mut fmt::Formatter<'_>, exports: &Statistics) -> fmt::Result {
    let datagrams = |count| Many(count, "datagram");
    let (all, records) = (
        datagrams(exports.datagrams),
        Many(exports.records, "record"),
    );
    let useful = HumanCount(exports.records_with_destination);
    line(
        f,
        "exports",
        format_args!("{all}, {records}, {useful} with a destination"),
    )?;
    if_any(
        f,
        "other UDP",
        datagrams(exports.other_datagrams),
        "of no flow protocol",
    )?;
    if_any(
        f,
        "malformed",
        datagrams(exports.malformed_datagrams),
        "used up to the fault",
    )?;
    if_any(
        f,
        "lost",
        Many(exports.sets_without_template, "set"),
        "whose template never came",
    )?;
    if_any(
        f,
        "no rate",
        Many(exports.records_without_rate, "record"),
        "taken as unsampled",
    )?;
    if_any(
        f,
        "lost",
        datagrams(exports.lost_datagrams),
        "by their sequence numbers",
    )?;
    if_any(
        f,
        "left out",
        Many(exports.records_of_dropped_traffic, "record"),
        "of dropped traffic",
    )?;
    if_any(
        f,
        "left out",
        Many(exports.records_of_excluded_interfaces, "record"),
        "by their interface",
    )?;
    let packets = Many(exports.unscaled_packets, "packet");
    line(
        f,
        "unscaled",
        format_args!("{packets}, {}", Many(exports.unscaled_bytes, "byte")),
    )
}
