//! What is known of the message in hand, which each stage leaves for the next.

use super::caller::CallerIds;
use super::dialog::Progress;
use super::lookup::Findings;
use super::short_path::PlainParties;
use crate::address::Address;
use crate::event::Event;
use crate::packet::UdpHeader;
use crate::reputation::Reputation;
use crate::settings::{Options, ScreeningScope};
use crate::sip::{Headers, Method, Party, Span, StartLine, Text, Verstat};
use crate::tables::{Call, CallFlags};
use crate::time::Time;
use crate::verdict::{Action, Reason, Verdict};
use bytemuck::Zeroable;

/// The settings that the daemon overrides for a message that it classifies itself.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Mode {
    pub heartbeat_until: Time,
    pub screening_scope: ScreeningScope,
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
    /// Zero for any other transport.
    pub udp: UdpHeader,
    /// Where the message is in its frame, and whether it goes on in another fragment.
    pub(super) message: Span,
    pub(super) partial: u64,
    pub(super) plain: PlainParties,
    pub line: StartLine,
    pub headers: Headers,
    /// The call that an INVITE asks for.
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
    /// What the rules say of the caller, and what of that makes this call suspect.
    pub(super) reputation: Reputation,
    pub suspicion: Reputation,
    pub(super) event: Event,
    pub(super) progress: Progress,
    /// The method in a response's CSeq.
    pub(super) responds_to: Method,
    pub(super) verdict: Verdict,
}

impl<const N: usize> Workspace<N> {
    /// Whether the INVITE in hand came from a trunk, declared or inferred.
    #[inline(always)]
    pub const fn is_from_trunk(&self) -> bool {
        self.findings.is_trunk()
    }

    /// Whether it came from a trunk that is believed in what it says of its callers.
    #[inline(always)]
    pub const fn is_from_trusted_trunk(&self) -> bool {
        self.findings.is_trusted_trunk()
    }

    /// Whether the INVITE in hand waits for the daemon because it is suspect.
    pub fn is_held_as_suspect(&self) -> bool {
        self.verdict == Verdict { action: Action::HOLD, reason: Reason::SUSPECT }
    }

    /// Whether it is a stranger's too, which is screened unless it is stopped for being suspect.
    pub const fn is_held_as_stranger(&self) -> bool {
        self.findings.contains(Findings::STRANGER)
    }

    /// The header value in which the caller was read.
    pub const fn caller_value(&self) -> Span {
        self.caller_ids.chosen
    }

    /// The INVITE in hand, as far as its parties go.
    #[inline(always)]
    pub fn parties(&self) -> Call {
        let mut call = Call {
            caller: self.caller.identity(),
            callee: self.call.callee,
            contact: self.contact.identity(),
            peer: self.peer,
            trunk: self.trunk,
            ..Call::default()
        };
        call.flags.set(CallFlags::TRUNK, self.is_from_trusted_trunk());
        call
    }

    /// What a trusted trunk says of the caller's number.
    #[inline(always)]
    pub const fn verstat(&self) -> Verstat {
        if self.findings.is_trusted_trunk() { self.caller_ids.verstat } else { Verstat::ABSENT }
    }
}
