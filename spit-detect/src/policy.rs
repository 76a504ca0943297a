//! What an operator can choose about detection.

use serde::{Deserialize, Serialize};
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

/// A test that can be switched off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Test {
    /// S: whether anyone calls back.
    Setups,
    /// T: who hangs up.
    HangUps,
    Duration,
    Pace,
    Mahalanobis,
    Entropy,
    NewCallees,
    /// Calls that are not answered, and those cancelled at once.
    Unanswered,
    UnknownNumbers,
    /// Voicemail deposits and REFERs.
    Deposits,
    Verstat,
    /// Judging a Contact or an address whose From keeps changing.
    Rotation,
}

impl Test {
    pub const ALL: [Self; 12] = [
        Self::Setups,
        Self::HangUps,
        Self::Duration,
        Self::Pace,
        Self::Mahalanobis,
        Self::Entropy,
        Self::NewCallees,
        Self::Unanswered,
        Self::UnknownNumbers,
        Self::Deposits,
        Self::Verstat,
        Self::Rotation,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Setups => "setups",
            Self::HangUps => "hang-ups",
            Self::Duration => "duration",
            Self::Pace => "pace",
            Self::Mahalanobis => "mahalanobis",
            Self::Entropy => "entropy",
            Self::NewCallees => "new-callees",
            Self::Unanswered => "unanswered",
            Self::UnknownNumbers => "unknown-numbers",
            Self::Deposits => "deposits",
            Self::Verstat => "verstat",
            Self::Rotation => "rotation",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Policy {
    pub detectors: Detectors,
    pub sensitivity: Sensitivity,
    pub disabled: Vec<Test>,
    /// A first block. Each further one lasts four times as long, up to `longest_block`.
    pub first_block: Duration,
    pub longest_block: Duration,
    /// Past this many callers, those with the least and oldest evidence are forgotten.
    pub max_callers: usize,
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
        }
    }
}

impl Policy {
    pub fn runs(&self, test: Test) -> bool {
        !self.disabled.contains(&test)
    }

    pub(crate) fn block_length(&self, earlier_blocks: u32) -> Duration {
        let factor: u32 = 4_u32.saturating_pow(earlier_blocks);
        self.first_block.saturating_mul(factor).min(self.longest_block.max(self.first_block))
    }
}
