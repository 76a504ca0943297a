//! What is known of a caller before its call: too little for a learned block, and enough to take care.

use crate::identity::Identity;
use bytemuck::{Pod, Zeroable};

flags! {
    /// Rules carry these, and the classifier adds what the INVITE itself shows.
    Reputation: u16 {
        const COMPLAINTS = 1 << 0;
        /// There are complaints about several numbers of its thousand-block.
        const NUMBER_BLOCK = 1 << 1;
        /// There are some. That counts only if the carrier does not vouch for the number either.
        const WEAK_ATTESTATION = 1 << 2;
        const SUSPECT_LIST = 1 << 3;
        const OWN_NUMBER = 1 << 4;
        const TRAP = 1 << 5;
        const REPORTED = 1 << 6;
        const FAILED_CHALLENGE = 1 << 7;
        /// The detectors have seen something, and not enough for a block.
        const BEHAVIOUR = 1 << 8;
        const IMPOSSIBLE_NUMBER = 1 << 9;
        const FAILED_VERIFICATION = 1 << 10;
        const STRANGER = 1 << 11;
        /// They have seen it of its block of numbers, or of its address.
        const GROUP = 1 << 14;
        // The rest are no grounds for suspicion.
        const PASSED_CHALLENGE = 1 << 12;
        const FEED_BLOCKS = 1 << 13;
    }
}

impl Reputation {
    /// What the site has seen for itself, which a long call does not undo.
    pub const FIRST_HAND: Self =
        Self::TRAP.union(Self::REPORTED).union(Self::FAILED_CHALLENGE).union(Self::BEHAVIOUR);
}

/// Tells a number that no network can have given out. It uses only what stays true for years, so a
/// new area code is never taken for one.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct NumberLengths {
    /// The fewest digits of a number, by its first three as nibbles.
    pub shortest: [u8; 4096],
}

impl NumberLengths {
    #[inline(always)]
    pub const fn rules_out(&self, caller: Identity) -> bool {
        let count = caller.digits();
        if !caller.is_number() || count < 3 || caller.0 >> ((4 * count) & 63) != 1 {
            return false;
        }
        let start = caller.without_last(count as u64 - 3).0 as usize % 4096;
        if start >> 8 != 1 {
            return count < self.shortest[start] as usize;
        }
        // North America: 1 NXX NXX XXXX, where N is from 2 to 9, and N11 is a service code.
        let (area, exchange) = (caller.0 >> 28 & 0xfff, caller.0 >> 16 & 0xfff);
        count != 11 || area < 0x200 || area & 0xff == 0x11 || exchange < 0x200
    }
}
