//! A copy of a message that can be read at any offset without a bounds check.

use crate::key::Secret;
use crate::machine::{Steps, at_least_one, hide_from_optimiser, hide_from_verifier, repeat};
use crate::word::{Hits, Word};
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{self, Break, Continue};

/// The bytes of a message that the kernel sees. Headers past them are left to the daemon.
pub const KERNEL_WINDOW: usize = 4096;
/// The bytes of a message that the host sees, which is any datagram.
pub const HOST_WINDOW: usize = 65536;

/// The steps that the kernel takes in any one loop. A message that needs more is left to the daemon.
const KERNEL_STEPS: usize = 256;

/// Room for the longest read that starts at the last offset.
const MARGIN: usize = 128;

/// The kernel ran out of steps. The host never does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overrun;

/// A range of offsets. They are 64 bits wide so that the verifier knows nothing of one that it
/// loads: given a range, it would walk the code that follows once for each new bound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Span {
    pub start: u64,
    pub end: u64,
}

impl Span {
    #[inline(always)]
    pub const fn new(start: usize, end: usize) -> Self {
        Self { start: start as u64, end: end as u64 }
    }

    #[inline(always)]
    pub const fn start(self) -> usize {
        self.start as usize
    }

    #[inline(always)]
    pub const fn end(self) -> usize {
        self.end as usize
    }
}

/// The first `N` bytes of a message, where `N` is a power of two. Offsets wrap at `N`.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Text<const N: usize> {
    window: [u8; N],
    margin: [u8; MARGIN],
    length: u64,
    /// Non-zero if the message goes on past `length`.
    partial: u64,
}

/// Whether `$text` has `$literal` at `$at`, in any letter case. At most 24 bytes.
macro_rules! has {
    ($text:expr, $at:expr, $literal:expr) => {{
        use $crate::word::Caseless;
        let at = $at;
        const { Caseless::new($literal, 0) }.begins($text.word(at))
            && ($literal.len() <= 8
                || const { Caseless::new($literal, 8) }.begins($text.word_after(at, 1)))
            && ($literal.len() <= 16
                || const { Caseless::new($literal, 16) }.begins($text.word_after(at, 2)))
    }};
}
pub(crate) use has;

impl<const N: usize> Text<N> {
    /// The bytes that are searched with no loop.
    pub(super) const STEP: usize = 48;

    /// Takes steps until one breaks. The kernel takes the first `inline` of them without a call.
    #[inline(always)]
    pub(crate) fn repeat<const W: usize>(
        inline: usize,
        state: [usize; W],
        step: impl FnMut(&mut [usize; W]) -> ControlFlow<usize>,
    ) -> Result<usize, Overrun> {
        repeat(inline, if N <= KERNEL_WINDOW { KERNEL_STEPS } else { N }, state, step)
            .ok_or(Overrun)
    }

    /// Takes a message of `length` bytes, of which `copy` supplies as many as fit. With `partial`,
    /// the message goes on in another fragment.
    #[inline(always)]
    pub fn load(
        &mut self,
        length: usize,
        partial: bool,
        copy: impl FnOnce(&mut [u8]) -> Option<()>,
    ) -> Option<()> {
        let kept = hide_from_optimiser(length.min(N - 1)) & (N - 1);
        self.length = kept as u64;
        self.partial = u64::from(partial || length >= N);
        // The search for a line's end stops here, and needs no check of its own.
        self.window[kept] = b'\n';
        if kept == 0 { Some(()) } else { copy(&mut self.window[..at_least_one(kept, N)]) }
    }

    /// Takes a part of a message that is otherwise read in place.
    #[inline(always)]
    #[expect(unsafe_code, reason = "a write may run from the window into the margin")]
    pub(super) fn put<const BYTES: usize>(&mut self, at: usize, part: &[u8; BYTES]) {
        const { assert!(BYTES <= MARGIN) };
        // SAFETY: the window and the margin are the first `N + MARGIN` bytes of `self`, and the
        // write ends before that.
        unsafe { (&raw mut *self).byte_add(at & (N - 1)).cast::<[u8; BYTES]>().write(*part) };
    }

    /// The same for the start of a header's value, as far as its line feed. `copy` supplies it.
    #[inline(always)]
    #[expect(unsafe_code, reason = "a write may run from the window into the margin")]
    pub fn load_value(&mut self, value: Span, copy: impl FnOnce(&mut [u8]) -> Option<()>) {
        let length = value.end().wrapping_sub(value.start()).wrapping_add(1).min(MARGIN);
        // SAFETY: as in `put`.
        copy(unsafe {
            let start: *mut u8 = (&raw mut *self).byte_add(value.start() & (N - 1)).cast();
            core::slice::from_raw_parts_mut(start, at_least_one(length, MARGIN))
        });
    }

    /// Copies as many bytes as fit from `at` on.
    #[inline(always)]
    pub(crate) fn copy_out<const BYTES: usize>(&self, at: usize, part: &mut [u8; BYTES]) {
        const { assert!(BYTES <= MARGIN) };
        for (words, bytes) in part.as_chunks_mut().0.iter_mut().enumerate() {
            *bytes = self.word_after(at, words).0.to_le_bytes();
        }
    }

    /// Takes a whole message.
    pub fn set(&mut self, message: &[u8]) {
        self.load(message.len(), false, |buffer: &mut [u8]| {
            buffer.copy_from_slice(&message[..buffer.len()]);
            Some(())
        });
    }

    #[inline(always)]
    pub const fn length(&self) -> usize {
        self.length as usize
    }

    #[inline(always)]
    pub const fn is_partial(&self) -> bool {
        self.partial != 0
    }

    /// The bytes of `span`, for the host.
    pub fn slice(&self, span: Span) -> &[u8] {
        self.window[..self.length()].get(span.start()..span.end()).unwrap_or_default()
    }

    #[inline(always)]
    pub(crate) fn byte(&self, at: usize) -> u8 {
        self.window[at & (N - 1)]
    }

    #[inline(always)]
    pub(crate) fn word(&self, at: usize) -> Word {
        self.word_after(at, 0)
    }

    #[inline(always)]
    pub(crate) fn word_after(&self, at: usize, words: usize) -> Word {
        self.word_past(at, words * Word::BYTES)
    }

    #[inline(always)]
    #[expect(unsafe_code, reason = "a read may run from the window into the margin")]
    pub(super) fn part<const BYTES: usize>(&self, at: usize) -> &[u8; BYTES] {
        const { assert!(BYTES <= MARGIN) };
        // SAFETY: the window and the margin are the first `N + MARGIN` bytes of `self`, and the
        // part ends before that.
        unsafe { &*(&raw const *self).byte_add(at & (N - 1)).cast() }
    }

    /// The word that begins `bytes` after `at`. Reads from one `at` share their mask.
    #[inline(always)]
    #[expect(unsafe_code, reason = "a read may run from the window into the margin")]
    pub(crate) fn word_past(&self, at: usize, bytes: usize) -> Word {
        let offset = (at & (N - 1)) + bytes.min(MARGIN - Word::BYTES);
        // SAFETY: the window and the margin are the first `N + MARGIN` bytes of `self`, and the
        // read ends before that.
        let word = unsafe { (&raw const *self).byte_add(offset).cast::<u64>().read_unaligned() };
        Word(u64::from_le(word))
    }

    /// The next byte that passes `test`, within one [`Self::STEP`] of `at`.
    #[inline(always)]
    pub(crate) fn next(&self, at: usize, test: impl Fn(Word) -> Hits) -> Option<usize> {
        for words in 0..Self::STEP / Word::BYTES {
            if let Some(index) = test(self.word_after(at, words)).first() {
                return Some(at.wrapping_add(words * Word::BYTES + index));
            }
        }
        None
    }

    /// The offset of the first byte from `at` that passes `test`, or else `end`. Ordinary messages
    /// have it within `inline` words.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        at: usize,
        end: usize,
        inline: usize,
        test: impl Fn(Word) -> Hits,
    ) -> Result<usize, Overrun> {
        let found = Self::repeat(
            inline,
            [at],
            #[inline(always)]
            move |[at]| {
                if let Some(index) = test(self.word(*at)).first() {
                    return Break(at.wrapping_add(index));
                }
                *at = at.wrapping_add(Word::BYTES);
                if *at >= end { Break(end) } else { Continue(()) }
            },
        )?;
        Ok(found.min(end))
    }

    /// Skips white space, which includes the line ends inside a folded header, and gives `end` or
    /// more if there is nothing else. The kernel skips three words of it.
    #[inline(always)]
    pub(crate) fn skip_blanks(&self, mut at: usize, end: usize) -> Result<usize, Overrun> {
        // Nearly always there is one space, or none.
        let spaces = usize::from(self.byte(at) == b' ');
        if self.byte(at.wrapping_add(spaces)) > b' ' {
            return Ok(hide_from_verifier(at.wrapping_add(spaces)));
        }
        for () in Steps(if N <= KERNEL_WINDOW { 3 } else { N }) {
            if let Some(index) = self.word(at).not_blank().first() {
                return Ok(hide_from_verifier(at.wrapping_add(index)));
            }
            at = at.wrapping_add(Word::BYTES);
            if at >= end {
                return Ok(hide_from_verifier(at));
            }
        }
        Err(Overrun)
    }

    /// Hashes from `at` to the first byte that passes `stop`. Empty text gives zero.
    #[inline(always)]
    pub(crate) fn hash(
        &self,
        secret: &Secret,
        at: usize,
        inline: usize,
        stop: impl Fn(Word) -> Hits,
    ) -> Result<u64, Overrun> {
        const { assert!(usize::BITS == 64, "a hash is kept in a usize") };
        // The first words need no loop, and their factors are at constant offsets.
        let mut state: [usize; 2] = [0, 0];
        for index in 0..Self::STEP / Word::BYTES {
            if let Break(sum) = hash_step(secret, self.word_after(at, index), &stop, &mut state) {
                return Ok(hide_from_verifier(sum) as u64);
            }
        }
        let sum = Self::repeat(
            inline,
            state,
            #[inline(always)]
            move |state: &mut [usize; 2]| {
                let word = self.word(at.wrapping_add(state[1].wrapping_mul(Word::BYTES)));
                hash_step(secret, word, &stop, state)
            },
        )?;
        Ok(sum as u64)
    }
}

/// Adds a word to a hash, or ends the hash at the first byte that passes `stop`.
#[inline(always)]
fn hash_step(
    secret: &Secret,
    word: Word,
    stop: &impl Fn(Word) -> Hits,
    [sum, index]: &mut [usize; 2],
) -> ControlFlow<usize> {
    if let Some(count) = stop(word).first() {
        return Break(sum.wrapping_add(secret.text(*index, word.head(count).0) as usize));
    }
    *sum = sum.wrapping_add(secret.text(*index, word.0) as usize);
    *index = index.wrapping_add(1);
    Continue(())
}
