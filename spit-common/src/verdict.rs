//! What happens to a packet, and why.

use bytemuck::{Pod, Zeroable};

named_codes! {
    Action[8] {
        PASS = 0 "pass",
        DROP = 1 "drop",
        /// Passed only because spit is observing.
        OBSERVE = 2 "observe",
        REJECT = 3 "reject",
        DIVERT = 4 "divert",
        /// The daemon takes the message, and lets it through or answers it.
        HOLD = 5 "hold",
        /// The daemon marks the INVITE, and lets it through.
        WARN = 6 "warn",
    }
}

named_codes! {
    Reason[64] {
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
        /// From a source that has brought blocked calls over TCP, or behind IPv6 extension headers.
        EVASION = 13 "evasion",
        /// It acknowledges an answer that spit gave.
        OWN_ANSWER = 14 "own-answer",
        /// More than the kernel can read.
        UNREAD = 15 "unread",
        /// Part of a call that the kernel does not know.
        UNKNOWN_CALL = 16 "unknown-call",
        TCP = 17 "tcp",
        FRAGMENT = 18 "fragment",
        /// More than the kernel can read, and perhaps a blocked call. If the daemon clears it, its
        /// retransmission passes.
        PARTLY_READ = 19 "partly-read",
        /// From a caller with no history.
        STRANGER = 20 "stranger",
        /// It was for the daemon, which had no room for it.
        OVERLOAD = 21 "overload",
        /// To a media port that no call has opened.
        STRAY_MEDIA = 22 "stray-media",
        /// From one of the site's own phones, to a short number or to another of them.
        INTERNAL = 23 "internal",
        /// There is weak evidence against the caller.
        SUSPECT = 24 "suspect",
        /// A feed lists the caller or its address.
        FEED = 25 "feed",
        /// The callee, or several subscribers, reported the caller.
        REPORTED = 26 "reported",
        DO_NOT_ORIGINATE = 27 "do-not-originate",
        /// These five are a customer's rules and limits.
        CALLER_ID = 28 "caller-id",
        BARRED = 29 "barred",
        CALLS_PER_SECOND = 30 "calls-per-second",
        CALLS_AT_ONCE = 31 "calls-at-once",
        SUSPENDED = 32 "suspended",
        /// From one of the site's own servers.
        OWN_SERVER = 33 "own-server",
        /// It shows one of the site's own numbers, and is left to the gateway to authenticate.
        OWN_NUMBER = 34 "own-number",
        /// Its callee's policy switches filtering off.
        OPTED_OUT = 35 "opted-out",
        /// It is signed, and what it gets may depend on a signature that only the daemon can verify.
        UNVERIFIED = 36 "unverified",
        /// From a listed address, all of whose packets to a SIP port are dropped.
        LISTED_ADDRESS = 37 "listed-address",
    }
}

impl Action {
    #[inline(always)]
    pub const fn answers(self) -> bool {
        matches!(self, Self::REJECT | Self::DIVERT)
    }

    /// Whether the packet gets to the gateway only by way of the daemon.
    #[inline(always)]
    pub const fn detours(self) -> bool {
        matches!(self, Self::HOLD | Self::WARN)
    }
}

impl Reason {
    /// Whether it is strong evidence against a call.
    #[inline(always)]
    pub const fn is_block(self) -> bool {
        matches!(
            self,
            Self::BLOCKLIST
                | Self::LEARNED
                | Self::FEED
                | Self::REPORTED
                | Self::FLOOD
                | Self::DO_NOT_ORIGINATE
        ) || self.is_customers_rule()
    }

    #[inline(always)]
    pub const fn is_customers_rule(self) -> bool {
        Self::CALLER_ID.0 <= self.0 && self.0 <= Self::SUSPENDED.0
    }

    /// Whether the daemon needs a copy of the packet.
    #[inline(always)]
    pub const fn needs_slow_path(self) -> bool {
        matches!(
            self,
            Self::UNREAD | Self::UNKNOWN_CALL | Self::TCP | Self::FRAGMENT | Self::PARTLY_READ
        )
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Verdict {
    pub action: Action,
    pub reason: Reason,
}

impl Verdict {
    pub fn all() -> impl Iterator<Item = Self> {
        Action::ALL
            .iter()
            .flat_map(|&action| Reason::ALL.iter().map(move |&reason| Self { action, reason }))
    }

    #[inline(always)]
    pub const fn pass(reason: Reason) -> Self {
        Self { action: Action::PASS, reason }
    }

    /// Whether the packet goes on to the gateway as it is.
    #[inline(always)]
    pub const fn lets_through(self) -> bool {
        matches!(self.action, Action::PASS | Action::OBSERVE)
    }

    /// Whether the call goes on to the gateway, marked or not.
    #[inline(always)]
    pub const fn goes_ahead(self) -> bool {
        matches!(self.action, Action::PASS | Action::OBSERVE | Action::WARN)
    }
}

/// One processor's counts.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PacketStats {
    /// By direction, action and reason.
    packets: [[[u64; Reason::SLOTS]; Action::SLOTS]; 2],
    /// Events that found the ring full.
    pub events_lost: u64,
    /// Stopped calls and names that came faster than they are reported.
    pub reports_shed: u64,
    /// Packets that found the slow path's ring full.
    pub copies_lost: u64,
    /// Stopped INVITEs that got no answer, for its size or its rate.
    pub answers_withheld: u64,
    /// Calls under way that had to give up their place in the table.
    pub calls_evicted: u64,
}
sized!(PacketStats, 8232);

impl PacketStats {
    /// The same as `packets` for what is not SIP, at a constant offset.
    #[inline(always)]
    pub const fn not_sip(&mut self, direction: crate::packet::Direction) -> &mut u64 {
        &mut self.packets[direction as usize][Action::PASS.0 as usize][Reason::NOT_SIP.0 as usize]
    }

    #[inline(always)]
    pub fn packets(&mut self, direction: crate::packet::Direction, verdict: Verdict) -> &mut u64 {
        &mut self.packets[direction as usize][verdict.action.place()][verdict.reason.place()]
    }
}
