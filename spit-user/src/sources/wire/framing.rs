//! Cuts a byte stream into SIP messages, WebSocket messages and TPKT packets.
//!
//! Each unit is told by its first bytes, so reading can begin anywhere in a connection.

use super::Transport;
use memchr::{memchr, memchr_iter};

/// Only this much of a longer message is read.
const MAX_MESSAGE: usize = 65_535;

type Each<'a> = dyn FnMut(Transport, &[u8]) + 'a;

/// Whether the first line is a SIP request's or response's.
pub fn is_sip(message: &[u8]) -> bool {
    const VERSION: &[u8] = b"SIP/2.0";
    let message = message.trim_ascii_start();
    let line: &[u8] = message[..memchr(b'\n', message).unwrap_or(0)].trim_ascii_end();
    let mut words = line.split(|byte| matches!(byte, b' ' | b'\t'));
    let is_token = |word: &[u8]| word.iter().all(u8::is_ascii_graphic);
    match (words.next(), words.next_back()) {
        (Some(first), Some(_)) if first.eq_ignore_ascii_case(VERSION) => true,
        (Some(first), Some(last)) => {
            is_token(first) && last.eq_ignore_ascii_case(VERSION) && words.next().is_some()
        }
        _ => false,
    }
}

/// Where the first blank line ends.
fn end_of_headers(text: &[u8]) -> Option<usize> {
    memchr_iter(b'\n', text).find_map(|at: usize| match text[at + 1..] {
        [b'\n', ..] => Some(at + 2),
        [b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

fn content_length(headers: &[u8]) -> usize {
    let mut at: usize = 0;
    for line in headers.split_inclusive(|byte| *byte == b'\n') {
        if let Some(colon) = memchr(b':', line)
            && [&b"content-length"[..], b"l"]
                .iter()
                .any(|name| line[..colon].trim_ascii_end().eq_ignore_ascii_case(name))
        {
            // The value may be folded on to the next line.
            let digits = headers[at + colon + 1..]
                .trim_ascii_start()
                .iter()
                .take_while(|byte| byte.is_ascii_digit());
            return digits.fold(0, |sum, digit| {
                (sum * 10 + usize::from(digit - b'0')).min(u32::MAX as usize)
            });
        }
        at += line.len();
    }
    0
}

#[derive(Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// The bytes that the unit at the front needs before it is worth another look.
    needed: usize,
    /// How far the end of its headers has been looked for.
    searched: usize,
    /// The bytes yet to come of a unit that is too long.
    skip: usize,
    /// The frames so far of a WebSocket message.
    parts: Vec<u8>,
}

impl Framer {
    pub fn bytes(&self) -> usize {
        self.buffer.capacity() + self.parts.capacity()
    }

    pub fn is_inside_message(&self) -> bool {
        is_sip(&self.buffer) || !self.parts.is_empty()
    }

    pub fn push(&mut self, bytes: &[u8], each: &mut Each<'_>) {
        let skipped = self.skip.min(bytes.len());
        self.skip -= skipped;
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.extend_from_slice(&bytes[skipped..]);
        let mut at: usize = 0;
        while buffer.len() - at >= self.needed.max(1) {
            let Some(used) = self.unit(&buffer[at..], each) else {
                break;
            };
            (self.needed, self.searched) = (0, 0);
            self.skip = used.saturating_sub(buffer.len() - at);
            at += used - self.skip;
        }
        if at < buffer.len() {
            buffer.drain(..at);
            self.buffer = buffer;
        }
    }

    /// The bytes from `start` to `end`, or as many as are ever read, once they are here.
    fn wait_for<'a>(&mut self, bytes: &'a [u8], start: usize, end: usize) -> Option<&'a [u8]> {
        self.needed = end.min(start + MAX_MESSAGE);
        bytes.get(start..self.needed)
    }

    /// Reads the unit at the front and gives its length, unless more must come first.
    fn unit(&mut self, bytes: &[u8], each: &mut Each<'_>) -> Option<usize> {
        match *bytes {
            [b'\r' | b'\n' | b' ' | b'\t', ..] => Some(1),
            [3, 0, high, low, ..] => {
                let end = usize::from(u16::from_be_bytes([high, low])).max(4);
                each(Transport::H225, self.wait_for(bytes, 4, end)?);
                Some(end)
            }
            [3] | [3, 0] | [3, 0, _] => None,
            [0..=2 | 0x80..=0x82 | 0x88..=0x8a, ..] => self.websocket(bytes, each),
            [first, ..] if first.is_ascii_graphic() => self.text(bytes, each),
            // TLS, or the middle of something binary.
            _ => Some(bytes.len()),
        }
    }

    fn text(&mut self, bytes: &[u8], each: &mut Each<'_>) -> Option<usize> {
        let too_long = bytes.len() >= MAX_MESSAGE;
        let Some(line_end) = memchr(b'\n', bytes) else {
            return too_long.then_some(bytes.len());
        };
        if !is_sip(bytes) {
            return Some(line_end + 1);
        }
        let from = self.searched.saturating_sub(2);
        self.searched = bytes.len();
        let end: usize = match end_of_headers(&bytes[from..]).map(|end| from + end) {
            Some(body) => {
                self.searched = body - 1;
                body + content_length(&bytes[..body])
            }
            None if too_long => bytes.len(),
            None => return None,
        };
        each(Transport::Tcp, self.wait_for(bytes, 0, end)?);
        Some(end)
    }

    fn websocket(&mut self, bytes: &[u8], each: &mut Each<'_>) -> Option<usize> {
        const LAST: u8 = 0x80;
        const CONTROL: u8 = 0x08;
        let second = *bytes.get(1)?;
        let (length, at): (u64, usize) = match second & 0x7f {
            126 => (u16::from_be_bytes(*bytes[2..].first_chunk()?).into(), 4),
            127 => (u64::from_be_bytes(*bytes[2..].first_chunk()?), 10),
            length => (length.into(), 2),
        };
        if length > 1 << 24 {
            return Some(bytes.len());
        }
        let (mask, start): ([u8; 4], usize) =
            if second & 0x80 != 0 { (*bytes[at..].first_chunk()?, at + 4) } else { ([0; 4], at) };
        let end = start + length as usize;
        let payload = self.wait_for(bytes, start, end)?;
        if bytes[0] & CONTROL == 0 {
            let room = MAX_MESSAGE - self.parts.len();
            self.parts.extend(
                payload.iter().zip(mask.iter().cycle()).map(|(byte, key)| byte ^ key).take(room),
            );
            if bytes[0] & LAST != 0 {
                each(Transport::WebSocket, &std::mem::take(&mut self.parts));
            }
        }
        Some(end)
    }
}
