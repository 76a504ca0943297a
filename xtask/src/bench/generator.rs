//! Sends INVITEs to the lab's gateway from a socket, many to a system call.

use super::messages::{CALL_ID, CALLER, REFERENCE, caller};
use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use spit_lab::{GATEWAY, Lab, PEER, address};
use std::net::UdpSocket;
use std::time::Instant;

pub const BATCH: u32 = 50;

pub struct Generator {
    socket: UdpSocket,
    batch: Vec<u8>,
    callers: u32,
    pub sent: u32,
}

impl Generator {
    pub fn new(lab: &Lab, callers: u32) -> Result<Self> {
        // The sender's kernel cuts each batch up, so that the gateway gets single packets.
        lab.world.run(&format!("ethtool --offload {PEER} tx on tx-udp-segmentation off"))?;
        lab.world
            .run(&format!("ip neighbour replace {GATEWAY} lladdr 02:00:00:00:00:01 dev {PEER}"))?;
        let socket = lab.world.udp((address(7), 5060))?;
        socket.connect((GATEWAY, 5060))?;
        setsockopt(&socket, sockopt::UdpGsoSegment, &(REFERENCE.len() as i32))?;
        Ok(Self { socket, batch: REFERENCE.repeat(BATCH as usize).into(), callers, sent: 0 })
    }

    /// The nanoseconds that each took. The gateway's kernel takes each batch on the same processor
    /// before the next is sent, so they include its work.
    pub fn send(&mut self, count: u32) -> Result<f64> {
        let [call_at, caller_at] =
            [CALL_ID, CALLER].map(|part| REFERENCE.find(part).context("not the reference INVITE"));
        let (call_at, caller_at, began) = (call_at?, caller_at?, Instant::now());
        for _ in 0..count / BATCH {
            for invite in self.batch.chunks_mut(REFERENCE.len()) {
                invite[call_at..][..CALL_ID.len()]
                    .copy_from_slice(format!("{:08x}", self.sent).as_bytes());
                if self.callers > 1 {
                    invite[caller_at..][..CALLER.len()]
                        .copy_from_slice(caller(self.sent % self.callers).as_bytes());
                }
                self.sent += 1;
            }
            self.socket.send(&self.batch)?;
        }
        Ok(began.elapsed().as_nanos() as f64 / f64::from(count))
    }
}
