//! Greylisting that starts and ends with the entropy alarm, under an attack from many sources.
//!
//! The alarm and the greylist are the daemon's own. What callers do after a refusal is assumed.

use super::entropy::{OPENING, calls, honest};
use super::percent;
use crate::report::print_table;
use crate::simulation::{Draw, EPOCH};
use spit_common::address::Address;
use spit_common::time::Time;
use spit_detect::{Baseline, EntropyWatch, Policy};
use spit_screen::greylist::Greylist;
use spit_screen::{CallInfo, ScreeningAction};
use spit_user::config::Screening;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

const ATTACK: Range<f64> = 1800.0..2700.0;
/// Honest calls are counted for as long again after the attack.
const END: f64 = 3600.0;
const TRIALS: usize = 40;
const STRANGERS: f64 = 0.3;
/// The share of honest strangers who dial again, after 5 to 60 seconds.
const PERSISTENT: f64 = 0.8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Who {
    Known,
    Stranger,
    Spammer,
}

enum Step {
    Dial { who: Who, number: u32, talk: f64, is_second: bool, redials: bool },
    End { talk: f64 },
}

#[derive(Default)]
struct Counts {
    spam: usize,
    spam_through: usize,
    strangers: usize,
    refused: usize,
    lost: usize,
    /// From the end of the attack to the last refusal.
    overhang: f64,
}

fn call_info(number: u32, is_second: bool) -> CallInfo {
    CallInfo {
        caller: Some(number.to_string()),
        from: None,
        callee: Default::default(),
        target: None,
        call_id: is_second.to_string(),
        from_tag: String::new(),
        source: (Ipv4Addr::from_bits(number), 5060).into(),
        contact: None,
        from_trunk: false,
        verstat: None,
    }
}

/// Each source makes one call, and `redialling` is the share of them that try again.
fn trial(draw: &mut Draw, per_second: f64, redialling: f64, counts: &mut Counts) {
    let ordinary = honest(draw, 90.0, END).into_iter().map(|call| (call, false));
    let spam =
        calls(draw, per_second, ATTACK.start, ATTACK.end, |draw: &mut Draw| draw.exponential(15.0));
    let mut steps: BTreeMap<(Duration, u32), Step> = BTreeMap::new();
    for (number, ((end, talk), is_spam)) in
        (0..).zip(ordinary.chain(spam.into_iter().map(|call| (call, true))))
    {
        let who = if is_spam {
            Who::Spammer
        } else {
            draw.one_of(&[(STRANGERS, Who::Stranger), (1.0, Who::Known)])
        };
        let (start, redials) =
            (end - talk, draw.chance(if is_spam { redialling } else { PERSISTENT }));
        counts.spam += usize::from(is_spam);
        counts.strangers += usize::from(who == Who::Stranger && ATTACK.contains(&start));
        steps.insert(
            (Duration::from_secs_f64(start), number),
            Step::Dial { who, number, talk, is_second: false, redials },
        );
    }
    let (config, origin, mut last_refusal) = (Screening::default(), Time::NEVER, ATTACK.end);
    let (mut watch, mut greylist) =
        (EntropyWatch::new(&Policy::default(), &Baseline::default()), Greylist::default());
    while let Some(((at, order), step)) = steps.pop_first() {
        let later = |seconds: f64| (at + Duration::from_secs_f64(seconds), order);
        let (who, number, talk, is_second, redials) = match step {
            Step::Dial { who, number, talk, is_second, redials } => {
                (who, number, talk, is_second, redials)
            }
            Step::End { talk } => {
                let now = Time::NEVER + Duration::from_secs_f64(EPOCH + OPENING) + at;
                watch.add(now, Duration::from_secs_f64(talk), Default::default());
                continue;
            }
        };
        let is_screened = who != Who::Known && watch.is_alarmed();
        let window = config.greylist_delay.0..config.greylist_window.0;
        let is_refused = is_screened
            && greylist
                .rule(&call_info(number, is_second), Address::UNKNOWN, window, origin + at)
                .action
                != ScreeningAction::Pass;
        if is_screened {
            watch.note_screened(is_refused);
        }
        if !is_refused {
            counts.spam_through += usize::from(who == Who::Spammer);
            steps.insert(later(talk), Step::End { talk });
            continue;
        }
        last_refusal = last_refusal.max(at.as_secs_f64());
        if who == Who::Stranger && ATTACK.contains(&at.as_secs_f64()) {
            counts.refused += 1;
            counts.lost += usize::from(!redials);
        }
        if redials {
            steps.insert(
                later(draw.between(5.0, 60.0)),
                Step::Dial { who, number, talk, is_second: true, redials: false },
            );
        }
    }
    counts.overhang += last_refusal - ATTACK.end;
}

pub fn run(seed: u64) {
    let mut draw = Draw::new(seed);
    let rows = [(0.5, 0.0), (2.0, 0.0), (5.0, 0.0), (20.0, 0.0), (5.0, 0.5), (5.0, 1.0)].map(
        |(per_second, redialling): (f64, f64)| {
            let mut counts = Counts::default();
            (0..TRIALS).for_each(|_| trial(&mut draw, per_second, redialling, &mut counts));
            let Counts { spam, spam_through, strangers, refused, lost, overhang } = counts;
            let shares = [(spam - spam_through, spam), (refused, strangers), (lost, strangers)];
            [format!("{per_second} calls a second, {:.0}% dial again", 100.0 * redialling)]
                .into_iter()
                .chain(shares.map(|(some, all)| format!("{:.0}%", percent(some, all))))
                .chain([format!("{:.0} s", overhang / TRIALS as f64)])
                .collect()
        },
    );
    print_table(
        &[
            "Simulated attack",
            "spam stopped",
            "honest strangers refused once",
            "who give up",
            "screening outlasts it by",
        ],
        rows,
    );
}
