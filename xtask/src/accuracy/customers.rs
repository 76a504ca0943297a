//! A provider's customers as call records: who gets an alert, and how soon.

use super::{Flags, percent};
use crate::report::print_table;
use crate::simulation::{self, Business, Customer, EPOCH, Week};
use anyhow::{Context, Result};
use spit_user::config::{self, Config, Expectation};
use spit_user::model::traffic::Traffic;
use spit_user::replay::Replay;
use spit_user::sources::records::RecordFlags;
use spit_user::text::input::Input;

/// Of each business, in each week.
const CUSTOMERS: usize = 100;
const SOON: usize = 150;

/// What became of one customer.
struct Outcome {
    business: Business,
    false_alerts: usize,
    /// The calls from its dialer's first to its alert.
    calls_to_alert: Option<usize>,
    has_stopped_call: bool,
}

fn outcome(customer: &Customer, traffic: &Traffic) -> Outcome {
    let began: f64 = customer.since_dialer.first().copied().unwrap_or(f64::INFINITY);
    let times = traffic.alerts.iter().map(|alert| alert.time.as_second() as f64 - EPOCH);
    let (early, due): (Vec<f64>, Vec<f64>) = times.partition(|time| *time < began);
    traffic
        .alerts
        .iter()
        .take(early.len())
        .for_each(|alert| eprintln!("wrongly: {}", alert.reason));
    Outcome {
        business: customer.business,
        false_alerts: early.len(),
        calls_to_alert: due
            .first()
            .map(|time| customer.since_dialer.partition_point(|start| start <= time)),
        has_stopped_call: traffic.measured.measures["stopped"] > 0.0,
    }
}

fn replay(seed: u64) -> Result<Vec<Outcome>> {
    let ((week, customers), file) =
        (Week::of_customers(seed, CUSTOMERS), tempfile::NamedTempFile::new()?);
    simulation::write_records(file.path(), &week, 1)?;
    let name = |customer: &Customer| format!("customer-{}", customer.address.to_bits() & 0xffff);
    let declared = |customer: &Customer| config::Customer {
        name: name(customer),
        hosts: vec![customer.address.to_string()],
        expect: match customer.business {
            Business::Notifications => Expectation::Notifications,
            _ => Expectation::Conversations,
        },
        ..Default::default()
    };
    let config = Config { customer: customers.iter().map(declared).collect(), ..Config::default() };
    let mut replay = Replay::new(config, Vec::new())?;
    replay.read(vec![Input::open(file.path())?], &RecordFlags::default(), &|_| Ok(None))?;
    let traffic: Vec<Traffic> = replay.finish()?.traffic;
    let judge = |customer: &Customer| {
        let own = traffic.iter().find(|it| it.name == name(customer));
        Ok(outcome(customer, own.context("a customer has no traffic")?))
    };
    customers.iter().map(judge).collect()
}

pub fn run(flags: &Flags) -> Result<Vec<String>> {
    let weeks = (flags.seed..flags.seed + flags.weeks).map(replay).collect::<Result<Vec<_>>>()?;
    let (mut rows, mut misses): (Vec<Vec<String>>, Vec<String>) = (Vec::new(), Vec::new());
    for business in Business::ALL {
        let all: Vec<&Outcome> =
            weeks.iter().flatten().filter(|it| it.business == business).collect();
        let false_alerts: usize = all.iter().map(|it| it.false_alerts).sum();
        let stopped = all.iter().filter(|it| it.has_stopped_call).count();
        let mut calls: Vec<usize> = all.iter().filter_map(|it| it.calls_to_alert).collect();
        calls.sort_unstable();
        let soon = percent(calls.partition_point(|calls| *calls <= SOON), all.len());
        let mut row =
            vec![business.name().to_owned(), all.len().to_string(), false_alerts.to_string()];
        let (is_met, target) = if matches!(business, Business::Dialer | Business::MixedDialer) {
            let median = calls.get(all.len() / 2).map_or("never".to_owned(), usize::to_string);
            row.extend([String::new(), format!("{soon:.1}%"), median]);
            (soon >= 95.0, "95% alerted within 150 calls")
        } else {
            row.push(stopped.to_string());
            (
                100 * false_alerts <= all.len() && stopped == 0,
                "at most one false alert for 100 customers, and no call stopped",
            )
        };
        rows.push(row);
        misses.extend((!is_met).then(|| format!("{}: {target}", business.name())));
    }
    let headings = [
        "Simulated customers",
        "customer-weeks",
        "false alerts",
        "with a call stopped",
        "alerted within 150 calls",
        "median calls",
    ];
    print_table(&headings, rows);
    Ok(misses)
}
