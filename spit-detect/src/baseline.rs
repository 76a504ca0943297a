//! What ordinary calls look like at a site.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Moments {
    pub mean: f32,
    pub deviation: f32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Baseline {
    /// Of the logarithm of the seconds between a busy caller's calls.
    pub log_gap: Moments,
    /// Of the logarithm of the seconds of talk.
    pub log_duration: Moments,
    pub correlation: f32,
    /// The corrected Mahalanobis distance that 0.1% of ordinary windows pass.
    pub distance_threshold: f32,
    /// The same for the published distance: five times its mean.
    pub paper_distance_threshold: f32,
    /// Of the entropy of durations, for each hour of the day.
    pub entropy: [Moments; 24],
}

impl Default for Baseline {
    /// The reference caller of Sengar, Wang and Nichols: exponential gaps with a mean of 180 s, and
    /// exponential durations with a mean of 60 s.
    fn default() -> Self {
        Self {
            log_gap: Moments { mean: 4.62, deviation: 1.28 },
            log_duration: Moments { mean: 3.52, deviation: 1.28 },
            correlation: 0.0,
            distance_threshold: 4.0,
            paper_distance_threshold: 6.05,
            entropy: [Moments { mean: 2.35, deviation: 0.12 }; 24],
        }
    }
}

impl Baseline {
    /// Says what is wrong with a baseline that was read from a file.
    pub fn check(&self) -> Result<(), &'static str> {
        let mut moments = self.entropy.iter().chain([&self.log_gap, &self.log_duration]);
        if !moments.all(|moments| moments.mean.is_finite() && moments.deviation > 0.0) {
            Err("every deviation must be above zero")
        } else if !(-0.95..=0.95).contains(&self.correlation) {
            Err("the correlation must lie between -0.95 and 0.95")
        } else if self.distance_threshold > 0.0 && self.paper_distance_threshold > 0.0 {
            Ok(())
        } else {
            Err("the thresholds must be above zero")
        }
    }
}
