//! What the targets share. The daemon's `wire` is compiled on its own, which spares instrumenting
//! the rest of the program.

#[path = "../../spit-user/src/sources/wire/mod.rs"]
pub mod wire;
