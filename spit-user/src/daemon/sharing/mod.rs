//! Keeps the gateway in step with its fleet. Redis is spoken to by tasks, so the loop never waits for it.
//!
//! `adopt` puts the other gateways' records in force.

mod adopt;

use super::Daemon;
use crate::config::Config;
use crate::control::replies::FleetStatus;
use crate::fleet::ledger::{self, Bookmark, Page};
use crate::fleet::pool::{self, News, Note, Pool};
use crate::fleet::{Fact, Link, Record};
use crate::lists::{Pardons, Pattern};
use crate::naming::Spelling;
use crate::notice::{Kind, Notice};
use crate::store::Change;
use crate::text::{printable, timestamp};
use anyhow::{Error, Result};
use spit_common::classify::lifetime;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::key::About;
use spit_common::tables::{Marks, Table};
use spit_common::time::Time;
use std::time::Duration;
use tokio::task::JoinSet;

const RETRY: Duration = Duration::from_millis(500);
/// Dropping the records that have ended reads them all.
const SWEEP_EVERY: Duration = Duration::from_hours(24);

/// An exchange that is over, with what it sent.
pub enum Exchanged {
    Records(Vec<Record>, Result<Page>),
    Evidence(Vec<Note>, Result<Vec<News>>),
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
    /// Kept only in a fleet.
    pub pardons: Pardons,
    pub pool: Pool,
    /// Records of other gateways that could not be put in force.
    pub refused: u64,
    link: Option<Link>,
    bookmark: Bookmark,
    records: Lane,
    evidence: Lane,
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
        self.records.fault.as_ref().or(self.evidence.fault.as_ref())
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
}

impl Daemon {
    pub(super) fn load_fleet(&mut self) -> Result<()> {
        if self.sharing.link.is_some() && !self.store.is_in_fleet {
            self.store.join_fleet(self.kernel.now(), self.config.shares_blocks())?;
        }
        let bookmark: Bookmark = self.store.bookmark()?.unwrap_or_default();
        let place: u64 = if bookmark.has_gaps { 0 } else { bookmark.place };
        self.sharing.bookmark = Bookmark { place, has_gaps: false, ..bookmark };
        self.load_pardons()
    }

    fn load_pardons(&mut self) -> Result<()> {
        let read = |record: Record| match record.fact().ok()? {
            Fact::Pardon { identity, at } => {
                Some((Pattern::parse(&identity, &mut self.reader).ok()?, at))
            }
            _ => None,
        };
        let widen =
            |(pattern, at)| self.declared.widen(&pattern).into_iter().map(move |it| (it, at));
        self.sharing.pardons = self
            .store
            .records(Fact::PARDON)?
            .into_iter()
            .filter_map(read)
            .flat_map(widen)
            .collect();
        Ok(())
    }

    pub(super) fn sweep_fleet(&mut self, now: Time) -> Result<()> {
        if !self.store.is_in_fleet || now < self.sharing.next_sweep {
            return Ok(());
        }
        self.sharing.next_sweep = now + SWEEP_EVERY;
        self.store.write(now, Change::drop_ended_records)?;
        self.load_pardons()
    }

    /// Takes an event that the engine has just observed.
    pub(super) fn share(&mut self, event: &Event, filing: spit_detect::Filing) {
        if self.sharing.link.is_none() {
            return;
        }
        self.sharing.pool.note(event, filing, &self.engine, &self.names);
        // The emergency service may call back by way of any gateway.
        if event.call.is(Marks::EMERGENCY) && event.step != Step::STOPPED {
            let mut is_noted = |about: About| {
                let key = self.kernel.key(about);
                self.kernel.tables.emergencies.get(key, event.time).is_some()
            };
            let is_own: bool = event.call.is(Marks::OUTGOING | Marks::SUBSCRIBER);
            let [ends_screening, is_number_unknown] = [false, true]
                .map(|number_unknown| is_own && is_noted(About::SiteEmergency { number_unknown }));
            let caller: Option<Spelling> = Spelling::known(event.call.caller, &self.names)
                .filter(|_| is_noted(About::InEmergency(event.call.caller)));
            let nobody = (is_number_unknown && !event.call.caller.is_number())
                .then_some(Spelling::Plain(Identity::NONE));
            for caller in caller.into_iter().chain(nobody) {
                let until: Time = event.call.started + lifetime::EMERGENCY;
                self.journal.publish(Fact::Emergency { caller, until, ends_screening });
            }
        }
    }

    /// Starts the exchanges that are due.
    pub(super) fn exchange(&mut self, now: Time) {
        let Some(link) = self.sharing.link.clone() else {
            return;
        };
        let Sharing { exchanges, pool, bookmark, records, evidence, has_read_all, .. } =
            &mut self.sharing;
        // Pardons come first, since they say which evidence is void.
        if *has_read_all && !evidence.is_busy && now >= evidence.due && pool.waiting() > 0 {
            let (link, notes): (Link, Vec<Note>) = (link.clone(), pool.batch());
            evidence.is_busy = true;
            exchanges.spawn(async move {
                let news: Result<Vec<News>> = pool::exchange(&link, &notes).await;
                Exchanged::Evidence(notes, news)
            });
        }
        let has_news: bool = self.store.has_published && records.fault.is_none();
        if !records.is_busy && (has_news || now >= records.due) {
            let most: usize = if *has_read_all { ledger::PAGE } else { 0 };
            let (unsent, bookmark) = (self.store.unsent(most), bookmark.clone());
            (records.is_busy, self.store.has_published) = (true, false);
            exchanges.spawn(async move {
                match unsent {
                    Ok(sent) => {
                        let page: Result<Page> = ledger::exchange(&link, &bookmark, &sent).await;
                        Exchanged::Records(sent, page)
                    }
                    Err(error) => Exchanged::Records(Vec::new(), Err(error)),
                }
            });
        }
    }

    pub(super) fn finish_exchange(&mut self, exchanged: Exchanged) {
        let (pause, lane): (Result<Duration>, &mut Lane) = match exchanged {
            Exchanged::Records(sent, page) => {
                let pause = page.and_then(|page: Page| self.take_in_page(&sent, &page));
                self.sharing.has_read_all &= pause.is_ok();
                (pause, &mut self.sharing.records)
            }
            Exchanged::Evidence(notes, Ok(news)) => {
                let Sharing { pool, pardons, .. } = &mut self.sharing;
                pool.take_in(
                    &notes,
                    news,
                    &mut self.engine,
                    &mut self.names,
                    &self.store.secret,
                    pardons,
                );
                (Ok(Duration::ZERO), &mut self.sharing.evidence)
            }
            Exchanged::Evidence(notes, Err(error)) => {
                self.sharing.pool.put_back(notes);
                (Err(error), &mut self.sharing.evidence)
            }
        };
        let now: Time = self.kernel.now();
        let fault: Option<String> =
            pause.as_ref().err().map(|it: &Error| printable(format!("{it:#}")));
        *lane = Lane { is_busy: false, due: now + pause.unwrap_or(RETRY), fault };
        self.tell_if_alone(now);
        self.carry_out_decisions();
        if self.journal.is_urgent() {
            self.journal.save(&mut self.store, now);
        }
        self.exchange(now);
    }

    /// Gives the time until the next exchange.
    fn take_in_page(&mut self, sent: &[Record], page: &Page) -> Result<Duration> {
        let has_changed: bool = !sent.is_empty() || page.bookmark != self.sharing.bookmark;
        if has_changed {
            self.adopt(sent, page)?;
        }
        let was_reading: bool = !std::mem::replace(&mut self.sharing.has_read_all, page.is_last());
        let has_more: bool =
            !page.is_last() || (has_changed || was_reading) && self.store.count_unsent()? > 0;
        Ok(if has_more { Duration::ZERO } else { ledger::POLL })
    }

    fn tell_if_alone(&mut self, now: Time) {
        let servers =
            || self.sharing.link.iter().flat_map(Link::servers).collect::<Vec<String>>().join(", ");
        let notice: Notice = match (self.sharing.fault(), self.sharing.alone_since) {
            (Some(fault), None) => {
                Notice::new(now, Kind::Alone, None, format!("Redis at {}: {fault}", servers()))
            }
            (None, Some(_)) => Notice::new(now, Kind::Rejoined, None, ""),
            _ => return,
        };
        self.sharing.alone_since = (notice.kind == Kind::Alone).then_some(now);
        self.journal.tell(notice);
    }

    pub(super) fn fleet_status(&mut self) -> Option<FleetStatus> {
        let servers: Vec<String> = self.sharing.link.as_ref()?.servers();
        let unsent: u64 = self.store.count_unsent().unwrap_or(0);
        Some(FleetStatus {
            servers,
            in_step: self.sharing.has_read_all && unsent == 0 && !self.sharing.is_alone(),
            alone_since: self.sharing.alone_since.map(timestamp),
            fault: self.sharing.fault().cloned(),
            unsent_changes: unsent,
            unsent_evidence: self.sharing.pool.waiting() as u64,
        })
    }
}
