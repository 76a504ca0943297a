//! What outlives the daemon, and what it shares with other gateways.

pub mod certificates;
pub mod exemptions;
pub mod fleet;
pub mod history;
mod sqlite;
pub mod store;
pub mod traffic;

/// Whether an error comes from the disk or from a stored file, and not from what was asked.
pub fn is_storage_fault(error: &anyhow::Error) -> bool {
    error.is::<store::CannotWrite>()
        || error.chain().any(|cause| {
            cause.is::<std::io::Error>()
                || cause.is::<rusqlite::Error>()
                || cause.is::<redb::StorageError>()
        })
}
