//! Judges a trunk or a customer as a whole. `figures` counts its calls, and `watch` looks for the `signs` of a dialer in them.
//! `signers` does the same for the calls under each STIR/SHAKEN signer.

mod figures;
mod signers;
mod signs;
mod watch;

pub use figures::{Alert, Counts, Figures, MEASURES, Measure};
pub use signers::{Group, Reputation, Signed, Signers};
pub use watch::{Finding, Memory, Watch};
