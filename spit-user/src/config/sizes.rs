//! The table `[tables]`.

use anyhow::{Result, ensure};
use serde::Deserialize;

const LARGEST: u32 = 1 << 24;

/// How many entries each table holds.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Sizes {
    pub callers: u32,
    pub calls: u32,
    /// List entries and learned blocks together.
    pub rules: u32,
    pub call_backs: u32,
    pub phones: u32,
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            callers: 100_000,
            calls: 65_536,
            rules: 1 << 20,
            call_backs: 120_000,
            phones: 25_000,
        }
    }
}

impl Sizes {
    /// For subscribers who each make and take eight calls a day, and may all be in a call at once. A call
    /// that is passed on is two in the table, which follows nearly all of them while it is a fifth full.
    pub fn for_subscribers(count: u32) -> Self {
        let least = Self::default();
        let each = |entries: u32, least: u32| count.saturating_mul(entries).clamp(least, LARGEST);
        Self {
            callers: each(8, least.callers),
            calls: each(10, least.calls),
            call_backs: each(2 * 8 * 3, least.call_backs),
            phones: each(2, least.phones),
            ..least
        }
    }

    const fn keys(self) -> [(&'static str, u32); 5] {
        let Self { callers, calls, rules, call_backs, phones } = self;
        [
            ("callers", callers),
            ("calls", calls),
            ("rules", rules),
            ("call-backs", call_backs),
            ("phones", phones),
        ]
    }

    /// As lines of the config.
    pub fn keys_above_default(self) -> String {
        let larger = self
            .keys()
            .into_iter()
            .zip(Self::default().keys())
            .filter(|(own, default)| own > default);
        larger.map(|((key, size), _)| format!("{key} = {size}\n")).collect()
    }

    pub(super) fn check(self) -> Result<()> {
        for (key, size) in self.keys() {
            ensure!((64..=LARGEST).contains(&size), "tables.{key} must be from 64 to {LARGEST}");
        }
        Ok(())
    }
}
