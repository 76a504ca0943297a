//! Opens the guarded media ports that the protected side names in its SDP, for as long as that call lasts.
//!
//! A call that was not admitted never reaches a phone, and so has no such SDP.

use crate::daemon::core::Core;
use crate::daemon::slow_path::SlowPath;
use crate::dataplane::maps::Maps;
use crate::dataplane::rules::Rules;
use crate::sources::wire::{Endpoint, Message};
use hashbrown::HashMap;
use spit_common::classify::lifetime;
use spit_common::key::KeyKind;
use spit_common::packet::Direction;
use spit_common::tables::{Call, State};
use spit_common::time::Time;
use std::net::IpAddr;

/// By port: its call's Call-ID, and when it closes if nothing more is heard of that.
#[derive(Default)]
pub struct MediaPorts(HashMap<Endpoint, (u64, Time)>);

/// Where RTP and RTCP are to be sent (RFC 8866, RFC 3605), and every ICE candidate (RFC 8839).
fn endpoints(message: &[u8]) -> Vec<Endpoint> {
    let (mut all, mut session, mut ports): (Vec<Endpoint>, Option<IpAddr>, Vec<u16>) =
        (Vec::new(), None, Vec::new());
    let mut add = |ip: Option<IpAddr>, ports: &[u16]| {
        all.extend(
            ports.iter().filter_map(|port| Some(Endpoint { address: ip?.into(), port: *port })),
        );
    };
    for line in String::from_utf8_lossy(message).lines() {
        let words: Vec<&str> = line.split([' ', '/']).collect();
        let port = |word: &str| word.parse::<u16>().ok().filter(|port| *port != 0);
        match words[..] {
            ["c=IN", _, address, ..] if ports.is_empty() => session = address.parse().ok(),
            ["c=IN", _, address, ..] => add(address.parse().ok(), &ports),
            [kind, number, ..] if kind.starts_with("m=") => {
                ports =
                    port(number).into_iter().flat_map(|rtp| [rtp, rtp.wrapping_add(1)]).collect();
                add(session, &ports);
            }
            [rtcp, ..] if let Some(number) = rtcp.strip_prefix("a=rtcp:") => {
                add(
                    words.get(3).and_then(|word| word.parse().ok()).or(session),
                    port(number).as_slice(),
                );
            }
            [kind, _, _, _, address, number, ..] if kind.starts_with("a=candidate:") => {
                add(address.parse().ok(), port(number).as_slice())
            }
            _ => {}
        }
    }
    all
}

impl MediaPorts {
    pub fn open(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        message: &Message<'_>,
        direction: Direction,
        now: Time,
    ) {
        if direction == Direction::In || !core.maps.settings().ports.guards_media() {
            return;
        }
        let (call_id, until) = (
            slow_path.call_id(&core.maps, message.bytes).unwrap_or_default(),
            now + lifetime::TALKING,
        );
        // Behind a NAT, the SDP names a public address and the packets come to the sender's own.
        let own = |end: Endpoint| [end, Endpoint { address: message.flow.source.address, ..end }];
        for end in endpoints(message.bytes).into_iter().flat_map(own) {
            core.maps.tables.calls.claim(
                core.maps.key(KeyKind::Media(end.address, end.port)),
                now,
                until,
            );
            if self.0.len() < core.config.tables.calls as usize {
                self.0.insert(end, (call_id, until));
            }
        }
    }

    /// A port whose call is not known stays open, since that call may be older than we are.
    pub fn close_ended(&mut self, maps: &Maps, slow_path: &SlowPath, now: Time) {
        let lasts_until = |call: &mut Call| match call.state {
            State::ENDED if call.status < 300 => now,
            State::ANSWERED | State::TALKING => now + lifetime::TALKING,
            _ => now + lifetime::RINGING,
        };
        self.0.retain(|end, (call_id, until)| {
            let legs = [KeyKind::CallIn(*call_id), KeyKind::CallOut(*call_id)]
                .map(|leg| slow_path.with_call(maps, maps.key(leg), now, lasts_until));
            *until = legs.into_iter().flatten().max().unwrap_or(*until);
            if let Some(entry) = maps.tables.calls.claim(
                maps.key(KeyKind::Media(end.address, end.port)),
                now,
                *until,
            ) {
                entry.until.set(if *until > now { *until } else { Time::NEVER });
            }
            *until > now
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::SocketAddr;

    #[test]
    fn every_stream_has_its_own_address_or_the_sessions() {
        let sdp = "c=IN IP4 192.0.2.1\r\nm=audio 4000 RTP/AVP 0\r\na=rtcp:4009\r\nm=video 0 RTP/AVP 96\r\nm=video 5000/2 RTP/AVP 96\r\n\
                   c=IN IP6 2001:db8::1\r\na=candidate:1 1 UDP 9 192.0.2.2 6000 typ host\r\n";
        let found: Vec<_> = endpoints(sdp.as_bytes())
            .into_iter()
            .map(|it| SocketAddr::from(it).to_string())
            .collect();
        for expected in [
            "192.0.2.1:4000",
            "192.0.2.1:4001",
            "192.0.2.1:4009",
            "[2001:db8::1]:5000",
            "192.0.2.2:6000",
        ] {
            assert!(found.contains(&expected.to_owned()), "{expected} is not in {found:?}");
        }
        assert!(!found.iter().any(|it| it.ends_with(":0") || it.ends_with(":1")));
    }
}
