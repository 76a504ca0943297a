//! The honest callers.

use super::{DAY, Draw, Ending, Kind, SHARED_SOURCES, Week};

const KINDS: [(f64, Kind); 6] = [
    (0.02, Kind::Business),
    (0.008, Kind::Desk),
    (0.007, Kind::Courier),
    (0.015, Kind::Redialer),
    (0.0005, Kind::Switchboard),
    (1.0, Kind::Person),
];
const HOUR: f64 = 3600.0;

struct Habits {
    calls_a_day: f64,
    hours: f64,
    /// The shares of calls that go to someone new, that are returned, that are not answered, and that
    /// go to voicemail or are transferred if they are.
    new: f64,
    returned: f64,
    unanswered: f64,
    voicemail: f64,
    transferred: f64,
    hangs_up_first: f64,
    /// The median seconds of talk, and the deviation of their logarithm.
    talk: (f64, f64),
}

impl Habits {
    fn draw(kind: Kind, draw: &mut Draw) -> Self {
        let person = Self {
            calls_a_day: draw.spread(0.4, 10.0),
            hours: 15.0,
            new: draw.between(0.02, 0.4),
            returned: draw.between(0.1, 0.8),
            unanswered: draw.between(0.1, 0.4),
            voicemail: draw.between(0.0, 0.2),
            transferred: 0.0,
            hangs_up_first: draw.between(0.2, 0.8),
            talk: (draw.spread(8.0, 160.0), draw.between(0.8, 1.4)),
        };
        let business = Self {
            calls_a_day: draw.between(10.0, 120.0),
            hours: draw.between(6.0, 10.0),
            new: draw.between(0.4, 1.0),
            returned: draw.between(0.02, 0.4),
            transferred: draw.between(0.0, 0.05),
            hangs_up_first: draw.between(0.35, 0.7),
            talk: (draw.spread(30.0, 180.0), draw.between(0.7, 1.4)),
            ..person
        };
        match kind {
            Kind::Business => business,
            Kind::Desk => Self {
                new: draw.between(0.8, 1.0),
                returned: 0.0,
                unanswered: draw.between(0.15, 0.5),
                ..business
            },
            Kind::Courier => Self {
                calls_a_day: draw.between(24.0, 90.0),
                new: 1.0,
                returned: draw.between(0.0, 0.1),
                talk: (draw.between(18.0, 35.0), draw.between(0.3, 0.8)),
                ..business
            },
            // A whole firm or a call centre under one number, so that its calls overlap.
            Kind::Switchboard => Self {
                calls_a_day: draw.spread(300.0, 4000.0),
                returned: draw.between(0.0, 0.2),
                ..business
            },
            _ => person,
        }
    }

    fn ending(&self, draw: &mut Draw) -> Ending {
        if draw.chance(self.unanswered) {
            return draw.one_of(&[
                (0.4, Ending::Cancelled),
                (0.15, Ending::Busy),
                (0.05, Ending::NoSuchNumber),
                (1.0, Ending::NoAnswer),
            ]);
        }
        let talked = if draw.chance(self.hangs_up_first) {
            Ending::CallerHangsUp
        } else {
            Ending::CalleeHangsUp
        };
        draw.one_of(&[
            (self.voicemail, Ending::Voicemail),
            (self.transferred, Ending::Refer),
            (1.0, talked),
        ])
    }
}

impl Week {
    /// Half are behind a trunk or an office's NAT, the largest of which carry thousands.
    pub(super) fn add_honest_caller(&mut self) {
        let (kind, shared): (Kind, u32) = (
            self.draw.one_of(&KINDS),
            (f64::from(SHARED_SOURCES) * self.draw.between(0.0, 0.999).powi(4)) as u32,
        );
        let behind = self.draw.chance(0.5).then_some(shared);
        let party = self.add_party(kind, behind);
        self.add_honest_calls(party, kind);
    }

    pub(super) fn add_honest_calls(&mut self, party: usize, kind: Kind) {
        let habits = Habits::draw(kind, &mut self.draw);
        let mut known: Vec<u64> =
            (0..self.draw.between(2.0, 9.0) as usize).map(|_| self.draw.subscriber()).collect();
        let opens = self.draw.between(7.0, 22.0 - habits.hours) * HOUR;
        for day in (0..7).map(|day| f64::from(day) * DAY + opens) {
            let (mut time, mut free_at) = (day, day);
            loop {
                time += self.draw.exponential(habits.hours * HOUR / habits.calls_a_day);
                if time > day + habits.hours * HOUR {
                    break;
                }
                if self.draw.chance(habits.new) {
                    known.push(self.draw.subscriber());
                    let last = known.len() - 1;
                    known.swap(0, last);
                } else {
                    let friend: usize =
                        (self.draw.between(0.0, 0.999).powi(2) * known.len() as f64) as usize;
                    known.swap(0, friend);
                }
                let start = if kind == Kind::Switchboard { time } else { time.max(free_at + 3.0) };
                let (ending, talk) = (
                    habits.ending(&mut self.draw),
                    self.draw.typically(habits.talk.0, habits.talk.1),
                );
                let talk: f64 =
                    if ending == Ending::Voicemail { self.draw.spread(2.0, 45.0) } else { talk };
                let call = self.add_call(party, start, known[0], ending, talk);
                free_at = start + call.ringing + call.talk;
                if self.draw.chance(habits.returned) {
                    self.add_call_back();
                }
            }
            if kind == Kind::Redialer && self.draw.chance(0.4) {
                self.add_redialling(party, free_at.max(day) + 60.0);
            }
        }
    }

    fn add_redialling(&mut self, party: usize, mut time: f64) {
        let callee = self.draw.subscriber();
        for _ in 0..self.draw.between(3.0, 26.0) as usize {
            let ending = self.draw.one_of(&[
                (0.5, Ending::Busy),
                (0.3, Ending::Cancelled),
                (0.1, Ending::CalleeHangsUp),
                (1.0, Ending::NoAnswer),
            ]);
            let talk = self.draw.spread(1.0, 15.0);
            let call = self.add_call(party, time, callee, ending, talk);
            time += call.ringing + call.talk + self.draw.spread(2.0, 60.0);
        }
    }
}
