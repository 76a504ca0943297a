//! What gateways share through Redis, which is only a meeting place: each keeps all that it needs.
//!
//! A decision is a `record` in the `change_log`, where the later of two wins. A call is a `call_record` in the
//! `shared_evidence`, which counts once however often it is read. Call-backs are in the `exemption_log`, and
//! customers' figures in `traffic`. All go over a `link`.

mod call_record;
pub mod change_log;
pub mod exemption_log;
mod link;
pub mod shared_evidence;
pub mod traffic;

pub use link::Link;

/// Every key begins with this. The number is the format of all that is under them.
pub const PREFIX: &str = "spit:1";
