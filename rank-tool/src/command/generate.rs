//! `generate`: synthetic traces, laid out as the MAWI archive's are.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use indicatif::{ProgressBar, ProgressFinish};
use pbgp_files::replace_file;
use pbgp_ranking::Table;
use pbgp_ranking::synthetic::{MAX_GENERATED_PREFIXES, generate_table};
use serde::Serialize;

use crate::generator::{Generator, SECONDS_A_DAY, Shape};
use crate::input::TableOptions;
use crate::output::{Columns, Report, grouped, rfc3339, system_time};
use crate::value;

const DEFAULT_PREFIXES: usize = 515_000;
const FILE_SECONDS: u64 = 15 * 60;
/// When each later day's file begins.
const DAILY_OFFSET: u64 = 14 * 3600;

#[derive(clap::Args)]
#[command(mut_arg("prefixes", |prefixes| prefixes.help("Generate a table of this size [default: 515000]")))]
pub struct Arguments {
    /// The folder that receives table.txt and traces/
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    table: TableOptions,
    /// The share of IPv6 in a generated table
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = value::share, conflicts_with = "table")]
    ipv6_share: f64,
    /// The first day, which is written whole
    #[arg(long, value_name = "DATE", default_value = "2014-12-10", value_parser = value::time)]
    start: Duration,
    /// How many later days get a trace of 15 minutes
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u64).range(..=366))]
    days: u64,
    #[command(flatten)]
    shape: Shape,
}

#[derive(Serialize)]
pub struct Generated {
    synthetic: bool,
    table: String,
    traces: String,
    prefixes: usize,
    files: u64,
    packets: u64,
}

impl Arguments {
    pub fn run(self) -> Result<Generated> {
        let start = self.start.as_secs();
        ensure!(
            start + (self.days + 1) * SECONDS_A_DAY < 1 << 32,
            "pcap cannot hold times after the year 2106"
        );
        let (table_path, traces) = (self.folder.join("table.txt"), self.folder.join("traces"));
        let has_traces = fs::read_dir(&traces).is_ok_and(|mut entries| entries.next().is_some());
        ensure!(
            !has_traces && !table_path.exists(),
            "{}: already holds traces or a table.txt; choose another folder",
            self.folder.display()
        );
        let table = self.table()?;
        fs::create_dir_all(&traces).with_context(|| traces.display().to_string())?;
        save_table(&table, &table_path).with_context(|| table_path.display().to_string())?;

        let files = SECONDS_A_DAY / FILE_SECONDS + self.days;
        let progress = ProgressBar::new(files).with_finish(ProgressFinish::AndClear);
        let mut generator = Generator::new(&table, self.shape);
        let mut packets = 0;
        let mut write = |generator: &mut Generator, from: u64| {
            let path = traces.join(file_name(from));
            packets += save_trace(generator, from..from + FILE_SECONDS, &path)
                .with_context(|| path.display().to_string())?;
            progress.inc(1);
            anyhow::Ok(())
        };
        for from in (start..start + SECONDS_A_DAY).step_by(FILE_SECONDS as usize) {
            write(&mut generator, from)?;
        }
        for day in 1..=self.days {
            generator.next_day();
            write(&mut generator, start + day * SECONDS_A_DAY + DAILY_OFFSET)?;
        }
        Ok(Generated {
            synthetic: true,
            table: table_path.display().to_string(),
            traces: traces.display().to_string(),
            prefixes: table.len(),
            files,
            packets,
        })
    }

    fn table(&self) -> Result<Table> {
        let prefixes = self.table.prefixes.unwrap_or(DEFAULT_PREFIXES);
        ensure!(
            prefixes <= MAX_GENERATED_PREFIXES,
            "--prefixes: a generated table has at most {MAX_GENERATED_PREFIXES}"
        );
        Ok(self
            .table
            .load()?
            .unwrap_or_else(|| generate_table(prefixes, self.ipv6_share, self.shape.seed)))
    }
}

/// `201412101400.pcap.gz`
fn file_name(second: u64) -> String {
    let time = rfc3339(system_time(Duration::from_secs(second)));
    let digits: String = time.chars().filter(char::is_ascii_digit).take(12).collect();
    format!("{digits}.pcap.gz")
}

fn save_table(table: &Table, path: &Path) -> io::Result<()> {
    replace_file(path, |out| {
        writeln!(out, "# The table of the synthetic traces in traces/")?;
        table
            .prefixes()
            .iter()
            .enumerate()
            .try_for_each(|(index, prefix)| match table.origin(index) {
                Some(origin) => writeln!(out, "{prefix}\t{origin}"),
                None => writeln!(out, "{prefix}"),
            })
    })
}

fn save_trace(generator: &mut Generator, seconds: Range<u64>, path: &Path) -> io::Result<u64> {
    let mut packets = 0;
    replace_file(path, |out| {
        let mut gzip = GzEncoder::new(out, Compression::new(2));
        packets = generator.write(seconds, BufWriter::with_capacity(1 << 16, &mut gzip))?;
        gzip.try_finish()
    })?;
    Ok(packets)
}

impl Report for Generated {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut facts = Columns::new("<<");
        facts.fact("traffic", "synthetic");
        facts.fact(
            "table",
            format_args!("{} ({} prefixes)", self.table, grouped(self.prefixes)),
        );
        facts.fact(
            "traces",
            format_args!(
                "{} ({} files, {} packets)",
                self.traces,
                self.files,
                grouped(self.packets)
            ),
        );
        facts.write(out)
    }
}
