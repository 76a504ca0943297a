//! What happens to a packet, and why.

use bytemuck::{Pod, Zeroable};

/// Declares codes that also have a name in reports.
macro_rules! named_codes {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $code:ident = $value:literal $text:literal,)* }) => {
        codes! { $(#[$meta])* $name: u8 { $($(#[$doc])* $code = $value,)* } }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$code),*];

            pub const fn name(self) -> &'static str {
                match self.0 {
                    $($value => $text,)*
                    _ => "unknown",
                }
            }
        }
    };
}

named_codes! {
    Action {
        PASS = 0 "pass",
        DROP = 1 "drop",
        /// Passed only because spit is observing.
        OBSERVE = 2 "observe",
    }
}

named_codes! {
    Reason {
        /// Not on a SIP port.
        NOT_SIP = 0 "not-sip",
        /// Neither a call nor part of one.
        OTHER_MESSAGE = 1 "other-message",
        /// Without From, To or Call-ID.
        MALFORMED = 2 "malformed",
        NEW_CALL = 3 "new-call",
        /// A retransmission, a fork, or the INVITE that answers a challenge.
        SAME_CALL = 4 "same-call",
        IN_CALL = 5 "in-call",
        EMERGENCY = 6 "emergency",
        EMERGENCY_CALL_BACK = 7 "emergency-call-back",
        /// The callee rang this caller lately.
        CALL_BACK = 8 "call-back",
        ALLOWLIST = 9 "allowlist",
        BLOCKLIST = 10 "blocklist",
        /// The detectors blocked this caller, its Contact or its address.
        LEARNED = 11 "learned",
        /// Its source sends INVITEs and acknowledges no answer.
        FLOOD = 12 "flood",
        /// Unreadable here, and from a source that hid blocked calls that way before.
        EVASION = 13 "evasion",
        /// More than the kernel can read.
        UNREAD = 14 "unread",
        /// Part of a call that the kernel does not know.
        UNKNOWN_CALL = 15 "unknown-call",
        TCP = 16 "tcp",
        FRAGMENT = 17 "fragment",
        /// Blocked on a trunk by the headers that the kernel could read. If the rest clear it, the
        /// daemon admits the retransmission.
        PARTLY_READ = 18 "partly-read",
    }
}

impl Reason {
    /// Whether the daemon needs a copy of the packet.
    #[inline(always)]
    pub const fn needs_slow_path(self) -> bool {
        self.0 >= Self::UNREAD.0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Verdict {
    pub action: Action,
    pub reason: Reason,
}

impl Verdict {
    #[inline(always)]
    pub const fn pass(reason: Reason) -> Self {
        Self { action: Action::PASS, reason }
    }

    /// Whether the packet goes on to the gateway as it is.
    #[inline(always)]
    pub const fn lets_through(self) -> bool {
        matches!(self.action, Action::PASS | Action::OBSERVE)
    }
}

/// One processor's counts.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Tally {
    /// By direction, action and reason.
    packets: [[[u64; 32]; 8]; 2],
    /// Events that found the ring full.
    pub events_lost: u64,
    /// Stopped calls and names that came faster than they are reported.
    pub reports_shed: u64,
    /// Packets that found the slow path's ring full.
    pub copies_lost: u64,
}
sized!(Tally, 4120);

impl Tally {
    #[inline(always)]
    pub fn packets(&mut self, direction: crate::packet::Direction, verdict: Verdict) -> &mut u64 {
        let by_reason = &mut self.packets[direction as usize][usize::from(verdict.action.0) % 8];
        &mut by_reason[usize::from(verdict.reason.0) % 32]
    }
}
