//! What is known of the message in hand, which each stage leaves for the next.

use super::caller::CallerIds;
use super::customer::Numbers;
use super::dialog::Progress;
use super::lookup::Hits;
use super::short_path::PlainParties;
use super::signature::Signature;
use crate::address::Address;
use crate::assessment::Assessment;
use crate::event::FirstEvent;
use crate::exemption::Grant;
use crate::identity::Identity;
use crate::key::Key;
use crate::listing::Role;
use crate::packet::UdpHeader;
use crate::settings::Options;
use crate::sip::{Headers, Method, Party, Span, StartLine, Text, Verstat};
use crate::tables::Call;
use crate::time::Time;
use crate::treatment::{Decision, Policy};
use crate::verdict::Verdict;
use bytemuck::Zeroable;

flags! {
    /// How far the INVITE in hand has been read, and what is left to write once it is decided.
    Findings: u64 {
        /// The rules about its source have been looked up.
        const SOURCE_FOUND = 1 << 0;
        /// All of the caller's names have been read and looked up, or that has begun.
        const IDENTIFIED = 1 << 1;
        /// It repeats one that was seen before, so hits are not counted again.
        const REPEAT = 1 << 2;
        /// Its call is already in the counters.
        const COUNTED = 1 << 3;
        /// The gateway has had this very call, and the kernel let it through.
        const ADMITTED = 1 << 4;
        /// The gateway has responded to it too.
        const UNDER_WAY = 1 << 5;
        /// It takes the place of a call that is under way.
        const REPLACES = 1 << 6;
        /// Its source is exempt from the limit on floods, or else is over it.
        const ESTABLISHED = 1 << 7;
        const OVER_LIMIT = 1 << 8;
        /// It counts towards that limit.
        const IS_LIMITED = 1 << 9;
        /// A trunk has shown that its From is an account.
        const SHOWS_ACCOUNT = 1 << 10;
        /// Its callee is not the one in its Request-URI.
        const IS_RETARGETED = 1 << 11;
        /// It passes by a call-back that was open to any one number.
        const TAKES_OPEN_CALL_BACK = 1 << 12;
        /// It is not reported as stopped.
        const UNREPORTED = 1 << 13;
        /// Its customer's limits were applied when it was first seen.
        const IS_METERED = 1 << 14;
        /// It answers the gateway's demand for a password, and the daemon wants a copy.
        const BRINGS_PASSWORD = 1 << 15;
        /// It is signed and passes, and the daemon wants a copy.
        const IS_SIGNED = 1 << 16;
        /// Its address is listed, and it is dropped unless it turns out to be of an emergency call.
        const IS_LISTED = 1 << 17;
    }
}

/// The settings that the daemon overrides for a message that it classifies itself.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Mode {
    pub heartbeat_until: Time,
    pub options: Options,
}

/// The memory in which one message is read. In the kernel each processor has one.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Workspace<const N: usize> {
    pub text: Text<N>,
    /// The far end of the packet.
    pub peer: Address,
    /// The source that `peer` belongs to, and the number of its declared trunk.
    pub source: Address,
    pub(super) trunk: u32,
    /// The place of that trunk, or customer, among the peers.
    pub(super) slot: u32,
    /// Zero for any other transport.
    pub udp: UdpHeader,
    /// Zero if the frame has no message to read. The verdict then says why.
    pub(super) has_message: u64,
    /// Where the message is in its frame, and whether it goes on in another fragment.
    pub(super) message: Span,
    pub(super) partial: u64,
    pub(super) plain: PlainParties,
    pub line: StartLine,
    pub headers: Headers,
    /// The call that an INVITE asks for, or that another message belongs to.
    pub call: Call,
    pub caller: Party,
    pub contact: Party,
    /// The Request-URI.
    pub target: Party,
    pub to: Party,
    pub call_id: u64,
    pub(super) caller_ids: CallerIds,
    pub(super) mode: Mode,
    pub(super) now: Time,
    /// Non-zero for a TCP segment from a source that is cut off.
    pub(super) cut_off: u64,
    /// Non-zero if the packet is on one of the gateway's SIP ports.
    pub(super) listening: u64,
    pub(super) uri: Span,
    pub(super) to_tag: u64,
    pub(super) findings: Findings,
    pub assessment: Assessment,
    pub policy: Policy,
    /// The sets of policies that name the callee in To and that it was given, and the same for the Request-URI.
    pub(super) callees_policies: [u32; 4],
    /// The entry and the callee whose scopes are being looked up.
    pub(super) scoped: (Key, Identity),
    pub decision: Decision,
    pub(super) verdict: Verdict,
    /// What a repeat of a counted call has used of its allowance. Otherwise zero.
    pub(super) repeats: u16,
    /// The number whose prefixes are being looked up, and its length.
    pub(super) number: Identity,
    pub(super) digits: u64,
    /// The [ending](Identity::ending) of the number that may ring back.
    pub(super) ending: Identity,
    pub(super) hits: Hits,
    pub(super) numbers: Numbers,
    /// The call as its table had it.
    pub(super) stored: Call,
    pub(super) progress: Progress,
    /// The method in a response's CSeq.
    pub(super) responds_to: Method,
    /// What is being reported.
    pub(super) first: FirstEvent,
    pub(super) grant: Grant,
    /// The hash of the `origid` that is being looked up.
    pub(super) origid: u64,
    /// Whoever has verified a call's signature leaves it here, before the call is classified.
    pub signature: Signature,
}

impl<const N: usize> Workspace<N> {
    /// Whether the INVITE in hand came from a trunk, declared or inferred, or from a customer.
    #[inline(always)]
    pub const fn is_from_trunk(&self) -> bool {
        self.assessment.listing.role.is_trunk()
    }

    /// Whether it came from a trunk that is believed in what it says of its callers.
    #[inline(always)]
    pub const fn is_from_trusted_trunk(&self) -> bool {
        self.assessment.listing.role.is_trusted_trunk()
    }

    #[inline(always)]
    pub const fn is_from_carrier(&self) -> bool {
        self.assessment.listing.role.is_carrier()
    }

    #[inline(always)]
    pub const fn is_from_customer(&self) -> bool {
        self.assessment.listing.role.contains(Role::CUSTOMER)
    }

    /// Whether it came from a customer that may show only its own numbers.
    #[inline(always)]
    pub const fn is_held_to_numbers(&self) -> bool {
        self.assessment.listing.role.contains(Role::HAS_NUMBERS)
    }

    #[inline(always)]
    pub const fn brings_password(&self) -> bool {
        self.findings.contains(Findings::BRINGS_PASSWORD)
    }

    /// The different names that the INVITE in hand gives its caller, and then [`Identity::NONE`].
    pub const fn caller_names(&self) -> [Identity; super::caller::KEPT_NAMES] {
        self.caller_ids.names
    }

    /// The header value in which the caller was read.
    pub const fn caller_value(&self) -> Span {
        self.caller_ids.chosen
    }

    /// What a trusted trunk says of the caller's number, or what its signature does if that is worse.
    #[inline(always)]
    pub const fn verstat(&self) -> Verstat {
        let said =
            if self.is_from_trusted_trunk() { self.caller_ids.verstat } else { Verstat::ABSENT };
        if self.has_signature() { said.or_lower(self.signature.verstat) } else { said }
    }
}
