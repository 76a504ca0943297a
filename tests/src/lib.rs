//! The lab that the end-to-end tests, the demo and the benchmarks share.
//!
//! Everything runs in network namespaces that have no name, and so end with their last process.

pub mod asterisk;
pub mod baresip;
pub mod browser;
pub mod domains;
mod fax;
pub mod federation;
pub mod frames;
pub mod handset;
mod host;
pub mod http;
pub mod kamailio;
mod lab;
pub mod office;
pub mod phone;
mod process;
pub mod provider;
pub mod redis;
pub mod shaken;
pub mod sip;
pub mod sipp;
pub mod tls;
pub mod twin;

pub use host::Host;
pub use lab::{
    GATEWAY, GATEWAY_V6, INTERFACE, Lab, Mount, PEER, address, address_v6, binary, spit,
};
pub use process::{Process, output, wait_for};
