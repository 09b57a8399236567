//! The guesses of predictive reroute, as events.

use std::time::{Duration, SystemTime};

use pbgp_control::{Event, Portion};
use pbgp_engine::Prediction;

use crate::traffic::Traffic;

/// All the guesses that have ended.
#[derive(Clone, Default)]
pub struct PredictionTotals {
    pub count: u64,
    pub moved: Portion,
    pub needless: Portion,
}

impl PredictionTotals {
    pub fn add(&mut self, prediction: &Prediction) {
        self.count += 1;
        for (total, part) in [
            (&mut self.moved, prediction.moved),
            (&mut self.needless, prediction.needless()),
        ] {
            total.prefixes += part.prefixes;
            total.share += part.share;
        }
    }
}

pub fn event(prediction: &Prediction, traffic: &Traffic) -> Event {
    let ms = |time: Duration| time.as_secs_f64() * 1e3;
    let portion = |it: pbgp_engine::Portion| Portion {
        prefixes: it.prefixes,
        share: it.share,
    };
    let suspects = Vec::from_iter(prediction.suspects.iter().map(ToString::to_string));
    let saved = prediction.saved().as_secs_f64() * prediction.confirmed.share;
    Event {
        began: humantime::format_rfc3339_millis(SystemTime::now() - prediction.began.elapsed())
            .to_string(),
        causes: vec![format!(
            "{} predicted down beyond {}",
            suspects.join(" and "),
            prediction.neighbor
        )],
        ongoing: prediction.ended_after.is_none(),

        last_ms: ms(prediction
            .ended_after
            .unwrap_or_else(|| prediction.began.elapsed())),

        prediction: Some(pbgp_control::Prediction {
            neighbor: prediction.neighbor,
            suspects,
            only_reported: prediction.only_reported,
            withdrawals: prediction.withdrawals,
            guessed_after_ms: ms(prediction.guessed_after),
            moved: portion(prediction.moved),
            needless: portion(prediction.needless()),
            saved_ms: ms(prediction.saved()),
            saved_bytes: (traffic.bytes_per_second).map(|rate| (rate * saved).round() as u64),
        }),
        ..Event::default()
    }
}
