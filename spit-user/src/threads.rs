//! What the parts that have threads of their own all need.

use anyhow::{Result, anyhow};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

/// Takes a thread's result, if it has one by now.
pub fn finished<T>(thread: &mut Option<JoinHandle<Result<T>>>) -> Option<Result<T>> {
    let thread = thread.take_if(|thread| thread.is_finished())?;
    Some(thread.join().unwrap_or_else(|_| Err(anyhow!("its thread failed"))))
}

/// Also after a thread has failed while it held the lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
