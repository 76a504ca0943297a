//! The kernel's tables, with the slow path's own calls laid over them.
//!
//! A call that begins here stays out of the kernel's table. The kernel then hands over every later
//! message of it, and they are all read in order.

use crate::dataplane::host::{HostTable, Reports};
use crate::dataplane::maps::{OpenTable, RuleMap, SharedTables};
use spit_common::event::Event;
use spit_common::identity::{Identity, Name};
use spit_common::key::Key;
use spit_common::tables::{Call, Counters, Entry, Rule, Source, Table, Tables};
use spit_common::time::Time;

struct Calls<'a> {
    own: &'a mut HostTable<Call>,
    kernel: OpenTable<'a, Call>,
}

impl Table<Call> for Calls<'_> {
    fn get(&mut self, key: Key, now: Time) -> Option<Entry<'_, Call>> {
        self.kernel.get(key, now).or_else(|| self.own.get(key, now))
    }

    fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, Call>> {
        if self.kernel.get(key, now).is_some() {
            self.kernel.claim(key, now, until)
        } else {
            self.own.claim(key, now, until)
        }
    }
}

pub struct Layered<'a> {
    calls: Calls<'a>,
    counters: OpenTable<'a, Counters>,
    sources: OpenTable<'a, Source>,
    notes: OpenTable<'a, ()>,
    aliases: OpenTable<'a, Identity>,
    emergencies: OpenTable<'a, ()>,
    map: &'a mut RuleMap,
    /// Copies of the rules that were read, each with what it was then.
    rules: Vec<(Key, Rule, Rule)>,
    reports: Reports,
}

impl<'a> Layered<'a> {
    pub fn new(
        shared: &'a SharedTables,
        map: &'a mut RuleMap,
        own: &'a mut HostTable<Call>,
    ) -> Self {
        Self {
            calls: Calls { own, kernel: shared.calls.open() },
            counters: shared.counters.open(),
            sources: shared.sources.open(),
            notes: shared.notes.open(),
            aliases: shared.aliases.open(),
            emergencies: shared.emergencies.open(),
            map,
            rules: Vec::new(),
            reports: Reports::default(),
        }
    }

    /// Writes back the rules' hit counts.
    pub fn finish(self) -> Reports {
        for (key, _, counted) in self.rules.into_iter().filter(|(_, before, after)| before != after)
        {
            // A count that cannot be written is only a count.
            let _ = self.map.edit(key, |rule: &mut Rule| *rule = counted);
        }
        self.reports
    }
}

impl Tables for Layered<'_> {
    const REPORTS_INCOMING_SETUPS: bool = true;

    fn rule(&mut self, key: Key) -> Option<&mut Rule> {
        let rule = self.map.get(key)?;
        Some(&mut self.rules.push_mut((key, rule, rule)).2)
    }

    fn calls(&mut self) -> &mut impl Table<Call> {
        &mut self.calls
    }

    fn counters(&mut self) -> &mut impl Table<Counters> {
        &mut self.counters
    }

    fn sources(&mut self) -> &mut impl Table<Source> {
        &mut self.sources
    }

    fn notes(&mut self) -> &mut impl Table<()> {
        &mut self.notes
    }

    fn aliases(&mut self) -> &mut impl Table<Identity> {
        &mut self.aliases
    }

    fn emergencies(&mut self) -> &mut impl Table<()> {
        &mut self.emergencies
    }

    fn report(&mut self, event: &Event) {
        self.reports.events.push(*event);
    }

    fn introduce(&mut self, name: &Name) {
        self.reports.names.push(*name);
    }
}
