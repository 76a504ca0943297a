//! What the other layers speak of: identities, list entries, trunks, learned blocks and log events.

pub mod call_history;
pub mod entry;
pub mod feed_progress;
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
pub mod summary;
pub mod suspicion;
pub mod token;
pub mod traffic;
pub mod trunks;
pub mod unblocks;

/// An error that says that what was asked for does not exist.
#[derive(Debug)]
pub struct NotFound(pub String);

impl std::fmt::Display for NotFound {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for NotFound {}
