//! What this machine has: its interfaces and routes, its SIP servers and their peers, its firewall and its
//! country. Nothing here changes anything.

pub mod links;
mod netlink;
pub mod peers;
mod probe;
pub mod region;
pub mod routes;
pub mod sockets;
pub mod tools;
