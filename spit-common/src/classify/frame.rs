//! Picks out the frames that may hold SIP, and gets the message out of them.

use super::Classifier;
use crate::key::About;
use crate::machine::forget;
use crate::packet::{Direction, Frame, Layer4, Outline, Packet, TCP, UDP_HEADER, UdpHeader};
use crate::settings::Ports;
use crate::tables::Tables;
use crate::verdict::{Action, Reason, Verdict};

/// A frame that may hold SIP, or that is for a guarded media port.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    outline: Outline,
    ports_hidden: bool,
    /// Whether the gateway's own port is a SIP port. If only the far end's is, the gateway may have
    /// dialled out from a passing port: what comes back is followed, but no call can begin there.
    listening: bool,
    is_media: bool,
}

/// The most that traffic other than SIP goes through.
#[inline(always)]
pub fn sight(
    frame: &(impl Frame + ?Sized),
    ports: &Ports,
    direction: Direction,
) -> Option<Sighting> {
    let outline: Outline = Outline::of(frame)?;
    match outline.layer4(frame) {
        Layer4::Other => None,
        Layer4::Hidden => {
            Some(Sighting { outline, ports_hidden: true, listening: false, is_media: false })
        }
        Layer4::Ports { source, destination } => {
            let listening: bool = ports.contains(destination);
            let is_media: bool = direction == Direction::In
                && !listening
                && ports.is_media(destination)
                && outline.is_udp();
            (listening || is_media || ports.contains(source)).then_some(Sighting {
                outline,
                is_media,
                ports_hidden: false,
                listening: listening || direction == Direction::Out,
            })
        }
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Classifies a frame, and leaves its IP layer in `packet`. `None` leaves the verdict to
    /// [`Self::conclude`].
    #[inline(always)]
    pub fn frame(
        &mut self,
        frame: &(impl Frame + ?Sized),
        sighting: Sighting,
        direction: Direction,
        packet: &mut Packet,
    ) -> Option<Verdict> {
        self.work.listening = sighting.listening.into();
        if sighting.outline.read(frame, packet).is_none() {
            return Some(Verdict::pass(Reason::NOT_SIP));
        }
        self.work.peer = packet.peer(direction);
        if sighting.ports_hidden {
            return Some(self.hidden(direction, packet));
        }
        forget();
        if packet.protocol == TCP {
            return Some(self.segment(frame, direction, packet));
        }
        self.work.udp = UdpHeader::at(frame, packet.payload_at.into());
        let at: usize = usize::from(packet.payload_at) + UDP_HEADER;
        if sighting.is_media {
            // SIP may come back to a passing port among them. RTP begins with its top bit set.
            let is_text: bool = frame.bytes(at).is_some_and(|[first]: [u8; 1]| first.is_ascii());
            if !is_text || !self.settings.ports.contains(self.work.udp.source()) {
                return Some(self.media(packet));
            }
        }
        forget();
        let length: usize = usize::from(packet.payload_length).saturating_sub(UDP_HEADER);
        let partial: bool = packet.fragment.more != 0;
        let copy = |buffer: &mut [u8]| frame.copy_quickly(at, buffer);
        if self.work.text.load(length, partial, copy).is_none() {
            return Some(Verdict::pass(Reason::MALFORMED));
        }
        forget();
        self.classify(direction)
    }

    #[inline(always)]
    fn hidden(&mut self, direction: Direction, packet: &Packet) -> Verdict {
        if packet.fragment.offset != 0 {
            Verdict::pass(Reason::FRAGMENT)
        } else if direction == Direction::In
            && (self.is_screening() || self.is_barred(About::Evader(self.work.peer)))
        {
            self.stop(Action::DROP, Reason::EVASION)
        } else {
            Verdict::pass(Reason::UNREAD)
        }
    }

    /// A lost segment stalls every call on its connection, so TCP is the daemon's to read, and only
    /// a source that sends nothing but blocked calls loses any.
    #[inline(always)]
    fn segment(
        &mut self,
        frame: &(impl Frame + ?Sized),
        direction: Direction,
        packet: &Packet,
    ) -> Verdict {
        const FIN_SYN_RST: u8 = 0x07;
        let Some([words, flags]) = frame.bytes(usize::from(packet.payload_at) + 12) else {
            return Verdict::pass(Reason::TCP);
        };
        if direction == Direction::In
            && self.work.listening != 0
            && self.is_barred(About::CutOff(self.work.peer))
        {
            return self.stop(Action::DROP, Reason::EVASION);
        }
        let bare: bool = packet.payload_length <= u16::from(words >> 4) * 4
            && flags & FIN_SYN_RST == 0
            && packet.fragment.more == 0;
        Verdict::pass(if bare { Reason::OTHER_MESSAGE } else { Reason::TCP })
    }
}
