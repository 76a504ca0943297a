//! Dialers with cheap evasions, and the honest machines that look like dialers.

use super::{DAY, DECLARED_TRUNK, Ending, Kind, Week};
use std::net::Ipv4Addr;

const HOUR: f64 = 3600.0;

impl Week {
    pub(super) fn add_machines(&mut self, each: usize) {
        for _ in 0..each {
            self.add_evader(Kind::Repeating);
            self.add_evader(Kind::BlockRotating);
            self.add_door_phone();
            self.add_fax_server();
        }
    }

    pub(super) fn add_notifiers(&mut self, each: usize) {
        for _ in 0..each {
            self.add_alarm_dialler();
            self.add_notifier(Kind::LoginCodes);
            self.add_notifier(Kind::Reminders);
        }
    }

    /// It reports to one receiver on a timer, and now and then rings its keyholders in turn.
    fn add_alarm_dialler(&mut self) {
        let (party, receiver) = (self.add_party(Kind::AlarmDialler, None), self.draw.subscriber());
        let keyholders: Vec<u64> =
            (0..self.draw.between(2.0, 8.99) as usize).map(|_| self.draw.subscriber()).collect();
        let (period, talk) = (self.draw.spread(HOUR, DAY), self.draw.spread(6.0, 25.0));
        let mut time = self.draw.between(0.0, period);
        while time < 7.0 * DAY {
            self.add_call(party, time, receiver, Ending::CallerHangsUp, talk);
            let (mut next, rounds) =
                (time + 60.0, if self.draw.chance(period / (3.0 * DAY)) { 2 } else { 0 });
            for keyholder in keyholders.repeat(rounds) {
                let ending = self.draw.one_of(&[
                    (0.25, Ending::CalleeHangsUp),
                    (0.2, Ending::CallerHangsUp),
                    (1.0, Ending::NoAnswer),
                ]);
                let talk = self.draw.typically(talk, 0.4);
                let call = self.add_call(party, next, keyholder, ending, talk);
                next += call.ringing + call.talk + 10.0;
            }
            time += period;
        }
    }

    /// Login codes go out around the clock to people who wait for them, and reminders in a morning's batch.
    pub(super) fn add_notifier(&mut self, kind: Kind) {
        let (party, is_code) = (self.add_party(kind, None), kind == Kind::LoginCodes);
        let draw = &mut self.draw;
        let (answered, talk, hears_it_out) = match is_code {
            true => (draw.between(0.85, 0.98), draw.spread(10.0, 25.0), draw.between(0.1, 0.7)),
            false => (draw.between(0.5, 0.85), draw.spread(20.0, 50.0), draw.between(0.3, 0.8)),
        };
        let (daily, returned) =
            (draw.spread(10.0, 200.0), if is_code { 0.0 } else { draw.between(0.0, 0.15) });
        let gap = if is_code { DAY / daily } else { draw.spread(20.0, 120.0) };
        for day in 0..if is_code { 7 } else { 5 } {
            let (mut time, mut callee) =
                (f64::from(day) * DAY + if is_code { 0.0 } else { 9.0 * HOUR }, 0);
            for _ in 0..daily as usize {
                // Some ask for their code again.
                if callee == 0 || !(is_code && self.draw.chance(0.1)) {
                    callee = self.draw.subscriber();
                }
                let ending = self.draw.one_of(&[
                    (answered * hears_it_out, Ending::CallerHangsUp),
                    (answered * (1.0 - hears_it_out), Ending::CalleeHangsUp),
                    (1.0, Ending::NoAnswer),
                ]);
                let talk = self.draw.typically(talk, 0.3);
                time += self.draw.exponential(gap);
                self.add_call(party, time, callee, ending, talk);
                if self.draw.chance(returned) {
                    self.add_call_back();
                }
            }
        }
    }

    /// A campaign of recordings, with its callees or its callers changed afterwards.
    fn add_evader(&mut self, kind: Kind) {
        let (party, first) = (self.add_party(kind, None), self.calls.len());
        let start =
            self.draw.between(0.0, 5.99).floor() * DAY + self.draw.between(9.0, 15.0) * HOUR;
        let (count, times) =
            (self.draw.between(100.0, 300.0) as usize, self.draw.between(2.0, 3.99) as usize);
        self.add_campaign(party, start, count);
        let trunk = DECLARED_TRUNK.split('/').next().and_then(|first| first.parse().ok());
        let mut callee = 0;
        for (index, call) in
            self.calls[first..].iter_mut().filter(|call| call.party.is_some()).enumerate()
        {
            if kind == Kind::Repeating {
                callee = if index % times == 0 { call.callee } else { callee };
                call.callee = callee;
            } else {
                call.caller = 8_000_000_000 + 1000 * party as u64 + index as u64 * 7 % 1000;
                call.source = trunk.unwrap_or(Ipv4Addr::UNSPECIFIED);
            }
        }
    }

    /// Some flats have many visitors, and a courier rings several in a row.
    fn add_door_phone(&mut self) {
        let (party, first) = (self.add_party(Kind::DoorPhone, None), self.draw.subscriber());
        let (flats, talk) = (self.draw.spread(12.0, 150.0), self.draw.spread(6.0, 14.0));
        let (gap, answered) =
            (12.0 * HOUR / (flats * self.draw.between(0.4, 1.5)), self.draw.between(0.55, 0.9));
        for day in 0..7 {
            let mut time = f64::from(day) * DAY + 8.0 * HOUR;
            while time < f64::from(day) * DAY + 20.0 * HOUR {
                let pause = if self.draw.chance(0.15) {
                    self.draw.between(20.0, 60.0)
                } else {
                    self.draw.exponential(gap)
                };
                let flat = first + (flats * self.draw.between(0.0, 1.0).powf(1.3)) as u64;
                let ending = self.draw.one_of(&[
                    (0.9 * answered, Ending::CalleeHangsUp),
                    (0.1 * answered, Ending::CallerHangsUp),
                    (1.0, Ending::NoAnswer),
                ]);
                let talk = self.draw.typically(talk, 0.5);
                time += pause;
                self.add_call(party, time, flat, ending, talk);
            }
        }
    }

    /// It sends a queue of documents now and then, to a long list of correspondents.
    fn add_fax_server(&mut self) {
        let party = self.add_party(Kind::FaxServer, None);
        let (talk, pause) = (self.draw.spread(35.0, 90.0), self.draw.spread(5.0, 600.0));
        let (answered, spread) = (self.draw.between(0.8, 0.97), self.draw.between(0.2, 0.6));
        let known: Vec<u64> =
            (0..self.draw.spread(30.0, 3000.0) as usize).map(|_| self.draw.subscriber()).collect();
        for day in 0..5 {
            let mut time = f64::from(day) * DAY + self.draw.between(8.0, 14.0) * HOUR;
            for _ in 0..self.draw.spread(5.0, 60.0) as usize {
                let callee = known[self.draw.between(0.0, known.len() as f64 - 0.01) as usize];
                let ending = self.draw.one_of(&[
                    (answered, Ending::CallerHangsUp),
                    (0.6 * (1.0 - answered), Ending::Busy),
                    (1.0, Ending::NoAnswer),
                ]);
                let talk = self.draw.typically(talk, spread);
                time += self.add_call(party, time, callee, ending, talk).talk
                    + 10.0
                    + self.draw.exponential(pause);
            }
        }
    }
}
