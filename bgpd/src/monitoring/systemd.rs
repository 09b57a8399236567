//! Telling a service manager how the daemon is. Without `$NOTIFY_SOCKET`, all of this does nothing.

use std::sync::LazyLock;

use sd_notify::NotifyState;

use crate::routing::RoutingHandle;
use crate::spool::Spool;

/// Messages that may wait for a manager that is not reading.
const BACKLOG: usize = 64;

type Message = Vec<NotifyState<'static>>;

static MANAGER: LazyLock<Option<Spool<Message>>> = LazyLock::new(|| {
    std::env::var_os("NOTIFY_SOCKET")?;
    let warn = |error: &std::io::Error| tracing::warn!("cannot reach the service manager: {error}");
    let write = move |states: Message| sd_notify::notify(&states).inspect_err(warn).is_ok();
    let gap = "the service manager has missed some of our messages";
    let report_gap = move |dropped: u64| tracing::warn!(dropped, "{gap}");
    Spool::start("notify", BACKLOG, write, report_gap)
        .inspect_err(warn)
        .ok()
});

/// Pings in one period of the watchdog.
const PINGS: u32 = 4;

/// Says that the daemon is ready, and feeds the watchdog from now on.
///
/// A ping leaves the main thread only after a trip through the routing thread, so it vouches for both.
pub fn started(routing: &RoutingHandle) {
    notify(&[NotifyState::Ready]);
    if let Some(period) = sd_notify::watchdog_enabled() {
        let routing = routing.clone();
        tokio::spawn(async move {
            while routing.call(|_| ()).await.is_some() {
                notify(&[NotifyState::Watchdog]);
                tokio::time::sleep(period / PINGS).await;
            }
        });
    }
}

pub fn handed_over(successor: u32) {
    notify(&[NotifyState::MainPid(successor)]);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Gives the manager a last chance, before the process ends.
pub fn flush() {
    MANAGER.iter().for_each(Spool::flush);
}

/// A reload, which lasts until this is dropped.
pub struct Reloading(());

impl Reloading {
    pub fn begin() -> Self {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, now]);
        }
        Self(())
    }
}

impl Drop for Reloading {
    fn drop(&mut self) {
        notify(&[NotifyState::Ready]);
    }
}

fn notify(states: &[NotifyState<'static>]) {
    if let Some(manager) = &*MANAGER {
        manager.offer(states.to_vec(), 1);
    }
}
