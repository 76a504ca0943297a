//! What spit costs the traffic that it does not filter, through the whole stack.

use super::contender::Contender;
use super::feed::Feed;
use super::median;
use crate::report::print_table;
use anyhow::Result;
use aya::programs::XdpMode;
use spit_lab::{GATEWAY, INTERFACE, Lab, address};
use spit_user::dataplane::kernel::Mode;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

/// Many short rounds, since the differences are small.
const ROUNDS: usize = 101;
const PACKETS: u32 = 1000;
const WRITES: u32 = 100;
const NAMES: [&str; 5] = [
    "no program",
    "native, an empty program",
    "native, spit",
    "generic, an empty program",
    "generic, spit",
];

/// One thread works both ends, so the time is all that either's kernel spends.
struct Ends {
    phone: UdpSocket,
    relay: UdpSocket,
    writer: TcpStream,
    reader: TcpStream,
}

impl Ends {
    fn new(lab: &Lab) -> Result<Self> {
        let (phone, relay) =
            (lab.world.udp((address(7), 16384))?, lab.gateway.udp((GATEWAY, 16386))?);
        for (own, other) in [(&phone, &relay), (&relay, &phone)] {
            own.connect(other.local_addr()?)?;
            own.set_read_timeout(Some(Duration::from_secs(5)))?;
        }
        let listener = lab.gateway.enter(|| Ok(TcpListener::bind((GATEWAY, 8000))?))?;
        let writer = lab.world.enter(|| Ok(TcpStream::connect((GATEWAY, 8000))?))?;
        writer.set_nodelay(true)?;
        Ok(Self { phone, relay, writer, reader: listener.accept()?.0 })
    }

    /// The nanoseconds for an RTP packet that comes in and goes out again, and for a kilobyte of TCP.
    fn costs(&mut self) -> Result<[f64; 2]> {
        let (mut rtp, mut block, began) = ([0x80; 172], [0; 32 << 10], Instant::now());
        for _ in 0..PACKETS {
            for (from, to) in [(&self.phone, &self.relay), (&self.relay, &self.phone)] {
                from.send(&rtp)?;
                to.recv(&mut rtp)?;
            }
        }
        let relayed = began.elapsed();
        for _ in 0..WRITES {
            self.writer.write_all(&block)?;
            self.reader.read_exact(&mut block)?;
        }
        let streamed = began.elapsed() - relayed;
        Ok([(relayed / PACKETS).as_nanos() as f64, (streamed / WRITES).as_nanos() as f64 / 32.0])
    }
}

pub fn run() -> Result<()> {
    let labs: Vec<Lab> = NAMES.iter().map(|_| Lab::new()).collect::<Result<_>>()?;
    let (mut feed, mut attached) = (Feed::load()?, Vec::new());
    for (labs, mode, flags) in
        [(&labs[1..3], Mode::Native, XdpMode::Driver), (&labs[3..], Mode::Generic, XdpMode::Skb)]
    {
        labs[0].gateway.enter(|| Ok(feed.xdp("pass")?.attach(INTERFACE, flags)?))?;
        let spit = attached.push_mut(Contender::new("", [])?);
        labs[1].gateway.enter(|| spit.kernel.attach_in(INTERFACE, &[mode]).map(drop))?;
    }
    let mut ends: Vec<Ends> = labs.iter().map(Ends::new).collect::<Result<_>>()?;
    let rounds: Vec<Vec<[f64; 2]>> =
        (0..ROUNDS).map(|_| ends.iter_mut().map(Ends::costs).collect()).collect::<Result<_>>()?;
    let row = |(place, name): (usize, &&str)| {
        let cells = (0..2).flat_map(|kind| {
            let own = median(rounds.iter().map(|round| round[place][kind]).collect());
            let ratio =
                median(rounds.iter().map(|round| round[place][kind] / round[0][kind]).collect());
            [format!("{own:.0}"), format!("{:+.1}", 100.0 * (ratio - 1.0))]
        });
        [name.to_string()].into_iter().chain(cells).collect::<Vec<String>>()
    };
    print_table(
        &["Over veth", "ns to relay RTP", "%", "ns for 1 KiB of TCP", "%"],
        NAMES.iter().enumerate().map(row),
    );
    for (spit, lab) in attached.iter_mut().zip([&labs[2], &labs[4]]) {
        lab.gateway.enter(|| spit.kernel.detach(|_| true))?;
    }
    Ok(())
}
