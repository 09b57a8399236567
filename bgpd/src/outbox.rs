//! The sending side of a connection, shared by its session and the routing thread.
//!
//! Whoever has bytes writes them to the socket at once, so an UPDATE crosses no thread on its way
//! out. What the socket refuses, or a busy writer hands over, is kept for the session to write, and
//! no more is built until that has left.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use pbgp_control::MessageCounts;
use pbgp_wire::{HEADER_LEN, split_messages};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::threads::lock;

#[derive(Default)]
struct Unsent {
    bytes: Vec<u8>,
    /// When the socket last took any, or since when there are any.
    since: Option<Instant>,
}

pub struct Outbox {
    pub socket: TcpStream,
    unsent: Mutex<Unsent>,
    /// `unsent` is not empty.
    is_blocked: AtomicBool,
    is_closed: AtomicBool,
    became_blocked: Notify,
    sent: Arc<MessageCounter>,
}

impl Outbox {
    pub fn new(socket: TcpStream, sent: Arc<MessageCounter>) -> Self {
        Self {
            socket,
            unsent: Mutex::default(),
            is_blocked: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            became_blocked: Notify::new(),
            sent,
        }
    }

    pub fn has_room(&self) -> bool {
        !self.is_blocked.load(Ordering::Acquire)
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    /// Since when the socket has taken nothing, if anything is waiting.
    pub fn stalled_since(&self) -> Option<Instant> {
        (!self.has_room()).then(|| lock(&self.unsent).since)?
    }

    /// Sends `last_words`, and accepts nothing after them.
    pub fn close(&self, last_words: &[u8]) {
        self.is_closed.store(true, Ordering::Release);
        self.append(&mut lock(&self.unsent), last_words);
    }

    /// Writes nothing more, and returns what another process must write first.
    pub fn abandon(&self) -> Vec<u8> {
        let mut unsent = lock(&self.unsent);
        self.is_closed.store(true, Ordering::Release);
        self.is_blocked.store(false, Ordering::Release);
        std::mem::take(&mut *unsent).bytes
    }

    /// Takes what that returned.
    pub fn inherit(&self, bytes: &[u8]) {
        self.keep(&mut lock(&self.unsent), bytes);
    }

    /// Sends whole messages, without waiting.
    pub fn send(&self, messages: &[u8]) {
        let mut unsent = lock(&self.unsent);
        if !self.is_closed() {
            self.append(&mut unsent, messages);
        }
    }

    /// The same, but leaves the writing to the session's thread.
    pub fn hand_over(&self, messages: &[u8]) {
        let mut unsent = lock(&self.unsent);
        if !self.is_closed() {
            self.sent.add(messages);
            self.keep(&mut unsent, messages);
        }
    }

    fn append(&self, unsent: &mut Unsent, messages: &[u8]) {
        if messages.is_empty() {
            return;
        }
        self.sent.add(messages);
        // An error comes up again when the session flushes.
        let sent = if unsent.bytes.is_empty() {
            self.write(messages).unwrap_or(0)
        } else {
            0
        };
        self.keep(unsent, &messages[sent..]);
    }

    fn keep(&self, unsent: &mut Unsent, bytes: &[u8]) {
        if !bytes.is_empty() {
            unsent.bytes.extend_from_slice(bytes);
            unsent.since.get_or_insert_with(Instant::now);
            self.is_blocked.store(true, Ordering::Release);
            self.became_blocked.notify_one();
        }
    }

    /// Waits until something is kept, and then until the socket has taken it.
    pub async fn unblock(&self) -> io::Result<()> {
        while self.has_room() {
            self.became_blocked.notified().await;
        }
        self.flush().await
    }

    /// Waits until the socket has taken everything.
    pub async fn flush(&self) -> io::Result<()> {
        while !self.has_room() {
            let write_unsent = || {
                let mut unsent = lock(&self.unsent);
                let sent = self.write(&unsent.bytes)?;
                if sent == unsent.bytes.len() {
                    // With its memory, or each of a thousand sessions would keep its longest write.
                    *unsent = Unsent::default();
                } else {
                    unsent.bytes.drain(..sent);
                    unsent.since = Some(Instant::now());
                }
                self.is_blocked
                    .store(unsent.since.is_some(), Ordering::Release);
                Ok(())
            };
            self.socket
                .async_io(Interest::WRITABLE, write_unsent)
                .await?;
        }
        Ok(())
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        SockRef::from(&self.socket).send_with_flags(bytes, libc::MSG_NOSIGNAL)
    }
}

/// Counts by message type, from any thread.
#[derive(Default)]
pub struct MessageCounter([AtomicU64; 5]);

impl MessageCounter {
    /// Counts the whole messages at the front of `stream`.
    #[inline(never)]
    pub fn add(&self, stream: &[u8]) {
        let kinds = split_messages(stream).map(|message| usize::from(message[HEADER_LEN - 1]));
        // Added up first, since an atomic addition costs as much as encoding a prefix.
        let mut counts = [0; 5];
        for kind in kinds {
            if let Some(count) = counts.get_mut(kind.wrapping_sub(1)) {
                *count += 1;
            }
        }
        for (counter, count) in self.0.iter().zip(counts).filter(|&(_, count)| count > 0) {
            counter.fetch_add(count, Ordering::Relaxed);
        }
    }

    pub fn read(&self) -> MessageCounts {
        let [opens, updates, notifications, keepalives, route_refreshes] = self
            .0
            .each_ref()
            .map(|counter| counter.load(Ordering::Relaxed));
        MessageCounts {
            opens,
            updates,
            notifications,
            keepalives,
            route_refreshes,
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn what_is_handed_over_keeps_its_place_and_frees_its_memory() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await;
        let outbox = Outbox::new(near.unwrap(), Arc::default());
        let (mut far, _) = listener.accept().await.unwrap();

        outbox.send(b"1");
        outbox.hand_over(b"2");
        assert!(!outbox.has_room());
        outbox.send(b"3");
        outbox.close(b"4");
        outbox.hand_over(b"too late");
        outbox.unblock().await.unwrap();
        assert!(outbox.has_room() && outbox.stalled_since().is_none());
        assert_eq!(lock(&outbox.unsent).bytes.capacity(), 0);

        drop(outbox);
        let mut received = String::new();
        far.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "1234");
    }
}
