//! Keeps the gateway in step with its fleet. Redis is spoken to by tasks, so the loop never waits for it.
//!
//! `adopt` puts the other gateways' records in force.

mod adopt;

pub use adopt::Adopters;

use crate::api::control::replies::FleetStatus;
use crate::config::Config;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::model::fleet_record::{Cursor, Fact, Record};
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::pattern::Pattern;
use crate::state::fleet::Link;
use crate::state::fleet::change_log::{self, Page};
use crate::state::fleet::exemption_log::{self, SharedExemption};
use crate::state::fleet::shared_evidence::{self, EvidenceQueue, News, Note};
use crate::state::store::Change;
use crate::text::{printable, timestamp};
use anyhow::Result;
use spit_common::event::Event;
use spit_common::time::Time;
use spit_detect::Filing;
use std::time::Duration;
use tokio::task::JoinSet;

const RETRY: Duration = Duration::from_millis(500);
/// Dropping the records that have ended reads them all.
const SWEEP_EVERY: Duration = Duration::from_hours(24);

/// An exchange that is over, with what it sent.
pub enum Exchanged {
    Records(Vec<Record>, Result<Page>),
    Evidence(Vec<Note>, Result<Vec<News>>),
    Exemptions(Vec<SharedExemption>, Result<exemption_log::Page>),
}

/// One kind of exchange, of which one at a time is under way.
#[derive(Default)]
struct Lane {
    is_busy: bool,
    due: Time,
    fault: Option<String>,
}

#[derive(Default)]
pub struct Sharing {
    pub exchanges: JoinSet<Exchanged>,
    pub shared_evidence: EvidenceQueue,
    /// Records of other gateways that could not be put in force.
    pub refused: u64,
    pub link: Option<Link>,
    cursor: Cursor,
    records: Lane,
    evidence: Lane,
    exemptions: Lane,
    /// How far the exemptions have been read. Each start reads them all.
    exemptions_place: u64,
    /// Nothing is sent until all has been read, since most of it may be there already.
    has_read_all: bool,
    alone_since: Option<Time>,
    next_sweep: Time,
}

impl Sharing {
    pub fn new(config: &Config) -> Result<Self> {
        Ok(Self { link: Link::new(&config.redis, &config.redis_tls)?, ..Self::default() })
    }

    fn fault(&self) -> Option<&String> {
        self.records
            .fault
            .as_ref()
            .or(self.evidence.fault.as_ref())
            .or(self.exemptions.fault.as_ref())
    }

    pub const fn is_alone(&self) -> bool {
        self.alone_since.is_some()
    }

    /// For the operator who has just changed a list.
    pub fn warning(&self) -> Option<String> {
        self.records.fault.as_ref().map(|_| {
            "this gateway is cut off from its fleet: the others get the change when it is back"
                .to_owned()
        })
    }

    pub fn load(&mut self, core: &mut Core, detection: &mut Detection, now: Time) -> Result<()> {
        if self.link.is_some() && !core.store.is_in_fleet {
            core.store.join_fleet(now, core.config.shares_blocks())?;
        }
        let cursor: Cursor = core.store.cursor()?.unwrap_or_default();
        let place: u64 = if cursor.has_gaps { 0 } else { cursor.place };
        self.cursor = Cursor { place, has_gaps: false, ..cursor };
        Self::load_unblocks(core, detection)
    }

    fn load_unblocks(core: &mut Core, detection: &mut Detection) -> Result<()> {
        let read = |record: Record| match record.fact().ok()? {
            Fact::Unblock { identity, at } => {
                Some((Pattern::parse(&identity, &mut core.reader).ok()?, at))
            }
            _ => None,
        };
        let widen =
            |(pattern, at)| core.trunks.widen(&pattern).into_iter().map(move |wide| (wide, at));
        detection.unblocks = core
            .store
            .records(Fact::UNBLOCK)?
            .into_iter()
            .filter_map(read)
            .flat_map(widen)
            .collect();
        Ok(())
    }

    pub fn sweep(&mut self, core: &mut Core, detection: &mut Detection, now: Time) -> Result<()> {
        if !core.store.is_in_fleet || now < self.next_sweep {
            return Ok(());
        }
        self.next_sweep = now + SWEEP_EVERY;
        core.store.write(now, Change::drop_ended_records)?;
        Self::load_unblocks(core, detection)
    }

    /// Takes an event that the engine has just observed.
    pub fn share(&mut self, core: &Core, detection: &Detection, event: &Event, filing: Filing) {
        if self.link.is_none() {
            return;
        }
        self.shared_evidence.note(event, filing, &detection.engine, &core.names);
    }

    /// Starts the exchanges that are due.
    pub fn exchange(&mut self, core: &mut Core, now: Time) {
        let Some(link) = self.link.clone() else {
            return;
        };
        if !self.exemptions.is_busy && now >= self.exemptions.due {
            let (link, place, unshared) =
                (link.clone(), self.exemptions_place, &mut core.exemptions.unshared);
            let own: Vec<SharedExemption> =
                unshared.drain(..unshared.len().min(exemption_log::PAGE)).collect();
            self.exemptions.is_busy = true;
            self.exchanges.spawn(async move {
                let page: Result<exemption_log::Page> =
                    exemption_log::exchange(&link, place, &own).await;
                Exchanged::Exemptions(own, page)
            });
        }
        let Self { exchanges, shared_evidence, cursor, records, evidence, has_read_all, .. } = self;
        // Unblocks come first, since they say which evidence is void.
        if *has_read_all
            && !evidence.is_busy
            && now >= evidence.due
            && shared_evidence.waiting() > 0
        {
            let (link, notes) = (link.clone(), shared_evidence.batch());
            evidence.is_busy = true;
            exchanges.spawn(async move {
                let news: Result<Vec<News>> = shared_evidence::exchange(&link, &notes).await;
                Exchanged::Evidence(notes, news)
            });
        }
        let has_news = core.store.has_published && records.fault.is_none();
        if !records.is_busy && (has_news || now >= records.due) {
            let most: usize = if *has_read_all { change_log::PAGE } else { 0 };
            let (unsent, cursor) = (core.store.unsent(most), cursor.clone());
            (records.is_busy, core.store.has_published) = (true, false);
            exchanges.spawn(async move {
                match unsent {
                    Ok(sent) => {
                        let page: Result<Page> = change_log::exchange(&link, &cursor, &sent).await;
                        Exchanged::Records(sent, page)
                    }
                    Err(error) => Exchanged::Records(Vec::new(), Err(error)),
                }
            });
        }
    }

    pub fn finish_exchange(
        &mut self,
        core: &mut Core,
        others: &mut Adopters<'_>,
        exchanged: Exchanged,
        now: Time,
    ) {
        let (pause, lane): (Result<Duration>, &mut Lane) = match exchanged {
            Exchanged::Records(sent, page) => {
                let pause =
                    page.and_then(|page| self.take_in_page(core, others, &sent, &page, now));
                self.has_read_all &= pause.is_ok();
                (pause, &mut self.records)
            }
            Exchanged::Evidence(notes, Ok(news)) => {
                let Detection { engine, unblocks, .. } = others.detection;
                self.shared_evidence.take_in(
                    &notes,
                    news,
                    engine,
                    &mut core.names,
                    &core.store.secret,
                    unblocks,
                );
                (Ok(Duration::ZERO), &mut self.evidence)
            }
            Exchanged::Exemptions(_, Ok(page)) => {
                page.exemptions.into_iter().for_each(|shared| core.adopt_exemption(shared, now));
                self.exemptions_place = page.place;
                let has_more =
                    !page.is_last || core.exemptions.unshared.len() >= exemption_log::PAGE;
                (Ok(if has_more { Duration::ZERO } else { change_log::POLL }), &mut self.exemptions)
            }
            Exchanged::Exemptions(own, Err(error)) => {
                own.into_iter()
                    .rev()
                    .for_each(|shared| core.exemptions.unshared.push_front(shared));
                (Err(error), &mut self.exemptions)
            }
            Exchanged::Evidence(notes, Err(error)) => {
                self.shared_evidence.put_back(notes);
                (Err(error), &mut self.evidence)
            }
        };
        let fault: Option<String> =
            pause.as_ref().err().map(|error| printable(format!("{error:#}")));
        *lane = Lane { is_busy: false, due: now + pause.unwrap_or(RETRY), fault };
        self.tell_if_alone(core, now);
    }

    /// Gives the time until the next exchange.
    fn take_in_page(
        &mut self,
        core: &mut Core,
        others: &mut Adopters<'_>,
        sent: &[Record],
        page: &Page,
        now: Time,
    ) -> Result<Duration> {
        let has_changed = !sent.is_empty() || page.cursor != self.cursor;
        if has_changed {
            self.adopt(core, others, sent, page, now)?;
        }
        let was_reading = !std::mem::replace(&mut self.has_read_all, page.is_last());
        let has_more =
            !page.is_last() || (has_changed || was_reading) && core.store.count_unsent()? > 0;
        Ok(if has_more { Duration::ZERO } else { change_log::POLL })
    }

    fn tell_if_alone(&mut self, core: &mut Core, now: Time) {
        let servers =
            || self.link.iter().flat_map(Link::servers).collect::<Vec<String>>().join(", ");
        let log_event: LogEvent = match (self.fault(), self.alone_since) {
            (Some(fault), None) => LogEvent::new(
                now,
                EventKind::Alone,
                None,
                format!("Redis at {}: {fault}", servers()),
            ),
            (None, Some(_)) => LogEvent::new(now, EventKind::Rejoined, None, ""),
            _ => return,
        };
        self.alone_since = (log_event.kind == EventKind::Alone).then_some(now);
        core.journal.tell(log_event);
    }

    pub fn status(&self, core: &mut Core) -> Option<FleetStatus> {
        let servers: Vec<String> = self.link.as_ref()?.servers();
        let unsent = core.store.count_unsent().unwrap_or(0);
        Some(FleetStatus {
            servers,
            in_step: self.has_read_all && unsent == 0 && !self.is_alone(),
            alone_since: self.alone_since.map(timestamp),
            fault: self.fault().cloned(),
            unsent_changes: unsent,
            unsent_evidence: self.shared_evidence.waiting() as u64,
        })
    }
}
