//! What spit does with a stranger's call: a [`CallInfo`] goes in, and a [`ScreeningResult`] comes out.
//!
//! `greylist` and `validate` screen the caller, and `call_me_back` asks the callee. `sip` is what they
//! speak, and `limits` bounds how much. Nothing here touches the kernel or the store.

#![forbid(unsafe_code)]

mod call;
pub mod call_me_back;
pub mod greylist;
pub mod limits;
pub mod sip;
pub mod validate;

pub use call::{CallInfo, Refusal, ScreeningAction, ScreeningResult};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No lock here is held across an await, or guards anything that a panic could leave half done.
fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
