//! Tells a header by its name, from a table and with no branch for each name.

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
    Priority,
    ReferredBy,
    Diversion,
    /// The last one, which is the latest.
    HistoryInfo,
    Replaces,
    CalledParty,
    /// A carrier's own headers for the attestation level, and for its `verstat`.
    AttestationIndicator,
    AttestationInfo,
    TwilioVerstat,
    Identity,
    Other,
    /// Of these three, every line counts. They follow the others, which is how the scan knows them.
    AssertedIdentity,
    RemotePartyId,
    PreferredIdentity,
}

/// Every header that the scan looks for.
pub const SPELLINGS: [(&str, Header); 24] = [
    ("remote-party-id", Header::RemotePartyId),
    ("p-preferred-identity", Header::PreferredIdentity),
    ("replaces", Header::Replaces),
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
    ("p-called-party-id", Header::CalledParty),
    ("p-attestation-indicator", Header::AttestationIndicator),
    ("attestation-info", Header::AttestationInfo),
    ("x-twilio-verstat", Header::TwilioVerstat),
    ("identity", Header::Identity),
    ("y", Header::Identity),
];

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Name {
    start: Caseless,
    /// The name and its colon, if they fit in a word.
    with_colon: Caseless,
    pub length: usize,
    /// A [`Header`], as a number of which the verifier knows nothing, and its bit in a set.
    pub header: usize,
    pub bit: u64,
    rest: [Caseless; 2],
}

const PLACES: usize = 64;

/// Hashes five bits of each of the first two bytes, which drops their case, and of the next two after
/// a `p`, an `r` or an `x`. The factor is the least that gives every spelling a place of its own.
#[inline(always)]
const fn place(start: Word) -> usize {
    let needs_more = start.0 >> 4 & !(start.0 >> 2) & !start.0 & 1;
    (((start.0 & (0x1f1f | (needs_more * 0x1f1f_0000))) * 7_813_790) >> 24) as usize % PLACES
}

/// What may follow a name's first letter.
const fn second_bytes(name: &str) -> &[u8] {
    match name.as_bytes() {
        [_, second, ..] => core::slice::from_ref(second),
        _ => b": \t",
    }
}

static NAMES: [Name; PLACES] = {
    const NOTHING: Caseless = Caseless::NOTHING;
    let none = Name {
        start: NOTHING,
        with_colon: NOTHING,
        length: 0,
        header: 0,
        bit: 0,
        rest: [NOTHING; 2],
    };
    let mut names = [none; PLACES];
    let mut index: usize = 0;
    while index < SPELLINGS.len() {
        let (text, header): (&str, Header) = SPELLINGS[index];
        index += 1;
        let name = Name {
            start: Caseless::new(text, 0),
            with_colon: Caseless::new(text, 0).then(text.len(), b':'),
            length: text.len(),
            header: header as usize,
            bit: 1 << header as u64,
            rest: [Caseless::new(text, 8), Caseless::new(text, 16)],
        };
        let seconds: &[u8] = second_bytes(text);
        let mut at: usize = 0;
        while at < seconds.len() {
            let place = place(Word(Word::of(text).0 & !0xff00 | (seconds[at] as u64) << 8));
            assert!(names[place].length == 0);
            names[place] = name;
            at += 1;
        }
    }
    names
};

impl Name {
    /// A quick test of a line's first two bytes, which rules out most other headers.
    #[inline(always)]
    pub fn may_begin(start: Word) -> bool {
        const MASK: usize = 0x1f1f;
        static PAIRS: [bool; MASK + 1] = {
            let (mut pairs, mut index): ([bool; _], usize) = ([false; _], 0);
            while index < SPELLINGS.len() {
                let name: &str = SPELLINGS[index].0;
                let (first, seconds) = (name.as_bytes()[0] as usize, second_bytes(name));
                let mut at: usize = 0;
                while at < seconds.len() {
                    pairs[(first | (seconds[at] as usize) << 8) & MASK] = true;
                    at += 1;
                }
                index += 1;
            }
            pairs
        };
        PAIRS[start.0 as usize & MASK]
    }

    /// The only name that a line with this first word may have.
    #[inline(always)]
    pub fn beginning(start: Word) -> Option<&'static Self> {
        let name = &NAMES[place(start)];
        name.start.begins(start).then_some(name)
    }

    #[inline(always)]
    pub const fn has_colon_within(&self, start: Word) -> bool {
        self.with_colon.begins(start)
    }

    /// Whether a line's second and third word are this name's too.
    #[inline(always)]
    pub const fn goes_on_with(&self, rest: [Word; 2]) -> bool {
        self.rest[0].difference(rest[0]) | self.rest[1].difference(rest[1]) == 0
    }
}
