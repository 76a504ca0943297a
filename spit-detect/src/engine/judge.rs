//! The default: one score for each subject, against one threshold.

use super::detector::Detector;
use super::{Caller, Engine, Subject};
use crate::assessment::{Assessment, Reading, describe};
use crate::baseline::Baseline;
use crate::history::{Distance, History, KEPT_CALLS, Summary, callees, first_to_callee};
use crate::mahalanobis::{corrected_distance, window};
use crate::sample::Sample;
use crate::score::{Breakdown, Scorer};
use crate::signals::Signal;
use spit_common::address::Address;
use spit_common::event::Event;
use spit_common::tables::Call;
use spit_common::time::Time;
use std::time::Duration;

/// Whoever rings fewer numbers may be a nuisance, or may have misdialled, but is no spammer.
const MIN_CALLEES: usize = 6;
/// Nor is anyone judged on fewer calls that are over, since the shortest end first.
const MIN_ENDED: usize = 4;
/// With more seconds than this between its calls on average, a caller is blocked only if it rings no number twice.
const UNHURRIED: f32 = 60.0;
/// With more than this, it must also have rung this many, and be new.
const SLOW: f32 = 130.0;
const SLOW_CALLEES: usize = 29;
/// The latest calls are also judged alone, for a caller who has just turned. Being looked at afresh
/// with every call, they must show this much more.
const SHORT_WINDOW: ShortWindow = ShortWindow { calls: 14, margin: 4.5 };

/// An answer or a hang-up hardly ever moves a score by more than this. A caller who is several such
/// steps from its threshold is not weighed again until it has taken them, or this many.
const MOST_PER_STEP: f32 = 2.5;
const MOST_SKIPPED: u8 = 10;

/// Added to the threshold for an address with any honest use.
const GOOD_HISTORY: f32 = 3.0;
/// Added to the threshold during an entropy alarm, for callers with no good history.
const UNDER_ATTACK: f32 = -1.5;
/// Added to the threshold for an address that appears in the first day of watching, as the site's
/// honest trunks and offices all do, and for one that appears later with a burst of names.
const EARLY_ADDRESS: f32 = 1.5;
const LATE_ADDRESS: f32 = -4.0;
const BURST: Duration = Duration::from_mins(20);
const SETTLING: Duration = Duration::from_hours(24);
/// Blocking an address may stop many callers, so it takes more calls than blocking one does.
const MIN_NAMES: usize = 8;
/// The site's own phones and PBXs must ring this many numbers, and show this much more.
const SUBSCRIBER_CALLEES: usize = 12;
const SUBSCRIBER_MARGIN: f32 = 2.0;
/// A stolen extension has an honest past, so its latest calls count for more.
const SUBSCRIBER_WINDOW: ShortWindow = ShortWindow { calls: 16, margin: 1.5 };
/// For this long, the calls from an address that have ended are mostly its failed and its shortest.
const YOUTH: Duration = Duration::from_secs(90);

#[derive(Clone, Copy)]
struct ShortWindow {
    calls: usize,
    margin: f32,
}

/// A subject's history, and what it is held against.
struct Case<'a> {
    history: &'a History,
    scorer: &'a Scorer,
    received: u16,
    distance: Option<Distance>,
    least_callees: usize,
    is_one_caller: bool,
    short_window: ShortWindow,
    threshold: f32,
}

/// The window that comes nearest to its threshold.
struct WindowScore<'a> {
    summary: Summary<'a>,
    score: f32,
    threshold: f32,
}

/// A dialer may try a number again at once. Once it has rung a dozen, only going back to an earlier one counts.
fn rings_again(calls: &[Sample]) -> bool {
    let is_long_list: bool = callees(calls) >= 2 * MIN_CALLEES;
    let is_redial = |at: usize| is_long_list && calls[at].callee == calls[at - 1].callee;
    first_to_callee(calls).enumerate().any(|(at, is_new)| !is_new && !is_redial(at))
}

/// A door phone differs from a slow dialer only in that it soon rings some flat again.
fn may_be_door_phone(history: &History, latest: &[Sample]) -> bool {
    let span = latest[latest.len() - 1].started.since(latest[0].started);
    let (gap, all) = (span.as_secs_f32() / (latest.len() - 1) as f32, history.latest(KEPT_CALLS));
    gap > UNHURRIED
        && (gap > SLOW && (all.len() < SLOW_CALLEES || history.is_long()) || rings_again(all))
}

pub struct Scoring;

impl Detector for Scoring {
    fn counts_every_invite(&self) -> bool {
        false
    }

    fn shares_evidence(&self) -> bool {
        true
    }

    fn keeps_calls_since(&self, _started: Time) -> Time {
        Time::FOREVER
    }

    fn distance(&self, samples: &[Sample], baseline: &Baseline) -> Option<Distance> {
        let value = corrected_distance(window(samples), baseline)?;
        Some(Distance { value, threshold: baseline.distance_threshold })
    }

    fn judge_caller(&self, engine: &mut Engine, subject: Subject, _event: &Event) {
        match engine.callers.get_mut(&subject) {
            Some(caller) if caller.skip_count > 0 => caller.skip_count -= 1,
            _ => engine.judge(subject),
        }
    }

    fn judge_failure(&self, engine: &mut Engine, call: &Call) {
        engine.look_for_probes(call);
    }

    fn suspect(&self, engine: &mut Engine, call: &Call, sample: Sample) {
        engine.look_for_suspects(call, sample);
    }

    fn judge_source(&self, engine: &mut Engine, source: Address) {
        if engine.policy.runs(Signal::ROTATION) {
            engine.judge(Subject::Source(source));
        }
    }

    fn assess(&self, engine: &Engine, subject: Subject) -> Option<Assessment> {
        engine.assess_score(subject)
    }
}

impl Engine {
    fn case(&self, subject: Subject) -> Option<Case<'_>> {
        let threshold = self.policy.sensitivity.threshold();
        if let Subject::Source(address) = subject {
            let source = self.sources.get(&address)?;
            let first = source.first_calls.samples().first()?.started;
            // Use the reduced set of signals only if it lowers the score.
            let youth_helps = || {
                let summary = source.first_calls.summary(KEPT_CALLS, 0, self.now);
                self.scorers.young_sources.score(&summary) < self.scorers.sources.score(&summary)
            };
            let is_young = self.now.since(first) < YOUTH
                && source.first_calls.samples().len() >= MIN_NAMES
                && youth_helps();
            let is_own = source.has_registered() || source.has_authenticated;
            let standing = if is_own || source.has_honest_use() {
                GOOD_HISTORY
            } else if first.since(self.began) > SETTLING {
                let lately = source
                    .first_calls
                    .samples()
                    .iter()
                    .filter(|sample| self.now.since(sample.started) < BURST);
                LATE_ADDRESS * f32::from(lately.count() >= MIN_NAMES)
            } else {
                EARLY_ADDRESS
            };
            return Some(Case {
                history: &source.first_calls,
                scorer: if is_young { &self.scorers.young_sources } else { &self.scorers.sources },
                received: 0,
                distance: None,
                threshold: threshold + standing,
                least_callees: if is_own { SUBSCRIBER_CALLEES } else { MIN_NAMES },
                is_one_caller: false,
                short_window: SHORT_WINDOW,
            });
        }
        let caller = self.callers.get(&subject)?;
        let received = self.received(subject);
        let is_own = caller.local || caller.is_subscriber;
        let standing: f32 = if is_own {
            SUBSCRIBER_MARGIN
        } else if self.alarmed && received == 0 && !caller.windows.is_mostly_normal() {
            UNDER_ATTACK
        } else {
            0.0
        };
        Some(Case {
            history: &caller.history,
            scorer: if is_own { &self.scorers.subscribers } else { &self.scorers.callers },
            received,
            distance: self.distance(caller),
            threshold: threshold + standing,
            least_callees: if is_own { SUBSCRIBER_CALLEES } else { MIN_CALLEES },
            is_one_caller: true,
            short_window: if is_own { SUBSCRIBER_WINDOW } else { SHORT_WINDOW },
        })
    }

    /// The Mahalanobis distance of a caller's last window.
    pub(super) fn distance(&self, caller: &Caller) -> Option<Distance> {
        let runs = self.policy.runs(Signal::MAHALANOBIS);
        runs.then(|| self.detector().distance(caller.history.samples(), &self.baseline))?
    }

    /// Keeps the record on which the dynamic allowlist rests.
    pub(super) fn judge_window(&mut self, subject: Subject) {
        let Some(distance) = self.callers.get(&subject).and_then(|caller| self.distance(caller))
        else {
            return;
        };
        if let Some(caller) = self.callers.get_mut(&subject) {
            caller.windows.note(self.now.as_secs(), distance.is_abnormal());
            if let Some(training) = &mut self.training {
                training.add_window(subject, window(caller.history.samples()));
            }
        }
    }

    fn weigh_window<'a>(
        &self,
        case: &Case<'a>,
        calls: usize,
        margin: f32,
    ) -> Option<WindowScore<'a>> {
        if case.is_one_caller && may_be_door_phone(case.history, case.history.latest(calls)) {
            return None;
        }
        let summary = case.history.summary(calls, case.received, self.now);
        // Whoever keeps ringing the same numbers is at most suspect, and is spared the arithmetic.
        (summary.callees >= case.least_callees.max(summary.calls / 4)
            && summary.ended() >= MIN_ENDED)
            .then(|| self.window_score(case, summary, margin))
    }

    fn window_score<'a>(
        &self,
        case: &Case<'a>,
        summary: Summary<'a>,
        margin: f32,
    ) -> WindowScore<'a> {
        let summary = Summary { distance: case.distance, ..summary };
        let score = case.scorer.score(&summary);
        WindowScore {
            summary,
            score,
            threshold: case.threshold + margin + case.history.allowance(),
        }
    }

    fn weigh<'a>(&self, case: &Case<'a>) -> Option<WindowScore<'a>> {
        let calls = case.history.samples().len();
        let long = (calls >= case.least_callees)
            .then(|| self.weigh_window(case, KEPT_CALLS, 0.0))
            .flatten();
        let short = (calls > case.short_window.calls)
            .then(|| self.weigh_window(case, case.short_window.calls, case.short_window.margin))
            .flatten();
        let excess = |window: &WindowScore| window.score - window.threshold;
        long.into_iter().chain(short).max_by(|a, b| excess(a).total_cmp(&excess(b)))
    }

    pub(super) fn judge(&mut self, subject: Subject) {
        let Some(case) = self.case(subject) else {
            return;
        };
        let shortfall: f32 = match self.weigh(&case) {
            Some(window_score) => window_score.threshold - window_score.score,
            None => MOST_PER_STEP * case.history.callees_wanted(case.least_callees).max(1) as f32,
        };
        if shortfall <= 0.0
            && let Some(why) = self.assess_score(subject)
        {
            // An address keeps its evidence, so a spammer who now changes Contact too is blocked at once.
            if let Some(caller) = self.callers.get_mut(&subject) {
                caller.history.clear();
            }
            self.block(subject, why);
        } else if let Some(caller) = self.callers.get_mut(&subject) {
            caller.skip_count =
                ((shortfall / MOST_PER_STEP) as u8).saturating_sub(1).min(MOST_SKIPPED);
        }
    }

    /// The subjects that are nearest to their thresholds, and then those with the most calls.
    pub fn nearest_to_a_block(&self, count: usize) -> Vec<Subject> {
        self.by_risk(self.subjects(), count)
    }

    /// The same among some subjects.
    pub fn by_risk(&self, subjects: impl Iterator<Item = Subject>, count: usize) -> Vec<Subject> {
        let rank = |subject: Subject| {
            let case = self.case(subject)?;
            let calls = case.history.samples().len();
            let weighed = self.weigh(&case);
            (calls > 0).then(|| {
                (
                    weighed.map_or(calls as f32 - 1e4, |window| window.score - window.threshold),
                    subject,
                )
            })
        };
        let mut ranked: Vec<(f32, Subject)> = subjects.filter_map(rank).collect();
        let order =
            |a: &(f32, Subject), b: &(f32, Subject)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
        if ranked.len() > count {
            ranked.select_nth_unstable_by(count, order);
            ranked.truncate(count);
        }
        ranked.sort_unstable_by(order);
        ranked.into_iter().map(|(_, subject)| subject).collect()
    }

    fn assess_score(&self, subject: Subject) -> Option<Assessment> {
        let case = self.case(subject)?;
        let weighed = self.weigh(&case);
        let judged = weighed.is_some();
        let WindowScore { summary, score, threshold } = weighed.unwrap_or_else(|| {
            self.window_score(&case, case.history.summary(KEPT_CALLS, case.received, self.now), 0.0)
        });
        let Breakdown { spam, honest, points } = case.scorer.breakdown(&summary);
        let (spam, honest) = (spam.name(), honest.name());
        let reading = |(signal, points): (Signal, f32)| {
            let (test, seen) = (signal.name.to_owned(), (signal.sentence)(&summary)?);
            Some(match case.distance.filter(|_| signal == Signal::MAHALANOBIS) {
                Some(Distance { value, threshold }) => Reading {
                    points: Some(points),
                    ..Reading::statistic(signal, seen, value, threshold)
                },
                None => Reading { test, seen, value: points, threshold: None, points: None },
            })
        };
        let mut tests: Vec<Reading> = points.into_iter().filter_map(reading).collect();
        tests.extend(self.entropy_reading());
        let many_names = matches!(subject, Subject::Source(_));
        Some(Assessment {
            summary: describe(&summary, many_names),
            likeness: Some(match (judged, score > 0.0) {
                (false, _) => "too few calls to different numbers for a block".to_owned(),
                (true, true) => format!("more like {spam} than like {honest}"),
                (true, false) => format!("more like {honest} than like {spam}"),
            }),
            score: judged.then_some(score),
            threshold: Some(threshold),
            tests,
        })
    }

    pub(super) fn entropy_reading(&self) -> Option<Reading> {
        let (_, reading) = self.entropy.latest()?;
        let seen = if self.alarmed { "of all callers: an attack" } else { "of all callers" };
        Some(Reading::statistic(
            Signal::ENTROPY,
            seen.to_owned(),
            reading.entropy,
            reading.threshold,
        ))
    }
}

impl Caller {
    /// Whether it is on the dynamic allowlist.
    pub(super) fn is_allowed(&self) -> bool {
        self.local && self.windows.is_mostly_normal()
    }
}
