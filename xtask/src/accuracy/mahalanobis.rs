//! The experiment behind Table 1 of Sengar, Wang and Nichols.

use super::percent;
use crate::report::print_table;
use crate::simulation::Draw;
use spit_detect::{Baseline, corrected_distance, published_distance};

/// The mean seconds between calls, the calls, and the average of that row of the paper's table.
const TABLE: [(f64, usize, f64); 9] = [
    (30.0, 20, 95.8),
    (30.0, 15, 84.2),
    (30.0, 10, 80.0),
    (20.0, 20, 87.5),
    (20.0, 15, 84.2),
    (20.0, 10, 78.3),
    (15.0, 20, 85.0),
    (15.0, 15, 83.3),
    (15.0, 10, 80.0),
];
const SPAM_TALK: f64 = 15.0;
const WINDOW: f64 = 900.0;
const TRIALS: usize = 4000;
const HONEST_WINDOWS: usize = 400_000;

/// The logarithms of gap and duration. The first call's gap lies outside its window.
fn call(index: usize, gap: f64, talk: f64) -> [f32; 2] {
    [if index == 0 { f32::NAN } else { gap.max(1.0).ln() as f32 }, talk.max(1.0).ln() as f32]
}

/// The percentages of windows that the corrected and the published test each flag.
fn flagged(windows: impl Iterator<Item = Vec<[f32; 2]>>) -> [f64; 2] {
    let (baseline, mut counts, mut all): (Baseline, [usize; 2], usize) =
        (Baseline::default(), [0; 2], 0);
    for window in windows {
        let calls = window.iter().copied();
        counts[0] += usize::from(
            corrected_distance(calls.clone(), &baseline)
                .is_some_and(|distance| distance > baseline.distance_threshold),
        );
        counts[1] += usize::from(
            published_distance(calls)
                .is_some_and(|distance| distance > baseline.paper_distance_threshold),
        );
        all += 1;
    }
    counts.map(|count| percent(count, all))
}

/// Of the paper's reference caller, with the durations that the paper measured.
fn honest_window(draw: &mut Draw) -> Vec<[f32; 2]> {
    let (mut calls, mut time): (Vec<[f32; 2]>, f64) = (Vec::new(), 0.0);
    loop {
        let gap = draw.exponential(180.0);
        time += gap;
        if time > WINDOW {
            return calls;
        }
        calls.push(call(calls.len(), gap, draw.typically(43.8, 1.37)));
    }
}

pub fn run(seed: u64) -> Vec<String> {
    let (mut draw, mut rows, mut misses): (Draw, Vec<Vec<String>>, Vec<String>) =
        (Draw::new(seed), Vec::new(), Vec::new());
    for (gap, calls, paper) in TABLE {
        let attack = |_| {
            (0..calls)
                .map(|index| call(index, draw.exponential(gap), draw.exponential(SPAM_TALK)))
                .collect()
        };
        let ([ours, published], name): ([f64; 2], String) =
            (flagged((0..TRIALS).map(attack)), format!("{calls} calls, {gap} s apart"));
        misses.extend((ours <= paper).then(|| format!("Mahalanobis on {name}: over {paper}%")));
        rows.push(vec![
            name,
            format!("{ours:.1}%"),
            format!("{published:.1}%"),
            format!("{paper:.1}%"),
        ]);
    }
    let judged =
        std::iter::repeat_with(|| honest_window(&mut draw)).filter(|window| window.len() >= 5);
    let [ours, published] = flagged(judged.take(HONEST_WINDOWS));
    misses.extend((ours > 0.1).then(|| "Mahalanobis: at most 0.1% false alarms".to_owned()));
    rows.push(vec![
        "honest windows of 5 calls or more".to_owned(),
        format!("{ours:.3}%"),
        format!("{published:.3}%"),
        String::new(),
    ]);
    print_table(&["Mahalanobis flags", "default", "as published", "the paper's Table 1"], rows);
    misses
}
