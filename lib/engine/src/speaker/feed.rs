//! From a session's actions to a speaker's input.

use std::collections::VecDeque;

use super::{Established, Input, NeighborId, News};
use crate::config::Peering;
use crate::session::{Action, Agreement, Direction};

/// What one neighbor's [`Session`](crate::Session) has yet to tell the speaker.
#[derive(Default)]
pub struct Feed {
    neighbor: NeighborId,
    inputs: VecDeque<Input>,
    /// The connection that the session is up on.
    established: Option<Direction>,
    /// The speaker has the neighbor's routes. In a graceful restart, they outlast the session.
    is_open: bool,
    is_retained: bool,
    /// The speaker has [inherited](super::Speaker::inherit_session) the session that is about to come up.
    is_inherited: bool,
}

impl Feed {
    /// For a session that is not up yet.
    pub fn new(neighbor: NeighborId) -> Self {
        Self {
            neighbor,
            ..Self::default()
        }
    }

    /// The next session is one that the speaker has [inherited](super::Speaker::inherit_session).
    pub fn inherit(&mut self) {
        (self.is_open, self.is_inherited) = (true, true);
    }

    /// Takes what `action` means for routes, and gives it back if it is about connections too.
    /// [`Self::establish`] must follow an [`Action::Established`], unless the session is given up.
    pub fn follow(&mut self, action: Action) -> Option<Action> {
        match action {
            Action::Update(update) => self.push(News::Update(update)),
            Action::Refresh(family) => self.push(News::Refresh(family)),
            Action::MarkStale(family) => self.push(News::MarkStale(family)),
            Action::DropStale(family) => self.push(News::DropStale(family)),

            Action::Retain(families) => {
                self.is_retained = true;
                self.push(News::Restarting(families));
            }
            other => {
                self.follow_connection(&other);
                return Some(other);
            }
        }
        None
    }

    fn follow_connection(&mut self, action: &Action) {
        match *action {
            Action::Established(direction, _) => {
                (self.established, self.is_retained) = (Some(direction), false)
            }
            Action::Age(family) => self.push(News::Age(family)),
            Action::Abandon(_) => self.close(),
            Action::Close(direction, ..) if self.established == Some(direction) => {
                self.established = None;
                if !self.is_retained {
                    self.close();
                }
            }
            _ => {}
        }
    }

    /// Gives the facts of the session that has just come up.
    pub fn establish(&mut self, peering: Peering, agreement: &Agreement) {
        if std::mem::take(&mut self.is_inherited) {
            return self.push(News::Readdressed(peering.into()));
        }
        let helps_restart = (agreement.graceful_restart).is_some_and(|offer| !offer.has_restarted);
        let up = Box::new(Established {
            peering,
            helps_restart,
        });
        match std::mem::replace(&mut self.is_open, true) {
            true => self.push(News::Resumed(up)),
            false => self.inputs.push_back(Input::Established(self.neighbor, up)),
        }
    }

    /// Adds to the present batch, if the speaker has the neighbor.
    pub fn push(&mut self, news: News) {
        match self.inputs.back_mut() {
            Some(Input::News(_, batch)) => batch.push(news),
            _ if self.is_open => self
                .inputs
                .push_back(Input::News(self.neighbor, vec![news])),
            _ => {}
        }
    }

    fn close(&mut self) {
        if std::mem::take(&mut self.is_open) {
            self.inputs
                .retain(|input| !matches!(input, Input::News(..)));
            self.inputs.push_back(Input::Closed(self.neighbor));
        }
    }

    /// Whether the speaker has the neighbor's routes, or is about to.
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Whether a batch waits for room. The socket should not be read meanwhile.
    pub fn is_waiting(&self) -> bool {
        !self.inputs.is_empty()
    }

    /// The next input. Only a batch needs room: the end of a session never waits.
    pub fn poll(&mut self, has_room: bool) -> Option<Input> {
        self.inputs
            .pop_front_if(|input| has_room || !matches!(input, Input::News(..)))
    }
}
