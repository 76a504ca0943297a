//! Finds where lines end, a step at a time.

use super::text::Text;
use crate::machine::{barrier, hide_from_optimiser, usually};
use crate::word::{LineFeeds, Sought, Word};

/// The words that one step searches, which cover most lines.
const STEP: usize = 10;
/// Those, and the word in which a search goes on past a byte that is no line feed.
pub(super) type Step = [u8; (STEP + 1) * Word::BYTES];
/// So many steps reach the end of a PBX's headers.
pub const INLINE_STEPS: usize = 18;

impl<const N: usize> Text<N> {
    /// Moves `at` past the next line feed and gives the word that follows, or else moves it some way
    /// on. `copy` gets all the text on the way.
    #[inline(always)]
    pub(super) fn next_line(&self, at: &mut usize, mut copy: Option<&mut Step>) -> Option<Word> {
        // The verifier knows nothing of `found`, and so follows what comes after the search only once.
        let (text, mut found): (&Step, usize) = (self.part(*at), *at);
        Sought::LineFeed.advance::<_, 0, STEP>(text, copy.as_deref_mut(), &mut found);
        if usually(self.byte(found) == b'\n') {
            *at = found.wrapping_add(1);
            return Some(self.word_past(found, 1));
        }
        barrier();
        if let Some(copy) = copy {
            *copy = *text;
        }
        let rest = self.word(found).equal(b'\n').first().unwrap_or(Word::BYTES);
        *at = found.wrapping_add(rest);
        None
    }

    /// Moves `at` on, without working out where each line ends. True if it has come to the word before
    /// a line that may be blank or begin with `letter`. It may pass the end of the text.
    #[inline(always)]
    pub(super) fn skim(&self, at: &mut usize, letter: u8) -> bool {
        let (test, from) = (LineFeeds::new(), *at);
        for bytes in (0..STEP).map(|words| words * Word::BYTES) {
            let ends = test.perhaps(self.word_past(from, bytes));
            if ends.first().is_some() {
                barrier();
                let starts = self.word_past(from, bytes + 1).perhaps_line_end_or(letter);
                if ends.meet(starts) {
                    *at = hide_from_optimiser(from.wrapping_add(bytes));
                    return true;
                }
            }
        }
        *at = from.wrapping_add(STEP * Word::BYTES);
        false
    }
}
