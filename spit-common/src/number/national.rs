//! The numbers that belong to lines in the site's own country, and so do not call from abroad.

use super::Digits;
use crate::identity::Identity;
use crate::machine::hide_from_optimiser;
use bytemuck::{Pod, Zeroable};

/// Whether it is a number with another country code.
#[inline(always)]
pub fn is_foreign(number: Identity, country_code: Digits) -> bool {
    let own = Identity::international(country_code.nibbles, country_code.count as usize);
    let rest = number.digits().saturating_sub(country_code.count as usize);
    number.is_number() && number.without_last(rest as u64) != own
}

/// A bit for each first four digits after the country code. All zeros holds no number.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct HomeLines([u8; 8192]);

impl HomeLines {
    pub const LEAD_DIGITS: usize = 4;

    pub fn is_in_use(&self) -> bool {
        self.0.iter().any(|byte| *byte != 0)
    }

    pub const fn add(&mut self, lead: u16) {
        self.0[lead as usize / 8] |= 1 << (lead % 8);
    }

    #[inline(always)]
    pub fn contains(&self, number: Identity, country_code: Digits) -> bool {
        let Some(rest) =
            number.digits().checked_sub(country_code.count as usize + Self::LEAD_DIGITS)
        else {
            return false;
        };
        let start: Identity = number.without_last(rest as u64);
        let lead = hide_from_optimiser(start.0 as usize) & 0xffff;
        number.is_number()
            && start.without_last(Self::LEAD_DIGITS as u64)
                == Identity::international(country_code.nibbles, country_code.count as usize)
            && self.0[lead / 8] >> (lead % 8) & 1 != 0
    }
}
