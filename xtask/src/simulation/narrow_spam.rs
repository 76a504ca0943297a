//! Spammers who make no wide campaign of short calls: live fraudsters, and those with few callees.

use super::{DAY, Ending, Kind, Week};

const HOUR: f64 = 3600.0;

impl Week {
    pub(super) fn add_narrow_spam(&mut self, each: usize) {
        for _ in 0..each {
            self.add_fraudster();
            self.add_pest(Kind::OfficeRobocaller);
            self.add_pest(Kind::OneVictim);
            self.add_prober();
        }
    }

    /// A person who works down a list, and talks for as long as anyone does.
    fn add_fraudster(&mut self) {
        let party = self.add_party(Kind::LiveFraud, Some(0));
        let draw = &mut self.draw;
        let (talk, new, answered) =
            (draw.spread(20.0, 70.0), draw.between(0.7, 1.0), draw.between(0.4, 0.9));
        let (daily, returned) = (draw.spread(15.0, 120.0), draw.between(0.0, 0.06));
        for day in 0..draw.between(1.0, 5.99) as u32 {
            let (mut time, mut callee) =
                (f64::from(day) * DAY + 9.0 * HOUR, self.draw.subscriber());
            for _ in 0..daily as usize {
                callee = if self.draw.chance(new) { self.draw.subscriber() } else { callee };
                let ending = self.draw.one_of(&[
                    (0.65 * answered, Ending::CalleeHangsUp),
                    (0.35 * answered, Ending::CallerHangsUp),
                    (1.0, Ending::NoAnswer),
                ]);
                let talk = self.draw.typically(talk, 0.9);
                let call = self.add_call(party, time, callee, ending, talk);
                time += call.ringing + call.talk + self.draw.exponential(6.0 * HOUR / daily);
                if self.draw.chance(returned) {
                    self.add_call_back();
                }
            }
        }
    }

    /// It plays a recording to one office, or to one victim under a new name each time.
    fn add_pest(&mut self, kind: Kind) {
        let is_one = kind == Kind::OneVictim;
        let (party, first) = (self.add_party(kind, (!is_one).then_some(0)), self.draw.subscriber());
        let lines = if is_one { 1 } else { self.draw.between(1.0, 3.99) as u64 };
        let (gap, talk) = (self.draw.spread(30.0, 2.0 * HOUR), self.draw.spread(3.0, 12.0));
        let mut time = self.draw.between(1.0, 3.0) * DAY;
        for index in 0..self.draw.between(20.0, 60.0) as u64 {
            let ending = self.draw.one_of(&[
                (0.8, Ending::CalleeHangsUp),
                (0.05, Ending::CallerHangsUp),
                (1.0, Ending::NoAnswer),
            ]);
            let talk = self.draw.typically(talk, 0.5);
            time += 20.0 + self.draw.exponential(gap);
            let call = self.add_call(party, time, first + index % lines, ending, talk);
            if is_one {
                call.caller = 6_000_000_000 + 10_000_000 * index + party as u64;
                call.contact = call.caller;
            }
        }
    }

    /// It dials the same last seven digits behind one prefix after another.
    fn add_prober(&mut self) {
        let (party, ending) =
            (self.add_party(Kind::PrefixProber, None), self.draw.subscriber() % 10_000_000);
        let (gap, mut time) =
            (self.draw.spread(1.0, 0.3 * HOUR), self.draw.between(0.0, 6.0) * DAY);
        for prefix in 0..self.draw.spread(15.0, 80.0) as u64 {
            self.add_call(
                party,
                time,
                (420 + prefix) * 10_000_000 + ending,
                Ending::NoSuchNumber,
                0.0,
            );
            time += 2.0 + self.draw.exponential(gap);
        }
    }
}
