//! The grounds on which a call is suspect: too little for a block, and enough to take care.

use crate::sip::Verstat;

/// What the grounds are tested on.
#[derive(Clone, Copy)]
pub struct Signs {
    /// The grounds that rules hold against the caller's names and its source.
    pub listed: Grounds,
    pub verstat: Verstat,
    pub is_impossible_number: bool,
    pub is_withheld: bool,
    pub is_foreign: bool,
    pub is_to_trap: bool,
    pub is_national_from_abroad: bool,
}

/// A ground as people see it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ground {
    pub flag: Grounds,
    /// In the config, in JSON and in metrics.
    pub name: &'static str,
    pub sentence: &'static str,
}

/// Defines each ground in one block. `holds` is told whether a rule lists the ground. A ground that the
/// site has seen at `first_hand` counts even against a caller whom it knows.
macro_rules! grounds {
    ($($flag:ident = $bit:literal {
        name: $name:literal,
        sentence: $sentence:literal,
        first_hand: $first_hand:literal,
        holds: |$is_listed:pat_param, $signs:pat_param| $holds:expr,
    })*) => {
        flags! {
            Grounds: u32 { $(const $flag = 1 << $bit;)* }
        }

        impl Grounds {
            pub const EACH: &[Ground] =
                &[$(Ground { flag: Self::$flag, name: $name, sentence: $sentence }),*];
            pub const FIRST_HAND: Self = Self($(($first_hand as u32) << $bit)|*);

            /// Those that hold of a call.
            #[inline(always)]
            pub fn of(signs: Signs) -> Self {
                let mut all: Self = Self::empty();
                $({
                    let ($is_listed, $signs) = (signs.listed.contains(Self::$flag), signs);
                    all.0 |= u32::from($holds) << $bit;
                })*
                all
            }
        }
    };
}

grounds! {
    REPORTED = 0 {
        name: "reported",
        sentence: "a subscriber has reported it",
        first_hand: true,
        holds: |is_listed, _| is_listed,
    }
    TRAP = 1 {
        name: "trap",
        sentence: "it has rung a trap number",
        first_hand: true,
        holds: |is_listed, call| is_listed | call.is_to_trap,
    }
    FAILED_CHALLENGE = 2 {
        name: "failed-challenge",
        sentence: "it pressed no key when it was asked to",
        first_hand: true,
        holds: |is_listed, _| is_listed,
    }
    BEHAVIOUR = 3 {
        name: "behaviour",
        sentence: "its calls are like a dialer's, or like cold calls",
        first_hand: true,
        holds: |is_listed, _| is_listed,
    }
    GROUP = 4 {
        name: "group",
        sentence: "the calls from its block of numbers, or from its address, are like a dialer's",
        first_hand: false,
        holds: |is_listed, _| is_listed,
    }
    COMPLAINTS = 5 {
        name: "complaints",
        sentence: "there are recent complaints about this number",
        first_hand: false,
        holds: |is_listed, _| is_listed,
    }
    NUMBER_BLOCK = 6 {
        name: "number-block",
        sentence: "there are recent complaints about several numbers of its block",
        first_hand: false,
        holds: |is_listed, _| is_listed,
    }
    SUSPECT_FEED = 7 {
        name: "feed",
        sentence: "a feed lists it as suspect",
        first_hand: false,
        holds: |is_listed, _| is_listed,
    }
    OWN_NUMBER = 8 {
        name: "own-number",
        sentence: "it shows one of this site's own numbers, from outside",
        first_hand: false,
        holds: |is_listed, call| is_listed & (call.verstat != Verstat::PASSED),
    }
    IMPOSSIBLE_NUMBER = 9 {
        name: "impossible-number",
        sentence: "no such number can exist",
        first_hand: false,
        holds: |_, call| call.is_impossible_number,
    }
    FAILED_VERIFICATION = 10 {
        name: "failed-verification",
        sentence: "its STIR/SHAKEN signature failed its check",
        first_hand: false,
        holds: |_, call| call.verstat == Verstat::FAILED,
    }
    WEAK_ATTESTATION = 11 {
        name: "weak-attestation",
        sentence: "there are complaints about its block, and its carrier does not vouch for the number",
        first_hand: false,
        holds: |is_listed, call| is_listed & call.verstat.is_partial(),
    }
    STRANGER = 12 {
        name: "stranger",
        sentence: "this site does not know it",
        first_hand: false,
        holds: |_, _| true,
    }
    FROM_ABROAD = 13 {
        name: "from-abroad",
        sentence: "it shows a national number, and comes from abroad",
        first_hand: false,
        holds: |_, call| call.is_national_from_abroad & (call.verstat != Verstat::PASSED),
    }
    WITHHELD = 14 {
        name: "withheld",
        sentence: "it withholds its number",
        first_hand: false,
        holds: |_, call| call.is_withheld,
    }
    FOREIGN = 15 {
        name: "foreign",
        sentence: "its number is another country's",
        first_hand: false,
        holds: |_, call| call.is_foreign,
    }
    SIGNER = 16 {
        name: "signer",
        sentence: "the calls under its STIR/SHAKEN signer are like a dialer's, or many of their numbers have complaints",
        first_hand: false,
        holds: |is_listed, _| is_listed,
    }
}

impl Grounds {
    /// These count only where a policy has a treatment for them.
    pub const BY_POLICY: Self = Self::STRANGER.union(Self::WITHHELD).union(Self::FOREIGN);
    /// Those that a higher or lower attestation can change.
    pub const BY_ATTESTATION: Self = Self::OWN_NUMBER.union(Self::WEAK_ATTESTATION);

    pub fn each(self) -> impl Iterator<Item = &'static Ground> {
        Self::EACH.iter().filter(move |ground| self.contains(ground.flag))
    }
}
