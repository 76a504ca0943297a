//! Who may ring whom for a while, because of a call that was made.

use crate::address::Address;
use crate::identity::Identity;
use crate::key::KeyKind;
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
        /// An emergency call has come from the source that `from` and `to` hold, so that is not outside.
        EMERGENCY_SOURCE = 4,
        /// One of those three is in force. While none is, this saves their lookups.
        ANY_EMERGENCY = 5,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Exemption {
    pub kind: ExemptionKind,
    pub from: Identity,
    pub to: Identity,
}

impl Exemption {
    pub const SITE_EMERGENCY: Self = Self::of(ExemptionKind::SITE_EMERGENCY);
    pub const NUMBERLESS_EMERGENCY: Self = Self::of(ExemptionKind::NUMBERLESS_EMERGENCY);
    pub const ANY_EMERGENCY: Self = Self::of(ExemptionKind::ANY_EMERGENCY);

    const fn of(kind: ExemptionKind) -> Self {
        Self { kind, from: Identity::NONE, to: Identity::NONE }
    }

    #[inline(always)]
    pub const fn call_back(from: Identity, to: Identity) -> Self {
        Self { kind: ExemptionKind::CALL_BACK, from, to }
    }

    #[inline(always)]
    pub const fn emergency_caller(to: Identity) -> Self {
        Self { to, ..Self::of(ExemptionKind::EMERGENCY_CALLER) }
    }

    #[inline(always)]
    pub const fn emergency_source(Address { high, low }: Address) -> Self {
        Self { kind: ExemptionKind::EMERGENCY_SOURCE, from: Identity(high), to: Identity(low) }
    }

    #[inline(always)]
    pub const fn is_emergency(self) -> bool {
        !matches!(self.kind, ExemptionKind::CALL_BACK)
    }

    #[inline(always)]
    pub const fn key_kind(self) -> KeyKind {
        KeyKind::Exemption([self.kind.0, self.from.0, self.to.0])
    }
}

/// Tells the daemon of an exemption. [`Time::NEVER`] says that it has been used up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Grant {
    pub exemption: Exemption,
    pub until: Time,
}
sized!(Grant, 32);
