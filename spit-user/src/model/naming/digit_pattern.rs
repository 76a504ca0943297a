//! Asks one of libphonenumber's patterns which numbers it allows, given only how they begin.

use anyhow::Result;
use hashbrown::HashMap;
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::util::{start, syntax};
use regex_automata::{Anchored, MatchKind};

/// No number or prefix is longer.
const LONGEST: usize = 24;

pub struct DigitPattern {
    dfa: DFA,
    cache: Cache,
    start: LazyStateID,
    /// For each state, bit `n` is set if `n` more digits can make a match.
    rests: HashMap<(LazyStateID, usize), u32>,
}

impl DigitPattern {
    pub fn new(pattern: &str) -> Result<Self> {
        let dfa = DFA::builder()
            .syntax(syntax::Config::new().unicode(false).ignore_whitespace(true))
            .configure(DFA::config().match_kind(MatchKind::All))
            .build(pattern)?;
        let mut cache = dfa.create_cache();
        let start = dfa.start_state(&mut cache, &start::Config::new().anchored(Anchored::Yes))?;
        Ok(Self { dfa, cache, start, rests: HashMap::new() })
    }

    fn next(&mut self, state: LazyStateID, digit: u8) -> Result<LazyStateID> {
        Ok(self.dfa.next_state(&mut self.cache, state, digit)?)
    }

    fn rest(&mut self, state: LazyStateID, depth: usize) -> Result<u32> {
        if state.is_dead() || depth > LONGEST {
            return Ok(0);
        } else if let Some(known) = self.rests.get(&(state, depth)) {
            return Ok(*known);
        }
        let mut lengths: u32 = self.dfa.next_eoi_state(&mut self.cache, state)?.is_match().into();
        for digit in b'0'..=b'9' {
            let next = self.next(state, digit)?;
            lengths |= self.rest(next, depth + 1)? << 1;
        }
        self.rests.insert((state, depth), lengths);
        Ok(lengths)
    }

    /// Bit `n` is set if a match of `n` digits begins with `start`.
    pub fn lengths(&mut self, start: &str) -> Result<u32> {
        let state = start.bytes().try_fold(self.start, |state, digit| self.next(state, digit))?;
        Ok(self.rest(state, start.len())? << start.len())
    }

    pub fn matches(&mut self, number: &str) -> Result<bool> {
        Ok(self.lengths(number)? >> number.len() & 1 != 0)
    }

    /// Each way in which a match begins, up to `most` digits, with its lengths as in [`Self::lengths`].
    pub fn beginnings(&mut self, most: usize) -> Result<Vec<(String, u32)>> {
        let (mut found, mut due) = (Vec::new(), vec![String::new()]);
        while let Some(start) = due.pop() {
            let lengths = self.lengths(&start)?;
            if lengths != 0 {
                due.extend(
                    ('0'..='9')
                        .filter(|_| start.len() < most)
                        .map(|digit| format!("{start}{digit}")),
                );
                found.push((start, lengths));
            }
        }
        Ok(found)
    }
}
