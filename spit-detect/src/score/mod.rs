//! One score for a history: the logarithm of how much likelier it is from a spammer than from an
//! honest caller.
//!
//! Such a ratio may be looked at after every call. Of callers who are honest in the ways that
//! `kinds` describes, at most one in e^t ever reaches a score of t on a growing history.

mod kinds;

use crate::history::{KEPT_CALLS, Mean, Summary};
use crate::policy::{Policy, Test};
use crate::sample::Outcome::{
    Abandoned, CalleeHungUp, CallerHungUp, Deposit, Missed, NoSuchNumber, Referred, Talking,
};
use kinds::{HONEST, Kind, OWN_DESKS, SHARED, SPAM, Seconds, Share};
use statrs::function::gamma::ln_gamma;

/// The test that each term of a kind's likelihood belongs to: the shares, then the two times.
const TERMS: [Test; SHARES + 2] = [
    Test::Unanswered,
    Test::UnknownNumbers,
    Test::Unanswered,
    Test::Deposits,
    Test::Deposits,
    Test::HangUps,
    Test::NewCallees,
    Test::Setups,
    Test::Duration,
    Test::Pace,
];
const SHARES: usize = 8;
const MOST_KINDS: usize = SPAM.len() + HONEST.len() + OWN_DESKS.len();
/// How one caller's logarithms of duration and of gap vary from call to call.
const VARIANCES: [f32; 2] = [0.85, 1.5];

type Terms = [f32; TERMS.len()];
/// `[n]` is the logarithm of x (x + 1) … (x + n − 1).
type Rising = [f32; 2 * KEPT_CALLS + 1];

/// A kind, with its logarithms worked out.
struct Model {
    name: &'static str,
    log_weight: f32,
    /// For the two parameters of each beta distribution, and for their sum.
    shares: [[Rising; 3]; SHARES],
    /// The mean and the variance of each time's logarithm.
    times: [(f32, f32); 2],
}

/// What the terms are computed from.
struct Counts {
    /// How often each share's event did and did not happen.
    shares: [(usize, usize); SHARES],
    times: [Mean; 2],
}

impl Counts {
    fn of(summary: &Summary) -> Self {
        let answered: usize = summary.answered();
        let [deposits, refers] = [Deposit, Referred].map(|outcome| summary.count(&[outcome]));
        let over: usize = answered - summary.count(&[Talking]);
        let shares: [(usize, usize); SHARES] = [
            (answered, summary.calls - answered),
            (summary.count(&[NoSuchNumber]), summary.count(&[Missed, Abandoned])),
            (summary.count(&[Abandoned]), summary.count(&[Missed])),
            (deposits, over - deposits - refers),
            (refers, over - refers),
            (summary.count(&[CallerHungUp]), summary.count(&[CalleeHungUp])),
            (summary.callees.saturating_sub(1), summary.calls - summary.callees),
            (summary.calls_back, summary.calls),
        ];
        Self { shares, times: [summary.log_duration, summary.log_gap] }
    }
}

impl Model {
    fn new(kind: &Kind) -> Self {
        let rising = |x: f64| -> Rising {
            std::array::from_fn(|n: usize| (ln_gamma(x + n as f64) - ln_gamma(x)) as f32)
        };
        let shares: [Share; SHARES] = [
            kind.answered,
            kind.no_such_number,
            kind.abandoned,
            kind.deposits,
            kind.refers,
            kind.caller_hangs_up,
            kind.new_callees,
            kind.calls_back,
        ];
        Self {
            name: kind.name,
            log_weight: kind.weight.ln(),
            shares: shares
                .map(|Share(mean, calls)| [mean, 1.0 - mean, 1.0].map(|it| rising(it * calls))),
            times: [kind.duration, kind.gap]
                .map(|Seconds(typical, factor)| (typical.ln(), factor.ln().powi(2))),
        }
    }

    fn terms(&self, counts: &Counts) -> Terms {
        let mut terms: Terms = [0.0; TERMS.len()];
        for ((term, [a, b, both]), (yes, no)) in
            terms.iter_mut().zip(&self.shares).zip(counts.shares)
        {
            *term = a[yes] + b[no] - both[yes + no];
        }
        for (index, (mean, between)) in self.times.into_iter().enumerate() {
            if let Some(seen) = counts.times[index].value() {
                let variance: f32 = between + VARIANCES[index] / counts.times[index].weight;
                terms[SHARES + index] = -0.5 * ((seen - mean).powi(2) / variance + variance.ln());
            }
        }
        terms
    }
}

/// Honest kinds against spam kinds, on the tests that are switched on.
pub struct Scorer {
    honest: Vec<Model>,
    spam: Vec<Model>,
    /// One for a term that counts, and zero otherwise.
    counted: Terms,
}

/// A score, taken apart.
pub struct Breakdown {
    pub spam: &'static str,
    pub honest: &'static str,
    /// What each test adds, between the likeliest kind of each side.
    pub points: Vec<(Test, f32)>,
}

pub struct Scorers {
    pub callers: Scorer,
    pub subscribers: Scorer,
    /// An address may carry calls at any pace, and the calls to it are not to its callers.
    pub sources: Scorer,
    /// Leaves out, too, what depends on which calls have had time to end.
    pub young_sources: Scorer,
}

impl Scorers {
    pub fn new(policy: &Policy) -> Self {
        let without = |honest: &[Kind], left_out: &[Test]| {
            Scorer::new(honest, |it: Test| policy.runs(it) && !left_out.contains(&it))
        };
        Self {
            callers: without(&HONEST, &[]),
            subscribers: without(&[&HONEST[..], &OWN_DESKS].concat(), &[]),
            sources: without(&SHARED, &[Test::Pace, Test::Setups]),
            young_sources: without(
                &SHARED,
                &[Test::Pace, Test::Setups, Test::Duration, Test::Unanswered],
            ),
        }
    }
}

impl Scorer {
    fn new(honest: &[Kind], runs: impl Fn(Test) -> bool) -> Self {
        Self {
            honest: honest.iter().map(Model::new).collect(),
            spam: SPAM.iter().map(Model::new).collect(),
            counted: TERMS.map(|test: Test| f32::from(runs(test))),
        }
    }

    fn likelihood(&self, model: &Model, counts: &Counts) -> f32 {
        let terms = model.terms(counts).into_iter().zip(self.counted);
        model.log_weight + terms.map(|(term, counted)| term * counted).sum::<f32>()
    }

    pub fn score(&self, summary: &Summary) -> f32 {
        let counts: Counts = Counts::of(summary);
        let mixture = |models: &[Model]| {
            let mut each: [f32; MOST_KINDS] = [f32::NEG_INFINITY; MOST_KINDS];
            for (place, model) in each.iter_mut().zip(models) {
                *place = self.likelihood(model, &counts);
            }
            let best: f32 = each.into_iter().fold(f32::NEG_INFINITY, f32::max);
            let near = each.into_iter().filter(|it: &f32| *it > best - 10.0);
            best + near.map(|it: f32| (it - best).exp()).sum::<f32>().ln()
        };
        mixture(&self.spam) - mixture(&self.honest)
    }

    pub fn breakdown(&self, summary: &Summary) -> Breakdown {
        let counts: Counts = Counts::of(summary);
        let [spam, honest]: [&Model; 2] = [&self.spam, &self.honest].map(|models| {
            let likelier = |best, next| {
                if self.likelihood(next, &counts) > self.likelihood(best, &counts) {
                    next
                } else {
                    best
                }
            };
            models.iter().fold(&models[0], likelier)
        });
        let (against, in_favour): (Terms, Terms) = (spam.terms(&counts), honest.terms(&counts));
        let mut points: Vec<(Test, f32)> = Vec::new();
        for (index, test) in TERMS.into_iter().enumerate().filter(|(at, _)| self.counted[*at] > 0.0)
        {
            let more: f32 = against[index] - in_favour[index];
            match points.iter_mut().find(|(known, _)| *known == test) {
                Some((_, sum)) => *sum += more,
                None => points.push((test, more)),
            }
        }
        Breakdown { spam: spam.name, honest: honest.name, points }
    }
}
