//! The routes that policy rules have asked to have logged.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_wire::AsPath;

/// Routes kept until they are polled: of one rule, and of all. Further ones cost only a count.
const MOST_OF_A_RULE: usize = 5;
const MOST: usize = 40;

/// A route that a rule with `log` has accepted or rejected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoggedRoute {
    /// What was done, and by which rule.
    pub line: Arc<str>,
    /// The neighbor that sent the route; `None` for one of our own.
    pub from: Option<IpAddr>,
    /// Its prefix.
    pub prefix: IpNet,
    /// As it entered the policy.
    pub as_path: AsPath,
    /// How many routes of the same rule were left out after this one.
    pub left_out: u64,
}

#[derive(Default)]
pub(crate) struct RouteLog(Vec<LoggedRoute>);

impl RouteLog {
    /// `route` is called only if there is room.
    pub fn push(&mut self, line: &Arc<str>, route: impl FnOnce() -> LoggedRoute) {
        let is_alike = |route: &LoggedRoute| route.line == *line;
        if self.0.len() < MOST && self.0.iter().filter(|it| is_alike(it)).count() < MOST_OF_A_RULE {
            self.0.push(route());
        } else if let Some(last) = self.0.iter_mut().rfind(|it| is_alike(it)) {
            last.left_out += 1;
        }
    }

    pub fn take(&mut self) -> Vec<LoggedRoute> {
        std::mem::take(&mut self.0)
    }
}
