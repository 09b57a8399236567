//! `study`: the analyses of Brenes et al., in one pass over days of traces.
//!
//! The first measuring interval feeds every rank under study at once (`measure`). Each bin after
//! it then scores them all (`score`, `blend`), and the scores are summed up (`findings`, `plots`).

mod blend;
mod findings;
mod measure;
mod plots;
mod score;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::input::TableOptions;
use crate::output::{percent, rfc3339, save, span, system_time, warn, write_json};
use crate::trace::{Destinations, TraceOptions, Traces};
use crate::value;
use findings::Findings;
use measure::Measurement;
use score::Scorer;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    traces: TraceOptions,
    #[command(flatten)]
    table: TableOptions,
    /// The folder for plots, study.json and the rank
    #[arg(short, long, value_name = "DIR", default_value = "study")]
    out: PathBuf,
    #[command(flatten)]
    design: Design,
}

#[derive(clap::Args, Clone, Copy)]
pub struct Design {
    /// The start of the measuring interval; earlier packets are ignored [default: the first packet]
    #[arg(long, value_name = "DATE", value_parser = value::time)]
    from: Option<Duration>,
    /// The measuring interval; the traffic after it tests the ranks
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = value::positive_duration)]
    interval: Duration,
    /// The length of traffic that stands for one failure
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = value::positive_duration)]
    bin: Duration,
    /// How much recent traffic is blended into the rank
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = value::positive_duration)]
    recent: Duration,
    /// Seeds the sampling
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

impl Arguments {
    pub fn run(self) -> Result<Findings> {
        let design = self.design;
        let mut traces = Traces::find(&self.traces)?;
        let mut destinations = Destinations::new(self.table.load()?, &[]);
        fs::create_dir_all(&self.out).with_context(|| self.out.display().to_string())?;

        let mut measurement = Measurement::new(design);
        let mut scorer: Option<Scorer> = None;
        let mut late = 0u64;
        loop {
            let mut file_was_measured = false;
            let had_file = traces.read_next(&mut destinations, |packet, destinations| {
                if design.from.is_some_and(|from| packet.time < from) {
                    return;
                }
                match (measurement.holds(packet.time), &mut scorer) {
                    (true, None) => {
                        measurement.add(packet);
                        file_was_measured = true;
                    }
                    (true, Some(_)) => late += 1,
                    (false, scorer) => scorer
                        .get_or_insert_with(|| Scorer::new(design, &mut measurement, destinations))
                        .add(packet, destinations),
                }
            })?;
            if !had_file {
                break;
            }
            measurement.end_file();
            if let Some(scorer) = &mut scorer {
                scorer.end_file(file_was_measured, &destinations);
            }
        }
        let totals = traces.finish()?;
        let bins = scorer.map(Scorer::finish).unwrap_or_default();
        check_coverage(design, &measurement, bins.len(), late)?;

        let rank = measurement.rank(&destinations, totals.synthetic);
        let prefixes = destinations.table_size(self.table.prefixes);
        let findings = Findings::new(
            design,
            totals,
            &measurement,
            &rank,
            &bins,
            prefixes,
            &self.out,
        );
        rank.save(self.out.join("rank.tsv"))?;
        for (name, svg) in plots::all(&findings) {
            save(&self.out.join(name), svg)?;
        }
        let mut json = Vec::new();
        write_json(&findings, &mut json)?;
        save(&self.out.join("study.json"), json)?;
        Ok(findings)
    }
}

fn check_coverage(design: Design, measurement: &Measurement, bins: usize, late: u64) -> Result<()> {
    let (interval, covered) = (span(design.interval), measurement.covered());
    let from = rfc3339(system_time(measurement.start()));
    if measurement.packets() == 0 {
        bail!("no packet lies in the measuring interval, {interval} from {from}; check --from");
    }
    ensure!(
        bins > 0,
        "the traces hold {} of traffic and end with the measuring interval, {interval} from {from}; add later traces or shorten --interval",
        span(covered)
    );
    let share = covered.div_duration_f64(design.interval);
    if share < 0.9 {
        warn(format_args!(
            "the traces cover only {} of the measuring interval, {interval} from {from}; --from moves it",
            percent(share)
        ));
    }
    if late > 0 && late * 1000 > measurement.packets() {
        warn(format_args!(
            "{late} packets of the measuring interval came after later ones, and are left out"
        ));
    }
    Ok(())
}
