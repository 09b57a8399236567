//! The routing thread's part in a hand-over, on either side.
//!
//! The old process's thread is never stopped, only frozen: it sends nothing. Whatever would make
//! the handed-over routes untrue thaws it at once, so that it fails over as ever.

use std::time::{Duration, Instant};

use anyhow::Context;
use pbgp_engine::{Input, Speaker};
use tokio::sync::oneshot;

use super::{Routing, RoutingHandle};

const POLL: Duration = Duration::from_millis(2);

impl Routing {
    pub fn speaker(&mut self) -> &mut Speaker {
        &mut self.speaker
    }

    /// If the speaker is at rest. What it returns ends with the thaw.
    pub fn freeze(&mut self) -> Option<oneshot::Receiver<()>> {
        self.speaker.is_at_rest(Instant::now()).then(|| {
            for &id in self.lines.keys() {
                self.speaker
                    .handle(Input::Writable(id, false), Instant::now());
            }
            let (frozen, thawed) = oneshot::channel();
            self.frozen = Some(frozen);
            thawed
        })
    }

    pub fn thaw(&mut self) {
        if self.frozen.take().is_some() {
            // A socket that is still full says so after the next write.
            for &id in self.lines.keys() {
                self.speaker
                    .handle(Input::Writable(id, true), Instant::now());
            }
        }
    }

    /// Returns whether `input` is for the speaker.
    pub(super) fn admit_frozen(&mut self, input: &Input) -> bool {
        if matches!(
            input,
            Input::Established(..) | Input::News(..) | Input::Closed(_)
        ) {
            self.thaw();
        }
        !matches!(input, Input::Writable(..))
    }

    /// Stops, unless it has thawed.
    pub fn stop_if_frozen(&mut self) -> bool {
        self.is_stopping = self.frozen.is_some();
        self.is_stopping
    }
}

impl RoutingHandle {
    /// Like [`Self::call`], but behind all that the sessions have said so far.
    pub async fn call_in_turn<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Routing) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (answer, answered) = oneshot::channel();
        _ = self
            .mail
            .send(Box::new(|routing: &mut _| _ = answer.send(job(routing))));
        self.thread.unpark();
        answered.await.context("the routing thread has stopped")
    }

    /// Calls `attempt` until it gives something.
    pub async fn wait_for<T: Send + 'static>(
        &self,
        attempt: fn(&mut Routing) -> Option<T>,
    ) -> anyhow::Result<T> {
        loop {
            match self.call_in_turn(attempt).await? {
                Some(found) => return Ok(found),
                None => tokio::time::sleep(POLL).await,
            }
        }
    }
}
