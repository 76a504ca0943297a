//! What the daemon hears and says about single calls.
//!
//! `log` joins all that is told of a call by its id, and keeps it in the history as `rows`. Many stopped
//! calls from one place make one of the `floods`. `unstopped` waits for a proxy to stop what the kernel
//! could not, and `questions` answers that proxy. `exemptions` keeps who may ring back, and
//! `emergencies` tells of the numbers that are open.

mod emergencies;
mod exemptions;
mod floods;
pub mod last_rung;
mod log;
mod questions;
mod rows;
mod signing;
mod unstopped;

pub use exemptions::{Exemptions, Grantor};
pub use log::CallLog;
pub use questions::{Waiting, preview};
pub use signing::Signing;
