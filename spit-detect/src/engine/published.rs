//! The three tests, joined as their papers join them.

use super::detector::Detector;
use super::{Engine, Subject};
use crate::assessment::{Assessment, Reading, describe};
use crate::baseline::Baseline;
use crate::history::{Distance, KEPT_CALLS};
use crate::mahalanobis::{WINDOW, published_distance, window};
use crate::paper::{Balance, LIMITS, Windows};
use crate::sample::Sample;
use crate::signals::Signal;
use spit_common::event::{Event, Step};
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;

pub struct Published;

impl Detector for Published {
    fn counts_every_invite(&self) -> bool {
        true
    }

    fn shares_evidence(&self) -> bool {
        false
    }

    fn keeps_calls_since(&self, started: Time) -> Time {
        started - WINDOW
    }

    fn distance(&self, samples: &[Sample], baseline: &Baseline) -> Option<Distance> {
        let value = published_distance(window(samples))?;
        Some(Distance { value, threshold: baseline.paper_distance_threshold })
    }

    fn count(&self, engine: &mut Engine, event: &Event) {
        if event.call.is(CallFlags::OUTGOING) {
            engine.count_outgoing(event);
        } else {
            engine.count_stopped(&event.call);
        }
    }

    fn judge_caller(&self, engine: &mut Engine, subject: Subject, event: &Event) {
        engine.judge_published(subject, event);
    }

    fn assess(&self, engine: &Engine, subject: Subject) -> Option<Assessment> {
        engine.assess_published(subject)
    }
}

impl Engine {
    /// Over the short window and the long one.
    fn balances(&self, subject: Subject) -> [Balance; 2] {
        let made = self.callers.get(&subject).and_then(|caller| caller.counters.as_deref());
        let callee = subject.identity().and_then(|identity| self.callees.get(&identity));
        let [made, received]: [[Balance; 2]; 2] =
            [made, callee.and_then(|callee| callee.counters.as_deref())].map(
                |windows: Option<&Windows>| {
                    windows.map(|windows| windows.at(self.now)).unwrap_or_default()
                },
            );
        [made[0] + received[0], made[1] + received[1]]
    }

    fn count_outgoing(&mut self, event: &Event) {
        let (now, identity) = (self.now, event.call.callee);
        self.callee(identity).counters.get_or_insert_default().add(now, Balance::of(event));
        if event.step == Step::SETUP {
            for subject in self.held_on_s(identity) {
                if !self.balances(subject).iter().any(Balance::is_s_high) {
                    self.lift(subject, "S is back to normal");
                }
            }
        }
    }

    /// A blocked caller has no hang-ups, but its setups still hold the block.
    fn count_stopped(&mut self, call: &Call) {
        let (subject, now) = (Self::subject_of(call), self.now);
        if self.blocking(call) == Some(subject) {
            let setup = Balance { setups_from: 1, ..Balance::default() };
            self.caller(subject).counters.get_or_insert_default().add(now, setup);
        }
    }

    fn judge_published(&mut self, subject: Subject, event: &Event) {
        let now = self.now;
        self.caller(subject).counters.get_or_insert_default().add(now, Balance::of(event));
        let unbalanced = self.policy.runs(Signal::SETUPS)
            && self.policy.runs(Signal::HANG_UPS)
            && self.balances(subject).iter().any(Balance::is_alarming);
        let suppressed = self.alarmed
            && self.callers.get(&subject).is_some_and(|caller| {
                caller.local
                    && !caller.is_allowed()
                    && self.distance(caller).is_some_and(Distance::is_abnormal)
            });
        if (unbalanced || suppressed)
            && let Some(why) = self.assess_published(subject)
        {
            self.block(subject, why);
            self.hold_on_s(subject, unbalanced);
        }
    }

    fn assess_published(&self, subject: Subject) -> Option<Assessment> {
        let caller = self.callers.get(&subject)?;
        let summary = caller.history.summary(KEPT_CALLS, self.received(subject), self.now);
        let [short, long] = self.balances(subject);
        let balance = if short.is_alarming() { short } else { long };
        let reading = |signal: Signal, seen: String, value: f64, limit: f64| {
            Reading::statistic(signal, seen, value as f32, limit as f32)
        };
        let setups = format!("S: {} from it, {} to it", balance.setups_from, balance.setups_to);
        let hangups = format!("T: {} from it, {} to it", balance.hangups_from, balance.hangups_to);
        let mut tests = vec![
            reading(Signal::SETUPS, setups, balance.s(), LIMITS[0]),
            reading(Signal::HANG_UPS, hangups, balance.t(), LIMITS[1]),
        ];
        if let Some(Distance { value, threshold }) = self.distance(caller) {
            let seen = "of the last 15 minutes".to_owned();
            tests.push(Reading::statistic(Signal::MAHALANOBIS, seen, value, threshold));
        }
        tests.extend(self.entropy_reading());
        let summary = describe(&summary, false);
        Some(Assessment { summary, tests, ..Assessment::default() })
    }
}
