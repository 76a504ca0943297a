//! How operators, proxies and monitoring reach the daemon.

mod connections;
pub mod control;
pub mod http;
pub mod metrics;
pub mod pages;
pub mod tls;
pub mod verdicts;
