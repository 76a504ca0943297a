//! A seeded, labelled week of calls. Each caller's habits are drawn from wide ranges.
//!
//! It knows nothing of the detectors, and shares no number with them.

mod customers;
mod draw;
mod honest;
mod machines;
mod narrow_spam;
mod output;
mod signers;
mod site;
mod spam;

pub use customers::{Business, Customer};
pub use draw::Draw;
pub use output::{write_capture, write_labels, write_records};
pub use signers::Signing;
pub use site::DECLARED_TRUNK;

use std::net::Ipv4Addr;

pub const DAY: f64 = 86_400.0;
pub const WEEK: f64 = 7.0 * DAY;
/// A Monday's midnight.
pub const EPOCH: f64 = 1_772_409_600.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Person,
    Business,
    Desk,
    Courier,
    Redialer,
    Switchboard,
    RingGroupCaller,
    BriskDesk,
    CarrierCaller,
    CallCentre,
    DoorPhone,
    FaxServer,
    AlarmDialler,
    LoginCodes,
    Reminders,
    Persistent,
    Hasty,
    Recorded,
    MixedDeposits,
    MixedRefers,
    Deposits,
    Refers,
    OneRing,
    Slow,
    RotatingFrom,
    RotatingContact,
    Scanning,
    Distributed,
    SpreadOverTrunk,
    StolenExtension,
    Repeating,
    BlockRotating,
    LiveFraud,
    OfficeRobocaller,
    OneVictim,
    PrefixProber,
}

impl Kind {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Person => "people",
            Self::Business => "businesses",
            Self::Desk => "outbound desks",
            Self::Courier => "couriers",
            Self::Redialer => "redialers",
            Self::Switchboard => "switchboards",
            Self::RingGroupCaller => "callers to a customer's ring group",
            Self::BriskDesk => "brisk registered desks",
            Self::CarrierCaller => "people on a trunk of 8 addresses",
            Self::CallCentre => "call centres",
            Self::DoorPhone => "door phones",
            Self::FaxServer => "fax servers",
            Self::AlarmDialler => "alarm diallers",
            Self::LoginCodes => "login codes",
            Self::Reminders => "reminders",
            Self::LiveFraud => "live fraud",
            Self::OfficeRobocaller => "keeps ringing one to three numbers",
            Self::OneVictim => "one victim, under many names",
            Self::PrefixProber => "dial-prefix probes",
            Self::Repeating => "rings each number 2 or 3 times",
            Self::BlockRotating => "new numbers from one block, on a trunk",
            Self::SpreadOverTrunk => "spread over a declared trunk",
            Self::StolenExtension => "stolen extensions",
            Self::Persistent => "A: persistent",
            Self::Hasty => "B: hasty",
            Self::Recorded => "C: recorded",
            Self::MixedDeposits => "D: with voicemail drops",
            Self::MixedRefers => "E: with REFERs",
            Self::Deposits => "only voicemail drops",
            Self::Refers => "only REFERs",
            Self::OneRing => "one ring",
            Self::Slow => "slow",
            Self::RotatingFrom => "rotating From, one Contact",
            Self::RotatingContact => "rotating From and Contact",
            Self::Scanning => "scanning",
            Self::Distributed => "distributed",
        }
    }

    pub const fn is_spam(self) -> bool {
        self as u8 >= Self::Persistent as u8
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    CallerHangsUp,
    CalleeHangsUp,
    Voicemail,
    Refer,
    NoAnswer,
    Busy,
    Cancelled,
    NoSuchNumber,
}

impl Ending {
    pub const fn is_answered(self) -> bool {
        (self as u8) < Self::NoAnswer as u8
    }
}

/// Times are seconds into the week. Numbers are North American, without their `+1`.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub start: f64,
    pub ringing: f64,
    pub talk: f64,
    pub ending: Ending,
    pub caller: u64,
    pub callee: u64,
    /// The user part of its Contact.
    pub contact: u64,
    pub source: Ipv4Addr,
    /// Who made it, among the week's parties. A call back is nobody's.
    pub party: Option<usize>,
    /// The PBX that the gateway sends it to, if that is not the usual way.
    pub onward: Option<Ipv4Addr>,
}

#[derive(Clone, Copy, Debug)]
pub struct Party {
    pub kind: Kind,
    pub number: u64,
    pub source: Ipv4Addr,
    pub contact: u64,
}

pub struct Week {
    pub parties: Vec<Party>,
    /// In the order of their start.
    pub calls: Vec<Call>,
    /// The accounts that register every hour, each with its address.
    pub registrations: Vec<(u64, Ipv4Addr)>,
    draw: Draw,
}

/// The trunks and offices, none of which is declared. Calls back come over the first.
const SHARED_SOURCES: u32 = 40;

fn source(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 1).to_bits() + number)
}

impl Week {
    /// With one spammer of each kind for every two hundred honest callers.
    pub fn new(seed: u64, honest_callers: usize) -> Self {
        let mut week = Self::empty(Draw::new(seed));
        for _ in 0..honest_callers {
            week.add_honest_caller();
        }
        for _ in 0..honest_callers.div_ceil(200) {
            spam::SINGLE_SOURCE.into_iter().for_each(|kind| week.add_spammer(kind));
        }
        week.add_distributed_attack(honest_callers.div_ceil(50));
        week.add_site(honest_callers.div_ceil(100));
        week.add_machines(honest_callers.div_ceil(200));
        week.add_notifiers(honest_callers.div_ceil(1000));
        week.add_narrow_spam(honest_callers.div_ceil(1000));
        (0..honest_callers.div_ceil(100)).for_each(|_| week.add_call_centre(1));
        week.sorted()
    }

    const fn empty(draw: Draw) -> Self {
        Self { parties: Vec::new(), calls: Vec::new(), registrations: Vec::new(), draw }
    }

    fn sorted(mut self) -> Self {
        self.calls.retain(|call| call.start < WEEK);
        self.calls.sort_by(|a, b| a.start.total_cmp(&b.start));
        self
    }

    /// It has an address of its own, unless it is behind one of the shared ones.
    fn add_party(&mut self, kind: Kind, behind: Option<u32>) -> usize {
        let index = self.parties.len();
        let number: u64 = 2_000_000_000 + 37 * index as u64;
        let contact = behind.map_or(number, u64::from);
        self.parties.push(Party {
            kind,
            number,
            contact,
            source: source(behind.unwrap_or(SHARED_SOURCES + index as u32)),
        });
        index
    }

    fn add_call(
        &mut self,
        party: usize,
        start: f64,
        callee: u64,
        ending: Ending,
        talk: f64,
    ) -> &mut Call {
        let Party { number, source, contact, .. } = self.parties[party];
        let ringing: f64 = match ending {
            Ending::Busy | Ending::NoSuchNumber => self.draw.between(0.2, 2.0),
            Ending::Cancelled => self.draw.spread(2.0, 40.0),
            Ending::NoAnswer | Ending::Voicemail => self.draw.between(15.0, 40.0),
            _ => self.draw.between(2.0, 14.0),
        };
        let talk: f64 = if ending.is_answered() { talk.clamp(0.5, 7200.0) } else { 0.0 };
        self.calls.push_mut(Call {
            start,
            ringing,
            talk,
            ending,
            caller: number,
            callee,
            contact,
            source,
            party: Some(party),
            onward: None,
        })
    }

    /// The callee of the last call rings its caller back.
    fn add_call_back(&mut self) {
        let Some(&last) = self.calls.last() else {
            return;
        };
        let (delay, talk): (f64, f64) =
            (self.draw.spread(30.0, 30.0 * 3600.0), self.draw.typically(44.0, 1.37));
        let ending = self.draw.one_of(&[
            (0.38, Ending::CallerHangsUp),
            (0.38, Ending::CalleeHangsUp),
            (0.24, Ending::NoAnswer),
        ]);
        let (start, talk): (f64, f64) = (
            last.start + last.ringing + last.talk + delay,
            if ending.is_answered() { talk.min(7200.0) } else { 0.0 },
        );
        self.calls.push(Call {
            start,
            ringing: 9.0,
            talk,
            ending,
            caller: last.callee,
            callee: last.caller,
            contact: 0,
            source: source(0),
            party: None,
            onward: None,
        });
    }
}
