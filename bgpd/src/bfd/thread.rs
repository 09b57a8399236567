//! The BFD thread's loop.

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::sessions::Sessions;
use super::{Order, SessionId};

/// Enough to run at once on a busy core. A real-time priority would hand that core to a flood.
const NICENESS: i32 = -10;

/// `None` ends the thread.
type Message = Option<(SessionId, Order)>;

pub struct Thread {
    /// Only the operator fills it.
    messages: mpsc::Sender<Message>,
    bell: Arc<EventFd>,
    handle: Option<JoinHandle<()>>,
}

impl Thread {
    pub fn start() -> io::Result<Self> {
        let (messages, inbox) = mpsc::channel();
        let bell = Arc::new(EventFd::from_flags(
            EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC,
        )?);
        let heard = Arc::clone(&bell);
        let handle = crate::threads::spawn("bfd", move || run(&inbox, &heard))?;
        Ok(Self {
            messages,
            bell,
            handle: Some(handle),
        })
    }

    pub fn order(&self, id: SessionId, order: Order) {
        self.send(Some((id, order)));
    }

    pub fn stop(&self) {
        self.send(None);
        while self.handle.as_ref().is_some_and(|it| !it.is_finished()) {
            std::thread::yield_now();
        }
    }

    fn send(&self, message: Message) {
        _ = self.messages.send(message);
        _ = self.bell.write(1);
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.send(None);
        _ = self.handle.take().map(JoinHandle::join);
    }
}

fn run(inbox: &mpsc::Receiver<Message>, bell: &EventFd) {
    crate::sys::nice(NICENESS);
    let mut sessions = Sessions::default();
    loop {
        if wait(&sessions, bell) {
            _ = bell.read();
            for message in inbox.try_iter() {
                let Some((id, order)) = message else { return };
                sessions.obey(id, order);
            }
        }
        // In this order, a stall of ours is never taken for the neighbor's silence: whatever had
        // arrived by `now` is read before anything is judged by it.
        let now = Instant::now();
        sessions.receive();
        sessions.run_timers(now);
    }
}

/// Sleeps until there is a packet, a timer or a message, and returns whether the bell rang.
fn wait(sessions: &Sessions, bell: &EventFd) -> bool {
    let mut watched: Vec<_> = std::iter::once(bell.as_fd())
        .chain(sessions.descriptors())
        .map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN))
        .collect();
    let timeout = sessions
        .next_deadline()
        .map(|deadline| deadline.saturating_duration_since(Instant::now()).into());
    // After a signal, the caller finds nothing to do and comes back.
    _ = ppoll(&mut watched, timeout, None);
    watched[0].any() == Some(true)
}
