//! What an operator can choose about detection.

use crate::signals::Signal;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Detectors {
    /// The corrected tests, combined into one score.
    #[default]
    Default,
    /// The three tests as published.
    Paper,
}

/// Trades speed for safety.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sensitivity {
    Cautious,
    #[default]
    Normal,
    Strict,
}

impl Sensitivity {
    /// The score, a natural logarithm of odds, at which a caller is blocked.
    pub const fn threshold(self) -> f32 {
        match self {
            Self::Cautious => 10.5,
            Self::Normal => 7.5,
            Self::Strict => 6.0,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Policy {
    pub detectors: Detectors,
    pub sensitivity: Sensitivity,
    pub disabled: Vec<Signal>,
    /// A first block. Each further one lasts four times as long, up to `longest_block`.
    pub first_block: Duration,
    pub longest_block: Duration,
    /// Past this many callers, those with the least and oldest evidence are forgotten.
    pub max_callers: usize,
    /// The numbers of the customers that are expected to send notifications. Their callers are not judged.
    pub notifiers: HashSet<u32>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            detectors: Detectors::Default,
            sensitivity: Sensitivity::Normal,
            disabled: Vec::new(),
            first_block: Duration::from_hours(1),
            longest_block: Duration::from_hours(7 * 24),
            max_callers: 100_000,
            notifiers: HashSet::new(),
        }
    }
}

impl Policy {
    pub fn runs(&self, signal: Signal) -> bool {
        !self.disabled.contains(&signal)
    }

    pub(crate) fn block_length(&self, earlier_blocks: u32) -> Duration {
        let factor = 4_u32.saturating_pow(earlier_blocks);
        self.first_block.saturating_mul(factor).min(self.longest_block.max(self.first_block))
    }
}
