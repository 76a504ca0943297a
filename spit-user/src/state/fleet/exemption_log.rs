//! The fleet's call-backs, registrations and known callers in Redis, for three days.
//!
//! They are far more than the decisions, and earlier releases know none, so they have a key of their own.

use super::{Link, PREFIX};
use crate::model::naming::Spelling;
use anyhow::Result;
use redis::Script;
use serde::{Deserialize, Serialize};
use spit_common::classify::lifetime;
use spit_common::time::Time;
use std::net::IpAddr;
use std::sync::LazyLock;

/// The most that one exchange writes. It reads up to twice as many.
pub const PAGE: usize = 1000;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("exemption_log.lua")));

/// The JSON of this is part of the fleet's format.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SharedExemption {
    CallBack { from: Spelling, to: Spelling, until: Time },
    Known { caller: Spelling, source: IpAddr, until: Time },
    Registration { record: Spelling, source: IpAddr, until: Time },
}

pub struct Page {
    /// Without any that a later release has written.
    pub exemptions: Vec<SharedExemption>,
    pub place: u64,
    pub is_last: bool,
}

/// Writes exemptions, and reads those past a place.
pub async fn exchange(link: &Link, place: u64, own: &[SharedExemption]) -> Result<Page> {
    let mut script = SCRIPT.key(format!("{PREFIX}:exemptions"));
    script.arg(place).arg(2 * PAGE).arg(lifetime::CALL_BACK.as_secs());
    for exemption in own {
        script.arg(serde_json::to_string(exemption)?);
    }
    let (place, texts): (u64, Vec<Vec<u8>>) =
        link.with(|redis| async move { redis.run(&script).await }).await?;
    let exemptions = texts.iter().filter_map(|text| serde_json::from_slice(text).ok()).collect();
    Ok(Page { exemptions, place, is_last: texts.len() < 2 * PAGE })
}
