//! Doing what pbgpctl says.

use std::time::{Duration, SystemTime};

use anyhow::{bail, ensure};
use pbgp_control::{Command, NeighborAction, Outcome, Whom};
use pbgp_wire::ShutdownMessage;

use super::Daemon;
use super::marks::Avoided;
use super::reload::Request;
use super::restart::Handover;
use super::roster::roster;
use crate::control::Errand;
use crate::neighbor::Order;

impl Daemon {
    /// If it returns something, this process has stopped routing.
    pub(super) async fn obey(&mut self, Errand { command, outcome }: Errand) -> Option<Handover> {
        let done = match command {
            Command::Neighbor {
                name,
                action,
                message,
            } => self.act_on_neighbors(&name, action, message).await,
            Command::Reload {
                dry_run,
                confirm_within,
            } => {
                self.request_reload(Request {
                    is_rehearsal: dry_run,
                    confirm_within: confirm_within
                        .map(|seconds| Duration::from_secs(seconds.into())),
                    outcome: Some(outcome),
                });
                return None;
            }
            Command::Restart => return self.begin_handover(outcome).await,
            Command::Confirm => self.confirm(),
            Command::Rollback => self.roll_back().await,
        };
        _ = outcome.send(done);
        None
    }

    async fn act_on_neighbors(
        &mut self,
        whom: &Whom,
        action: NeighborAction,
        message: Option<String>,
    ) -> anyhow::Result<Outcome> {
        let (snapshot, mut outcome) = (self.snapshot(), Outcome::default());
        let message = message.map(ShutdownMessage::try_from).transpose()?;
        let message = message.unwrap_or_default();
        // With no marks, it has what the configuration alone says.
        let configured = roster(&self.config, &self.arrived, &Default::default());
        let (mut results, mut changes_marks) = (Vec::new(), false);
        for index in snapshot.select(whom)? {
            let (neighbor, configured) = (&self.neighbors[index], &configured[index]);
            let (name, key) = (&neighbor.config.key, neighbor.config.lasting_key());
            let mut act = || {
                Ok(match action {
                    NeighborAction::Clear => {
                        neighbor.order(Order::Clear(message.clone()));
                        "cleared"
                    }
                    NeighborAction::Refresh => {
                        ensure!(
                            neighbor.request_refresh(),
                            "{name} has no session that allows a route refresh"
                        );
                        "asked for its routes"
                    }
                    NeighborAction::Disable => {
                        neighbor.order(Order::Disable(message.clone()));
                        changes_marks |= self.marks.disabled.insert(key.clone());
                        "disabled"
                    }
                    NeighborAction::Enable if configured.is_disabled => {
                        bail!("{name} has `disabled = true` in the configuration")
                    }
                    NeighborAction::Enable => {
                        neighbor.order(Order::Enable);
                        changes_marks |= self.marks.disabled.remove(&key);
                        "enabled"
                    }
                    NeighborAction::Drain => {
                        changes_marks |= self.marks.drained.insert(key.clone());
                        "drained"
                    }
                    NeighborAction::Undrain if configured.routing.graceful_shutdown => {
                        bail!("{name} has `graceful-shutdown = true` in the configuration")
                    }
                    NeighborAction::Undrain => {
                        changes_marks |= self.marks.drained.remove(&key);
                        "undrained"
                    }
                    NeighborAction::Avoid { seconds, drain } => {
                        let until = SystemTime::now() + Duration::from_secs(seconds.into());
                        self.marks.unavoid(&key);
                        self.marks.avoided.push(Avoided {
                            neighbor: key.clone(),
                            until,
                            drains: drain,
                        });
                        changes_marks = true;
                        "avoided"
                    }
                    NeighborAction::Unavoid => {
                        changes_marks |= self.marks.unavoid(&key);
                        match self.marks.failed.contains(&key) {
                            true => "left to its probe, which has failed",
                            false => "no longer avoided",
                        }
                    }
                })
            };
            match act() {
                Ok(done) => results.push(format!("neighbor {name} {done}")),
                Err(refusal) => outcome.warnings.push(refusal.to_string()),
            }
        }
        ensure!(!results.is_empty(), "{}", outcome.warnings.join("; "));
        results
            .iter()
            .for_each(|result| tracing::info!("{result} by the operator"));
        if changes_marks {
            self.update_neighbors().await;
            outcome.warnings.extend(self.marks.save().await);
        }
        Ok(Outcome {
            result: results.join("\n"),
            ..outcome
        })
    }
}
