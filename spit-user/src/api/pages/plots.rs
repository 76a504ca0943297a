//! The plots, as SVG. No text from the network goes into one. Each is empty if it has nothing to show.

use crate::api::control::replies::{Moment, Totals};
use crate::model::traffic::{Hour, Measured};
use crate::text::{time_of, timestamp};
use anyhow::Result;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use spit_common::time::Time;
use spit_detect::{BIN_SECONDS, EntropyReading};
use std::collections::BTreeSet;
use std::ops::Range;

/// The pages' legends use the same two.
const HONEST: RGBColor = RGBColor(0x25, 0x63, 0xb0);
const SPAM: RGBColor = RGBColor(0xd1, 0x49, 0x1c);

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Point = (f64, f64);

struct Axis {
    title: &'static str,
    range: Range<f64>,
    is_time: bool,
}

impl Axis {
    /// It reaches a little past its values, and always holds zero.
    fn over(title: &'static str, values: impl Iterator<Item = f64>) -> Self {
        let (low, high) =
            values.fold((0.0, 1.0), |(low, high), value: f64| (value.min(low), value.max(high)));
        Self { title, range: low * 1.08..high * 1.08, is_time: false }
    }

    fn of_time(points: &[Point]) -> Self {
        let (first, last) = (points[0].0, points[points.len() - 1].0);
        Self { title: "UTC", range: first..last.max(first + 1.0), is_time: true }
    }

    fn label(&self, value: f64) -> String {
        let span = self.range.end - self.range.start;
        let format: &str = match span {
            _ if !self.is_time => return format!("{value:.*}", usize::from(span < 6.0)),
            ..600.0 => "%H:%M:%S",
            ..86_400.0 => "%H:%M",
            _ => "%-d %b %H:%M",
        };
        timestamp(Time::from_secs(value as u64)).strftime(format).to_string()
    }
}

fn plot(x: &Axis, y: &Axis, draw: impl FnOnce(&mut Chart<'_, '_>) -> Result<()>) -> Result<String> {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (540, 300)).into_drawing_area();
        let mut frame = ChartBuilder::on(&area);
        frame.margin(8).margin_right(32).x_label_area_size(48).y_label_area_size(64);
        let mut chart = frame.build_cartesian_2d(x.range.clone(), y.range.clone())?;
        let (x_label, y_label) = (|value: &f64| x.label(*value), |value: &f64| y.label(*value));
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(x.title)
            .y_desc(y.title)
            .x_labels(if x.is_time { 4 } else { 6 })
            .y_labels(6)
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08));
        mesh.label_style(("sans-serif", 19))
            .x_label_formatter(&x_label)
            .y_label_formatter(&y_label)
            .draw()?;
        draw(&mut chart)?;
        area.present()?;
    }
    Ok(svg)
}

fn over_time(title: &'static str, lines: [Vec<Point>; 2]) -> Result<String> {
    if lines[0].len() < 2 {
        return Ok(String::new());
    }
    plot(
        &Axis::of_time(&lines[0]),
        &Axis::over(title, lines.iter().flatten().map(|point| point.1)),
        |chart| {
            for (line, colour) in lines.iter().zip([HONEST, SPAM]) {
                chart.draw_series(LineSeries::new(
                    line.iter().copied(),
                    colour.stroke_width(if line.len() > 400 { 1 } else { 2 }),
                ))?;
            }
            Ok(())
        },
    )
}

pub fn rates(moments: &[Moment]) -> Result<String> {
    let line = |rate: fn(&Moment) -> f64| {
        moments.iter().map(|moment| (time_of(moment.time).as_secs() as f64, rate(moment))).collect()
    };
    over_time(
        "per minute",
        [line(|moment| moment.calls_per_minute), line(|moment| moment.stopped_per_minute)],
    )
}

pub fn hours(hours: &[Hour]) -> Result<String> {
    let line = |count: fn(&Measured) -> f64| {
        hours
            .iter()
            .map(|hour| (time_of(hour.time).as_secs() as f64, count(&hour.measured)))
            .collect()
    };
    let no_conversation = |all: &Measured| {
        all.calls as f64 - all.answered as f64 * (1.0 - all.measures.get("short").unwrap_or(&0.0))
    };
    over_time("calls", [line(|all| all.calls as f64), line(no_conversation)])
}

pub fn entropy(readings: &[(Time, EntropyReading)]) -> Result<String> {
    let line = |value: fn(&EntropyReading) -> f32| {
        readings
            .iter()
            .map(|(time, reading)| (time.as_secs() as f64, value(reading).into()))
            .collect()
    };
    over_time("entropy", [line(|reading| reading.entropy), line(|reading| reading.threshold)])
}

/// S against T, for callers who are blocked and callers who are not.
pub fn balance(callers: impl Iterator<Item = (Totals, bool)> + Clone) -> Result<String> {
    if callers.clone().next().is_none() {
        return Ok(String::new());
    }
    let x =
        Axis::over("S: more calls made than received", callers.clone().map(|(totals, _)| totals.s));
    let y =
        Axis::over("T: hangs up first", callers.clone().map(|(totals, _)| totals.t).chain([-1.0]));
    plot(&x, &y, |chart| {
        // One mark for each few pixels keeps the page small, whatever the number of callers.
        let grid = |(totals, blocked): (Totals, bool)| {
            let (left, top) = chart.backend_coord(&(totals.s, totals.t));
            (blocked, left / 3 * 3, top / 3 * 3)
        };
        let (flags, area): (BTreeSet<(bool, i32, i32)>, _) =
            (callers.map(grid).collect(), chart.plotting_area().use_screen_coord());
        for (blocked, left, top) in flags {
            area.draw(&Circle::new(
                (left, top),
                3,
                if blocked { SPAM.mix(0.9) } else { HONEST.mix(0.45) }.filled(),
            ))?;
        }
        Ok(())
    })
}

/// Of the first five minutes, where nearly all calls end.
pub fn durations(bins: &[Vec<u64>; 2]) -> Result<String> {
    const SHOWN: usize = 20;
    if bins.iter().all(Vec::is_empty) {
        return Ok(String::new());
    }
    let shares: [Vec<f64>; 2] = bins.each_ref().map(|bins| {
        bins.iter()
            .take(SHOWN)
            .map(|count| 100.0 * *count as f64 / bins.iter().sum::<u64>() as f64)
            .collect()
    });
    let width = BIN_SECONDS as f64;
    let x = Axis { title: "seconds of talk", range: 0.0..SHOWN as f64 * width, is_time: false };
    plot(&x, &Axis::over("% of answered calls", shares.iter().flatten().copied()), |chart| {
        for ((shares, colour), side) in shares.iter().zip([HONEST, SPAM]).zip([0.08, 0.5]) {
            let left = |bin: usize| (bin as f64 + side) * width;
            let bar = |(bin, share): (usize, &f64)| {
                Rectangle::new(
                    [(left(bin), 0.0), (left(bin) + 0.42 * width, *share)],
                    colour.filled(),
                )
            };
            chart.draw_series(shares.iter().enumerate().map(bar))?;
        }
        Ok(())
    })
}
