//! The status as Prometheus metrics. No label holds anything that a caller chooses.

use crate::api::control::replies::{Alarm, Status, TrafficTotals};
use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

type Samples<'a> = Vec<(Vec<&'a str>, f64)>;

struct Metrics(Registry);

impl Metrics {
    /// A name that ends in `_total` is a counter's.
    fn add(&self, name: &str, help: &str, labels: &[&str], samples: Samples<'_>) -> Result<()> {
        let options = Opts::new(name, help).namespace("spit");
        if name.ends_with("_total") {
            let family: CounterVec = CounterVec::new(options, labels)?;
            samples
                .iter()
                .for_each(|(values, count)| family.with_label_values(values).inc_by(*count));
            self.0.register(Box::new(family))?;
        } else {
            let family: GaugeVec = GaugeVec::new(options, labels)?;
            samples.iter().for_each(|(values, level)| family.with_label_values(values).set(*level));
            self.0.register(Box::new(family))?;
        }
        Ok(())
    }

    fn add_one(&self, name: &str, help: &str, value: impl Into<Option<f64>>) -> Result<()> {
        self.add(
            name,
            help,
            &[],
            value.into().map(|value| (Vec::new(), value)).into_iter().collect(),
        )
    }

    fn add_by<'a>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (&'a str, u64)>,
    ) -> Result<()> {
        self.add(
            name,
            help,
            &[label],
            samples.into_iter().map(|(key, value)| (vec![key], value as f64)).collect(),
        )
    }
}

pub fn render(status: &Status) -> Result<String> {
    let all = Metrics(Registry::new());
    let packets = status
        .packets
        .iter()
        .map(|row| (vec![&*row.path, &row.direction, &row.verdict, &row.reason], row.count as f64));
    all.add(
        "packets_total",
        "Packets in the kernel, and messages in the daemon.",
        &["path", "direction", "verdict", "reason"],
        packets.collect(),
    )?;
    all.add_one("calls_finished_total", "Calls that ended.", status.calls_finished as f64)?;
    all.add_one("blocks_total", "Blocks that the detectors made.", status.blocks_made as f64)?;
    all.add_by(
        "losses_total",
        "What was lost, shed or refused.",
        "kind",
        status.losses.iter().map(|(kind, count)| (kind.as_str(), *count)),
    )?;
    let lists: [(&str, u64); 3] = [
        ("block", status.blocklist),
        ("allow", status.allowlist),
        ("learned", status.learned_blocks),
    ];
    all.add_by("list_entries", "Entries on each list.", "list", lists)?;
    all.add_by(
        "table_entries",
        "Entries in each table.",
        "table",
        status.tables.iter().map(|table| (table.name.as_str(), table.used)),
    )?;
    all.add_by(
        "table_capacity",
        "The entries that each table can hold.",
        "table",
        status.tables.iter().map(|table| (table.name.as_str(), table.size)),
    )?;
    let attached = status
        .interfaces
        .iter()
        .map(|interface| (interface.name.as_str(), interface.mode.is_some().into()));
    all.add_by("attached", "Whether the programs are on the interface.", "interface", attached)?;
    let alarms = Alarm::ALL
        .iter()
        .map(|alarm| alarm.name())
        .map(|kind| (kind, status.alarms.iter().any(|alarm| alarm == kind).into()));
    all.add_by("alarm", "Whether each alarm is on.", "kind", alarms)?;
    let problems = status.findings.iter().filter(|finding| finding.is_problem()).count();
    all.add_one("problems", "Findings that leave calls unprotected.", problems as f64)?;
    all.add_one(
        "inferred_trunks",
        "Undeclared sources that are treated as trunks.",
        status.inferred_trunks.len() as f64,
    )?;
    all.add_one(
        "entropy",
        "The entropy of recent call durations.",
        status.entropy.map(|reading| reading.entropy.into()),
    )?;
    all.add_one(
        "entropy_threshold",
        "The entropy below which the alarm goes on.",
        status.entropy.map(|reading| reading.threshold.into()),
    )?;
    let results = status.screening.results.iter().map(|(result, count)| (result.as_str(), *count));
    all.add_by("screened_total", "Strangers' calls, by what they got.", "fate", results)?;
    all.add_one("suspect_calls_total", "Calls that were suspect.", status.suspects.calls as f64)?;
    let grounds = status.suspects.grounds.iter().map(|(ground, count)| (ground.as_str(), *count));
    all.add_by("suspicions_total", "Suspect calls, by each of their grounds.", "ground", grounds)?;
    let signatures = status.signatures.iter().map(|(result, count)| (result.as_str(), *count));
    all.add_by(
        "signatures_total",
        "Signed calls, by the result of their check.",
        "result",
        signatures,
    )?;
    let feeds = status.feeds.iter();
    all.add_by(
        "feed_entries",
        "Entries in each feed.",
        "feed",
        feeds.clone().map(|feed| (feed.name.as_str(), feed.entries)),
    )?;
    let fetched =
        feeds.filter_map(|feed| Some((feed.name.as_str(), feed.fetched?.as_second() as u64)));
    all.add_by("feed_fetched_time_seconds", "When each feed was last fetched.", "feed", fetched)?;
    all.add_one("held_calls", "Calls that wait for screening.", status.screening.held as f64)?;
    all.add_one(
        "screening",
        "Whether strangers are being screened.",
        f64::from(status.screening.active),
    )?;
    let unsent = status
        .fleet
        .iter()
        .flat_map(|fleet| [("changes", fleet.unsent_changes), ("evidence", fleet.unsent_evidence)]);
    all.add_by("fleet_unsent", "What waits to be sent to Redis.", "kind", unsent)?;
    type Figure = fn(&TrafficTotals) -> f64;
    let traffic: [(&str, &str, Figure); 10] = [
        ("traffic_calls_total", "New calls.", |it| it.counts.calls as f64),
        ("traffic_suspect_total", "Calls that were suspect.", |it| it.counts.suspect as f64),
        ("traffic_stopped_total", "Calls that were stopped.", |it| it.counts.stopped as f64),
        ("traffic_answered_total", "Calls that were answered.", |it| it.counts.answered as f64),
        ("traffic_abandoned_total", "Calls that their callers gave up.", |it| {
            it.counts.abandoned as f64
        }),
        ("traffic_completed_total", "Answered calls that are over.", |it| {
            it.counts.completed as f64
        }),
        ("traffic_short_total", "Those of 6 s or less.", |it| it.counts.short as f64),
        ("traffic_talk_seconds_total", "The length of those that are over.", |it| {
            it.counts.talk as f64 / 1e3
        }),
        ("traffic_alert", "Whether the calls look like a dialer's.", |it| it.is_alerted.into()),
        ("traffic_restricted", "Whether the customer is slowed or suspended.", |it| {
            it.is_restricted.into()
        }),
    ];
    for (name, help, figure) in traffic {
        let samples =
            status.traffic.iter().map(|it| (vec![it.name.as_str(), it.kind.name()], figure(it)));
        all.add(name, help, &["name", "kind"], samples.collect())?;
    }
    all.add_one("observing", "Whether spit decides but stops nothing.", f64::from(status.observe))?;
    all.add_one(
        "start_time_seconds",
        "When the daemon started.",
        status.started.as_second() as f64,
    )?;
    Ok(TextEncoder::new().encode_to_string(&all.0.gather())?)
}
