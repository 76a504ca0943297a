//! The frames of a pcap or pcapng file.

use crate::text::counted;
use crate::text::input::Input;
use anyhow::{Result, anyhow};
use pcap_parser::traits::{PcapNGPacketBlock, PcapReaderIterator};
use pcap_parser::{Block, PcapBlockOwned, PcapError};
use spit_common::time::Time;
use tracing::warn;

/// A larger block means that the file is damaged.
const BUFFER: usize = 1 << 20;

pub fn is_capture(head: &[u8]) -> bool {
    const MAGICS: [u32; 4] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34, 0x0a0d_0d0a];
    head.first_chunk().is_some_and(|magic| {
        MAGICS.contains(&u32::from_le_bytes(*magic)) || MAGICS.contains(&u32::from_be_bytes(*magic))
    })
}

#[derive(Default)]
pub struct Frame {
    pub number: u64,
    pub time: Time,
    pub link: i32,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Interface {
    link: i32,
    ticks_per_second: u64,
    offset: i64,
}

impl Interface {
    fn time(self, ticks: u64) -> Time {
        let since = i128::from(ticks) * 1_000_000_000 / i128::from(self.ticks_per_second.max(1));
        Time((since + i128::from(self.offset) * 1_000_000_000).clamp(0, i64::MAX.into()) as u64)
    }
}

pub struct CaptureFile {
    name: String,
    reader: Box<dyn PcapReaderIterator + Send>,
    interfaces: Vec<Interface>,
    /// The frames that the snap length cut.
    snapped: u64,
}

impl CaptureFile {
    pub fn open(input: Input) -> Result<Self> {
        let reader = pcap_parser::create_reader(BUFFER, input.bytes)
            .map_err(|_| anyhow!("{} is damaged or cut short in its header", input.name))?;
        Ok(Self { name: input.name, reader, interfaces: Vec::new(), snapped: 0 })
    }

    /// Reads the next frame. False at the end, or where the file stops being whole.
    pub fn read(&mut self, frame: &mut Frame) -> bool {
        let fault: Option<&str> = loop {
            match self.reader.next() {
                Ok((length, block)) => {
                    let read = take(&block, &mut self.interfaces, frame);
                    self.reader.consume(length);
                    if let Some(on_wire) = read {
                        self.snapped += u64::from(on_wire as usize > frame.bytes.len() + 4);
                        return true;
                    }
                }
                Err(PcapError::Eof) => break None,
                Err(PcapError::Incomplete(_)) => {
                    if self.reader.refill().is_err() {
                        break Some("cut short");
                    }
                }
                Err(PcapError::UnexpectedEof) => break Some("cut short"),
                Err(_) => break Some("damaged"),
            }
        };
        if let Some(fault) = fault {
            warn!("{} is {fault} after frame {}: what is whole was read", self.name, frame.number);
        }
        if self.snapped > 0 {
            warn!(
                "{}: the snap length cut {}",
                self.name,
                counted(self.snapped, "frame", "frames")
            );
        }
        false
    }
}

/// Fills `frame` if the block is one, and gives its length on the wire.
fn take(
    block: &PcapBlockOwned<'_>,
    interfaces: &mut Vec<Interface>,
    frame: &mut Frame,
) -> Option<u32> {
    let (index, ticks, bytes, on_wire): (u32, Option<u64>, &[u8], u32) = match block {
        PcapBlockOwned::LegacyHeader(header) => {
            let ticks_per_second: u64 =
                if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
            *interfaces =
                vec![Interface { link: header.network.0 & 0xffff, ticks_per_second, offset: 0 }];
            return None;
        }
        PcapBlockOwned::Legacy(packet) => {
            let ticks = u64::from(packet.ts_sec) * interfaces.first()?.ticks_per_second
                + u64::from(packet.ts_usec);
            (0, Some(ticks), packet.data, packet.origlen)
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => {
            interfaces.clear();
            return None;
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(packet)) => {
            let ticks_per_second = packet.ts_resolution().unwrap_or(1_000_000);
            interfaces.push(Interface {
                link: packet.linktype.0,
                ticks_per_second,
                offset: packet.ts_offset(),
            });
            return None;
        }
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => (
            packet.if_id,
            Some(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low)),
            packet.packet_data(),
            packet.origlen,
        ),
        PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
            (0, None, packet.packet_data(), packet.origlen)
        }
        PcapBlockOwned::NG(_) => return None,
    };
    frame.number += 1;
    let interface = *interfaces.get(index as usize)?;
    frame.time = ticks.map_or(frame.time, |ticks| interface.time(ticks));
    frame.link = interface.link;
    bytes.clone_into(&mut frame.bytes);
    Some(on_wire)
}
