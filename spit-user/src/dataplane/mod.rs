//! The classifier at work: in the kernel, and on the host.

pub mod call_info;
mod customers;
pub mod feedback;
pub mod feeds;
pub mod host;
pub mod kernel;
pub mod maps;
pub mod policies;
pub mod rules;
pub mod signed;
