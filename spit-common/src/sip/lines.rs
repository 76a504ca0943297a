//! Finds where lines end, a step at a time.

use super::text::Text;
use crate::machine::{barrier, hide_from_optimiser};
use crate::word::{LineFeeds, Word};

/// The words that one step searches, which cover most lines.
const STEP: usize = 10;
/// So many steps reach the end of a PBX's headers.
pub const INLINE_STEPS: usize = 18;

impl<const N: usize> Text<N> {
    /// Moves `at` past the next line feed and gives the word that follows, or else moves it some way
    /// on. `pass` gets all the text on the way: a word, and its distance in bytes and in further words.
    #[inline(always)]
    pub(super) fn next_line(
        &self,
        at: &mut usize,
        mut pass: impl FnMut(usize, usize, Word),
    ) -> Option<Word> {
        // The verifier knows nothing of `found`, and so follows what comes after the search only once.
        let (test, mut found) = (LineFeeds::new(), *at);
        let index: Option<usize> = 'search: {
            for words in 0..STEP {
                let word = self.word_after(*at, words);
                pass(0, words, word);
                if let Some(index) = test.perhaps(word).first() {
                    break 'search Some(index);
                }
                found = hide_from_optimiser(found.wrapping_add(Word::BYTES));
            }
            None
        };
        let Some(index) = index else {
            *at = found;
            return None;
        };
        found = found.wrapping_add(index);
        if self.byte(found) == b'\n' {
            *at = found.wrapping_add(1);
            return Some(self.word_past(found, 1));
        }
        barrier();
        let word = self.word(found);
        pass(found.wrapping_sub(*at), 0, word);
        *at = found.wrapping_add(word.equal(b'\n').first().unwrap_or(Word::BYTES));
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
