//! The site's own side: registered desks, customers' PBXs with ring groups, and two carriers that
//! each have eight addresses.

use super::{Call, DAY, Ending, Kind, Week};
use std::net::Ipv4Addr;

/// One carrier is declared. The gateway sends its calls to the first address of the other.
pub const DECLARED_TRUNK: &str = "203.0.113.0/29";
const DECLARED: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 0);
const UNDECLARED: Ipv4Addr = super::output::ONWARD;
const HOUR: f64 = 3600.0;

impl Week {
    /// With a tenth as many stolen extensions, ring groups and spammers on each carrier.
    pub(super) fn add_site(&mut self, desks: usize) {
        for _ in 0..desks {
            let desk = self.add_subscriber(Kind::BriskDesk);
            self.add_desk_calls(desk, 7);
            for carrier in [DECLARED, UNDECLARED] {
                self.add_carrier_caller(carrier);
            }
        }
        for _ in 0..desks.div_ceil(10) {
            self.add_stolen_extension();
            self.add_ring_group();
            for (kind, carrier) in
                [(Kind::SpreadOverTrunk, DECLARED), (Kind::RotatingContact, UNDECLARED)]
            {
                self.add_carrier_spam(kind, carrier);
            }
        }
    }

    fn add_subscriber(&mut self, kind: Kind) -> usize {
        let party: usize = self.add_party(kind, None);
        self.registrations.push((self.parties[party].number, self.parties[party].source));
        party
    }

    fn working_time(&mut self, days: f64) -> f64 {
        self.draw.between(0.0, days - 0.01).floor() * DAY + self.draw.between(9.0, 17.0) * HOUR
    }

    /// It works down lists in rounds: the next number is dialled seconds after the last call ends.
    fn add_desk_calls(&mut self, party: usize, days: u8) {
        let draw = &mut self.draw;
        let (unanswered, hangs_up_first) = (draw.between(0.2, 0.85), draw.between(0.3, 0.85));
        let (talk, pause, patience) =
            (draw.spread(15.0, 90.0), draw.spread(2.0, 30.0), draw.spread(6.0, 30.0));
        let (rounds, returned) = (draw.between(1.0, 4.99) as usize, draw.between(0.0, 0.15));
        for day in 0..days {
            let mut time = f64::from(day) * DAY + 8.0 * HOUR;
            for _ in 0..rounds {
                time += self.draw.exponential(HOUR);
                for _ in 0..self.draw.spread(5.0, 40.0) as usize {
                    let ending = self.draw.one_of(&[
                        (0.75 * unanswered, Ending::Cancelled),
                        (0.15 * unanswered, Ending::Busy),
                        (0.1 * unanswered, Ending::NoSuchNumber),
                        (0.15 * (1.0 - unanswered), Ending::Voicemail),
                        (0.85 * (1.0 - unanswered) * hangs_up_first, Ending::CallerHangsUp),
                        (1.0, Ending::CalleeHangsUp),
                    ]);
                    let (callee, talk) = (self.draw.subscriber(), self.draw.typically(talk, 0.8));
                    let (rings, pause) =
                        (self.draw.typically(patience, 0.4), self.draw.typically(pause, 0.6));
                    let call = self.add_call(party, time, callee, ending, talk);
                    call.ringing = if ending == Ending::Cancelled { rings } else { call.ringing };
                    time += call.ringing + call.talk + pause;
                    if self.draw.chance(returned) {
                        self.add_call_back();
                    }
                }
            }
        }
    }

    /// Half have been used as a desk for some days before.
    fn add_stolen_extension(&mut self) {
        let party = self.add_subscriber(Kind::StolenExtension);
        let honest_days: u8 = if self.draw.chance(0.5) { 3 } else { 0 };
        let first = self.calls.len();
        self.add_desk_calls(party, honest_days);
        // Only what the thief dials counts against it.
        self.calls[first..].iter_mut().for_each(|call| call.party = None);
        let start: f64 = 4.0 * DAY + self.working_time(2.0);
        self.add_campaign(party, start, 100);
    }

    /// A customer's PBX rings mobiles, all at once or one after another, under each caller's own number.
    fn add_ring_group(&mut self) {
        let pbx = self.add_subscriber(Kind::BriskDesk);
        self.add_desk_calls(pbx, 7);
        let (number, address) = (self.parties[pbx].number, self.parties[pbx].source);
        let members: Vec<u64> =
            (0..self.draw.between(3.0, 12.99) as usize).map(|_| self.draw.subscriber()).collect();
        let stagger: f64 = if self.draw.chance(0.25) { self.draw.between(5.0, 15.0) } else { 0.02 };
        for _ in 0..10 {
            let party = self.add_party(Kind::RingGroupCaller, Some(0));
            for _ in 0..self.draw.spread(1.0, 20.0) as usize {
                let start = self.working_time(7.0);
                let ringing = stagger * members.len() as f64 + self.draw.between(2.0, 14.0);
                let ending = self.draw.one_of(&[
                    (0.4, Ending::CallerHangsUp),
                    (0.4, Ending::CalleeHangsUp),
                    (1.0, Ending::Cancelled),
                ]);
                let (talk, taker) = (
                    self.draw.typically(45.0, 1.2),
                    self.draw.between(0.0, members.len() as f64 - 0.01) as usize,
                );
                let call = self.add_call(party, start, number, ending, talk);
                (call.ringing, call.onward) = (ringing, Some(address));
                let call = *call;
                for (index, callee) in members.iter().copied().enumerate() {
                    let after = 0.03 + stagger * index as f64;
                    let leg = Call {
                        start: start + after,
                        callee,
                        source: address,
                        contact: number,
                        onward: None,
                        ..call
                    };
                    self.calls.push(if index == taker {
                        Call { ringing: ringing - after, ..leg }
                    } else if self.draw.chance(0.15) {
                        Call { ending: Ending::Busy, ringing: 1.0, talk: 0.0, ..leg }
                    } else {
                        Call {
                            ending: Ending::Cancelled,
                            ringing: ringing - after + 0.01,
                            talk: 0.0,
                            ..leg
                        }
                    });
                }
            }
        }
    }

    /// Each of the calls from `first` on comes from any of a carrier's eight addresses.
    fn spread_over(&mut self, carrier: Ipv4Addr, first: usize) {
        for call in self.calls[first..].iter_mut().filter(|call| call.party.is_some()) {
            let host = self.draw.between(0.0, 7.99) as u32;
            (call.source, call.contact) = (Ipv4Addr::from_bits(carrier.to_bits() + host), 0);
        }
    }

    fn add_carrier_caller(&mut self, carrier: Ipv4Addr) {
        let (party, first) = (self.add_party(Kind::CarrierCaller, None), self.calls.len());
        self.add_honest_calls(party, Kind::Person);
        self.spread_over(carrier, first);
    }

    /// A dialer with a new number for each call cannot be stopped on a trunk. It is there to show
    /// that the carrier is not blocked for it, and is nobody's.
    fn add_carrier_spam(&mut self, kind: Kind, carrier: Ipv4Addr) {
        let (party, first) = (self.add_party(kind, None), self.calls.len());
        let start = self.working_time(6.0);
        self.add_campaign(party, start, 100);
        self.spread_over(carrier, first);
        if kind == Kind::RotatingContact {
            for (index, call) in
                self.calls[first..].iter_mut().filter(|call| call.party.is_some()).enumerate()
            {
                (call.caller, call.party) = (8_000_000_000 + (first + index) as u64, None);
            }
            self.parties.pop();
        }
    }
}
