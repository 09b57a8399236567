//! Doing what pbgpctl says.

use std::time::Duration;

use anyhow::ensure;
use pbgp_control::{Command, NeighborAction, NeighborName, Outcome};
use pbgp_wire::ShutdownMessage;

use super::Daemon;
use super::reload::Request;
use crate::control::{Errand, find_neighbor};

impl Daemon {
    pub(super) async fn obey(&mut self, Errand { command, outcome }: Errand) {
        let done = match command {
            Command::Neighbor {
                name,
                action,
                message,
            } => self.act_on_neighbor(&name, action, message),
            Command::Reload {
                dry_run,
                confirm_within,
            } => {
                return self.request_reload(Request {
                    is_rehearsal: dry_run,
                    confirm_within: confirm_within
                        .map(|seconds| Duration::from_secs(seconds.into())),
                    outcome: Some(outcome),
                });
            }
            Command::Confirm => self.confirm(),
            Command::Rollback => self.roll_back().await,
        };
        _ = outcome.send(done);
    }

    fn act_on_neighbor(
        &self,
        name: &NeighborName,
        action: NeighborAction,
        message: Option<String>,
    ) -> anyhow::Result<Outcome> {
        let neighbor = find_neighbor(&self.neighbors, |neighbor| &neighbor.config.key, name)?;
        let message = message.map(ShutdownMessage::try_from).transpose()?;
        let done = match action {
            NeighborAction::Clear => {
                neighbor.clear(message);
                "cleared"
            }
            NeighborAction::Disable => {
                neighbor.disable(message);
                "disabled"
            }
            NeighborAction::Enable => {
                neighbor.enable();
                "enabled"
            }
            NeighborAction::Refresh => {
                ensure!(
                    neighbor.request_refresh(),
                    "{name} has no session that allows a route refresh"
                );
                "asked for its routes"
            }
        };
        let result = format!("neighbor {} {done}", neighbor.config.key);
        tracing::info!("{result} by the operator");
        Ok(Outcome {
            result,
            ..Outcome::default()
        })
    }
}
