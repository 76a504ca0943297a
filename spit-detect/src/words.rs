//! Counts and lengths of time, as a person would say them.

use std::time::Duration;

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn span(length: Duration) -> String {
    let seconds = length.as_secs_f64().round() as usize;
    match seconds {
        ..100 => format!("{seconds} s"),
        100..3570 => counted((seconds + 30) / 60, "minute"),
        3570..171_000 => counted((seconds + 1800) / 3600, "hour"),
        _ => counted((seconds + 43_200) / 86_400, "day"),
    }
}
