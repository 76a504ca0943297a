//! Between the text that people type and read, and the identities that the classifier compares.

mod names;
mod reader;
mod region;
mod spelling;

pub use names::Names;
pub use reader::{Reader, canonical, random_secret, tidy};
pub use region::Region;
pub use spelling::Spelling;
