//! What outlives the daemon, and what it shares with other gateways.

pub mod certificates;
pub mod exemptions;
pub mod fleet;
pub mod history;
mod sqlite;
pub mod store;
pub mod traffic;
