//! What outlives the daemon, and what it shares with other gateways.

pub mod fleet;
pub mod history;
pub mod store;
