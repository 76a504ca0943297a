//! Stores the hours of traffic, shares them with the fleet, and adds them up for a report. A task does all
//! of that in order, so the loop never waits for it.

use super::TrafficWatch;
use crate::api::control::TrafficQuery;
use crate::api::control::replies::TrafficReport;
use crate::api::control::server::ControlReply;
use crate::daemon::core::Core;
use crate::model::NotFound;
use crate::model::traffic::{HOUR, HourOfTraffic, SourceKind, TrafficSum};
use crate::state::fleet::{Link, traffic as fleet};
use crate::state::traffic::{KEPT_HOURS, SourceMemory, TrafficFile};
use crate::text::{quoted, timestamp};
use anyhow::{Result, ensure};
use hashbrown::{HashMap, HashSet};
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::path::Path;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::{error, warn};

/// While the disk or Redis takes none, so many of the latest hours wait for it.
const MOST_WAITING: usize = 20_000;

type Hours = BTreeMap<(u64, String), HourOfTraffic>;

enum Job {
    Save(Vec<HourOfTraffic>, Vec<(String, SourceMemory)>, u64),
    /// With each declared source, and until when it is restricted.
    Report(
        TrafficQuery,
        u64,
        Vec<(String, SourceKind, Option<Time>)>,
        oneshot::Sender<Result<ControlReply>>,
    ),
}

pub struct Ledger {
    /// Tells this daemon's hours from those of earlier ones, and of other gateways.
    pub run: u32,
    jobs: mpsc::UnboundedSender<Job>,
    task: JoinHandle<()>,
}

struct Clerk {
    file: TrafficFile,
    link: Option<Link>,
    unsaved: Hours,
    unshared: Hours,
    has_failed: bool,
}

impl Clerk {
    async fn save(
        &mut self,
        hours: Vec<HourOfTraffic>,
        memories: Vec<(String, SourceMemory)>,
        this_hour: u64,
    ) {
        for waiting in [Some(&mut self.unsaved), self.link.is_some().then_some(&mut self.unshared)]
            .into_iter()
            .flatten()
        {
            waiting.extend(hours.iter().map(|row| ((row.hour, row.name.clone()), row.clone())));
            while waiting.len() > MOST_WAITING {
                waiting.pop_first();
            }
        }
        let (file, rows): (_, Vec<HourOfTraffic>) =
            (self.file.clone(), self.unsaved.values().cloned().collect());
        if !rows.is_empty() {
            let saved = spawn_blocking(move || file.save(&rows, &memories, this_hour))
                .await
                .unwrap_or_else(|error| Err(error.into()));
            match (&saved, std::mem::replace(&mut self.has_failed, saved.is_err())) {
                (Ok(()), _) => self.unsaved.clear(),
                (Err(error), false) => error!("the traffic figures wait in memory: {error:#}"),
                (Err(_), true) => {}
            }
        }
        if let Some(link) = &self.link
            && fleet::write(link, &self.unshared.values().cloned().collect::<Vec<_>>())
                .await
                .is_ok()
        {
            self.unshared.clear();
        }
    }

    async fn report(
        &self,
        query: TrafficQuery,
        this_hour: u64,
        declared: Vec<(String, SourceKind, Option<Time>)>,
    ) -> Result<TrafficReport> {
        let first = (query.since.as_secs() / HOUR).max(this_hour.saturating_sub(KEPT_HOURS));
        let is_meant = |name: &str| query.name.as_ref().is_none_or(|meant| meant == name);
        let (file, name, unsaved) = (self.file.clone(), query.name.clone(), self.unsaved.clone());
        let (mut sum, counted) = spawn_blocking(move || {
            let (mut sum, mut counted) =
                (TrafficSum::default(), HashSet::<(u64, u32, String)>::new());
            let mut add = |row: HourOfTraffic| {
                if row.hour >= first
                    && name.as_ref().is_none_or(|name| *name == row.name)
                    && counted.insert((row.hour, row.run, row.name.clone()))
                {
                    sum.add(row);
                }
            };
            unsaved.into_values().for_each(&mut add);
            file.each_hour(first, name.as_deref(), add).map(|()| (sum, counted))
        })
        .await??;
        let mut warnings: Vec<String> = Vec::new();
        for (hour, link) in (first..=this_hour).filter_map(|hour| Some((hour, self.link.as_ref()?)))
        {
            let Ok(mut rows) = fleet::read(link, hour).await else {
                warnings.push(
                    "Redis cannot be reached, so the other gateways' calls are missing".to_owned(),
                );
                break;
            };
            rows.retain(|row| {
                is_meant(&row.name) && !counted.contains(&(row.hour, row.run, row.name.clone()))
            });
            rows.into_iter().for_each(|row| sum.add(row));
        }
        declared
            .iter()
            .filter(|(name, ..)| is_meant(name))
            .for_each(|(name, kind, _)| sum.include(name.clone(), *kind));
        let restricted: HashMap<String, Time> =
            declared.into_iter().filter_map(|(name, _, until)| Some((name, until?))).collect();
        let mut traffic = sum.close(query.name.is_some());
        traffic.iter_mut().for_each(|row| {
            row.restricted_until = restricted.get(&row.name).copied().map(timestamp)
        });
        if let Some(name) = &query.name {
            ensure!(
                !traffic.is_empty(),
                NotFound(format!("there is no customer, trunk or signer {}", quoted(name)))
            );
        }
        let next = query.paging.as_ref().map_or(Ok(None), |paging| paging.cut(&mut traffic))?;
        Ok(TrafficReport {
            since: timestamp(Time::from_secs(first * HOUR)),
            traffic,
            next,
            warnings,
        })
    }

    async fn run(mut self, mut jobs: mpsc::UnboundedReceiver<Job>) {
        while let Some(job) = jobs.recv().await {
            match job {
                Job::Save(hours, memories, this_hour) => {
                    self.save(hours, memories, this_hour).await
                }
                Job::Report(query, this_hour, declared, outcome) => {
                    let report = self.report(query, this_hour, declared).await;
                    drop(outcome.send(report.and_then(|report| {
                        Ok(ControlReply::Value(serde_json::to_value(report)?))
                    })));
                }
            }
        }
    }
}

impl Ledger {
    /// Also gives what is remembered of each source. A file that cannot be read stops nothing.
    pub fn open(directory: &Path, link: Option<Link>) -> (Self, HashMap<String, SourceMemory>) {
        let (file, (jobs, received)) = (TrafficFile::new(directory), mpsc::unbounded_channel());
        let memories = file
            .sources()
            .inspect_err(|error| warn!("customers' past traffic is forgotten: {error:#}"))
            .unwrap_or_default();
        let clerk =
            Clerk { file, link, unsaved: Hours::new(), unshared: Hours::new(), has_failed: false };
        let run = getrandom::u32().unwrap_or_else(|_| std::process::id());
        (
            Self { run, jobs, task: tokio::spawn(clerk.run(received)) },
            memories.into_iter().collect(),
        )
    }

    pub fn save(
        &self,
        hours: Vec<HourOfTraffic>,
        memories: Vec<(String, SourceMemory)>,
        this_hour: u64,
    ) {
        drop(self.jobs.send(Job::Save(hours, memories, this_hour)));
    }

    pub async fn stop(self) {
        drop(self.jobs);
        drop(self.task.await);
    }
}

impl TrafficWatch {
    pub fn report(
        &mut self,
        core: &Core,
        signers: &mut spit_detect::traffic::Signers,
        query: TrafficQuery,
        outcome: oneshot::Sender<Result<ControlReply>>,
        now: Time,
    ) {
        self.collect(core, now);
        self.save(signers, now);
        let declared = self.sources.values().filter(|source| source.is_declared());
        let declared = declared.map(|source| {
            (
                source.name.clone(),
                source.kind,
                source.is_restricted(now).then_some(source.restricted_until),
            )
        });
        drop(self.ledger.jobs.send(Job::Report(
            query,
            now.as_secs() / HOUR,
            declared.collect(),
            outcome,
        )));
    }
}
