//! What gateways share through Redis, which is only a meeting place: each keeps all that it needs.
//!
//! A decision is a `record` in the `ledger`, where the later of two wins. A call is a `deed` in the
//! `pool`, which counts once however often it is read. Both go over a `link`.

mod deed;
pub mod ledger;
mod link;
pub mod pool;

pub use link::Link;

/// Every key begins with this. The number is the format of all that is under them.
pub const PREFIX: &str = "spit:1";
