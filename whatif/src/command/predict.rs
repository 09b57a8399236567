//! `predict`: predictive reroute, tried on a table and its updates.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, ensure};
use pbgp_config::Config;
use pbgp_engine::Portion;
use pbgp_ranking::{Metric, Rank};
use pbgp_report::{Grid, figure};
use serde_json::{Value, json};

use super::document::{Document, Output};
use super::parts::{count, percent};
use crate::predict::{Finding, Question, predict};
use crate::warn;

#[derive(clap::Args)]
pub struct Predict {
    /// An MRT table dump, and then MRT logs of the UPDATEs that followed it
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The router's pbgpd configuration. Without it, each neighbor is judged alone, as if it
    /// carried all its prefixes and each had a backup
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Judge only this neighbor
    #[arg(long, value_name = "ADDRESS", conflicts_with = "config")]
    peer: Option<IpAddr>,
    /// A rank with byte counts, for shares of the traffic and not of the prefixes
    #[arg(long, value_name = "FILE")]
    rank: Option<PathBuf>,
    #[command(flatten)]
    pub output: Output,
}

impl Predict {
    pub fn run(&self) -> Result<Document> {
        let (config, rank) = (
            self.config.as_deref().map(Config::load).transpose()?,
            self.rank()?,
        );
        let findings = predict(
            &self.files,
            Question {
                config: config.as_ref(),
                only: self.peer,
                rank: rank.as_ref(),
            },
        )?;

        let mut document = Document::new("Predictions");
        let mut grid = Grid::new(
            &["time", "neighbor", "suspects"],
            &[
                "withdrawals",
                "moved",
                "share",
                "needless",
                "share",
                "saved ms",
            ],
        );
        let mut entries = Vec::new();
        for Finding {
            time,
            prediction: it,
            table,
        } in &findings.predictions
        {
            let share = |part: Portion| {
                if rank.is_some() {
                    part.share
                } else {
                    part.prefixes as f64 / (*table).max(1) as f64
                }
            };
            let ms = |time: Duration| time.as_secs_f64() * 1e3;
            let time = humantime::format_rfc3339_millis(UNIX_EPOCH + *time).to_string();
            let (suspects, needless) = (
                Vec::from_iter(it.suspects.iter().map(ToString::to_string)),
                it.needless(),
            );
            grid.add(
                &[&time, &it.neighbor, &suspects.join(" ")],
                [
                    count(it.withdrawals),
                    count(it.moved.prefixes),
                    percent(share(it.moved)),
                    count(needless.prefixes),
                    percent(share(needless)),
                    figure(ms(it.saved())),
                ],
            );
            let portion =
                |part: Portion| json!({ "prefixes": part.prefixes, "share": share(part) });
            entries.push(json!({
                "time": time,
                "neighbor": it.neighbor,
                "suspects": suspects,
                "withdrawals": it.withdrawals,
                "guessed_after_ms": ms(it.guessed_after),
                "moved": portion(it.moved),
                "needless": portion(needless),
                "saved_ms": ms(it.saved()),
            }));
        }
        let whole = if rank.is_some() {
            "traffic"
        } else {
            "prefixes"
        };
        document.text(format!(
            "Withdrawals: {}. Predictions: {}.",
            count(findings.withdrawals),
            entries.len()
        ));
        if !entries.is_empty() {
            document.table("Predictions", grid, &format!("Shares are of the {whole}."));
        }
        document.field("withdrawals", findings.withdrawals);
        document.field("shares_of", whole);
        document.field("predictions", Value::from(entries));
        Ok(document)
    }

    fn rank(&self) -> Result<Option<Rank>> {
        let Some(path) = &self.rank else {
            return Ok(None);
        };
        let name = path.display().to_string();
        let rank = Rank::read(pbgp_files::Input::open(path)?, &name)?;
        rank.warnings().iter().for_each(warn);
        ensure!(
            rank.total(Metric::Bytes) > 0,
            "{name}: no prefix has a count of bytes"
        );
        Ok(Some(rank))
    }
}
