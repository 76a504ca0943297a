//! Fits a baseline to a site's calls.
//!
//! Spam must not spoil it. So callers whom the detectors block are left out, no caller supplies
//! more than a few windows, and medians stand in for means.

use crate::baseline::{Baseline, Moments};
use crate::mahalanobis::{corrected_distance, published_distance};
use crate::subject::Subject;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

const WINDOWS_PER_CALLER: usize = 8;
/// Past these, further callers and readings are not kept.
const MAX_CALLERS: usize = 20_000;
const MAX_READINGS: usize = 20_000;
/// With less than these, that part of the baseline is not fitted.
const MIN_CALLERS: usize = 10;
const MIN_READINGS: usize = 30;

type Window = Vec<[f32; 2]>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Training {
    /// `None` for a caller who was blocked.
    callers: HashMap<Subject, Option<Vec<Window>>>,
    entropy: [Vec<f32>; 24],
}

fn quantile(values: &mut [f32], level: f32) -> f32 {
    values.sort_unstable_by(f32::total_cmp);
    values[((values.len() - 1) as f32 * level).round() as usize]
}

/// The median, and the deviation that the median distance from it implies.
fn robust(mut values: Vec<f32>, least_deviation: f32) -> Moments {
    let mean = quantile(&mut values, 0.5);
    values.iter_mut().for_each(|value| *value = (*value - mean).abs());
    Moments { mean, deviation: (1.4826 * quantile(&mut values, 0.5)).max(least_deviation) }
}

impl Training {
    pub(crate) fn add_window(&mut self, subject: Subject, calls: impl Iterator<Item = [f32; 2]>) {
        if (self.callers.len() < MAX_CALLERS || self.callers.contains_key(&subject))
            && let Some(windows) = self.callers.entry(subject).or_insert(Some(Vec::new()))
            && windows.len() < WINDOWS_PER_CALLER
        {
            windows.push(calls.collect());
        }
    }

    pub(crate) fn exclude(&mut self, subject: Subject) {
        if self.callers.len() < MAX_CALLERS || self.callers.contains_key(&subject) {
            self.callers.insert(subject, None);
        }
    }

    pub(crate) fn add_entropy(&mut self, hour: usize, entropy: f32) {
        if self.entropy[hour].len() < MAX_READINGS {
            self.entropy[hour].push(entropy);
        }
    }

    /// The busy callers and the readings of entropy that a fit would rest on. Zero where there are
    /// too few to use.
    pub fn size(&self) -> (usize, usize) {
        let enough = |count: usize, least: usize| if count >= least { count } else { 0 };
        let readings: usize = self.entropy.iter().map(Vec::len).sum();
        (
            enough(self.callers.values().flatten().count(), MIN_CALLERS),
            enough(readings, MIN_READINGS),
        )
    }

    /// What there is too little of stays as it is in `baseline`.
    pub fn fit(&self, mut baseline: Baseline) -> Baseline {
        let (callers, readings) = self.size();
        if callers > 0 {
            self.fit_callers(&mut baseline);
        }
        if readings > 0 {
            let all = robust(self.entropy.concat(), 0.05);
            baseline.entropy = self.entropy.each_ref().map(|hour| {
                if hour.len() >= MIN_READINGS { robust(hour.clone(), 0.05) } else { all }
            });
        }
        baseline
    }

    fn fit_callers(&self, baseline: &mut Baseline) {
        let windows: Vec<&Window> = self.callers.values().flatten().flatten().collect();
        let calls = || windows.iter().copied().flatten().filter(|call| !call[0].is_nan());
        let [gap, duration]: [Moments; 2] =
            [0, 1].map(|at| robust(calls().map(|call| call[at]).collect(), 0.5));
        (baseline.log_gap, baseline.log_duration) = (gap, duration);
        // For normal data, the share of calls on the same side of both medians gives the correlation.
        let agree = calls().filter(|call| (call[0] > gap.mean) == (call[1] > duration.mean));
        let agreement = agree.count() as f32 / calls().count() as f32;
        baseline.correlation = (std::f32::consts::PI * (agreement - 0.5)).sin().clamp(-0.8, 0.8);
        let each = || windows.iter().map(|window| window.iter().copied());
        let mut corrected: Vec<f32> =
            each().filter_map(|window| corrected_distance(window, baseline)).collect();
        // The last 0.1% may be spam that went unblocked, so the tail is scaled from the ninth decile.
        let tail: f32 = 2.1 * quantile(&mut corrected, 0.9);
        baseline.distance_threshold = Baseline::default().distance_threshold.max(tail);
        let mut published: Vec<f32> = each().filter_map(published_distance).collect();
        baseline.paper_distance_threshold = 5.0 * quantile(&mut published, 0.5).max(0.2);
    }
}
