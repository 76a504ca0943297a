//! The few operations that differ between BPF and the host.

#![expect(unsafe_code, reason = "inline assembly and atomics on shared memory")]

/// Hides a value from the optimiser, which would otherwise drop a check that the verifier needs.
#[inline(always)]
#[must_use]
pub fn opaque(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    {
        let mut value: usize = value;
        // SAFETY: moves a register to itself. An empty template would leave line information
        // without an instruction, which the kernel rejects.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
        value
    }
    #[cfg(not(target_arch = "bpf"))]
    value
}

/// Makes the code that follows read map memory afresh.
///
/// The verifier follows values in registers and on the stack, and walks the rest of the program
/// once for each combination. It knows nothing of map memory, so stages that hand over through
/// memory cost the sum of their paths and not the product.
#[inline(always)]
pub fn forget() {
    #[cfg(target_arch = "bpf")]
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
}

/// A loop counter that the optimiser can neither unroll nor fold into a cursor, so that the
/// verifier sees the loop end.
#[derive(Debug)]
pub struct Steps(pub usize);

impl Iterator for Steps {
    type Item = ();

    #[inline(always)]
    fn next(&mut self) -> Option<()> {
        self.0 = opaque(self.0).checked_sub(1)?;
        Some(())
    }
}

/// Adds one to a counter that other processors share.
#[inline(always)]
pub fn increment(counter: &mut u32) {
    // SAFETY: the reference is valid and aligned.
    #[cfg(target_arch = "bpf")]
    unsafe {
        use core::intrinsics::{AtomicOrdering, atomic_xadd};
        atomic_xadd::<u32, u32, { AtomicOrdering::Relaxed }>(counter, 1);
    }
    // SAFETY: the reference is valid and aligned.
    #[cfg(not(target_arch = "bpf"))]
    unsafe {
        use core::sync::atomic::{AtomicU32, Ordering};
        AtomicU32::from_ptr(counter).fetch_add(1, Ordering::Relaxed);
    }
}

/// Replaces `old` with `new`, unless another processor got there first.
#[inline(always)]
pub fn exchange(word: &mut u64, old: u64, new: u64) -> bool {
    // SAFETY: the reference is valid and aligned.
    #[cfg(target_arch = "bpf")]
    unsafe {
        use core::intrinsics::{AtomicOrdering::Relaxed, atomic_cxchg};
        atomic_cxchg::<u64, { Relaxed }, { Relaxed }>(word, old, new).1
    }
    // SAFETY: the reference is valid, and a `u64` in a table is aligned to eight bytes.
    #[cfg(not(target_arch = "bpf"))]
    unsafe {
        use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
        AtomicU64::from_ptr(word).compare_exchange(old, new, Relaxed, Relaxed).is_ok()
    }
}
