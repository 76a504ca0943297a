//! Whole calls through the attached programs and the real daemon, with real SIP software.

mod answers;
mod mirroring;
mod scenarios;
mod slow_path;
mod spellings;

use spit_lab::sip::Dialog;
use spit_lab::{GATEWAY, GATEWAY_V6, Lab, address, address_v6};
use std::net::{SocketAddr, UdpSocket};

const SPAMMER: &str = "+13125550199";
const ALICE: &str = "+16175550111";
const BOB: &str = "+12025550122";

/// A phone's socket and the gateway's, which talk only to each other.
struct Line {
    phone: UdpSocket,
    gateway: UdpSocket,
}

fn receive(socket: &UdpSocket) -> String {
    let mut buffer = vec![0; 1 << 16];
    let length = socket.recv(&mut buffer).expect("nothing arrived");
    String::from_utf8_lossy(&buffer[..length]).into_owned()
}

impl Line {
    fn new(lab: &Lab, v6: bool) -> Self {
        let [phone, gateway]: [SocketAddr; 2] = if v6 {
            [address_v6(7), GATEWAY_V6].map(|it| (it, 5060).into())
        } else {
            [address(7), GATEWAY].map(|it| (it, 5060).into())
        };
        let line = Self {
            phone: lab.world.udp(phone).unwrap(),
            gateway: lab.gateway.udp(gateway).unwrap(),
        };
        line.phone.connect(gateway).unwrap();
        line.gateway.connect(phone).unwrap();
        assert!(line.passes(&Dialog::new(ALICE, BOB).opening("OPTIONS")));
        line
    }

    /// Whether it reaches the gateway ahead of a marker that follows it.
    fn passes(&self, message: &str) -> bool {
        let mut one_processor = nix::sched::CpuSet::new();
        one_processor.set(nix::sched::sched_getcpu().unwrap()).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &one_processor)
                    .unwrap();
                self.phone.send(message.as_bytes()).unwrap();
                self.phone.send(b"marker").unwrap();
            });
        });
        receive(&self.gateway) == message && receive(&self.gateway) == "marker"
    }

    fn reply(&self, message: &str) {
        self.gateway.send(message.as_bytes()).unwrap();
        assert_eq!(receive(&self.phone), message);
    }
}

/// Waits until the daemon's counters for an identity are setups from it, then hang-ups from and to it.
fn expect_counts(lab: &Lab, identity: &str, expected: [u64; 3]) {
    let counts = || {
        let explained = lab.json(&["explain", identity]).unwrap();
        ["setups_from", "hangups_from", "hangups_to"]
            .map(|it| explained["callers"][0][it].as_u64().unwrap_or(0))
    };
    let reached = spit_lab::wait_for("the counts", || {
        Ok(Some(counts()).filter(|it| it.iter().zip(expected).all(|(seen, due)| *seen >= due)))
    });
    assert_eq!(reached.unwrap_or_else(|_| counts()), expected);
}
