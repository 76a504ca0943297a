//! Judges a trunk or a customer as a whole. `figures` counts its calls, and `watch` looks for the `signs` of a dialer in them.

mod figures;
mod signs;
mod watch;

pub use figures::{Alert, Counts, Figures, MEASURES, Measure};
pub use watch::{Finding, Memory, Watch};
