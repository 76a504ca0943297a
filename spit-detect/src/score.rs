//! One score for a caller's calls: the logarithm of how much likelier they are from a spammer than
//! from an honest caller.
//!
//! Such a ratio may be looked at after every call. Of callers who are honest in the ways that the
//! profiles describe, at most one in e^t ever reaches a score of t on a growing history.

use crate::history::{KEPT_CALLS, Mean, Summary};
use crate::policy::Policy;
use crate::profiles::{CallerProfile, HONEST, MACHINES, OWN_DESKS, SHARED, SPAM};
use crate::signals::{Scope, Seconds, Share, Signal, Term};
use statrs::function::gamma::ln_gamma;

/// `[n]` is the logarithm of x (x + 1) … (x + n − 1).
type RisingFactorial = [f32; 2 * KEPT_CALLS + 1];
/// A logarithm for each of a scorer's profiles, in their order.
type Likelihoods = [f32; CallerProfile::COUNT];

/// A term, worked out for each of a scorer's profiles.
enum Fitted {
    /// The two parameters of a beta distribution, and their sum.
    Share(fn(&Summary<'_>) -> (usize, usize), Vec<[RisingFactorial; 3]>),
    /// The variance from call to call, and the mean and the variance from caller to caller.
    Time(fn(&Summary<'_>) -> Mean, f32, Vec<(f32, f32)>),
    Points(fn(&Summary<'_>) -> f32),
}

impl Fitted {
    fn new(term: &Term, profiles: &[CallerProfile]) -> Self {
        match *term {
            Term::Share { count, priors } => {
                let rising =
                    |x: f64| std::array::from_fn(|n| (ln_gamma(x + n as f64) - ln_gamma(x)) as f32);
                let beta =
                    |Share(mean, calls)| [mean, 1.0 - mean, 1.0].map(|part| rising(part * calls));
                Self::Share(
                    count,
                    profiles.iter().map(|profile| beta(priors.of(*profile))).collect(),
                )
            }
            Term::Time { mean, variance, priors } => {
                let normal = |Seconds(typical, factor)| (typical.ln(), factor.ln().powi(2));
                let each = profiles.iter().map(|profile| normal(priors.of(*profile)));
                Self::Time(mean, variance, each.collect())
            }
            Term::Points(points) => Self::Points(points),
        }
    }

    fn add_to(&self, likelihoods: &mut Likelihoods, seen: &Summary<'_>) {
        match self {
            Self::Share(count, betas) => {
                let (yes, no) = count(seen);
                for (likelihood, [a, b, both]) in likelihoods.iter_mut().zip(betas) {
                    *likelihood += a[yes] + b[no] - both[yes + no];
                }
            }
            Self::Time(mean, within, normals) => {
                let mean = mean(seen);
                let Some(value) = mean.value() else {
                    return;
                };
                for (likelihood, (expected, between)) in likelihoods.iter_mut().zip(normals) {
                    let variance = between + within / mean.weight;
                    *likelihood -= 0.5 * ((value - expected).powi(2) / variance + variance.ln());
                }
            }
            Self::Points(points) => {
                let points = points(seen);
                likelihoods[..SPAM.len()].iter_mut().for_each(|likelihood| *likelihood += points);
            }
        }
    }
}

/// Honest profiles against those of spammers, on the signals that are switched on.
pub struct Scorer {
    /// The spammers come first.
    profiles: Vec<CallerProfile>,
    log_weights: Likelihoods,
    signals: Vec<(Signal, Vec<Fitted>)>,
}

/// A score, taken apart.
pub struct Breakdown {
    /// The likeliest of each side.
    pub spam: CallerProfile,
    pub honest: CallerProfile,
    /// What each signal adds. With the prior odds, which are about even, they make the score.
    pub points: Vec<(Signal, f32)>,
}

pub struct Scorers {
    pub callers: Scorer,
    pub subscribers: Scorer,
    /// Leaves out whether the callees are new.
    pub any_callees: Scorer,
    pub sources: Scorer,
    /// Leaves out what depends on which calls have had time to end.
    pub young_sources: Scorer,
    pub sources_to_any_callees: Scorer,
}

impl Scorers {
    pub fn new(policy: &Policy) -> Self {
        let scorer = |honest: &[CallerProfile], left_out: &[Scope], weighs_callees: bool| {
            let is_weighed = |signal: &Signal| {
                policy.runs(*signal)
                    && !left_out.contains(&signal.scope)
                    && (weighs_callees || *signal != Signal::NEW_CALLEES)
            };
            Scorer::new(honest, Signal::ALL.iter().copied().filter(is_weighed))
        };
        Self {
            callers: scorer(&[HONEST, MACHINES].concat(), &[], true),
            subscribers: scorer(&[HONEST, OWN_DESKS].concat(), &[], true),
            any_callees: scorer(HONEST, &[], false),
            sources: scorer(SHARED, &[Scope::Callers], true),
            young_sources: scorer(SHARED, &[Scope::Callers, Scope::SettledSources], true),
            sources_to_any_callees: scorer(SHARED, &[Scope::Callers], false),
        }
    }
}

fn log_sum(logarithms: &[f32]) -> f32 {
    let best = logarithms.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let near = logarithms.iter().filter(|log| **log > best - 10.0);
    best + near.map(|log| (log - best).exp()).sum::<f32>().ln()
}

impl Scorer {
    fn new(honest: &[CallerProfile], signals: impl Iterator<Item = Signal>) -> Self {
        let profiles = [SPAM, honest].concat();
        let log_weight = |at: usize| profiles.get(at).map_or(0.0, |profile| profile.weight()).ln();
        let fit = |signal: Signal| {
            (signal, signal.terms.iter().map(|term| Fitted::new(term, &profiles)).collect())
        };
        Self {
            log_weights: std::array::from_fn(log_weight),
            signals: signals.map(fit).collect(),
            profiles,
        }
    }

    fn log_odds(&self, likelihoods: &Likelihoods) -> f32 {
        let (spam, honest) = likelihoods[..self.profiles.len()].split_at(SPAM.len());
        log_sum(spam) - log_sum(honest)
    }

    fn likelihoods(&self, seen: &Summary<'_>) -> Likelihoods {
        let mut likelihoods = self.log_weights;
        for term in self.signals.iter().flat_map(|(_, terms)| terms) {
            term.add_to(&mut likelihoods, seen);
        }
        likelihoods
    }

    pub fn score(&self, seen: &Summary<'_>) -> f32 {
        self.log_odds(&self.likelihoods(seen))
    }

    /// A signal's points are how far it moves the score once those before it have been weighed. That
    /// depends on the order, so both directions are averaged.
    pub fn breakdown(&self, seen: &Summary<'_>) -> Breakdown {
        let mut points: Vec<(Signal, f32)> =
            self.signals.iter().map(|(signal, _)| (*signal, 0.0)).collect();
        let forwards: Vec<usize> = (0..points.len()).collect();
        for order in [forwards.iter().rev().copied().collect(), forwards] {
            let mut likelihoods = self.log_weights;
            for index in order {
                let before = self.log_odds(&likelihoods);
                self.signals[index].1.iter().for_each(|term| term.add_to(&mut likelihoods, seen));
                points[index].1 += (self.log_odds(&likelihoods) - before) / 2.0;
            }
        }
        let likelihoods = self.likelihoods(seen);
        let [spam, honest] = [0..SPAM.len(), SPAM.len()..self.profiles.len()].map(|side| {
            let likelier = |best: usize, next: usize| {
                if likelihoods[next] > likelihoods[best] { next } else { best }
            };
            self.profiles[side.clone().fold(side.start, likelier)]
        });
        Breakdown { spam, honest, points }
    }
}
