//! Between the text that people type and read, and the identities that the classifier compares.

mod dial_plan;
mod digit_pattern;
pub mod emergency;
mod names;
mod reader;
mod region;
mod spelling;

pub use names::Names;
pub use reader::{Reader, canonical, random_secret, tidy};
pub use region::{Region, dial_plan};
pub use spelling::Spelling;
