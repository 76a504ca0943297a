//! Judges each customer and trunk as a whole.
//!
//! `traffic` counts their calls and raises alerts, and `ledger` stores the counts and answers for them.
//! `accounts` finds the addresses of the customers that are known by their digest accounts.

mod accounts;
mod ledger;
mod traffic;

pub use accounts::Accounts;
pub use traffic::TrafficWatch;
