//! Tunes the C library's allocator for a loop that must not pause.

/// glibc keeps small freed blocks apart, and merges them all when a large one is next wanted. After a list of
/// a million entries, that stops the daemon for up to 100 ms.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "mallopt has no safe wrapper"))]
pub fn merge_at_once() {
    // SAFETY: it takes two numbers, and the allocator's own lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        nix::libc::mallopt(nix::libc::M_MXFAST, 0);
    }
}
