//! `papers`: the published figures and tables, made again and set beside the originals.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Setup, print, require_namespaces, runs_parser};
use crate::papers::{Part, Report, Scope};

/// The quick form's table, which is loaded and failed in a second or two.
const QUICK_PREFIXES: u32 = 20_000;

#[derive(clap::Args)]
#[command(mut_arg("updates", |updates| updates.hide(true)))]
pub struct Papers {
    /// A small table, fewer runs and shorter waits: about ten minutes in place of an hour and a half
    #[arg(long)]
    quick: bool,
    #[command(flatten)]
    setup: Setup,
    /// A folder of MAWI traces: a whole day, and pieces of later days [default: synthetic ones]
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// Only these parts of the report
    #[arg(long, value_name = "PART,...", value_delimiter = ',')]
    only: Vec<Part>,
    /// How many times to run each case [default: 5, or 3 with --quick]
    #[arg(long, value_name = "N", value_parser = runs_parser())]
    runs: Option<usize>,
    /// How long a link stays overloaded [default: 180, or 40 with --quick]
    #[arg(long, value_name = "SECONDS", value_parser = super::seconds_parser)]
    time_limit: Option<Duration>,
    /// Where the report goes. What it holds from the same setup is not made again
    #[arg(long, value_name = "DIR", default_value = "results/papers")]
    out: PathBuf,
}

impl Papers {
    pub fn execute(mut self) -> Result<()> {
        ensure!(self.setup.updates.is_none(), "no paper replays --updates");
        for path in self.setup.table.iter().chain(&self.traces) {
            std::fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
        }
        if self.quick && self.setup.table.is_none() {
            self.setup.prefixes.get_or_insert(QUICK_PREFIXES);
        }
        let mut parts = Vec::from(<Part as clap::ValueEnum>::value_variants());
        parts.retain(|part| self.only.is_empty() || self.only.contains(part));
        if parts.iter().any(|part| part.runs_routers()) {
            require_namespaces()?;
        }
        let scope = Scope {
            is_quick: self.quick,
            runs: self.runs.unwrap_or(if self.quick { 3 } else { 5 }),
            time_limit: (self.time_limit).unwrap_or(Duration::from_secs(if self.quick {
                40
            } else {
                180
            })),
            seed: self.setup.seed,
            pbgpd: self.setup.pbgpd.as_deref(),
            table: self.setup.table.as_deref(),
            traces: self.traces.as_deref(),
            out: &self.out,
            open: &|name| self.setup.open(name),
        };
        parts.iter().try_for_each(|part| part.check(&scope))?;
        let (mut report, page) = (Report::new(&scope), self.out.join("report.html"));
        eprintln!("After an interruption, the same command resumes.");
        for part in parts {
            eprintln!("== {} ==", super::keyword(&part));
            part.add_to(&mut report, &scope)?;
            report.save(&page)?;
        }
        eprintln!("The report is {}.", page.display());
        print(report.text())
    }
}
