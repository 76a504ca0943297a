//! A country, as libphonenumber's metadata knows it.

use super::dial_plan::build;
use super::digit_pattern::DigitPattern;
use anyhow::{Context, Error, Result};
use phonenumber::metadata::{DATABASE, Descriptor};
use serde::Deserialize;
use spit_common::number::{DialPlan, Digits, HomeLines};
use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::sync::Mutex;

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

impl Region {
    /// Its numbers, but for those that can be told to be mobiles', which roam.
    pub fn home_lines(self) -> Result<HomeLines> {
        let kinds = DATABASE.by_id(self.code).context("no such region")?.descriptors();
        let leads = |kind: &Descriptor| {
            DigitPattern::new(kind.national_number().as_str())?.beginnings(HomeLines::LEAD_DIGITS)
        };
        let [fixed, mobile] =
            [kinds.fixed_line(), kinds.mobile()].map(|kind| kind.map(leads).transpose());
        let (fixed, mobile) = (fixed?.unwrap_or_default(), mobile?.unwrap_or_default());
        let services = [
            kinds.toll_free(),
            kinds.premium_rate(),
            kinds.shared_cost(),
            kinds.voip(),
            kinds.uan(),
        ];
        let services: Vec<_> = services.into_iter().flatten().map(leads).collect::<Result<_>>()?;
        // In North America, mobiles have the same numbers as fixed lines.
        let mobiles: BTreeSet<&String> = mobile
            .iter()
            .filter(|_| self.plan.country_code != Digits::of("1"))
            .map(|(lead, _)| lead)
            .collect();
        let mut lines: HomeLines = bytemuck::zeroed();
        for (lead, _) in fixed.iter().chain(services.iter().flatten()) {
            if lead.len() == HomeLines::LEAD_DIGITS && !mobiles.contains(lead) {
                lines.add(u16::from_str_radix(lead, 16)?);
            }
        }
        Ok(lines)
    }
}

impl FromStr for Region {
    type Err = Error;

    fn from_str(code: &str) -> Result<Self> {
        /// Each plan is worked out once, however often a config is read.
        static KNOWN: Mutex<BTreeMap<&str, Region>> = Mutex::new(BTreeMap::new());
        let metadata = DATABASE
            .by_id(code.trim().to_ascii_uppercase().as_str())
            .context("not a region: give a two-letter ISO country code, such as US, GB or DE")?;
        let (mut known, code) = (crate::threads::lock(&KNOWN), metadata.id());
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
