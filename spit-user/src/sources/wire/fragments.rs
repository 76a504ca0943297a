//! Puts IP fragments together.

use super::Datagram;
use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::time::Time;
use std::collections::VecDeque;
use std::time::Duration;

/// As long as Linux waits for IPv6.
const PATIENCE: Duration = Duration::from_secs(60);
/// Past either limit, the oldest datagram is shed.
const MAX_BYTES: usize = 8 << 20;
const MAX_DATAGRAMS: usize = 16_384;
/// A datagram with more holes is not put together.
const MAX_HOLES: usize = 64;

type Id = (Address, Address, u32, u8);

struct Partial {
    buffer: IpDefragBuf,
    began: Time,
    /// From the first fragment, which alone decides it in IPv6.
    protocol: Option<u8>,
}

#[derive(Default)]
pub struct Fragments {
    partial: HashMap<Id, Partial>,
    order: VecDeque<(Id, Time)>,
    bytes: usize,
    pub shed: u64,
}

impl Fragments {
    /// Gives the protocol and the payload once they are whole.
    pub fn add(&mut self, datagram: &Datagram<'_>, now: Time) -> Option<(u8, Vec<u8>)> {
        let Datagram { source, destination, protocol, fragment, payload } = *datagram;
        let id = (source, destination, fragment.id, if source.is_v4() { protocol } else { 0 });
        self.expire(now);
        let partial: &mut Partial = self.partial.entry(id).or_insert_with(|| {
            self.order.push_back((id, now));
            Partial {
                buffer: IpDefragBuf::new(IpNumber(protocol), Vec::new(), Vec::new()),
                began: now,
                protocol: None,
            }
        });
        // Like Linux, keep the first copy of a fragment, and ignore bytes past a multiple of eight.
        let payload: &[u8] =
            if fragment.more != 0 { &payload[..payload.len() & !7] } else { payload };
        let (start, end) = (fragment.offset, usize::from(fragment.offset) + payload.len());
        let held = partial.buffer.sections();
        if held.len() > MAX_HOLES
            || held.iter().any(|section| section.start <= start && end <= section.end.into())
        {
            return None;
        }
        let before = partial.buffer.data().len();
        partial
            .buffer
            .add(IpFragOffset::try_new(start / 8).ok()?, fragment.more != 0, payload)
            .ok()?;
        self.bytes = self.bytes + partial.buffer.data().len() - before;
        if start == 0 {
            partial.protocol = Some(protocol);
        }
        let whole = partial.buffer.is_complete().then(|| self.remove(&id))??;
        Some((whole.protocol?, whole.buffer.take_bufs().0))
    }

    fn remove(&mut self, id: &Id) -> Option<Partial> {
        self.partial.remove(id).inspect(|partial| self.bytes -= partial.buffer.data().len())
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(&(id, began)) = self.order.front()
            && (now.since(began) > PATIENCE
                || self.bytes > MAX_BYTES
                || self.order.len() > MAX_DATAGRAMS)
        {
            self.order.pop_front();
            if self.partial.get(&id).is_some_and(|partial| partial.began == began) {
                // The kernel keeps a first fragment that it could read, or that is not SIP.
                self.shed +=
                    u64::from(self.remove(&id).is_some_and(|partial| partial.protocol.is_some()));
            }
        }
    }
}
