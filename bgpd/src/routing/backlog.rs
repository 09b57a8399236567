//! What a session has delivered and the router has yet to take.

use std::collections::VecDeque;

use pbgp_engine::{Router, SessionId};
use tokio::sync::mpsc;

use super::Input;

/// How far to read ahead. A batch is one read of a socket; a full table of withdrawals is under a
/// hundred of those, in about a thousand UPDATEs.
const MOST_BATCHES: usize = 256;
const MOST_INPUTS: usize = 16_384;

pub(super) struct Backlog {
    batches: mpsc::Receiver<Vec<Input>>,
    waiting: VecDeque<Input>,
    /// Taken since nothing last waited.
    batches_taken: usize,
    /// All that waits is withdrawals, whose heavy prefixes the router has had.
    is_previewed: bool,
}

impl Backlog {
    pub fn new(batches: mpsc::Receiver<Vec<Input>>) -> Self {
        Self {
            batches,
            waiting: VecDeque::new(),
            batches_taken: 0,
            is_previewed: false,
        }
    }

    pub fn is_closed(&self) -> bool {
        self.batches.is_closed()
    }

    pub fn is_between_batches(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Whether the router has heard of every heavy prefix that waits here.
    pub fn holds_nothing_heavy(&self) -> bool {
        (self.is_previewed || self.waiting.is_empty()) && self.batches.is_empty()
    }

    /// Takes another batch if nothing waits, or only withdrawals. Returns whether it did.
    pub fn refill(&mut self, router: &mut Router, session: SessionId) -> bool {
        if self.waiting.is_empty() {
            (self.batches_taken, self.is_previewed) = (0, router.has_rank());
        } else if !self.is_previewed
            || self.batches_taken >= MOST_BATCHES
            || self.waiting.len() >= MOST_INPUTS
        {
            return false;
        }
        let Ok(batch) = self.batches.try_recv() else {
            return false;
        };
        for input in &batch {
            match input {
                Input::Update(update) if self.is_previewed && update.announced.is_empty() => {
                    router.preview_update(session, update);
                }
                Input::Echo(_) => {}
                _ => self.is_previewed = false,
            }
        }
        self.batches_taken += 1;
        if self.waiting.is_empty() {
            self.waiting = batch.into();
        } else {
            self.waiting.extend(batch);
        }
        true
    }

    pub fn pop(&mut self) -> Option<Input> {
        self.waiting.pop_front()
    }
}
