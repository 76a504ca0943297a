//! What the other layers speak of: identities, list entries, trunks, learned blocks and log events.

pub mod call_history;
pub mod entry;
pub mod feedback;
pub mod feedback_watch;
pub mod fleet_record;
pub mod learned;
pub mod lists;
pub mod log_event;
pub mod naming;
pub mod pattern;
pub mod regroup;
pub mod scope;
pub mod suspicion;
pub mod traffic;
pub mod trunks;
pub mod unblocks;
