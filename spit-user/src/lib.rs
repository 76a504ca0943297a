//! The `spit` program. A call's data moves one way through it:
//!
//! - `kernel`, `capture` and `records` are the sources, and `wire` puts messages back together;
//! - `daemon` and `replay` feed them to the detectors;
//! - `rules` turns lists and decisions into what the classifier enforces, and `store` keeps them;
//! - `claim` describes a stranger's call to `spit-screen`, whose mediator and authority `roles` runs;
//! - `fleet` shares evidence and decisions with other gateways;
//! - `control` carries the commands of `cli` to the daemon.
//!
//! The library exists for the project's own tests and benchmarks. It is not a stable interface.

pub mod capture;
pub mod claim;
pub mod cli;
pub mod config;
pub mod control;
pub mod daemon;
pub mod fleet;
pub mod host;
pub mod input;
pub mod kernel;
pub mod lists;
pub mod naming;
pub mod notice;
pub mod pages;
pub mod records;
pub mod replay;
pub mod roles;
pub mod rules;
pub mod store;
pub mod text;
pub mod wire;
