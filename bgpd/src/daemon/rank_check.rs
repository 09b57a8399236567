//! Warning of a rank that was made for another table.

use crate::routing::RoutingHandle;

const LEAST_SHARE: f64 = 0.5;

#[derive(Default)]
pub struct RankCheck {
    /// The size of the table at the last look.
    prefixes: usize,
    has_warned: bool,
}

impl RankCheck {
    /// A table that has grown by a hundredth since the last call is still loading, and is not judged.
    pub async fn run(&mut self, routing: &RoutingHandle) {
        let Some((status, matched)) = routing
            .call(|it| (it.view().status(), it.view().matched()))
            .await
        else {
            return;
        };
        let before = std::mem::replace(&mut self.prefixes, status.prefixes);
        if before == 0 || before.abs_diff(status.prefixes) > before / 100 {
            return;
        }
        // A rank need not have weights.
        let by_count = matched.prefixes as f64 / status.ranked.max(1) as f64;
        let share = if matched.share > 0.0 {
            matched.share
        } else {
            by_count
        };
        let is_low = status.ranked > 0 && share < LEAST_SHARE;
        if !std::mem::replace(&mut self.has_warned, is_low) && is_low {
            tracing::warn!(
                "only {} of the rank's {} prefixes, with {:.1}% of its traffic, have a route; make it with this router's table",
                matched.prefixes,
                status.ranked,
                100.0 * matched.share
            );
        }
    }
}
