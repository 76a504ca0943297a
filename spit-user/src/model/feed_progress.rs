//! How far the downloads of a feed have come.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use spit_common::time::Time;
use std::collections::{BTreeMap, BTreeSet};

/// The JSON of this is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FeedProgress {
    /// Of a feed with a file for each day, the days that it has, and how often each other has been tried.
    pub days: BTreeSet<Date>,
    pub tries: BTreeMap<Date, u32>,
    /// Of a feed in pages, the one at which the last download broke off.
    pub next_page: Option<String>,
    /// Of PhoneBlock's list, the version that is here, and when it was last fetched whole.
    pub version: Option<(u64, Time)>,
    /// Its server has asked not to be asked before then.
    pub not_before: Time,
    /// The days or the pages that it lacks.
    pub missing: Vec<String>,
    /// What went wrong in the last download, whose good part was kept.
    pub fault: Option<String>,
}
