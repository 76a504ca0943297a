//! Picks out the frames that may hold SIP, and gets the message out of them.

use super::{Classifier, Next};
use crate::key::KeyKind;
use crate::machine::{barrier, rarely};
use crate::packet::{Direction, Frame, Layer4, Outline, Packet, UDP_HEADER, UdpHeader};
use crate::settings::Ports;
use crate::sip::Span;
use crate::tables::Tables;
use crate::verdict::{Action, Reason, Verdict};
use core::ops::ControlFlow::{self, Break, Continue};

/// A frame that may hold SIP, or that is for a guarded media port.
#[derive(Clone, Copy, Debug)]
pub struct SipCandidate {
    outline: Outline,
    ports_hidden: bool,
    /// Whether the gateway's own port is a SIP port. If only the far end's is, the gateway may have
    /// dialled out from a passing port: what comes back is followed, but no call can begin there.
    listening: bool,
    is_media: bool,
}

/// The most that traffic other than SIP goes through.
#[inline(always)]
pub fn find_sip(
    frame: &(impl Frame + ?Sized),
    outline: Outline,
    ports: &Ports,
    direction: Direction,
) -> Option<SipCandidate> {
    match outline.layer4(frame) {
        Layer4::Other => None,
        Layer4::Hidden => {
            Some(SipCandidate { outline, ports_hidden: true, listening: false, is_media: false })
        }
        Layer4::Ports { source, destination } => {
            let listening = ports.contains(destination);
            let is_media = direction == Direction::In
                && !listening
                && ports.is_media(destination)
                && outline.is_udp();
            (listening || is_media || ports.contains(source)).then_some(SipCandidate {
                outline,
                is_media,
                ports_hidden: false,
                listening: listening || direction == Direction::Out,
            })
        }
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Finds the message in a frame, and leaves its IP layer in `packet`. [`Self::opened`] has the result.
    #[inline(always)]
    pub fn open(
        &mut self,
        frame: &(impl Frame + ?Sized),
        candidate: SipCandidate,
        direction: Direction,
        packet: &mut Packet,
    ) {
        match self.find_message(frame, candidate, direction, packet) {
            Break(verdict) => (self.work.has_message, self.work.verdict) = (0, verdict),
            Continue(()) => self.work.has_message = 1,
        }
        barrier();
    }

    /// Breaks if the frame has no message to read.
    #[inline(always)]
    pub const fn opened(&self) -> ControlFlow<Verdict> {
        if self.work.has_message == 0 { Break(self.work.verdict) } else { Continue(()) }
    }

    #[inline(always)]
    fn find_message(
        &mut self,
        frame: &(impl Frame + ?Sized),
        candidate: SipCandidate,
        direction: Direction,
        packet: &mut Packet,
    ) -> ControlFlow<Verdict> {
        (self.work.listening, self.work.cut_off) = (candidate.listening.into(), 0);
        if candidate.outline.read(frame, packet).is_none() {
            return Break(Verdict::pass(Reason::NOT_SIP));
        }
        self.work.peer = packet.peer(direction);
        if rarely(candidate.ports_hidden) {
            return Break(self.hidden(direction, packet));
        }
        barrier();
        let (at, mut header) = (candidate.outline.payload_at(), UDP_HEADER);
        if !candidate.outline.is_udp() {
            match self.segment(frame, direction, packet) {
                Ok(length) => header = length,
                Err(reason) => return Break(Verdict::pass(reason)),
            }
        } else {
            self.work.udp = UdpHeader::at(frame, at);
        }
        if rarely(candidate.is_media) {
            // SIP may come back to a passing port among them. RTP begins with its top bit set.
            let first = frame.bytes(at + UDP_HEADER);
            let is_text = first.is_some_and(|[first]| first.is_ascii());
            if !is_text || !self.settings.ports.contains(self.work.udp.source()) {
                return Break(self.media(packet));
            }
        }
        let end = at + usize::from(packet.payload_length);
        self.work.message = Span::new(at + header, end.max(at + header));
        self.work.partial = packet.fragment.more.into();
        self.forget_findings();
        barrier();
        Continue(())
    }

    /// Goes on after [`Self::open`], with a copy of the message.
    #[inline(always)]
    pub fn read_frame(&mut self, frame: &(impl Frame + ?Sized), direction: Direction) -> Next {
        if self.copy_message(frame).is_none() {
            return Break(Verdict::pass(Reason::MALFORMED));
        }
        barrier();
        self.classify(direction)
    }

    #[inline(always)]
    pub(super) fn copy_message(&mut self, frame: &(impl Frame + ?Sized)) -> Option<()> {
        let message = self.work.message;
        let copy = |buffer: &mut [u8]| frame.copy_quickly(message.start(), buffer);
        self.work.text.load(
            message.end().wrapping_sub(message.start()),
            self.work.partial != 0,
            copy,
        )
    }

    #[inline(always)]
    fn hidden(&mut self, direction: Direction, packet: &Packet) -> Verdict {
        if packet.fragment.offset != 0 {
            Verdict::pass(Reason::FRAGMENT)
        } else if direction == Direction::In
            && (self.is_screening()
                || self.is_blocked_now(KeyKind::Evader(self.work.peer.source(0))))
        {
            self.stop(Action::DROP, Reason::EVASION)
        } else {
            Verdict::pass(Reason::UNREAD)
        }
    }

    /// A lost segment stalls every call on its connection, so TCP is the daemon's to read, and passes
    /// for the reason that is given. The data of a source that is cut off is read here, from behind a
    /// header of the length that is given.
    #[inline(always)]
    fn segment(
        &mut self,
        frame: &(impl Frame + ?Sized),
        direction: Direction,
        packet: &Packet,
    ) -> Result<usize, Reason> {
        const FIN_SYN_RST: u8 = 0x07;
        let [words, flags] = frame.bytes(usize::from(packet.payload_at) + 12).ok_or(Reason::TCP)?;
        let header = usize::from(words >> 4) * 4;
        if usize::from(packet.payload_length) <= header && packet.fragment.more == 0 {
            return Err(if flags & FIN_SYN_RST == 0 { Reason::OTHER_MESSAGE } else { Reason::TCP });
        }
        if direction == Direction::In
            && self.work.listening != 0
            && self.is_blocked_now(KeyKind::CutOff(self.work.peer.source(0)))
        {
            self.work.cut_off = 1;
            return Ok(header);
        }
        Err(Reason::TCP)
    }

    /// A source that is cut off can still connect, and an emergency call ends its cut-off at once.
    #[inline(always)]
    pub(super) fn cut_off_verdict(&mut self) -> Verdict {
        if !self.work.assessment.listing.role.is_emergency() {
            return self.stop(Action::DROP, Reason::EVASION);
        }
        let key = self.key(KeyKind::CutOff(self.work.peer.source(0)));
        self.tables.end_block(key);
        Verdict::pass(Reason::TCP)
    }
}
