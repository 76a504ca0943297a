//! The few operations that differ between BPF and the host.

#![cfg_attr(target_arch = "bpf", expect(unsafe_code, reason = "inline assembly and atomics"))]

use core::ops::ControlFlow;
use core::sync::atomic::AtomicU64;
#[cfg(not(target_arch = "bpf"))]
use core::sync::atomic::Ordering;

/// Hides a value from the optimiser, which would otherwise drop a check that the verifier needs.
#[inline(always)]
#[must_use]
pub fn hide_from_optimiser(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    {
        let mut value = value;
        // SAFETY: moves a register to itself. An empty template would leave line information
        // without an instruction, which the kernel rejects.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
        value
    }
    #[cfg(not(target_arch = "bpf"))]
    value
}

/// A length that is known to lie from 1 to `limit`, a power of two. Before 6.8 the verifier learns
/// nothing from a comparison with zero, and refuses to copy a length that may be zero.
#[inline(always)]
#[must_use]
pub fn at_least_one(length: usize, limit: usize) -> usize {
    (hide_from_optimiser(length.wrapping_sub(1)) & (limit - 1)) + 1
}

/// Hides a value from the verifier, which would otherwise walk what follows once for each value or
/// range that it has seen. It costs a load and an addition.
#[inline(always)]
#[must_use]
pub fn hide_from_verifier(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    {
        static mut ZERO: usize = 0;
        // SAFETY: nothing writes to it.
        value.wrapping_add(unsafe { (&raw const ZERO).read_volatile() })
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
pub fn barrier() {
    #[cfg(target_arch = "bpf")]
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
}

/// Tells the optimiser that a condition seldom holds, so that it keeps the registers for the usual way.
#[inline(always)]
pub const fn rarely(condition: bool) -> bool {
    if condition {
        core::hint::cold_path();
    }
    condition
}

#[inline(always)]
pub const fn usually(condition: bool) -> bool {
    if !condition {
        core::hint::cold_path();
    }
    condition
}

/// A loop counter that the optimiser can neither unroll nor fold into a cursor, so that the
/// verifier sees the loop end.
#[derive(Debug)]
pub struct Steps(pub usize);

impl Iterator for Steps {
    type Item = ();

    #[inline(always)]
    fn next(&mut self) -> Option<()> {
        self.0 = hide_from_optimiser(self.0).checked_sub(1)?;
        Some(())
    }
}

/// Runs `step` on `state` until it breaks with a result, at most `limit` times.
///
/// The verifier spends several hundred instructions on each round of a loop that branches, and a
/// call to `bpf_loop` costs more time than a round. So the first `inline` rounds, which are all that
/// ordinary messages need, are a plain loop, and the rest are a callback.
#[inline(always)]
pub fn repeat<const W: usize>(
    inline: usize,
    limit: usize,
    mut state: [usize; W],
    mut step: impl FnMut(&mut [usize; W]) -> ControlFlow<usize>,
) -> Option<usize> {
    let rounds = if cfg!(target_arch = "bpf") { inline } else { limit };
    if rounds == 1 {
        if let ControlFlow::Break(result) = step(&mut state) {
            return Some(hide_from_verifier(result));
        }
        core::hint::cold_path();
    } else if rounds != 0 {
        for () in Steps(rounds) {
            barrier();
            if let ControlFlow::Break(result) = step(&mut state) {
                return Some(hide_from_verifier(result));
            }
        }
    }
    call_back(limit - rounds, state, step)
}

#[cfg(not(target_arch = "bpf"))]
fn call_back<State, Step>(_rounds: usize, _state: State, _step: Step) -> Option<usize> {
    None
}

#[cfg(target_arch = "bpf")]
#[inline(always)]
fn call_back<const W: usize, Step>(rounds: usize, state: [usize; W], step: Step) -> Option<usize>
where
    Step: FnMut(&mut [usize; W]) -> ControlFlow<usize>,
{
    struct Loop<const W: usize, Step> {
        state: [usize; W],
        step: Step,
        done: usize,
    }

    // The pointer has no type, since the kernel refuses the BTF of some closures.
    extern "C" fn round<const W: usize, Step>(_index: u32, this: *mut u8) -> usize
    where
        Step: FnMut(&mut [usize; W]) -> ControlFlow<usize>,
    {
        // SAFETY: the helper passes on the pointer that it was given below.
        let this: &mut Loop<W, Step> = unsafe { &mut *this.cast() };
        // Before 6.7 the verifier takes the first round for the only one, and would cut out as dead
        // whatever the first state does not reach.
        let mut state = this.state;
        for word in &mut state {
            *word = hide_from_verifier(*word);
        }
        let flow = (this.step)(&mut state);
        if let ControlFlow::Break(result) = flow {
            state[0] = result;
        }
        for (kept, word) in this.state.iter_mut().zip(state) {
            *kept = hide_from_verifier(word);
        }
        this.done = hide_from_verifier(usize::from(flow.is_break()));
        usize::from(flow.is_break())
    }

    const BPF_LOOP: usize = 181;
    type Round = extern "C" fn(u32, *mut u8) -> usize;
    let mut this = Loop { state, step, done: 0 };
    // SAFETY: a helper is called by its number, and this is its signature.
    let bpf_loop: extern "C" fn(u32, Round, *mut u8, u64) -> i64 =
        unsafe { core::mem::transmute(BPF_LOOP) };
    bpf_loop(rounds as u32, round::<W, Step>, (&raw mut this).cast(), 0);
    (this.done != 0).then_some(this.state[0])
}

/// Calls `each` with the place of every bit that is set in `bits`, from the lowest.
#[inline(always)]
pub fn for_each_bit(inline: usize, bits: u64, mut each: impl FnMut(usize)) {
    if bits == 0 {
        return;
    }
    repeat(
        inline,
        u64::BITS as usize,
        [bits as usize],
        #[inline(always)]
        move |[bits]| {
            each(bits.trailing_zeros() as usize);
            *bits &= bits.wrapping_sub(1);
            if *bits == 0 { ControlFlow::Break(0) } else { ControlFlow::Continue(()) }
        },
    );
}

/// The place of the highest nibble that is not zero, or else zero.
#[inline(always)]
pub const fn highest_nibble(value: u64) -> usize {
    if !cfg!(target_arch = "bpf") {
        return (value | 1).ilog2() as usize / 4;
    }
    // BPF cannot count zeros. Every bit below the highest is set, and a product sums one of each nibble.
    const NIBBLES: u64 = u64::MAX / 0xf;
    let (mut below, mut shift): (u64, u32) = (value >> 4, 1);
    while shift < u64::BITS {
        (below, shift) = (below | below >> shift, 2 * shift);
    }
    ((below & NIBBLES).wrapping_mul(NIBBLES) >> 60) as usize
}

/// Takes `WORDS` words from the offset `FROM` on, until one has a byte whose top bit is set after
/// `^ flip` and `- less`. Gives those top bits, and adds eight to `at` for each word before. If there is
/// no such byte, the last one is taken for it. With no `flip`, the words that are read go to `copy`.
///
/// Most of a message passes through here. LLVM would load each constant anew for each word, and never
/// uses the jump that tests bits.
#[inline(always)]
pub fn search<const N: usize, const FROM: usize, const WORDS: usize>(
    bytes: &[u8; N],
    copy: Option<&mut [u8; N]>,
    flip: Option<u64>,
    less: u64,
    at: &mut usize,
) -> u64 {
    const TOP_BITS: u64 = 0x8080_8080_8080_8080;
    const LAST_BYTE: u64 = 1 << 63;
    const { assert!(FROM + 8 * WORDS <= N && WORDS <= 10) };
    #[cfg(target_arch = "bpf")]
    {
        let word: u64;
        macro_rules! search {
            ($step:literal, $options:tt $(, $name:ident = $value:expr)?) => {
                // SAFETY: it reads and writes no further than the assertion above allows.
                unsafe {
                    core::arch::asm!(
                        ".irp place, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9",
                        ".if \\place < {words}",
                        "{word} = *(u64 *)({bytes} + 8 * \\place + {from})",
                        $step,
                        "{word} -= {less}",
                        "if {word} & {top} goto 2\\place\\()f",
                        ".endif",
                        ".endr",
                        "{word} = {last_byte} ll",
                        ".irp place, 9, 8, 7, 6, 5, 4, 3, 2, 1",
                        ".if \\place < {words}",
                        "2\\place:",
                        "{at} += 8 * \\place",
                        "goto 20f",
                        ".endif",
                        ".endr",
                        "20:",
                        words = const WORDS,
                        from = const FROM,
                        last_byte = const LAST_BYTE,
                        word = out(reg) word,
                        at = inout(reg) *at,
                        bytes = in(reg) bytes,
                        less = in(reg) less,
                        top = in(reg) TOP_BITS,
                        $($name = in(reg) $value,)?
                        options $options,
                    )
                }
            };
        }
        match (flip, copy) {
            (Some(flip), _) => search!("{word} ^= {flip}", (readonly, nostack), flip = flip),
            (None, Some(copy)) => {
                search!("*(u64 *)({copy} + 8 * \\place + {from}) = {word}", (nostack), copy = copy)
            }
            (None, None) => search!("", (readonly, nostack)),
        }
        word & TOP_BITS
    }
    #[cfg(not(target_arch = "bpf"))]
    {
        let words = bytes[FROM..].as_chunks().0[..WORDS].iter();
        let test = |word: &[u8; 8]| {
            (u64::from_le_bytes(*word) ^ flip.unwrap_or(0)).wrapping_sub(less) & TOP_BITS
        };
        let (before, top) = words
            .map(test)
            .enumerate()
            .find(|(_, top)| *top != 0)
            .unwrap_or((WORDS - 1, LAST_BYTE));
        if let Some(copy) = copy {
            copy[FROM..][..8 * (before + 1)].copy_from_slice(&bytes[FROM..][..8 * (before + 1)]);
        }
        *at = at.wrapping_add(8 * before);
        top
    }
}

/// Reads a word that other processors share. LLVM has no atomic load or store for the BPF of Linux 6.1,
/// so there it is a volatile one, as the kernel's own `READ_ONCE` is.
#[inline(always)]
pub fn load(word: &AtomicU64) -> u64 {
    // SAFETY: the pointer is an atomic's, and BPF loads an aligned word whole.
    #[cfg(target_arch = "bpf")]
    unsafe {
        word.as_ptr().read_volatile()
    }
    #[cfg(not(target_arch = "bpf"))]
    word.load(Ordering::Acquire)
}

#[inline(always)]
pub fn store(word: &AtomicU64, value: u64) {
    // SAFETY: as for a load.
    #[cfg(target_arch = "bpf")]
    unsafe {
        word.as_ptr().write_volatile(value);
    }
    #[cfg(not(target_arch = "bpf"))]
    word.store(value, Ordering::Release);
}

#[inline(always)]
pub fn add(word: &AtomicU64, amount: u64) {
    // SAFETY: the pointer is an atomic's.
    #[cfg(target_arch = "bpf")]
    unsafe {
        use core::intrinsics::{AtomicOrdering::Relaxed, atomic_xadd};
        atomic_xadd::<u64, u64, { Relaxed }>(word.as_ptr(), amount);
    }
    #[cfg(not(target_arch = "bpf"))]
    word.fetch_add(amount, Ordering::Relaxed);
}

/// Replaces `old` with `new`, unless another processor got there first.
#[inline(always)]
pub fn exchange(word: &AtomicU64, old: u64, new: u64) -> bool {
    // SAFETY: the pointer is an atomic's.
    #[cfg(target_arch = "bpf")]
    unsafe {
        use core::intrinsics::{AtomicOrdering::Relaxed, atomic_cxchg};
        atomic_cxchg::<u64, { Relaxed }, { Relaxed }>(word.as_ptr(), old, new).1
    }
    #[cfg(not(target_arch = "bpf"))]
    {
        use Ordering::Relaxed;
        word.compare_exchange(old, new, Relaxed, Relaxed).is_ok()
    }
}

/// Writes one byte of a word, and so loses nothing that another processor writes beside it.
#[inline(always)]
pub fn store_byte(word: &AtomicU64, at: usize, byte: u8) {
    // SAFETY: the byte lies within the word. BPF has no atomics under a word, and stores a byte whole.
    #[cfg(target_arch = "bpf")]
    unsafe {
        word.as_ptr().cast::<u8>().add(at % 8).write_volatile(byte);
    }
    #[cfg(not(target_arch = "bpf"))]
    {
        use Ordering::Relaxed;
        let shift = 8 * (at % 8);
        word.update(Relaxed, Relaxed, |old| old & !(0xff << shift) | u64::from(byte) << shift);
    }
}
