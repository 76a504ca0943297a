//! Tells a number that no network can have given out.

use crate::identity::Identity;
use bytemuck::{Pod, Zeroable};

/// It uses only what stays true for years, so a new area code is never taken for an impossible one.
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
        if !caller.is_number() || count < 3 || !caller.is_international() {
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
