//! The bulk attacks of Sengar, Wang and Nichols, on a busy gateway and on a quiet one.

use super::percent;
use crate::report::print_table;
use crate::simulation::{Draw, EPOCH};
use spit_common::time::Time;
use spit_detect::{Baseline, Detectors, EntropyWatch, Policy};
use std::time::Duration;

const ATTACK: f64 = 30.0;
/// An alarm counts if it comes this soon after the attack begins.
const IN_TIME: f64 = 120.0;
/// Each trial lies in the working day, where the published windows are a minute long.
pub const OPENING: f64 = 9.0 * 3600.0;
const BEFORE_ATTACK: f64 = 1800.0;
const WORKING_DAY: f64 = 9.0 * 3600.0;
const TRIALS: usize = 400;
const DAYS: usize = 100;
const OFFICES: usize = 200;

/// The end and the length of each call that begins in `from..until`.
pub fn calls(
    draw: &mut Draw,
    per_second: f64,
    from: f64,
    until: f64,
    talk: fn(&mut Draw) -> f64,
) -> Vec<(f64, f64)> {
    let (mut calls, mut time): (Vec<(f64, f64)>, f64) =
        (Vec::new(), from + draw.exponential(1.0 / per_second));
    while time < until {
        let length = talk(draw);
        calls.push((time + length, length));
        time += draw.exponential(1.0 / per_second);
    }
    calls
}

/// Log-normal with the paper's mean of 112 s and deviation of 264 s.
pub fn honest(draw: &mut Draw, per_minute: f64, until: f64) -> Vec<(f64, f64)> {
    calls(draw, per_minute / 60.0, 0.0, until, |draw: &mut Draw| draw.typically(43.8, 1.37))
}

/// The minutes in which the alarm was on, for the default and for the published test.
fn alarmed_minutes(mut calls: Vec<(f64, f64)>, until: f64) -> [Vec<u32>; 2] {
    calls.retain(|(end, _)| *end < until);
    calls.sort_by(|a, b| a.0.total_cmp(&b.0));
    [Detectors::Default, Detectors::Paper].map(|detectors| {
        let mut watch =
            EntropyWatch::new(&Policy { detectors, ..Policy::default() }, &Baseline::default());
        let mut minutes: Vec<u32> = Vec::new();
        for (end, talk) in &calls {
            watch.add(
                Time::NEVER + Duration::from_secs_f64(EPOCH + OPENING + end),
                Duration::from_secs_f64(*talk),
                Default::default(),
            );
            minutes.extend(watch.is_alarmed().then_some((end / 60.0) as u32));
        }
        minutes.dedup();
        minutes
    })
}

/// The alarms in a month at an office with a mix of calls of its own, short internal ones among them.
fn office_alarms(draw: &mut Draw) -> usize {
    let per_second = draw.between(5.0, 50.0) * draw.spread(1.0, 12.0) / 3600.0;
    let (internal, talks) =
        (draw.between(0.1, 0.7), [draw.spread(6.0, 25.0), draw.spread(25.0, 150.0)]);
    let (busy_hour, mut all) = (draw.between(0.0, 8.0) as u32, Vec::new());
    for (day, hour) in
        (0..30).filter(|day| day % 7 < 5).flat_map(|day| (0..9).map(move |hour| (day, hour)))
    {
        let (from, rate) =
            (f64::from(24 * day + hour) * 3600.0, if hour == busy_hour { 2.0 } else { 1.0 });
        for (start, _) in calls(draw, rate * per_second, from, from + 3600.0, |_| 0.0) {
            let talk = if draw.chance(internal) {
                draw.typically(talks[0], 0.7)
            } else {
                draw.typically(talks[1], 1.0)
            };
            all.push((start + talk, talk));
        }
    }
    let [minutes, _] = alarmed_minutes(all, f64::MAX);
    minutes.chunk_by(|earlier, later| later - earlier <= 10).count()
}

pub fn run(seed: u64) -> Vec<String> {
    let (mut draw, mut rows, mut misses): (Draw, Vec<Vec<String>>, Vec<String>) =
        (Draw::new(seed), Vec::new(), Vec::new());
    for per_second in [2.0, 5.0, 10.0, 20.0] {
        let mut caught: [usize; 2] = [0; 2];
        for _ in 0..TRIALS {
            let start = BEFORE_ATTACK + draw.between(0.0, 60.0);
            let mut all = honest(&mut draw, 90.0, start + IN_TIME);
            all.extend(calls(&mut draw, per_second, start, start + ATTACK, |draw: &mut Draw| {
                draw.exponential(15.0)
            }));
            for (count, minutes) in caught.iter_mut().zip(alarmed_minutes(all, start + IN_TIME)) {
                *count +=
                    usize::from(minutes.iter().any(|minute| f64::from(*minute + 1) * 60.0 > start));
            }
        }
        let [ours, published] = caught.map(|count| percent(count, TRIALS));
        misses.extend(
            (per_second >= 5.0 && ours < 95.0)
                .then(|| format!("entropy: 95% of attacks at {per_second} calls a second")),
        );
        rows.push(vec![
            format!("30 s attacks at {per_second} calls a second, caught"),
            format!("{ours:.1}%"),
            format!("{published:.1}%"),
        ]);
    }
    for per_minute in [90.0, 10.0] {
        let days: Vec<[Vec<u32>; 2]> = (0..DAYS)
            .map(|_| alarmed_minutes(honest(&mut draw, per_minute, WORKING_DAY), WORKING_DAY))
            .collect();
        let [ours, published]: [f64; 2] = [0, 1].map(|at| {
            percent(days.iter().map(|day| day[at].len()).sum(), DAYS * WORKING_DAY as usize / 60)
        });
        misses.extend(
            (ours >= 0.37).then(|| {
                format!("entropy: under 0.37% false alarms at {per_minute} calls a minute")
            }),
        );
        rows.push(vec![
            format!("minutes of false alarm at {per_minute} calls a minute"),
            format!("{ours:.3}%"),
            format!("{published:.3}%"),
        ]);
    }
    print_table(&["Entropy", "default", "as published"], rows);
    let alarms: Vec<usize> = (0..OFFICES).map(|_| office_alarms(&mut draw)).collect();
    let (most, with_any) =
        (alarms.iter().max().unwrap_or(&0), alarms.iter().filter(|count| **count > 0).count());
    println!(
        "Of {OFFICES} offices of 5 to 50 desks, {with_any} had a false alarm in a month, and none had over {most}.\n"
    );
    misses.extend(
        (*most > 1).then(|| "entropy: at most one false alarm a month in an office".to_owned()),
    );
    misses
}
