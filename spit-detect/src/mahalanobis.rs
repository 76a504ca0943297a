//! How far a caller's last quarter of an hour is from ordinary calling (Sengar, Wang and Nichols).

use crate::baseline::Baseline;
use crate::history::Mean;
use crate::sample::Sample;
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub const WINDOW: Duration = Duration::from_mins(15);
/// A window with fewer finished calls is not judged.
pub const MIN_CALLS: usize = 5;

/// The paper's reference caller, as (gap, duration): five calls with means of 180 s and 60 s. The
/// paper does not list them. These are the means of the fifths of two exponential distributions,
/// paired so that they hardly correlate.
const REFERENCE: [[f32; 2]; 5] =
    [[19.3, 21.6], [64.9, 156.6], [126.0, 42.0], [220.1, 6.4], [469.7, 73.4]];

/// The logarithms of gap and duration of the calls in the window that ends with the last one.
pub fn window(samples: &[Sample]) -> impl Iterator<Item = [f32; 2]> + Clone {
    let first = samples
        .last()
        .map_or(0, |last| samples.partition_point(|sample| sample.started < last.started - WINDOW));
    // The first call's gap lies outside the window.
    samples[first..].iter().enumerate().filter_map(|(index, sample)| {
        Some([if index == 0 { f32::NAN } else { sample.log_gap }, sample.log_duration()?])
    })
}

/// The corrected distance: on logarithms, against fixed moments, counting only calls that are
/// faster and shorter, and growing with their number. A gap that is not known is `NaN`.
pub fn corrected_distance(
    calls: impl Iterator<Item = [f32; 2]>,
    baseline: &Baseline,
) -> Option<f32> {
    let mut means = [Mean::default(); 2];
    for call in calls {
        for (mean, value) in means.iter_mut().zip(call).filter(|(_, value)| !value.is_nan()) {
            mean.add(value, 1.0);
        }
    }
    if means[1].weight < MIN_CALLS as f32 {
        return None;
    }
    let [gap, duration]: [f32; 2] =
        [(means[0], baseline.log_gap), (means[1], baseline.log_duration)].map(|(seen, usual)| {
            let below: f32 = (usual.mean - seen.value().unwrap_or(usual.mean)).max(0.0);
            below / usual.deviation * seen.weight.sqrt()
        });
    let rho = baseline.correlation;
    Some(
        ((gap * gap - 2.0 * rho * gap * duration + duration * duration) / (1.0 - rho * rho)).sqrt(),
    )
}

/// The published distance: between the means in seconds, with the pooled covariance.
pub fn published_distance(calls: impl Iterator<Item = [f32; 2]> + Clone) -> Option<f32> {
    if calls.clone().count() < MIN_CALLS {
        return None;
    }
    let seen: Vec<[f32; 2]> =
        calls.filter(|call| !call[0].is_nan()).map(|call| call.map(f32::exp)).collect();
    let mut scatter: [f32; 3] = [0.0; 3];
    let [ours, theirs]: [[f32; 2]; 2] = [&seen[..], &REFERENCE].map(|calls| {
        let mean: [f32; 2] =
            [0, 1].map(|at| calls.iter().map(|call| call[at]).sum::<f32>() / calls.len() as f32);
        for [x, y] in calls.iter().map(|call| [call[0] - mean[0], call[1] - mean[1]]) {
            scatter = [scatter[0] + x * x, scatter[1] + x * y, scatter[2] + y * y];
        }
        mean
    });
    let [xx, xy, yy] = scatter.map(|sum| sum / (seen.len() + REFERENCE.len() - 2) as f32);
    let (x, y): (f32, f32) = (ours[0] - theirs[0], ours[1] - theirs[1]);
    Some(((yy * x * x - 2.0 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)).sqrt())
}

/// How a caller's windows have been judged. Local callers whose windows are mostly normal form the
/// dynamic allowlist.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    normal: u16,
    abnormal: u16,
    /// The latest window that was counted.
    counted: u32,
}

impl Record {
    const fn window(seconds: u64) -> u32 {
        (seconds / WINDOW.as_secs() + 1) as u32
    }

    /// Only the first judgement in each window counts.
    pub const fn is_due(self, seconds: u64) -> bool {
        self.counted != Self::window(seconds)
    }

    pub fn note(&mut self, seconds: u64, abnormal: bool) {
        let count = if abnormal { &mut self.abnormal } else { &mut self.normal };
        (*count, self.counted) = (count.saturating_add(1), Self::window(seconds));
    }

    pub fn is_mostly_normal(self) -> bool {
        self.normal >= 3 && self.normal / 3 >= self.abnormal
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn calls(count: usize, gap: f32, duration: f32) -> impl Iterator<Item = [f32; 2]> + Clone {
        std::iter::repeat_n([gap.ln(), duration.ln()], count)
    }

    #[test]
    fn only_faster_and_shorter_is_far() {
        let baseline = Baseline::default();
        let distance =
            |gap, duration| corrected_distance(calls(10, gap, duration), &baseline).unwrap();
        assert_eq!(distance(800.0, 900.0), 0.0);
        assert!(distance(17.0, 8.0) > baseline.distance_threshold);
        assert_eq!(corrected_distance(calls(4, 1.0, 1.0), &baseline), None);
    }

    #[test]
    fn the_reference_caller_is_at_no_distance_from_itself() {
        assert!(
            published_distance(REFERENCE.into_iter().map(|call| call.map(f32::ln))).unwrap() < 0.01
        );
        assert!(published_distance(calls(200, 4.0, 5.0)).unwrap() > 6.05);
    }
}
