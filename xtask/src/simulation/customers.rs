//! A provider's customers, each at an address of its own, and call centres that ring in from outside.

use super::{DAY, Draw, Ending, Kind, Week};
use std::net::Ipv4Addr;

const HOUR: f64 = 3600.0;
const DIALER_CALLS: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Business {
    Office,
    CallCentre,
    Notifications,
    /// An office whose lines a dialer takes over on Thursday, with a new caller ID for each call.
    Dialer,
    /// The same, with as many honest calls among the dialer's.
    MixedDialer,
}

pub struct Customer {
    pub business: Business,
    pub address: Ipv4Addr,
    /// When each of its calls started, from its dialer's first on.
    pub since_dialer: Vec<f64>,
}

impl Business {
    pub const ALL: [Self; 5] =
        [Self::Office, Self::CallCentre, Self::Notifications, Self::Dialer, Self::MixedDialer];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Office => "offices",
            Self::CallCentre => "call centres",
            Self::Notifications => "senders of notifications",
            Self::Dialer => "turns to a dialer",
            Self::MixedDialer => "the same, half of its calls honest",
        }
    }
}

impl Week {
    /// With `each` customers of every business.
    pub fn of_customers(seed: u64, each: usize) -> (Self, Vec<Customer>) {
        let mut week = Self::empty(Draw::new(seed));
        let businesses = Business::ALL.repeat(each).into_iter().zip(1..);
        let first = Ipv4Addr::new(198, 18, 0, 0).to_bits();
        let add = |(business, host)| week.add_customer(business, Ipv4Addr::from_bits(first + host));
        let customers = businesses.map(add).collect();
        (week.sorted(), customers)
    }

    fn add_customer(&mut self, business: Business, address: Ipv4Addr) -> Customer {
        let first = self.calls.len();
        match business {
            Business::CallCentre => self.add_call_centre(5),
            Business::Notifications => {
                let kind = self.draw.one_of(&[(0.3, Kind::LoginCodes), (1.0, Kind::Reminders)]);
                self.add_notifier(kind);
            }
            _ => self.add_office(),
        }
        let began: f64 = match business {
            Business::Dialer | Business::MixedDialer => self.add_dialer(business),
            _ => f64::INFINITY,
        };
        let mut own = self.calls.split_off(first);
        own.retain(|call| call.party.is_some());
        own.iter_mut().for_each(|call| call.source = address);
        let mut since_dialer: Vec<f64> =
            own.iter().map(|call| call.start).filter(|start| *start >= began).collect();
        since_dialer.sort_by(f64::total_cmp);
        self.calls.extend(own);
        Customer { business, address, since_dialer }
    }

    fn add_office(&mut self) {
        for _ in 0..self.draw.spread(1.0, 20.0) as usize {
            let kind = self.draw.one_of(&[
                (0.3, Kind::Business),
                (0.05, Kind::Desk),
                (0.03, Kind::Courier),
                (1.0, Kind::Person),
            ]);
            let party = self.add_party(kind, None);
            self.add_honest_calls(party, kind);
        }
    }

    /// Gives the time of its first call.
    pub(super) fn add_dialer(&mut self, business: Business) -> f64 {
        let kind = self.draw.one_of(&[
            (0.15, Kind::Persistent),
            (0.15, Kind::Hasty),
            (0.15, Kind::MixedDeposits),
            (0.1, Kind::OneRing),
            (1.0, Kind::Recorded),
        ]);
        let (party, first) = (self.add_party(kind, None), self.calls.len());
        let began = 3.0 * DAY + self.draw.between(9.0, 15.0) * HOUR;
        self.add_campaign(party, began, DIALER_CALLS);
        let dialled = first..self.calls.len();
        let desks: Vec<usize> = (0..5).map(|_| self.add_party(Kind::Business, None)).collect();
        let talk = self.draw.spread(30.0, 180.0);
        for (turn, at) in dialled.enumerate() {
            self.calls[at].caller = self.draw.between(6e9, 9e9) as u64;
            if business == Business::MixedDialer && self.calls[at].party.is_some() {
                let start = self.calls[at].start + 0.5;
                self.add_conversation(desks[turn % desks.len()], start, 0.75, talk);
            }
        }
        began
    }

    fn add_conversation(&mut self, party: usize, start: f64, answered: f64, talk: f64) {
        let ending = self.draw.one_of(&[
            (0.5 * answered, Ending::CallerHangsUp),
            (0.5 * answered, Ending::CalleeHangsUp),
            (0.4 * (1.0 - answered), Ending::Cancelled),
            (0.1 * (1.0 - answered), Ending::Busy),
            (1.0, Ending::NoAnswer),
        ]);
        let (callee, talk) = (self.draw.subscriber(), self.draw.typically(talk, 0.9));
        let patience = self.draw.between(15.0, 40.0);
        let call = self.add_call(party, start, callee, ending, talk);
        call.ringing = if ending == Ending::Cancelled { patience } else { call.ringing };
    }

    /// Its agents work down a list under one number, and most of their calls ring out.
    pub(super) fn add_call_centre(&mut self, days: u8) {
        let party = self.add_party(Kind::CallCentre, None);
        let draw = &mut self.draw;
        let (answered, talk, gap) =
            (draw.between(0.25, 0.5), draw.spread(60.0, 200.0), draw.spread(2.0, 120.0));
        for day in 0..days {
            let mut time = f64::from(day) * DAY + 9.0 * HOUR;
            for _ in 0..self.draw.between(60.0, 240.0) as usize {
                time += self.draw.exponential(gap);
                self.add_conversation(party, time, answered, talk);
            }
        }
    }
}
