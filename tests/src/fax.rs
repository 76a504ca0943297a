//! What a fax machine sends while it waits for another to answer.

use anyhow::{Context, Result};
use std::net::UdpSocket;
use std::time::Duration;

/// In one packet of 20 ms.
const SAMPLES: u32 = 160;

/// G.711 µ-law.
fn encode(sample: f64) -> u8 {
    let magnitude = sample.abs() as u32 + 132;
    let exponent = magnitude.ilog2() - 7;
    !(u8::from(sample < 0.0) << 7 | (exponent << 4 | magnitude >> (exponent + 3) & 15) as u8)
}

/// Sends 1,100 Hz for half a second in every three and a half (T.30), twice, to where `answer` takes audio.
pub fn send_calling_tone(socket: &UdpSocket, answer: &str) -> Result<()> {
    let word = |after: &str| answer.split(after).nth(1)?.split_whitespace().next();
    let (host, port) =
        word("c=IN IP4 ").zip(word("m=audio ")).context("the answer has no audio")?;
    for number in 0..225_u32 {
        let level: f64 = if number % 175 < 25 { 8000.0 } else { 0.0 };
        let sample = |at: u32| {
            encode(level * (std::f64::consts::TAU * 1100.0 * f64::from(at) / 8000.0).sin())
        };
        let head = [0x8000_0000 | number, number * SAMPLES, 1].map(u32::to_be_bytes).concat();
        let packet: Vec<u8> = head
            .into_iter()
            .chain((number * SAMPLES..(number + 1) * SAMPLES).map(sample))
            .collect();
        socket.send_to(&packet, format!("{host}:{port}"))?;
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
