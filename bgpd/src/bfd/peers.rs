//! Sessions with routers that have no BGP with us. They serve the other end, and are only logged here.

use std::collections::BTreeMap;

use tokio::sync::watch;

use super::{Bfd, BfdSession, BfdStatus, Path, Resumption};
use crate::config::{BfdPeerConfig, NeighborKey};
use crate::throttle::{Throttle, throttled};

#[derive(Default)]
pub struct Peers {
    sessions: BTreeMap<NeighborKey, BfdSession>,
}

impl Peers {
    /// Leaves alone the sessions whose paths have not changed.
    pub fn reconfigure(&mut self, wanted: &[BfdPeerConfig], bfd: &Bfd) {
        let mut old = std::mem::take(&mut self.sessions);
        for peer in wanted {
            match old.remove(&peer.key).filter(|it| it.path == path(peer)) {
                Some(session) => {
                    session.set_timers(peer.timers);
                    self.sessions.insert(peer.key.clone(), session);
                }
                None => self.open(peer, bfd, None),
            }
        }
    }

    pub fn open(&mut self, peer: &BfdPeerConfig, bfd: &Bfd, resumption: Option<Resumption>) {
        match bfd.open(path(peer), peer.timers, resumption) {
            Ok(session) => {
                tokio::spawn(log(peer.key.clone(), session.status.clone()));
                self.sessions.insert(peer.key.clone(), session);
            }
            Err(error) => tracing::error!(neighbor = %peer.key, "cannot start BFD: {error}"),
        }
    }

    pub fn statuses(&self) -> Vec<(NeighborKey, BfdStatus)> {
        let sessions = self.sessions.iter();
        sessions
            .map(|(key, it)| (key.clone(), it.status.borrow().clone()))
            .collect()
    }
}

fn path(peer: &BfdPeerConfig) -> Path {
    Path {
        neighbor: peer.key.clone(),
        link: peer.link.clone(),
        local_address: peer.local_address,
        is_multihop: peer.is_multihop,
    }
}

/// It ends with the session.
async fn log(neighbor: NeighborKey, mut status: watch::Receiver<BfdStatus>) {
    let (mut old, mut log) = (BfdStatus::new(false), Throttle::default());
    while status.changed().await.is_ok() {
        let new = status.borrow_and_update().clone();
        if let Some(failure) = new.failure_since(&old) {
            throttled!(warn, log, %neighbor, "BFD is down: {failure}");
        }
        new.log_news(&old, &neighbor, &mut log);
        old = new;
    }
}
