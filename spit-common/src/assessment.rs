//! All that speaks for and against a new call. Making an assessment changes no table.

use crate::grounds::Grounds;
use crate::listing::{Listing, Role};
use bytemuck::{Pod, Zeroable};

flags! {
    /// What the INVITE itself shows, and what earlier calls have left in the tables.
    Facts: u32 {
        /// It comes from a phone that has registered here.
        const REGISTERED = 1 << 0;
        /// Its source has authenticated a call.
        const AUTHENTICATED = 1 << 1;
        /// `answer-only` leaves its source out.
        const UNANSWERABLE = 1 << 2;
        /// Its source sends INVITEs past its limit, and acknowledges no answer.
        const FLOODING = 1 << 3;
        /// Its caller is one whom the site would screen.
        const STRANGER = 1 << 4;
        /// A trusted trunk marks it as an emergency service's call back (RFC 7090).
        const PSAP_CALL_BACK = 1 << 5;
        /// One of the site's own phones is ringing a short number, voicemail or another of them.
        const INTERNAL = 1 << 6;
        /// Its callee has lately rung its caller.
        const CALL_BACK = 1 << 7;
        /// Its callee has lately made an emergency call.
        const TO_EMERGENCY_CALLER = 1 << 8;
        /// The whole site is waiting for an emergency service's call back.
        const SITE_EMERGENCY = 1 << 9;
        /// The number of that emergency call could not be read, and this call may be from outside.
        const NUMBERLESS_EMERGENCY = 1 << 10;
        /// It shows one of the site's own numbers, and the gateway can be expected to ask for a password.
        const MAY_AUTHENTICATE = 1 << 11;
        /// A customer shows a number that is not its own, or rings one that it may not.
        const FOREIGN_CALLER_ID = 1 << 12;
        const BARRED = 1 << 13;
        /// A customer is past its calls a second or its calls at once, or is suspended.
        const OVER_RATE = 1 << 14;
        const OVER_CALLS = 1 << 15;
        const SUSPENDED = 1 << 16;
    }
}

impl Facts {
    pub const EXEMPTIONS: Self =
        Self::INTERNAL.union(Self::TO_EMERGENCY_CALLER).union(Self::CALL_BACK);
    pub const REFUSALS: Self = Self::FOREIGN_CALLER_ID
        .union(Self::BARRED)
        .union(Self::OVER_RATE)
        .union(Self::OVER_CALLS)
        .union(Self::SUSPENDED);

    #[inline(always)]
    pub const fn is_own_phone(self) -> bool {
        self.intersects(Self::REGISTERED.union(Self::AUTHENTICATED))
    }
}

/// It leaves out what cannot change the treatment: the grounds against a call that a block already
/// stops, and the exemptions of one that has nothing against it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Assessment {
    /// The sum of the rules that cover its source, its caller and its destination.
    pub listing: Listing,
    /// The grounds that hold of this call. Some that are listed may not.
    pub grounds: Grounds,
    pub facts: Facts,
}

impl Assessment {
    /// Whether one of the site's own phones or customers makes the call.
    #[inline(always)]
    pub const fn is_from_inside(&self) -> bool {
        self.facts.is_own_phone() || self.listing.role.contains(Role::CUSTOMER)
    }
}
