//! The `spit` program, in layers. Each uses only those above it:
//!
//! - `text` reads and shows text from outside, and `threads` has helpers for background threads;
//! - `model` has identities, patterns, log events, and the records that the store and the fleet share;
//! - `config` parses and checks the configuration;
//! - `sources` reads captures, call records and lists, and puts messages back together;
//! - `host` looks at this machine's interfaces, sockets and SIP servers;
//! - `dataplane` is the kernel's programs and maps, their twin on the host, and the rules in both;
//! - `state` is the store and the fleet;
//! - `health` finds what leaves calls unprotected;
//! - `api` is the control socket, the verdict service, the metrics and the pages;
//! - `roles`, `daemon` and `replay` are the loops that join those parts;
//! - `cli` has the commands.
//!
//! The library exists for the project's own tests and benchmarks. It is not a stable interface.

pub mod api;
pub mod cli;
pub mod config;
pub mod daemon;
pub mod dataplane;
pub mod health;
pub mod host;
pub mod model;
pub mod replay;
pub mod roles;
pub mod sources;
pub mod state;
pub mod text;
mod threads;
