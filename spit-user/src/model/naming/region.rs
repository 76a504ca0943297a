//! A country, as libphonenumber's metadata knows it.

use super::dial_plan::build;
use anyhow::{Context, Error, Result};
use phonenumber::metadata::DATABASE;
use serde::Deserialize;
use spit_common::number::DialPlan;
use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{Mutex, PoisonError};

/// Under its own name, since serde would try to borrow a `&str` from its input.
type Code = &'static str;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Region {
    /// Its ISO code, in capitals.
    pub code: Code,
    pub plan: &'static DialPlan,
}

/// How numbers are read in a region, or with none.
pub fn dial_plan(region: Option<Region>) -> &'static DialPlan {
    static UNKNOWN: DialPlan = bytemuck::zeroed();
    region.map_or(&UNKNOWN, |region| region.plan)
}

impl FromStr for Region {
    type Err = Error;

    fn from_str(code: &str) -> Result<Self> {
        /// Each plan is worked out once, however often a config is read.
        static KNOWN: Mutex<BTreeMap<&str, Region>> = Mutex::new(BTreeMap::new());
        let metadata = DATABASE
            .by_id(code.trim().to_ascii_uppercase().as_str())
            .context("not a region: give a two-letter ISO country code, such as US, GB or DE")?;
        let (mut known, code) =
            (KNOWN.lock().unwrap_or_else(PoisonError::into_inner), metadata.id());
        if !known.contains_key(code) {
            known.insert(code, Self { code, plan: Box::leak(build(metadata)?) });
        }
        Ok(known[code])
    }
}

impl TryFrom<String> for Region {
    type Error = Error;

    fn try_from(code: String) -> Result<Self> {
        code.parse()
    }
}
