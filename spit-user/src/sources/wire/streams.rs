//! Puts the segments of each direction of a TCP connection in order.

use super::framing::Framer;
use super::{Flow, Message, Sink};
use etherparse::TcpSlice;
use hashbrown::HashMap;
use spit_common::time::Time;
use std::time::Duration;

/// Past either limit, the quarter of the streams that has been silent longest is shed.
const MAX_STREAMS: usize = 65_536;
const MAX_BYTES: usize = 16 << 20;
/// A silent stream is forgotten, and is taken up again wherever it goes on.
const IDLE: Duration = Duration::from_mins(10);
const SWEEP_EVERY: Duration = Duration::from_secs(30);
/// Reading goes on past a missing segment after this long, or once this many wait behind it.
const GAP_PATIENCE: Duration = Duration::from_secs(3);
const MAX_WAITING: usize = 64;
/// A segment this far from where the stream stands belongs to another connection.
const MAX_DISTANCE: u32 = 1 << 22;

#[derive(Default)]
struct Stream {
    next: u32,
    waiting: Vec<(u32, Vec<u8>)>,
    gap_since: Time,
    seen: Time,
    framer: Framer,
}

impl Stream {
    fn bytes(&self) -> usize {
        self.framer.bytes() + self.waiting.iter().map(|(_, bytes)| bytes.len()).sum::<usize>()
    }

    /// Takes the part of a segment that is new, unless there is a gap before it.
    fn take(&mut self, flow: Flow, sequence: u32, bytes: &[u8], sink: &mut Sink<'_>) -> bool {
        let Ok(behind) = usize::try_from(self.next.wrapping_sub(sequence) as i32) else {
            return false;
        };
        let new: &[u8] = bytes.get(behind..).unwrap_or_default();
        self.next = self.next.wrapping_add(new.len() as u32);
        self.framer
            .push(new, &mut |transport, bytes: &[u8]| sink(Message { flow, transport, bytes }));
        true
    }

    fn catch_up(&mut self, flow: Flow, skip_gaps: bool, sink: &mut Sink<'_>) {
        let (next, mut waiting) = (self.next, std::mem::take(&mut self.waiting));
        waiting.sort_by_key(|(sequence, _)| sequence.wrapping_sub(next) as i32);
        waiting.retain(|(sequence, bytes)| {
            if skip_gaps && sequence.wrapping_sub(self.next) as i32 > 0 {
                (self.next, self.framer) = (*sequence, Framer::default());
            }
            !self.take(flow, *sequence, bytes, sink)
        });
        self.waiting = waiting;
    }
}

#[derive(Default)]
pub struct Streams {
    streams: HashMap<Flow, Stream>,
    bytes: usize,
    next_sweep: Time,
    pub shed: u64,
}

impl Streams {
    pub fn add(&mut self, flow: Flow, segment: &TcpSlice<'_>, now: Time, sink: &mut Sink<'_>) {
        let sequence: u32 = segment.sequence_number().wrapping_add(segment.syn().into());
        let payload = segment.payload();
        if payload.is_empty() && !segment.syn() {
            return;
        }
        if self.streams.len() >= MAX_STREAMS || self.bytes > MAX_BYTES {
            let mut seen: Vec<Time> = self.streams.values().map(|stream| stream.seen).collect();
            let quarter = seen.len() / 4;
            self.forget(*seen.select_nth_unstable(quarter).1);
        }
        let fresh = || Stream { next: sequence, ..Stream::default() };
        let stream = self.streams.entry(flow).or_insert_with(fresh);
        self.bytes -= stream.bytes();
        if segment.syn()
            || (sequence.wrapping_sub(stream.next) as i32).unsigned_abs() > MAX_DISTANCE
        {
            *stream = fresh();
        }
        stream.seen = now;
        if !stream.take(flow, sequence, payload, sink) {
            if stream.waiting.is_empty() {
                stream.gap_since = now;
            }
            stream.waiting.push((sequence, payload.to_vec()));
        }
        stream.catch_up(flow, false, sink);
        if stream.waiting.len() > MAX_WAITING
            || !stream.waiting.is_empty() && now.since(stream.gap_since) > GAP_PATIENCE
        {
            self.shed += 1;
            stream.catch_up(flow, true, sink);
        }
        self.bytes += stream.bytes();
    }

    fn forget(&mut self, silent_since: Time) {
        for (_, stream) in self.streams.extract_if(|_, stream| stream.seen <= silent_since) {
            self.bytes -= stream.bytes();
            self.shed += u64::from(stream.framer.is_inside_message() || !stream.waiting.is_empty());
        }
    }

    pub fn expire(&mut self, now: Time) {
        if now >= self.next_sweep && now > Time::NEVER + IDLE {
            self.next_sweep = now + SWEEP_EVERY;
            self.forget(now - IDLE);
        }
    }

    pub fn finish(&mut self, sink: &mut Sink<'_>) {
        let mut streams: Vec<(Flow, Stream)> = self.streams.drain().collect();
        streams.sort_by_key(|(_, stream)| stream.gap_since);
        for (flow, mut stream) in streams {
            stream.catch_up(flow, true, sink);
        }
        self.bytes = 0;
    }
}
