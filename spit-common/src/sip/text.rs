//! A copy of a message that can be read at any offset without a bounds check.

use crate::key::Secret;
use crate::machine::{Steps, opaque};
use crate::word::{Hits, Word};
use bytemuck::{Pod, Zeroable};

/// The bytes of a message that the kernel sees. Headers past them are left to the daemon.
pub const KERNEL_WINDOW: usize = 4096;
/// The bytes of a message that the host sees, which is any datagram.
pub const HOST_WINDOW: usize = 65536;

/// Room for the longest read that starts at the last offset.
const MARGIN: usize = 64;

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
        let at: usize = $at;
        const { Caseless::new($literal, 0) }.begins($text.word(at))
            && ($literal.len() <= 8
                || const { Caseless::new($literal, 8) }.begins($text.word_after(at, 1)))
            && ($literal.len() <= 16
                || const { Caseless::new($literal, 16) }.begins($text.word_after(at, 2)))
    }};
}
pub(crate) use has;

impl<const N: usize> Text<N> {
    /// The steps that a loop may take: `kernel` under the verifier, and enough for any text on the
    /// host.
    #[inline(always)]
    pub(crate) const fn steps(kernel: usize) -> Steps {
        Steps(if N <= KERNEL_WINDOW { kernel } else { N })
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
        let kept: usize = opaque(length.min(N - 1)) & (N - 1);
        self.length = kept as u64;
        self.partial = u64::from(partial || length >= N);
        // The search for a line's end stops here, and needs no check of its own.
        self.window[kept] = b'\n';
        if opaque(kept) == 0 { Some(()) } else { copy(&mut self.window[..kept]) }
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

    /// The word that begins `words` whole words after `at`. Reads from one `at` share their mask.
    #[inline(always)]
    #[expect(unsafe_code, reason = "a read may run from the window into the margin")]
    pub(crate) fn word_after(&self, at: usize, words: usize) -> Word {
        let offset: usize = (at & (N - 1)) + words % (MARGIN / Word::BYTES) * Word::BYTES;
        // SAFETY: the window and the margin are the first `N + MARGIN` bytes of `self`, and the
        // read ends before that.
        let word: u64 =
            unsafe { (&raw const *self).byte_add(offset).cast::<u64>().read_unaligned() };
        Word(u64::from_le(word))
    }

    /// The offset of the first byte from `at` that passes `test`, or else `end`.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        mut at: usize,
        end: usize,
        kernel_words: usize,
        test: impl Fn(Word) -> Hits,
    ) -> Result<usize, Overrun> {
        for () in Self::steps(kernel_words) {
            if let Some(index) = test(self.word(at)).first() {
                return Ok(end.min(at.wrapping_add(index)));
            }
            at = at.wrapping_add(Word::BYTES);
            if at >= end {
                return Ok(end);
            }
        }
        Err(Overrun)
    }

    /// Skips white space, which includes the line ends inside a folded header.
    #[inline(always)]
    pub(crate) fn skip_blanks(&self, at: usize, end: usize) -> Result<usize, Overrun> {
        self.find(at, end, 3, Word::not_blank)
    }

    /// Hashes from `at` to the first byte that passes `stop`. Empty text gives zero.
    #[inline(always)]
    pub(crate) fn hash(
        &self,
        secret: &Secret,
        at: usize,
        stop: impl Fn(Word) -> Hits,
    ) -> Result<u64, Overrun> {
        const KERNEL_WORDS: usize = 32;
        let mut sum: u64 = 0;
        let mut index: usize = 0;
        while index < Self::steps(KERNEL_WORDS).0 {
            let word: Word = self.word(at.wrapping_add(index * Word::BYTES));
            if let Some(count) = stop(word).first() {
                return Ok(sum.wrapping_add(secret.text(index, word.head(count).0)));
            }
            sum = sum.wrapping_add(secret.text(index, word.0));
            index = opaque(index + 1);
        }
        Err(Overrun)
    }
}
