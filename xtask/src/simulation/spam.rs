//! The spammers. A to E are the scenarios of MacIntosh and Vinokurov.

use super::{DAY, Draw, Ending, Kind, SHARED_SOURCES, Week};

pub const SINGLE_SOURCE: [Kind; 12] = [
    Kind::Persistent,
    Kind::Hasty,
    Kind::Recorded,
    Kind::MixedDeposits,
    Kind::MixedRefers,
    Kind::Deposits,
    Kind::Refers,
    Kind::OneRing,
    Kind::Slow,
    Kind::RotatingFrom,
    Kind::RotatingContact,
    Kind::Scanning,
];

struct Campaign {
    /// The mean seconds between calls.
    gap: f64,
    /// The shares of calls that are not answered, and that go to numbers that do not exist.
    unanswered: f64,
    unknown: f64,
    /// The shares of answered calls that it ends itself, leaves on voicemail, and hands on.
    hangs_up_first: f64,
    voicemail: f64,
    referred: f64,
    talk: (f64, f64),
}

impl Campaign {
    fn draw(kind: Kind, draw: &mut Draw) -> Self {
        let recorded = Self {
            gap: draw.spread(3.0, 90.0),
            unanswered: draw.between(0.05, 0.4),
            unknown: draw.between(0.0, 0.05),
            hangs_up_first: draw.between(0.0, 0.12),
            voicemail: 0.0,
            referred: 0.0,
            talk: (draw.spread(5.0, 16.0), draw.between(0.3, 0.9)),
        };
        match kind {
            Kind::Persistent => Self {
                gap: draw.spread(10.0, 90.0),
                hangs_up_first: draw.between(0.0, 0.05),
                talk: (draw.spread(10.0, 35.0), draw.between(0.4, 0.9)),
                ..recorded
            },
            Kind::Hasty => Self {
                hangs_up_first: draw.between(0.9, 1.0),
                talk: (draw.spread(4.0, 20.0), draw.between(0.2, 0.8)),
                ..recorded
            },
            Kind::MixedDeposits => Self { voicemail: draw.between(0.2, 0.6), ..recorded },
            Kind::MixedRefers => Self { referred: draw.between(0.2, 0.6), ..recorded },
            Kind::Deposits => {
                Self { voicemail: 1.0, unanswered: draw.between(0.0, 0.15), ..recorded }
            }
            Kind::Refers => Self { referred: 1.0, talk: (draw.spread(1.0, 10.0), 0.5), ..recorded },
            Kind::OneRing => Self {
                unanswered: draw.between(0.95, 1.0),
                hangs_up_first: 1.0,
                talk: (1.5, 0.5),
                ..recorded
            },
            Kind::Slow => Self { gap: draw.between(370.0, 1200.0), ..recorded },
            Kind::Scanning => Self {
                gap: draw.spread(0.5, 30.0),
                unknown: draw.between(0.7, 0.98),
                hangs_up_first: 0.9,
                talk: (2.0, 0.6),
                ..recorded
            },
            _ => recorded,
        }
    }

    fn ending(&self, kind: Kind, draw: &mut Draw) -> Ending {
        let missed = draw.one_of(&[
            (if kind == Kind::OneRing { 0.93 } else { 0.4 }, Ending::Cancelled),
            (0.15, Ending::Busy),
            (1.0, Ending::NoAnswer),
        ]);
        let talked = if draw.chance(self.hangs_up_first) {
            Ending::CallerHangsUp
        } else {
            Ending::CalleeHangsUp
        };
        let answered = draw.one_of(&[
            (self.voicemail, Ending::Voicemail),
            (self.referred, Ending::Refer),
            (1.0, talked),
        ]);
        draw.one_of(&[
            (self.unknown, Ending::NoSuchNumber),
            ((1.0 - self.unknown) * self.unanswered, missed),
            (1.0, answered),
        ])
    }
}

impl Week {
    /// A third of those who keep their number come over a shared trunk.
    pub(super) fn add_spammer(&mut self, kind: Kind) {
        let rotates = matches!(kind, Kind::RotatingFrom | Kind::RotatingContact);
        let trunk = self.draw.between(0.0, f64::from(SHARED_SOURCES / 8)) as u32;
        let behind: Option<u32> = (!rotates && self.draw.chance(0.33)).then_some(trunk);
        let party = self.add_party(kind, behind);
        let start =
            self.draw.between(0.0, 5.99).floor() * DAY + self.draw.between(9.0, 18.0) * 3600.0;
        let count = self.draw.between(50.0, 150.0) as usize;
        self.add_campaign(party, start, count);
    }

    /// Each source makes a few calls, all within a quarter of an hour on Thursday.
    pub(super) fn add_distributed_attack(&mut self, sources: usize) {
        for _ in 0..sources {
            let party: usize = self.add_party(Kind::Distributed, None);
            let (start, count): (f64, usize) =
                (3.5 * DAY + self.draw.between(0.0, 600.0), self.draw.between(2.0, 6.99) as usize);
            self.add_campaign(party, start, count);
        }
    }

    pub(super) fn add_campaign(&mut self, party: usize, mut time: f64, count: usize) {
        let kind = match self.parties[party].kind {
            Kind::SpreadOverTrunk | Kind::StolenExtension => self.draw.one_of(&[
                (0.5, Kind::Recorded),
                (0.15, Kind::Hasty),
                (0.15, Kind::MixedDeposits),
                (0.1, Kind::OneRing),
                (0.1, Kind::Scanning),
            ]),
            own => own,
        };
        let (campaign, first, is_steady): (Campaign, u64, bool) =
            (Campaign::draw(kind, &mut self.draw), self.draw.subscriber(), self.draw.chance(0.5));
        for index in 0..count as u64 {
            let callee =
                if kind == Kind::Scanning { first + index } else { self.draw.subscriber() };
            let ending = campaign.ending(kind, &mut self.draw);
            let talk: f64 = if ending == Ending::Voicemail {
                self.draw.between(15.0, 35.0)
            } else {
                self.draw.typically(campaign.talk.0, campaign.talk.1)
            };
            let (ring, alias): (f64, u64) =
                (self.draw.between(0.5, 5.0), 7_000_000_000 + 1000 * party as u64 + index);
            let call = self.add_call(party, time, callee, ending, talk);
            match kind {
                Kind::OneRing if ending == Ending::Cancelled => call.ringing = ring,
                Kind::Deposits if ending == Ending::Voicemail => call.ringing = ring,
                Kind::RotatingFrom => call.caller = alias,
                Kind::RotatingContact => (call.caller, call.contact) = (alias, alias),
                _ => {}
            }
            if self.draw.chance(if kind == Kind::OneRing { 0.1 } else { 0.01 }) {
                self.add_call_back();
            }
            time += if is_steady {
                campaign.gap * self.draw.between(0.8, 1.2)
            } else {
                self.draw.exponential(campaign.gap)
            };
        }
    }
}
