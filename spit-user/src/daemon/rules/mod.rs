//! Keeps in force what others say of callers: the operator's `lists`, strangers' `feeds`, and the `feedback`
//! of the site's own subscribers. `assignments` keeps their policies, and `trunk_dns` keeps the trunks' addresses fresh.

pub mod assignments;
pub mod dropped;
mod feed_refresh;
pub mod feedback;
pub mod feeds;
pub mod lists;
pub mod trunk_dns;
