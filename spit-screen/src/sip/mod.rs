//! The SIP that spit speaks itself, over UDP. Transactions are rsipstack's, and DNS is hickory's.
//!
//! `agent` sends requests, to the servers that `locate` finds, and `redirect` answers a proxy's.
//! `servers` finds a trunk's addresses.
//! `invite` edits a caller's own INVITE, which must otherwise stay as it is to the byte.

mod agent;
pub mod invite;
mod locate;
pub mod redirect;
mod servers;
mod stack;
mod uri;

pub use agent::Agent;
pub(crate) use agent::{Mailbox, OutgoingRequest};
pub(crate) use locate::Locator;
pub use servers::Servers;
pub(crate) use stack::header;
pub use uri::Uri;
