//! Who is no stranger, which callees exist, and whom each has accepted for good.

use crate::config::{Config, Sizes, callee_name, caller_name};
use crate::daemon::calls::Grantor;
use crate::daemon::core::Core;
use crate::model::fleet_record::Fact;
use crate::model::lists::Acceptance;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::naming::Reader;
use anyhow::{Result, ensure};
use hashbrown::HashSet;
use spit_common::address::Address;
use spit_common::classify::lifetime;
use spit_common::exemption::Exemption;
use spit_common::identity::Identity;
use spit_common::key::Secret;
use spit_common::time::Time;
use spit_detect::{Engine, KnownCaller};
use spit_screen::call_me_back::Subscribers;
use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};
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
    pub fn new(secret: Secret) -> Self {
        let reader = Reader::new(secret, crate::model::naming::dial_plan(None));
        Self(Mutex::new(Book {
            reader,
            registered: HashSet::new(),
            accepted: BTreeSet::new(),
            unsaved: Vec::new(),
        }))
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        crate::threads::lock(&self.0)
    }

    pub(super) fn configure(&self, config: &Config) {
        self.book().reader.plan = config.plan();
    }

    /// Once it is stored.
    pub fn set(&self, acceptance: Acceptance, accepted: bool) {
        let mut book = self.book();
        book.unsaved.retain(|unsaved| *unsaved != acceptance);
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
        reader.party(identity).is_ok_and(|party| registered.contains(&party.identity()))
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

/// Makes a caller at a source no stranger, for as long as it is remembered from `since`.
pub fn vouch(core: &mut Core, caller: Identity, source: Address, since: Time, now: Time) {
    let until = since + core.config.screening.remember.0;
    core.grant(Exemption::known_caller(caller, source).until(until), Grantor::Daemon, now);
}

fn store_accepted(core: &mut Core, all: &[Acceptance], accepted: bool, now: Time) -> Result<()> {
    core.store.write(now, |change| {
        change.publish(
            all.iter().cloned().map(|acceptance| Fact::Accepted { acceptance, accepted }),
        )?;
        all.iter().try_for_each(|acceptance| change.accept(acceptance, accepted))
    })?;
    for Acceptance { callee, caller } in all.iter().filter(|_| accepted).cloned() {
        core.journal.tell(LogEvent {
            callee: Some(callee),
            ..LogEvent::new(now, EventKind::Accepted, Some(caller), "")
        });
    }
    Ok(())
}

impl Directory {
    pub fn meet(
        &self,
        core: &mut Core,
        KnownCaller { caller, source, since, has_registered }: KnownCaller,
        now: Time,
    ) {
        vouch(core, caller, source, since, now);
        if has_registered {
            core.grant(
                Exemption::phone_source(source).until(since + lifetime::PROVEN),
                Grantor::Daemon,
                now,
            );
            self.add_registered([caller], core.config.tables);
        }
    }

    pub fn add_registered(&self, records: impl IntoIterator<Item = Identity>, sizes: Sizes) {
        let registered = &mut self.book().registered;
        let room = ((sizes.callers + sizes.phones) as usize).saturating_sub(registered.len());
        registered.extend(records.into_iter().take(room));
    }

    /// The evidence knows callers at today's sources, and from releases that stored no exemptions.
    pub fn load(&self, core: &mut Core, engine: &Engine, now: Time) -> Result<()> {
        engine.known_callers().for_each(|known| self.meet(core, known, now));
        self.book().accepted = core.store.accepted()?;
        Ok(())
    }

    /// Those that callees made at their phones. What cannot be written waits.
    pub fn save_accepted(&self, core: &mut Core, now: Time) {
        let unsaved = std::mem::take(&mut self.book().unsaved);
        if !unsaved.is_empty()
            && let Err(error) = store_accepted(core, &unsaved, true, now)
        {
            self.book().unsaved.extend(unsaved);
            if core.journal.failed_at.replace(now).is_none() {
                warn!("{error:#}; accepted callers are kept in memory until it can be");
            }
        }
    }

    /// As the operator has typed them.
    pub fn set_accepted(
        &self,
        core: &mut Core,
        [callee, caller]: [&str; 2],
        accepted: bool,
        now: Time,
    ) -> Result<Acceptance> {
        let acceptance = Acceptance {
            callee: callee_name(callee, &mut core.reader)?,
            caller: caller_name(caller, &mut core.reader)?,
        };
        let Acceptance { callee, caller } = &acceptance;
        ensure!(
            caller.contains('@') || caller.ends_with(|last: char| last.is_ascii_digit()),
            "{caller} is not one caller: put it in the callee's `allow`"
        );
        ensure!(
            accepted || self.has_accepted(callee, caller),
            "{callee} has not accepted {caller}"
        );
        store_accepted(core, std::slice::from_ref(&acceptance), accepted, now)?;
        self.set(acceptance.clone(), accepted);
        Ok(acceptance)
    }
}
