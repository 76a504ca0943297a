//! What lets an honest call through for a while, because of an earlier call or a registration.

use crate::address::Address;
use crate::identity::Identity;
use crate::key::{Key, KeyKind};
use crate::time::Time;
use bytemuck::{Pod, Zeroable};

codes! {
    /// These are stored, so none may change its meaning.
    #[derive(Hash)]
    ExemptionKind: u64 {
        /// The number with the [ending](Identity::ending) `from` may ring `to` back. With
        /// [`Identity::NONE`], it may ring the first number that it tries.
        CALL_BACK = 0,
        /// Anyone may ring `to`, who has made an emergency call.
        EMERGENCY_CALLER = 1,
        /// Nobody who rings the site is screened or suspect.
        SITE_EMERGENCY = 2,
        /// An emergency call has gone out under no number, so only the blocklist stops a call from outside.
        NUMBERLESS_EMERGENCY = 3,
        /// An emergency call has come from `source`, so that is not outside.
        EMERGENCY_SOURCE = 4,
        /// One of those four is in force. While none is, this saves their lookups.
        ANY_EMERGENCY = 5,
        /// `from` is no stranger at `source`.
        KNOWN_CALLER = 6,
        /// The address of record `to` has registered here.
        REGISTERED = 7,
        /// A phone at `source` has registered, and is rung under the user part whose hash is `from`.
        BINDING = 8,
        /// Some phone at `source` has registered.
        PHONE_SOURCE = 9,
    }
}

/// Each has places of its own, so that no kind of exemption can push out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExemptionTable {
    CallBacks,
    Emergencies,
    KnownCallers,
    Phones,
}

impl ExemptionTable {
    pub const ALL: [Self; 4] =
        [Self::CallBacks, Self::Emergencies, Self::KnownCallers, Self::Phones];
}

/// Where each table ends, in one array of buckets.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ExemptionBuckets(pub [u32; ExemptionTable::ALL.len()]);

impl ExemptionBuckets {
    #[inline(always)]
    pub const fn of(&self, table: ExemptionTable) -> core::ops::Range<u32> {
        let place = table as usize;
        (if place == 0 { 0 } else { self.0[place - 1] })..self.0[place]
    }

    #[inline(always)]
    pub const fn index(&self, table: ExemptionTable, key: Key) -> u32 {
        let all = self.of(table);
        all.start.wrapping_add(key.among(all.end.wrapping_sub(all.start)))
    }
}

/// A kind uses `to` or `source`, and never both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Exemption {
    pub kind: ExemptionKind,
    pub from: Identity,
    pub to: Identity,
    pub source: Address,
}

impl Exemption {
    pub const SITE_EMERGENCY: Self = Self::of(ExemptionKind::SITE_EMERGENCY);
    pub const NUMBERLESS_EMERGENCY: Self = Self::of(ExemptionKind::NUMBERLESS_EMERGENCY);
    pub const ANY_EMERGENCY: Self = Self::of(ExemptionKind::ANY_EMERGENCY);

    const fn of(kind: ExemptionKind) -> Self {
        Self { kind, from: Identity::NONE, to: Identity::NONE, source: Address { high: 0, low: 0 } }
    }

    #[inline(always)]
    pub const fn call_back(from: Identity, to: Identity) -> Self {
        Self { from, to, ..Self::of(ExemptionKind::CALL_BACK) }
    }

    #[inline(always)]
    pub const fn emergency_caller(to: Identity) -> Self {
        Self { to, ..Self::of(ExemptionKind::EMERGENCY_CALLER) }
    }

    #[inline(always)]
    pub const fn emergency_source(source: Address) -> Self {
        Self { source, ..Self::of(ExemptionKind::EMERGENCY_SOURCE) }
    }

    #[inline(always)]
    pub const fn known_caller(from: Identity, source: Address) -> Self {
        Self { from, source, ..Self::of(ExemptionKind::KNOWN_CALLER) }
    }

    /// Somebody whom the site has rung and talked to.
    #[inline(always)]
    pub const fn known_everywhere(from: Identity) -> Self {
        Self::known_caller(from, Address::UNKNOWN)
    }

    #[inline(always)]
    pub const fn registered(to: Identity) -> Self {
        Self { to, ..Self::of(ExemptionKind::REGISTERED) }
    }

    #[inline(always)]
    pub const fn binding(user: u64, source: Address) -> Self {
        Self { from: Identity(user), source, ..Self::of(ExemptionKind::BINDING) }
    }

    #[inline(always)]
    pub const fn phone_source(source: Address) -> Self {
        Self { source, ..Self::of(ExemptionKind::PHONE_SOURCE) }
    }

    #[inline(always)]
    pub const fn table(self) -> ExemptionTable {
        match self.kind.0 {
            0 => ExemptionTable::CallBacks,
            1..=5 => ExemptionTable::Emergencies,
            6 => ExemptionTable::KnownCallers,
            _ => ExemptionTable::Phones,
        }
    }

    #[inline(always)]
    pub const fn key_kind(self) -> KeyKind {
        KeyKind::Exemption(
            self.kind.0,
            [self.from.0, self.to.0 | self.source.high, self.source.low],
        )
    }

    #[inline(always)]
    pub const fn until(self, until: Time) -> Grant {
        Grant { exemption: self, record: Identity::NONE, until }
    }
}

/// An exemption and its deadline. [`Time::NEVER`] says that it has been used up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Grant {
    pub exemption: Exemption,
    /// Of a binding: the phone's address of record.
    pub record: Identity,
    pub until: Time,
}
sized!(Grant, 56);

impl Grant {
    /// Whether it is worth storing, if it stood until `earlier`. Phones register every minute or so, so
    /// what they renew is stored only about once an hour.
    #[inline(always)]
    pub const fn is_news(&self, earlier: Time) -> bool {
        const ABOUT_AN_HOUR: u32 = 42;
        match self.exemption.table() {
            ExemptionTable::CallBacks | ExemptionTable::Emergencies => {
                self.until.0 > earlier.0 || self.until.0 == Time::NEVER.0
            }
            _ => self.until.0 >> ABOUT_AN_HOUR > earlier.0 >> ABOUT_AN_HOUR,
        }
    }
}
