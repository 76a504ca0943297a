//! Where calls and lists come from, other than the kernel.

pub mod capture;
pub mod certificates;
pub mod feed;
pub mod https;
pub mod list_file;
pub mod records;
pub mod wire;
