//! Tells a header by its name, from a table and with no branch for each name.

use super::text::Text;
use crate::word::{Caseless, Word};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    /// The start line, from its method on.
    Start,
    From,
    To,
    CallId,
    Contact,
    CSeq,
    AssertedIdentity,
    Priority,
    ReferredBy,
    Diversion,
    /// The last one, which is the latest.
    HistoryInfo,
    Other,
}

/// No two begin with the same two letters.
const SPELLINGS: [(&str, Header); 15] = [
    ("from", Header::From),
    ("f", Header::From),
    ("to", Header::To),
    ("t", Header::To),
    ("call-id", Header::CallId),
    ("i", Header::CallId),
    ("contact", Header::Contact),
    ("m", Header::Contact),
    ("cseq", Header::CSeq),
    ("p-asserted-identity", Header::AssertedIdentity),
    ("priority", Header::Priority),
    ("referred-by", Header::ReferredBy),
    ("b", Header::ReferredBy),
    ("diversion", Header::Diversion),
    ("history-info", Header::HistoryInfo),
];

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Name {
    words: [Caseless; 3],
    pub length: usize,
    /// A [`Header`], as a number of which the verifier knows nothing.
    pub header: usize,
}

struct Table {
    /// By [`place`]. Zero is no name.
    by_start: [u8; 1024],
    names: [Name; 16],
}

/// Five bits of each of the first two bytes, which drops their case.
#[inline(always)]
const fn place(start: Word) -> usize {
    (start.0 & 0x1f | start.0 >> 3 & 0x3e0) as usize
}

static TABLE: Table = {
    let none: Name = Name { words: [Caseless::new("", 0); 3], length: 0, header: 0 };
    let mut table: Table = Table { by_start: [0; 1024], names: [none; 16] };
    let mut index: usize = 0;
    while index < SPELLINGS.len() {
        let (text, header): (&str, Header) = SPELLINGS[index];
        index += 1;
        let words = [Caseless::new(text, 0), Caseless::new(text, 8), Caseless::new(text, 16)];
        table.names[index] = Name { words, length: text.len(), header: header as usize };
        let seconds: &[u8] = if text.len() == 1 { b": \t" } else { &[text.as_bytes()[1]] };
        let mut at: usize = 0;
        while at < seconds.len() {
            let place: usize = place(Word(text.as_bytes()[0] as u64 | (seconds[at] as u64) << 8));
            assert!(table.by_start[place] == 0);
            table.by_start[place] = index as u8;
            at += 1;
        }
    }
    table
};

impl<const N: usize> Text<N> {
    /// The name that the line at `at` begins with. It is that header only if a colon follows.
    #[inline(always)]
    pub(super) fn name_at(&self, at: usize) -> Option<&'static Name> {
        let start: Word = self.word(at);
        let index: u8 = TABLE.by_start[place(start)];
        if index == 0 {
            return None;
        }
        let name: &Name = &TABLE.names[usize::from(index) % 16];
        let difference: u64 = name.words[0].difference(start)
            | name.words[1].difference(self.word_after(at, 1))
            | name.words[2].difference(self.word_after(at, 2));
        (difference == 0).then_some(name)
    }
}
