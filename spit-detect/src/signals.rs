//! The signals. Each is one definition: its name, what it counts, what it expects of each profile
//! of caller, and its sentence in `explain`. To add one, define it here and name it in [`Signal::ALL`].

use crate::history::{Mean, Summary};
use crate::profiles::CallerProfile::{self, *};
use crate::sample::Outcome::{
    Abandoned, CalleeHungUp, CallerHungUp, Deposit, Missed, NoSuchNumber, Referred, Talking,
};
use crate::words::span;
use serde::{Deserialize, Deserializer, de};
use spit_common::sip::Verstat;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Signal {
    /// As in `--disable` and in JSON.
    pub name: &'static str,
    pub(crate) terms: &'static [Term],
    pub(crate) scope: Scope,
    /// What it saw, if that is worth a line.
    pub(crate) sentence: fn(&Summary<'_>) -> Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Term {
    /// How often something did and did not happen.
    Share { count: fn(&Summary<'_>) -> (usize, usize), priors: Priors<Share> },
    /// The mean of a time's logarithm, which varies from call to call with `variance`.
    Time { mean: fn(&Summary<'_>) -> Mean, variance: f32, priors: Priors<Seconds> },
    /// Added to the score as it is.
    Points(fn(&Summary<'_>) -> f32),
}

/// Whose calls a signal is weighed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// It says nothing of an address, whose calls come at any pace and are returned to its callers.
    Callers,
    /// Also addresses, once their longer calls have had time to end.
    SettledSources,
    All,
}

/// A share that is about `.0` across a profile's callers. `.1` is how alike they are, in calls' worth.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Share(pub f64, pub f64);

/// A typical time of `.0` seconds, which varies among callers by a factor of `.1`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seconds(pub f32, pub f32);

/// What is expected of a person, of a recording, and of the profiles that differ from their parents.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Priors<T: 'static> {
    person: T,
    recording: T,
    others: &'static [(CallerProfile, T)],
}

impl<T: Copy> Priors<T> {
    pub fn of(&self, profile: CallerProfile) -> T {
        match (self.others.iter().find(|(listed, _)| *listed == profile), profile.parent()) {
            (Some((_, prior)), _) => *prior,
            (None, Some(parent)) => self.of(parent),
            (None, None) if profile == Recording => self.recording,
            (None, None) => self.person,
        }
    }
}

fn typically(log_seconds: Mean, what: &str) -> Option<String> {
    Some(match log_seconds.value() {
        Some(log) => format!("typically {} {what}", span(Duration::from_secs_f32(log.exp()))),
        None => "nothing yet".to_owned(),
    })
}

impl Signal {
    pub const ALL: &[Self] = &[
        Self::UNANSWERED,
        Self::UNKNOWN_NUMBERS,
        Self::DEPOSITS,
        Self::HANG_UPS,
        Self::NEW_CALLEES,
        Self::SETUPS,
        Self::DURATION,
        Self::PACE,
        Self::VERSTAT,
        Self::MAHALANOBIS,
        Self::ENTROPY,
        Self::ROTATION,
        Self::DIAL_PREFIXES,
    ];

    /// Calls that are not answered, and those that are cancelled at once.
    pub const UNANSWERED: Self = Self {
        name: "unanswered",
        terms: &[
            Term::Share {
                count: |seen| (seen.answered(), seen.calls - seen.answered()),
                priors: Priors {
                    person: Share(0.7, 8.0),
                    recording: Share(0.72, 4.0),
                    others: &[
                        (Business, Share(0.7, 14.0)),
                        (Desk, Share(0.65, 12.0)),
                        (Courier, Share(0.75, 14.0)),
                        (Redialer, Share(0.2, 3.0)),
                        (Unusual, Share(0.55, 3.0)),
                        (CallCentre, Share(0.37, 14.0)),
                        (BriskDesk, Share(0.47, 6.0)),
                        (FaxServer, Share(0.88, 12.0)),
                        (Trunk, Share(0.7, 20.0)),
                        (VoicemailDrops, Share(0.85, 4.0)),
                        (OneRing, Share(0.03, 20.0)),
                        (Scan, Share(0.08, 8.0)),
                    ],
                },
            },
            Term::Share {
                count: |seen| (seen.count(&[Abandoned]), seen.count(&[Missed])),
                priors: Priors {
                    person: Share(0.2, 3.0),
                    recording: Share(0.2, 2.0),
                    others: &[
                        (Redialer, Share(0.3, 1.5)),
                        (BriskDesk, Share(0.18, 3.0)),
                        (CallCentre, Share(0.06, 8.0)),
                        (Trunk, Share(0.2, 5.0)),
                        (OneRing, Share(0.96, 12.0)),
                    ],
                },
            },
        ],
        scope: Scope::SettledSources,
        sentence: |seen| {
            let (calls, abandoned) = (seen.calls, seen.count(&[Abandoned]));
            Some(format!("{} of {calls}, {abandoned} within one ring", calls - seen.answered()))
        },
    };

    pub const UNKNOWN_NUMBERS: Self = Self {
        name: "unknown-numbers",
        terms: &[Term::Share {
            count: |seen| (seen.count(&[NoSuchNumber]), seen.count(&[Missed, Abandoned])),
            priors: Priors {
                person: Share(0.05, 8.0),
                recording: Share(0.1, 3.0),
                others: &[(BriskDesk, Share(0.08, 12.0)), (Scan, Share(0.88, 6.0))],
            },
        }],
        scope: Scope::All,
        sentence: |seen| Some(format!("{} of {}", seen.count(&[NoSuchNumber]), seen.calls)),
    };

    /// Voicemail deposits and REFERs, among the answered calls that are over.
    pub const DEPOSITS: Self = Self {
        name: "deposits",
        terms: &[
            Term::Share {
                count: |seen| {
                    let others = seen.answered() - seen.count(&[Talking, Deposit, Referred]);
                    (seen.count(&[Deposit]), others)
                },
                priors: Priors {
                    person: Share(0.08, 6.0),
                    recording: Share(0.12, 1.5),
                    others: &[
                        (Desk, Share(0.12, 5.0)),
                        (BriskDesk, Share(0.13, 10.0)),
                        (FaxServer, Share(0.01, 20.0)),
                        (VoicemailDrops, Share(0.93, 8.0)),
                    ],
                },
            },
            Term::Share {
                count: |seen| {
                    (seen.count(&[Referred]), seen.answered() - seen.count(&[Talking, Referred]))
                },
                priors: Priors {
                    person: Share(0.01, 10.0),
                    recording: Share(0.05, 1.5),
                    others: &[(Referrer, Share(0.93, 8.0))],
                },
            },
        ],
        scope: Scope::All,
        sentence: |seen| {
            let [deposits, refers] = [Deposit, Referred].map(|outcome| seen.count(&[outcome]));
            Some(format!("{deposits} to voicemail, {refers} by REFER"))
        },
    };

    /// Who hangs up: MacIntosh and Vinokurov's T.
    pub const HANG_UPS: Self = Self {
        name: "hang-ups",
        terms: &[Term::Share {
            count: |seen| (seen.count(&[CallerHungUp]), seen.count(&[CalleeHungUp])),
            priors: Priors {
                person: Share(0.5, 6.0),
                recording: Share(0.05, 16.0),
                others: &[
                    (Business, Share(0.53, 14.0)),
                    (ServiceDesk, Share(0.4, 1.2)),
                    (Unusual, Share(0.5, 3.0)),
                    (BriskDesk, Share(0.57, 11.0)),
                    (FaxServer, Share(0.98, 20.0)),
                    (DoorPhone, Share(0.1, 20.0)),
                    (Notifier, Share(0.5, 8.0)),
                    (Trunk, Share(0.52, 40.0)),
                    (Hasty, Share(0.95, 16.0)),
                    (VoicemailDrops, Share(0.5, 1.0)),
                    (Referrer, Share(0.5, 1.0)),
                    (OneRing, Share(0.7, 2.0)),
                    (Scan, Share(0.5, 1.0)),
                    (Slow, Share(0.07, 20.0)),
                    (SlowHasty, Share(0.96, 20.0)),
                ],
            },
        }],
        scope: Scope::All,
        sentence: |seen| {
            let [caller, callee] =
                [CallerHungUp, CalleeHungUp].map(|outcome| seen.count(&[outcome]));
            Some(format!("{caller} by the caller, {callee} by the callee"))
        },
    };

    pub const NEW_CALLEES: Self = Self {
        name: "new-callees",
        terms: &[Term::Share {
            count: |seen| (seen.callees.saturating_sub(1), seen.calls - seen.callees),
            priors: Priors {
                person: Share(0.4, 4.0),
                recording: Share(0.98, 25.0),
                others: &[
                    (Business, Share(0.85, 4.0)),
                    (Desk, Share(0.95, 8.0)),
                    (Courier, Share(0.97, 20.0)),
                    (Redialer, Share(0.15, 4.0)),
                    (Unusual, Share(0.6, 3.0)),
                    (CallCentre, Share(0.97, 20.0)),
                    (Repeater, Share(0.42, 30.0)),
                    (Slow, Share(0.995, 60.0)),
                    (BriskDesk, Share(0.97, 10.0)),
                    (FaxServer, Share(0.92, 5.0)),
                    (DoorPhone, Share(0.8, 30.0)),
                    (Trunk, Share(0.85, 3.0)),
                ],
            },
        }],
        scope: Scope::All,
        sentence: |seen| Some(format!("{} of {}", seen.callees, seen.calls)),
    };

    /// Whether anyone calls back: their S.
    pub const SETUPS: Self = Self {
        name: "setups",
        terms: &[Term::Share {
            count: |seen| (seen.calls_back, seen.calls),
            priors: Priors {
                person: Share(0.3, 2.0),
                recording: Share(0.012, 30.0),
                others: &[
                    (Business, Share(0.12, 2.0)),
                    (Desk, Share(0.005, 20.0)),
                    (Courier, Share(0.04, 5.0)),
                    (FaxServer, Share(0.01, 20.0)),
                    (BriskDesk, Share(0.06, 5.0)),
                    (OneRing, Share(0.08, 4.0)),
                ],
            },
        }],
        scope: Scope::Callers,
        sentence: |seen| Some(format!("{} made, {} received", seen.calls, seen.calls_back)),
    };

    pub const DURATION: Self = Self {
        name: "duration",
        terms: &[Term::Time {
            mean: |seen| seen.log_duration,
            variance: 0.85,
            priors: Priors {
                person: Seconds(45.0, 2.4),
                recording: Seconds(10.0, 1.8),
                others: &[
                    (Business, Seconds(65.0, 1.8)),
                    (Courier, Seconds(25.0, 1.35)),
                    (ServiceDesk, Seconds(130.0, 1.5)),
                    (CallCentre, Seconds(110.0, 1.5)),
                    (Unusual, Seconds(35.0, 3.0)),
                    (BriskDesk, Seconds(36.0, 1.6)),
                    (FaxServer, Seconds(58.0, 1.25)),
                    (DoorPhone, Seconds(9.0, 1.4)),
                    (Notifier, Seconds(27.0, 1.5)),
                    (Trunk, Seconds(52.0, 1.45)),
                    (UnusualTrunk, Seconds(45.0, 2.0)),
                    (Persistent, Seconds(28.0, 1.8)),
                    (Hasty, Seconds(12.0, 1.9)),
                    (VoicemailDrops, Seconds(25.0, 2.0)),
                    (Referrer, Seconds(6.0, 3.0)),
                    (OneRing, Seconds(3.0, 3.0)),
                    (Scan, Seconds(6.0, 3.0)),
                    (Slow, Seconds(11.0, 1.6)),
                    (SlowHasty, Seconds(8.0, 1.6)),
                ],
            },
        }],
        scope: Scope::SettledSources,
        sentence: |seen| typically(seen.log_duration, "of talk"),
    };

    pub const PACE: Self = Self {
        name: "pace",
        terms: &[
            Term::Time {
                mean: |seen| seen.log_gap,
                variance: 1.5,
                priors: Priors {
                    person: Seconds(1000.0, 2.8),
                    recording: Seconds(12.0, 3.5),
                    others: &[
                        (Business, Seconds(420.0, 2.1)),
                        (Desk, Seconds(330.0, 2.1)),
                        (Courier, Seconds(450.0, 1.8)),
                        (Redialer, Seconds(50.0, 3.5)),
                        (Switchboard, Seconds(15.0, 5.0)),
                        (ServiceDesk, Seconds(250.0, 3.0)),
                        (CallCentre, Seconds(8.0, 3.5)),
                        (Unusual, Seconds(150.0, 4.0)),
                        (BriskDesk, Seconds(48.0, 1.6)),
                        (FaxServer, Seconds(130.0, 2.0)),
                        (DoorPhone, Seconds(180.0, 1.6)),
                        (Notifier, Seconds(50.0, 3.0)),
                        (Persistent, Seconds(25.0, 2.8)),
                        (VoicemailDrops, Seconds(20.0, 4.5)),
                        (Referrer, Seconds(20.0, 4.5)),
                        (OneRing, Seconds(12.0, 4.5)),
                        (Scan, Seconds(6.0, 5.0)),
                        (Slow, Seconds(450.0, 1.8)),
                        (SlowHasty, Seconds(420.0, 2.2)),
                    ],
                },
            },
            // Honest machines have timers too, so one counts for little however long it runs.
            Term::Points(|seen| if seen.is_on_timer() { 2.0 } else { 0.0 }),
        ],
        scope: Scope::Callers,
        sentence: |seen| {
            typically(
                seen.log_gap,
                if seen.is_on_timer() { "between calls, as by a timer" } else { "between calls" },
            )
        },
    };

    /// A trunk's STIR/SHAKEN result. One result covers a number, so many calls weigh no more than one.
    pub const VERSTAT: Self = Self {
        name: "verstat",
        terms: &[Term::Points(|seen| {
            let [passed, failed] = seen.with_verstat([Verstat::PASSED, Verstat::FAILED]);
            (2.0 * failed as f32 - passed as f32) / seen.calls.max(1) as f32
        })],
        scope: Scope::All,
        sentence: |seen| {
            let [passed, failed] = seen.with_verstat([Verstat::PASSED, Verstat::FAILED]);
            (passed + failed > 0).then(|| format!("{passed} passed, {failed} failed"))
        },
    };

    /// Whether the last quarter of an hour is faster and shorter than the baseline.
    pub const MAHALANOBIS: Self = Self {
        name: "mahalanobis",
        terms: &[Term::Points(|seen| {
            seen.distance.is_some_and(|distance| distance.is_abnormal()).into()
        })],
        scope: Scope::Callers,
        sentence: |seen| {
            Some(format!("a distance of {:.2} in the last 15 minutes", seen.distance?.value))
        },
    };

    /// The alarm on all callers' durations. It moves the threshold, and not the score.
    pub const ENTROPY: Self = Self::switch("entropy");

    /// Whether a Contact or an address whose From keeps changing is judged at all.
    pub const ROTATION: Self = Self::switch("rotation");

    /// Whether one number that fails behind several prefixes blocks its caller, whatever the score.
    pub const DIAL_PREFIXES: Self = Self::switch("dial-prefixes");

    const fn switch(name: &'static str) -> Self {
        Self { name, terms: &[], scope: Scope::All, sentence: |_| None }
    }
}

impl PartialEq for Signal {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl<'de> Deserialize<'de> for Signal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        Self::ALL.iter().copied().find(|signal| signal.name == name).ok_or_else(|| {
            let known: Vec<&str> = Self::ALL.iter().map(|signal| signal.name).collect();
            de::Error::custom(format!(
                "unknown test `{name}`, expected one of {}",
                known.join(", ")
            ))
        })
    }
}
