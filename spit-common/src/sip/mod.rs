//! Reads the few parts of a SIP message that the classifier needs, a word at a time.
//!
//! The reading is as lenient as a SIP server's: whatever Kamailio takes for a call from a caller
//! must be a call from that caller here. Where a header that should stand once is repeated,
//! the first counts.

mod answer;
mod attestation;
mod header_names;
mod headers;
mod in_place;
mod lines;
mod name_addr;
mod parameters;
mod party;
mod placeholders;
mod plain_name;
mod start_line;
mod text;
mod uri;
mod via;

pub use answer::{Answer, BLOCK, Template};
pub use header_names::{Header, SPELLINGS};
pub use headers::{Headers, Wanted};
pub use in_place::{InPlace, PlainNumber};
pub use parameters::Verstat;
pub use party::{Party, Traits};
pub use start_line::{Method, StartLine};
pub use text::{HOST_WINDOW, KERNEL_WINDOW, Overrun, Span, Text};
pub use via::Route;
