//! What a session has delivered and the RIB has yet to take.

use std::collections::VecDeque;

use pbgp_wire::Update;

use super::{News, Tuning};

#[derive(Default)]
pub(super) struct Backlog {
    batches: VecDeque<Vec<News>>,
    /// The batches that have been opened.
    open: VecDeque<News>,
    /// How many, since that was last empty.
    opened: usize,
    /// All that is open is withdrawals, whose heavy prefixes the RIB has had.
    is_previewed: bool,
}

impl Backlog {
    pub fn push(&mut self, batch: Vec<News>) {
        self.batches.push_back(batch);
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.batches.is_empty()
    }

    pub fn is_between_batches(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether the RIB has heard of every heavy prefix that waits here.
    pub fn holds_nothing_heavy(&self) -> bool {
        (self.is_previewed || self.open.is_empty()) && self.batches.is_empty()
    }

    /// Opens another batch if none is open, or only withdrawals are. With a rank, `preview` is given
    /// its withdrawals up to the first thing that is not one. Returns whether there was a batch.
    pub fn open_batch(
        &mut self,
        has_rank: bool,
        tuning: &Tuning,
        mut preview: impl FnMut(&Update),
    ) -> bool {
        if self.open.is_empty() {
            (self.opened, self.is_previewed) = (0, has_rank);
        } else if !self.is_previewed
            || self.opened >= tuning.look_ahead_batches
            || self.open.len() >= tuning.look_ahead_updates
        {
            return false;
        }
        let Some(batch) = self.batches.pop_front() else {
            return false;
        };
        for news in &batch {
            match news {
                News::Update(update) if self.is_previewed && update.announced.is_empty() => {
                    preview(update)
                }
                News::Marker => {}
                _ => self.is_previewed = false,
            }
        }
        self.opened += 1;
        match self.open.is_empty() {
            true => self.open = batch.into(),
            false => self.open.extend(batch),
        }
        true
    }

    pub fn pop(&mut self) -> Option<News> {
        self.open.pop_front()
    }
}
