//! The kinds of caller that a history is compared with.
//!
//! A kind is a range of habits, not one caller: each share has a beta distribution over the callers
//! of that kind, and each mean logarithm a normal one.

/// A share that is about `.0` across a kind's callers. `.1` is how alike they are, in calls' worth.
#[derive(Clone, Copy, Debug)]
pub struct Share(pub f64, pub f64);

/// A typical time of `.0` seconds, which varies among callers by a factor of `.1`.
#[derive(Clone, Copy, Debug)]
pub struct Seconds(pub f32, pub f32);

#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub name: &'static str,
    /// Its share of the honest callers, or of the spammers.
    pub weight: f32,
    pub answered: Share,
    /// Of the calls that fail for a known reason.
    pub no_such_number: Share,
    /// Of the other calls that fail for a known reason.
    pub abandoned: Share,
    /// Of the answered calls.
    pub deposits: Share,
    pub refers: Share,
    pub caller_hangs_up: Share,
    pub new_callees: Share,
    /// Of all its calls, those that it receives.
    pub calls_back: Share,
    pub duration: Seconds,
    pub gap: Seconds,
}

const PERSON: Kind = Kind {
    name: "a person",
    weight: 0.86,
    answered: Share(0.7, 8.0),
    no_such_number: Share(0.05, 8.0),
    abandoned: Share(0.2, 3.0),
    deposits: Share(0.08, 6.0),
    refers: Share(0.01, 10.0),
    caller_hangs_up: Share(0.5, 6.0),
    new_callees: Share(0.4, 4.0),
    calls_back: Share(0.3, 2.0),
    duration: Seconds(45.0, 2.4),
    gap: Seconds(1000.0, 2.8),
};

const BUSINESS: Kind = Kind {
    name: "a business",
    weight: 0.09,
    answered: Share(0.7, 14.0),
    caller_hangs_up: Share(0.53, 14.0),
    new_callees: Share(0.85, 4.0),
    calls_back: Share(0.12, 2.0),
    duration: Seconds(65.0, 1.8),
    gap: Seconds(420.0, 2.1),
    ..PERSON
};

const DESK: Kind = Kind {
    name: "an outbound desk",
    weight: 0.025,
    answered: Share(0.65, 12.0),
    deposits: Share(0.12, 5.0),
    new_callees: Share(0.95, 8.0),
    calls_back: Share(0.005, 20.0),
    gap: Seconds(330.0, 2.1),
    ..BUSINESS
};

pub const HONEST: [Kind; 8] = [
    PERSON,
    BUSINESS,
    DESK,
    Kind {
        name: "a courier",
        weight: 0.012,
        answered: Share(0.75, 14.0),
        new_callees: Share(0.97, 20.0),
        calls_back: Share(0.04, 5.0),
        duration: Seconds(25.0, 1.35),
        gap: Seconds(450.0, 1.8),
        ..BUSINESS
    },
    Kind {
        name: "a redialer",
        weight: 0.01,
        answered: Share(0.2, 3.0),
        abandoned: Share(0.3, 1.5),
        new_callees: Share(0.15, 4.0),
        gap: Seconds(50.0, 3.5),
        ..PERSON
    },
    // One number for a whole firm, so that calls overlap and come at any pace.
    Kind { name: "a switchboard", weight: 0.002, gap: Seconds(15.0, 5.0), ..BUSINESS },
    // Staff who are told to let the customer hang up, after a real conversation.
    Kind {
        name: "a service desk",
        weight: 0.001,
        caller_hangs_up: Share(0.4, 1.2),
        duration: Seconds(130.0, 1.5),
        gap: Seconds(250.0, 3.0),
        ..DESK
    },
    Kind {
        name: "an unusual caller",
        weight: 0.001,
        answered: Share(0.55, 3.0),
        caller_hangs_up: Share(0.5, 3.0),
        new_callees: Share(0.6, 3.0),
        duration: Seconds(35.0, 3.0),
        gap: Seconds(150.0, 4.0),
        ..PERSON
    },
];

/// The site's own phones may be any of the above, and also these.
pub const OWN_DESKS: [Kind; 1] = [
    // It works down a list, gives up early on whoever does not answer, and keeps it short.
    Kind {
        name: "a brisk desk",
        weight: 0.1,
        answered: Share(0.47, 6.0),
        no_such_number: Share(0.08, 12.0),
        abandoned: Share(0.18, 3.0),
        deposits: Share(0.13, 10.0),
        caller_hangs_up: Share(0.57, 11.0),
        new_callees: Share(0.97, 10.0),
        calls_back: Share(0.06, 5.0),
        duration: Seconds(36.0, 1.6),
        gap: Seconds(48.0, 1.6),
        ..DESK
    },
];

/// What the first calls of many different callers look like at one honest address.
pub const SHARED: [Kind; 2] = [
    Kind {
        name: "a trunk or an office",
        weight: 0.99,
        answered: Share(0.7, 20.0),
        abandoned: Share(0.2, 5.0),
        caller_hangs_up: Share(0.52, 40.0),
        new_callees: Share(0.85, 3.0),
        duration: Seconds(52.0, 1.45),
        ..BUSINESS
    },
    Kind { name: "an unusual trunk", weight: 0.01, duration: Seconds(45.0, 2.0), ..BUSINESS },
];

const RECORDED: Kind = Kind {
    name: "a recorded message",
    weight: 0.19,
    answered: Share(0.72, 4.0),
    no_such_number: Share(0.1, 3.0),
    abandoned: Share(0.2, 2.0),
    deposits: Share(0.12, 1.5),
    refers: Share(0.05, 1.5),
    caller_hangs_up: Share(0.05, 16.0),
    new_callees: Share(0.98, 25.0),
    calls_back: Share(0.012, 30.0),
    duration: Seconds(10.0, 1.8),
    gap: Seconds(12.0, 3.5),
};

pub const SPAM: [Kind; 9] = [
    RECORDED,
    Kind {
        name: "a persistent telemarketer",
        weight: 0.14,
        duration: Seconds(28.0, 1.8),
        gap: Seconds(25.0, 2.8),
        ..RECORDED
    },
    Kind {
        name: "a hasty telemarketer",
        weight: 0.14,
        caller_hangs_up: Share(0.95, 16.0),
        duration: Seconds(12.0, 1.9),
        ..RECORDED
    },
    Kind {
        name: "voicemail drops",
        weight: 0.08,
        answered: Share(0.85, 4.0),
        deposits: Share(0.93, 8.0),
        caller_hangs_up: Share(0.5, 1.0),
        duration: Seconds(25.0, 2.0),
        gap: Seconds(20.0, 4.5),
        ..RECORDED
    },
    Kind {
        name: "calls handed on by REFER",
        weight: 0.05,
        refers: Share(0.93, 8.0),
        caller_hangs_up: Share(0.5, 1.0),
        duration: Seconds(6.0, 3.0),
        gap: Seconds(20.0, 4.5),
        ..RECORDED
    },
    Kind {
        name: "one-ring calls",
        weight: 0.08,
        answered: Share(0.03, 20.0),
        abandoned: Share(0.96, 12.0),
        caller_hangs_up: Share(0.7, 2.0),
        calls_back: Share(0.08, 4.0),
        duration: Seconds(3.0, 3.0),
        gap: Seconds(12.0, 4.5),
        ..RECORDED
    },
    Kind {
        name: "a number scan",
        weight: 0.08,
        answered: Share(0.08, 8.0),
        no_such_number: Share(0.88, 6.0),
        caller_hangs_up: Share(0.5, 1.0),
        duration: Seconds(6.0, 3.0),
        gap: Seconds(6.0, 5.0),
        ..RECORDED
    },
    Kind {
        name: "a slow dialer",
        weight: 0.2,
        caller_hangs_up: Share(0.07, 20.0),
        duration: Seconds(11.0, 1.6),
        gap: Seconds(550.0, 1.8),
        ..RECORDED
    },
    Kind {
        name: "a slow, hasty dialer",
        weight: 0.04,
        caller_hangs_up: Share(0.96, 20.0),
        duration: Seconds(8.0, 1.6),
        gap: Seconds(420.0, 2.2),
        ..RECORDED
    },
];
