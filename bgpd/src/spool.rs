//! Output for a reader that may stall: a pipe, a disk, the service manager.
//!
//! A thread of its own does the writing. Past a limit, what is offered is dropped and counted, so
//! whoever offers it never waits.

use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// How long a process that is ending waits for a reader.
pub const PATIENCE_AT_EXIT: Duration = Duration::from_secs(2);

enum Entry<T> {
    Item(T, usize),
    Flush(mpsc::Sender<()>),
}

/// How far behind the reader is, in the unit of the limit.
#[derive(Default)]
pub struct Lag {
    waiting: AtomicUsize,
    dropped: AtomicU64,
}

impl Lag {
    /// The size of all that was never written.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}

pub struct Spool<T> {
    entries: mpsc::Sender<Entry<T>>,
    limit: usize,
    pub lag: Arc<Lag>,
}

impl<T: Send + 'static> Spool<T> {
    /// Items whose sizes add up to `limit` may wait. `write` returns whether it wrote one, and
    /// `report_gap` hears how much was dropped, once the reader has caught up.
    pub fn start(
        name: &str,
        limit: usize,
        mut write: impl FnMut(T) -> bool + Send + 'static,
        mut report_gap: impl FnMut(u64) + Send + 'static,
    ) -> io::Result<Self> {
        let (entries, queue) = mpsc::channel();
        let lag = Arc::<Lag>::default();
        let spool = Self {
            entries,
            limit,
            lag: Arc::clone(&lag),
        };
        crate::threads::spawn(name, move || {
            let mut reported = 0;
            for entry in queue {
                let (item, size) = match entry {
                    Entry::Item(item, size) => (item, size),
                    Entry::Flush(done) => {
                        _ = done.send(());
                        continue;
                    }
                };
                let is_written = write(item);
                let is_last = lag.waiting.fetch_sub(size, Relaxed) == size;
                if !is_written {
                    lag.dropped.fetch_add(size as u64, Relaxed);
                } else if is_last && lag.dropped() > reported {
                    let before = std::mem::replace(&mut reported, lag.dropped());
                    report_gap(reported - before);
                }
            }
        })?;
        Ok(spool)
    }

    pub fn offer(&self, item: T, size: usize) {
        let fits = |waiting: usize| Some(waiting + size).filter(|_| waiting < self.limit);
        if self
            .lag
            .waiting
            .fetch_update(Relaxed, Relaxed, fits)
            .is_ok()
        {
            _ = self.entries.send(Entry::Item(item, size));
        } else {
            self.lag.dropped.fetch_add(size as u64, Relaxed);
        }
    }

    /// Waits until all is written, unless the reader takes nothing for [`PATIENCE_AT_EXIT`].
    pub fn flush(&self) {
        let (done, wait) = mpsc::channel();
        _ = self.entries.send(Entry::Flush(done));
        let mut waiting = self.lag.waiting.load(Relaxed);
        while wait.recv_timeout(PATIENCE_AT_EXIT).is_err()
            && std::mem::replace(&mut waiting, self.lag.waiting.load(Relaxed)) > waiting
        {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq)]
    enum Got {
        Item(u32),
        Gap(u64),
    }

    #[test]
    fn a_stalled_reader_loses_the_newest_items_and_is_told_how_many() {
        let (sink, reader) = mpsc::sync_channel(0);
        let gaps = sink.clone();
        let write = move |item| sink.send(Got::Item(item)).is_ok();
        let report_gap = move |size| gaps.send(Got::Gap(size)).unwrap();
        let spool = Spool::start("test", 3, write, report_gap).unwrap();
        (0..10).for_each(|item| spool.offer(item, 1));
        assert_eq!(spool.lag.dropped(), 7);
        let got: Vec<_> = reader.iter().take(4).collect();
        assert_eq!(got, [Got::Item(0), Got::Item(1), Got::Item(2), Got::Gap(7)]);
        spool.offer(10, 1);
        assert_eq!(reader.recv(), Ok(Got::Item(10)));
    }
}
