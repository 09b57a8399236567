//! A comparison as text, as Markdown and as a plot.

use super::entry::{Entry, Figures, Shortfall};
use super::{Comparison, Entrant};
use crate::command::keyword;
use crate::page::{markdown_table, markdown_text};
use crate::results::{Grid, figure, restored_plot};

const WIRE_COLUMN: usize = 1;
const LOAD_COLUMN: usize = 4;
const RATIOS: &str = "BIRD's figure over pbgpd's, so that more is better; and the bytes that pbgpd \
                      sends over those that it sends with no rank:";

impl Comparison<'_> {
    /// What the last run of an entry came to.
    pub fn latest(&self, case: usize) -> String {
        let entry = &self.results[case];
        match (entry.shortfall, entry.runs.last()) {
            (Some(Shortfall::LoadOverLimit), _) => format!("load: {}", self.over()),
            (Some(Shortfall::RecoveryOverLimit), _) => format!("recovery: {}", self.over()),
            (None, Some(run)) => format!(
                "outage: kernel {} ms, wire {} ms",
                cell(run.kernel_outage_ms),
                cell(run.wire_outage_ms)
            ),
            _ => "not run".into(),
        }
    }

    pub fn text(&self) -> String {
        let mut grid = figures_grid();
        for entries in self.by_failure() {
            for entry in entries {
                let labels = (entry.failure, keyword(&entry.daemon));
                grid.add(&[&labels.0, &labels.1], self.cells(entry));
            }
            let first = &entries[0];
            for other in &entries[1..] {
                let label = format!("{} / {}", keyword(&other.daemon), keyword(&first.daemon));
                let cells = [String::new()].into_iter().chain(ratios(other, first));
                grid.add(&[&"", &label], cells);
            }
        }
        let mut text = format!(
            "{}\nEach figure is the median of its runs.\n\n{grid}",
            self.conditions
        );
        // With two daemons, the ratios above say it all.
        if let Some(ratios) = self.against_bird()
            && self.by_failure().any(|entries| entries.len() > 2)
        {
            text += &format!("\n{RATIOS}\n\n{ratios}");
        }
        text
    }

    pub fn markdown(&self) -> String {
        let mut grid = figures_grid();
        for entries in self.by_failure() {
            for (index, entry) in entries.iter().enumerate() {
                let failure = if index == 0 {
                    format!("`{}`", entry.failure)
                } else {
                    String::new()
                };
                grid.add(&[&failure, &self.name(entry.daemon)], self.cells(entry));
            }
        }
        let conditions = &self.conditions;
        let caption = format!(
            "{} prefixes, {}. Traffic is {}. Each figure is the median of its runs, on {} processors.",
            figure(conditions.prefixes as f64),
            conditions.table,
            conditions.traffic,
            conditions.processors
        );
        let mut page = markdown_text(&caption) + "\n" + &markdown_table(&grid);
        if let Some(ratios) = self.against_bird() {
            page += &format!("\n{RATIOS}\n\n{}", markdown_table(&ratios));
        }
        page
    }

    pub fn plot(&self) -> String {
        let entries = self.by_failure().next().unwrap_or_default();
        let curve = |entry: &Entry<'_>| {
            let place = if entry.median.kernel_outage_ms.is_some() {
                ""
            } else {
                " (on the wire)"
            };
            (self.name(entry.daemon) + place, entry.curve())
        };
        let failure = entries.first().map_or("", |entry| entry.failure);
        let title = format!("Traffic restored in the kernel after a provider fails ({failure})");
        let finished = entries.iter().filter(|entry| entry.shortfall.is_none());
        restored_plot(&title, "traffic", &self.conditions, finished.map(curve))
    }

    /// `None` unless BIRD and a ranked pbgpd both take part.
    fn against_bird(&self) -> Option<Grid> {
        let titles = [
            "kernel",
            "wire",
            "last in kernel",
            "last on wire",
            "load",
            "peak memory",
            "bytes sent",
        ];
        let mut grid = Grid::new(&["failure", "daemon"], &titles);
        for entries in self.by_failure() {
            let of = |daemon| entries.iter().find(|entry| entry.daemon == daemon);
            let (bird, unranked) = (of(Entrant::Bird)?, of(Entrant::PbgpdUnranked));
            for ours in entries.iter().filter(|entry| entry.daemon.is_ranked()) {
                let bytes = ratio(
                    ours.median.sent_mib,
                    unranked.and_then(|other| other.median.sent_mib),
                );
                let cells = ratios(bird, ours).take(titles.len() - 1).chain([bytes]);
                grid.add(&[&ours.failure, &self.name(ours.daemon)], cells);
            }
        }
        (!grid.rows.is_empty()).then_some(grid)
    }

    fn by_failure(&self) -> impl Iterator<Item = &[Entry<'_>]> {
        self.results
            .chunk_by(|one, next| one.failure == next.failure)
    }

    fn name(&self, daemon: Entrant) -> String {
        let mut versions = self.conditions.versions.iter();
        match daemon {
            Entrant::PbgpdPolicy => "pbgpd with a policy".into(),
            Entrant::PbgpdPrevious => "the previous pbgpd".into(),
            Entrant::PbgpdNoReroute => "pbgpd, rank alone".into(),
            Entrant::PbgpdUnranked => "pbgpd, no rank or reroute".into(),
            _ => versions
                .find(|(name, _)| name.eq_ignore_ascii_case(&keyword(&daemon)))
                .map_or(keyword(&daemon), |(name, version)| {
                    format!("{name} {version}")
                }),
        }
    }

    fn cells(&self, entry: &Entry<'_>) -> Vec<String> {
        let (mut cells, mut runs) = (entry.median.columns().map(cell), entry.runs.len());
        match entry.shortfall {
            Some(Shortfall::LoadOverLimit) => (cells[LOAD_COLUMN], runs) = (self.over(), runs + 1),
            // The limit is on the last prefix, and says nothing of the mean.
            Some(Shortfall::RecoveryOverLimit) => {
                (cells[WIRE_COLUMN], runs) = (format!("last prefix {}", self.over()), runs + 1);
            }
            Some(Shortfall::HoldTimer) => cells[WIRE_COLUMN] = "waits for the hold timer".into(),
            Some(Shortfall::NotRun) | None => {}
        }
        [runs.to_string()].into_iter().chain(cells).collect()
    }

    fn over(&self) -> String {
        format!("over {} s", self.time_limit_seconds.unwrap_or_default())
    }
}

fn figures_grid() -> Grid {
    Grid::new(
        &["failure", "daemon"],
        &[&["runs"], &Figures::TITLES[..]].concat(),
    )
}

fn cell(value: Option<f64>) -> String {
    figure(value.unwrap_or(f64::NAN))
}

fn ratio(above: Option<f64>, below: Option<f64>) -> String {
    match above.zip(below).map(|(above, below)| above / below) {
        Some(ratio) if ratio.is_finite() => figure(ratio) + "x",
        _ => cell(None),
    }
}

fn ratios(above: &Entry<'_>, below: &Entry<'_>) -> impl Iterator<Item = String> {
    let pairs = above
        .median
        .columns()
        .into_iter()
        .zip(below.median.columns());
    pairs.map(|(above, below)| ratio(above, below))
}
