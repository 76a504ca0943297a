//! The classifier: bytes, the time and a set of tables go in, and a verdict comes out.
//!
//! The same source runs in the kernel over BPF maps and on the host over ordinary ones. Nearly
//! everything is `#[inline(always)]`, because a return costs more than scanning a header on a
//! kernel that mitigates speculative execution.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", expect(internal_features, reason = "BPF has no stable atomics"))]

#[macro_use]
mod layout;

pub mod address;
pub mod assessment;
mod call;
pub mod classify;
pub mod event;
pub mod exemption;
pub mod grounds;
pub mod identity;
pub mod key;
pub mod listing;
pub mod machine;
pub mod number;
pub mod packet;
pub mod patterns;
pub mod policies;
pub mod settings;
pub mod sip;
pub mod tables;
pub mod time;
pub mod treatment;
pub mod verdict;
mod word;

pub use layout::LAYOUT_VERSION;
