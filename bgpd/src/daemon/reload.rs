//! Changing the configuration while running.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use pbgp_control::Outcome;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::Daemon;
use super::roster::roster;
use crate::config::Config;
use crate::monitoring::systemd;

/// A reload that is undone unless the operator confirms it.
pub struct Trial {
    previous: Config,
    deadline: Instant,
}

impl Trial {
    /// Finishes when the time is up, and never if there is no trial.
    pub async fn expiry(trial: Option<&Self>) {
        match trial {
            Some(trial) => tokio::time::sleep_until(trial.deadline).await,
            None => std::future::pending().await,
        }
    }
}

/// Files that take longer are on a disk that has stalled.
const READ_TIMEOUT: Duration = Duration::from_secs(120);

/// The default is that of a signal.
#[derive(Default)]
pub struct Request {
    pub is_rehearsal: bool,
    pub confirm_within: Option<Duration>,
    /// `None` for a signal.
    pub outcome: Option<oneshot::Sender<anyhow::Result<Outcome>>>,
}

/// A request whose files are being read. That is done on another thread, and the daemon goes on
/// meanwhile, because prefix sets can take a second and a disk can take for ever.
struct Reading {
    request: Request,
    config: JoinHandle<anyhow::Result<Config>>,
    deadline: Instant,
    _told: Option<systemd::Reloading>,
}

/// The reloads that are asked for. They are done one at a time.
#[derive(Default)]
pub struct Reloads {
    reading: Option<Reading>,
    waiting: VecDeque<Request>,
}

impl Reloads {
    /// Waits for the files of the present request. It may be cancelled without loss.
    pub async fn next_read(&mut self) -> anyhow::Result<Config> {
        let Some(reading) = &mut self.reading else {
            return std::future::pending().await;
        };
        let read = tokio::time::timeout_at(reading.deadline, &mut reading.config).await;
        read.with_context(|| {
            format!(
                "its files could not be read in {} s",
                READ_TIMEOUT.as_secs()
            )
        })??
    }
}

fn read_config(path: &Path, mut old: Config) -> anyhow::Result<Config> {
    let mut config = Config::reload(path)?;
    let fixed = old.fixed_keys_changed_by(&config);
    ensure!(
        fixed.is_empty(),
        "a change of {} needs a restart",
        fixed.join(", ")
    );
    config.share_policies_with(&mut old);
    Ok(config)
}

impl Daemon {
    pub(super) fn request_reload(&mut self, request: Request) {
        let waiting = &mut self.reloads.waiting;
        // Signals merge, and control clients are few.
        if request.outcome.is_some() || waiting.iter().all(|other| other.outcome.is_some()) {
            waiting.push_back(request);
        }
        self.read_next();
    }

    fn read_next(&mut self) {
        if self.reloads.reading.is_none()
            && let Some(request) = self.reloads.waiting.pop_front()
        {
            let (path, old) = (self.path.clone(), self.config.clone());
            self.reloads.reading = Some(Reading {
                config: tokio::task::spawn_blocking(move || read_config(&path, old)),
                deadline: Instant::now() + READ_TIMEOUT,
                _told: (!request.is_rehearsal).then(systemd::Reloading::begin),
                request,
            });
        }
    }

    pub(super) async fn finish_reload(&mut self, read: anyhow::Result<Config>) {
        if let Some(Reading { request, _told, .. }) = self.reloads.reading.take() {
            match (request.is_rehearsal, request.outcome) {
                (true, Some(client)) => match read {
                    Ok(config) => {
                        let rehearsal = self.rehearse_reload(config);
                        tokio::spawn(async { _ = client.send(Ok(rehearsal.await)) });
                    }
                    Err(error) => _ = client.send(Err(error)),
                },
                (_, client) => {
                    let outcome = self.reload(read, request.confirm_within).await;
                    if let Some(client) = client {
                        _ = client.send(outcome);
                    }
                }
            }
        }
        self.read_next();
    }

    /// What a reload would do.
    fn rehearse_reload(&self, config: Config) -> impl Future<Output = Outcome> + use<> {
        let (routing, settings) = (self.routing.clone(), self.settings(&config));
        let neighbors = roster(&config, &self.arrived, &self.marks);
        let changes = self.config.changes_to(&config);
        let result = if changes.is_empty() {
            "nothing would change"
        } else {
            "this is what would change"
        };
        async move {
            let impact = match changes.is_empty() {
                true => None,
                false => crate::exposure::rehearse(&routing, settings, neighbors).await,
            };
            Outcome {
                result: result.into(),
                changes,
                warnings: config.warnings,
                impact,
            }
        }
    }

    /// A file that cannot be applied whole changes nothing, but a new rank is read regardless.
    async fn reload(
        &mut self,
        read: anyhow::Result<Config>,
        confirm_within: Option<Duration>,
    ) -> anyhow::Result<Outcome> {
        let outcome = self.try_reload(read, confirm_within).await;
        match &outcome {
            Ok(outcome) => tracing::info!("{}", outcome.result),
            Err(error) => {
                tracing::error!("configuration not reloaded: {error}");
                self.rank.reload(self.config.rank_file.clone());
            }
        }
        outcome
    }

    async fn try_reload(
        &mut self,
        read: anyhow::Result<Config>,
        confirm_within: Option<Duration>,
    ) -> anyhow::Result<Outcome> {
        ensure!(
            self.trial.is_none(),
            "an earlier reload awaits `pbgpctl confirm` or `pbgpctl rollback`"
        );
        let config = read?;
        config
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        let mut result = "configuration reloaded".to_owned();
        if let Some(time) = confirm_within {
            self.trial = Some(Trial {
                previous: self.config.clone(),
                deadline: Instant::now() + time,
            });
            result += &format!(
                "; it is undone in {} s without `pbgpctl confirm`",
                time.as_secs()
            );
        }
        Ok(self.apply(config, result).await)
    }

    pub(super) fn confirm(&mut self) -> anyhow::Result<Outcome> {
        self.trial.take().context("no reload awaits confirmation")?;
        tracing::info!("reload confirmed");
        Ok(Outcome {
            result: "reload confirmed".into(),
            ..Outcome::default()
        })
    }

    pub(super) async fn roll_back(&mut self) -> anyhow::Result<Outcome> {
        let Trial { previous, .. } = self.trial.take().context("no reload awaits confirmation")?;
        let result = format!(
            "reload rolled back; {} still holds the new configuration",
            self.path.display()
        );
        tracing::warn!("{result}");
        Ok(self.apply(previous, result).await)
    }

    async fn apply(&mut self, config: Config, result: String) -> Outcome {
        let changes = self.config.changes_to(&config);
        for change in &changes {
            tracing::info!("{change}");
        }
        self.config = config;
        self.rank.reload(self.config.rank_file.clone());
        self.rpki.reconfigure(self.config.rpki.clone());
        self.monitoring.reconfigure(&self.config.monitoring);
        self.host.warn(&self.config);
        let mut warnings = self.config.warnings.clone();
        warnings.extend(self.update_neighbors().await);
        (self.bfd_peers).reconfigure(&self.config.bfd_peers, &self.bfd);
        let Config {
            neighbors,
            templates,
            ..
        } = &self.config;
        if self.marks.keep_only(|key| {
            neighbors.iter().any(|it| it.key == *key)
                || Config::template_for(templates, key).is_some()
        }) {
            warnings.extend(self.marks.save().await);
        }
        Outcome {
            result,
            changes,
            warnings,
            impact: None,
        }
    }
}
