//! Serves the operator. `requests` takes each to the parts that it concerns. `queries` looks at all of them
//! for the status, and `explanation` for one caller. `findings` says what leaves calls unprotected, from
//! what `watch` has noticed and a `survey` of the host. `past` asks the history of calls, and `tokens`
//! keeps those of the HTTP API.

mod explanation;
mod findings;
mod past;
mod queries;
mod requests;
mod survey;
mod tokens;
mod watch;

pub use watch::Watch;
