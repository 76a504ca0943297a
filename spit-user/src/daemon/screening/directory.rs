//! Who is no stranger, which callees exist, and whom each has accepted for good.

use crate::config::{Config, callee_name, caller_name};
use crate::daemon::Daemon;
use crate::fleet::Fact;
use crate::naming::Reader;
use crate::notice::{Kind, Notice};
use crate::store::Acceptance;
use crate::store::Change;
use anyhow::{Result, ensure};
use hashbrown::HashSet;
use spit_common::address::Address;
use spit_common::classify::lifetime;
use spit_common::event::Event;
use spit_common::identity::Identity;
use spit_common::key::{About, Secret};
use spit_common::tables::{Standing, Table};
use spit_common::time::Time;
use spit_detect::Acquaintance;
use spit_screen::call_me_back::Subscribers;
use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use tracing::warn;

/// Shared with the tasks that make offers.
pub struct Directory(Mutex<Book>);

struct Book {
    reader: Reader,
    registered: HashSet<Identity>,
    accepted: BTreeSet<Acceptance>,
    unsaved: Vec<Acceptance>,
}

impl Directory {
    pub(super) fn new(secret: Secret) -> Self {
        let reader: Reader = Reader::new(secret, crate::naming::dial_plan(None));
        Self(Mutex::new(Book {
            reader,
            registered: HashSet::new(),
            accepted: BTreeSet::new(),
            unsaved: Vec::new(),
        }))
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn configure(&self, config: &Config) {
        self.book().reader.plan = config.plan();
    }

    /// Once it is stored.
    pub fn set(&self, acceptance: Acceptance, accepted: bool) {
        let mut book: MutexGuard<'_, Book> = self.book();
        book.unsaved.retain(|it: &Acceptance| *it != acceptance);
        if accepted {
            book.accepted.insert(acceptance);
        } else {
            book.accepted.remove(&acceptance);
        }
    }

    pub fn accepted(&self) -> BTreeSet<Acceptance> {
        self.book().accepted.clone()
    }
}

impl Subscribers for Directory {
    fn has_registered(&self, identity: &str) -> bool {
        let Book { reader, registered, .. } = &mut *self.book();
        reader.party(identity).is_ok_and(|it| registered.contains(&it.identity()))
    }

    fn has_accepted(&self, callee: &str, caller: &str) -> bool {
        self.book()
            .accepted
            .contains(&Acceptance { callee: callee.to_owned(), caller: caller.to_owned() })
    }

    fn accept(&self, callee: &str, caller: &str) {
        let (mut book, acceptance) =
            (self.book(), Acceptance { callee: callee.to_owned(), caller: caller.to_owned() });
        if book.accepted.insert(acceptance.clone()) {
            book.unsaved.push(acceptance);
        }
    }
}

impl Daemon {
    pub(super) fn vouch(&mut self, caller: Identity, source: Address, since: Time) {
        let (key, now) = (self.kernel.key(About::Caller(caller, source)), self.kernel.now());
        let until: Time = since + self.config.screening.remember.0;
        if until > now
            && let Some(entry) = self.kernel.tables.counters.claim(key, now, until)
        {
            (entry.value.identity, entry.value.source) = (caller, source);
            entry.value.vouch(until);
        }
    }

    fn meet(&mut self, Acquaintance { caller, source, since, has_registered }: Acquaintance) {
        self.vouch(caller, source, since);
        if !has_registered {
            return;
        }
        let (key, now) = (self.kernel.key(About::Source(source)), self.kernel.now());
        if since + lifetime::PROVEN > now
            && let Some(entry) =
                self.kernel.tables.sources.claim(key, now, since + lifetime::PROVEN)
        {
            entry.value.establish(Standing::REGISTERED);
        }
        let mut book: MutexGuard<'_, Book> = self.screening.directory.book();
        if book.registered.len() < self.config.tables.callers as usize {
            book.registered.insert(caller);
        }
    }

    pub(in crate::daemon) fn get_acquainted(&mut self, event: &Event) {
        if let Some(acquaintance) = Acquaintance::of(event) {
            self.meet(acquaintance);
        }
    }

    /// The kernel's tables do not outlive a reboot.
    pub(in crate::daemon) fn load_acquaintances(&mut self) -> Result<()> {
        self.engine
            .acquaintances()
            .collect::<Vec<Acquaintance>>()
            .into_iter()
            .for_each(|it: Acquaintance| self.meet(it));
        self.screening.directory.book().accepted = self.store.accepted()?;
        Ok(())
    }

    fn store_accepted(&mut self, all: &[Acceptance], accepted: bool) -> Result<()> {
        let now: Time = self.kernel.now();
        self.store.write(now, |change: &Change| {
            change.publish(
                all.iter().cloned().map(|acceptance| Fact::Accepted { acceptance, accepted }),
            )?;
            all.iter().try_for_each(|it: &Acceptance| change.accept(it, accepted))
        })?;
        for Acceptance { callee, caller } in all.iter().filter(|_| accepted).cloned() {
            self.journal.tell(Notice {
                callee: Some(callee),
                ..Notice::new(now, Kind::Accepted, Some(caller), "")
            });
        }
        Ok(())
    }

    /// Those that callees made at their phones. What cannot be written waits.
    pub(in crate::daemon) fn save_accepted(&mut self) {
        let unsaved: Vec<Acceptance> = std::mem::take(&mut self.screening.directory.book().unsaved);
        if !unsaved.is_empty()
            && let Err(error) = self.store_accepted(&unsaved, true)
        {
            self.screening.directory.book().unsaved.extend(unsaved);
            if self.journal.failed_at.replace(self.kernel.now()).is_none() {
                warn!("{error:#}; accepted callers are kept in memory until it can be");
            }
        }
    }

    pub(in crate::daemon) fn set_accepted(
        &mut self,
        callee: &str,
        typed: &str,
        accepted: bool,
    ) -> Result<Acceptance> {
        let acceptance: Acceptance = Acceptance {
            callee: callee_name(callee, &mut self.reader)?,
            caller: caller_name(typed, &mut self.reader)?,
        };
        let Acceptance { callee, caller } = &acceptance;
        ensure!(
            caller.contains('@') || caller.ends_with(|it: char| it.is_ascii_digit()),
            "{caller} is not one caller: put it in the callee's `allow`"
        );
        ensure!(
            accepted || self.screening.directory.has_accepted(callee, caller),
            "{callee} has not accepted {caller}"
        );
        self.store_accepted(std::slice::from_ref(&acceptance), accepted)?;
        self.screening.directory.set(acceptance.clone(), accepted);
        Ok(acceptance)
    }
}
