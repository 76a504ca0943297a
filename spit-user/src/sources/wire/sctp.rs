//! Joins the DATA chunks of SCTP into messages, as long as they come in order.

use super::{Flow, Message, Sink, Transport};
use hashbrown::HashMap;

const DATA: u8 = 0;
const LAST: u8 = 1;
const FIRST: u8 = 2;
/// Past these, the messages that are not yet whole are forgotten, and a long one is cut.
const MAX_FLOWS: usize = 256;
const MAX_MESSAGE: usize = 65_535;

/// For each flow, the sequence number that comes next and the message so far.
#[derive(Default)]
pub struct Chunks(HashMap<Flow, (u32, Vec<u8>)>);

impl Chunks {
    pub fn add(&mut self, flow: Flow, mut chunks: &[u8], sink: &mut Sink<'_>) -> Option<()> {
        loop {
            let &[kind, flags, high, low] = chunks.first_chunk()?;
            let length = usize::from(u16::from_be_bytes([high, low])).max(4);
            if kind == DATA {
                let (data, sequence): (&[u8], u32) =
                    (chunks.get(16..length)?, u32::from_be_bytes(*chunks[4..].first_chunk()?));
                self.data(flow, flags, sequence, data, sink);
            }
            chunks = chunks.get(length.next_multiple_of(4)..)?;
        }
    }

    fn data(&mut self, flow: Flow, flags: u8, sequence: u32, data: &[u8], sink: &mut Sink<'_>) {
        let mut bytes: Vec<u8> = match self.0.remove(&flow) {
            _ if flags & FIRST != 0 => Vec::new(),
            Some((next, bytes)) if next == sequence => bytes,
            _ => return,
        };
        bytes.extend(data.iter().take(MAX_MESSAGE - bytes.len()));
        if flags & LAST != 0 {
            return sink(Message { flow, transport: Transport::Sctp, bytes: &bytes });
        }
        if self.0.len() == MAX_FLOWS {
            self.0.clear();
        }
        self.0.insert(flow, (sequence.wrapping_add(1), bytes));
    }
}
