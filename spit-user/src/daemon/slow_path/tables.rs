//! The kernel's tables, with the slow path's own calls laid over them.
//!
//! A call that begins here stays out of the kernel's table. The kernel then hands over every later
//! message of it, and they are all read in order.

use crate::dataplane::host::{HostTable, Reports};
use crate::dataplane::maps::{RuleMap, SharedTables};
use spit_common::event::Report;
use spit_common::exemption::{ExemptionTable, Grant};
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::listing::Effects;
use spit_common::tables::{Call, Counters, Dropped, Entry, Peer, Rule, Source, Table, Tables};
use spit_common::time::Time;

pub struct Layered<'a> {
    pub own_calls: &'a mut HostTable<Call>,
    pub kernel: &'a mut SharedTables,
    pub rules: &'a mut RuleMap,
    pub reports: &'a mut Reports,
}

impl Table<Call> for Layered<'_> {
    fn get(&self, key: Key, now: Time) -> Option<Entry<'_, Call>> {
        self.kernel.calls.get(key, now).or_else(|| self.own_calls.get(key, now))
    }

    fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, Call>> {
        if self.kernel.calls.get(key, now).is_some() {
            self.kernel.calls.claim(key, now, until)
        } else {
            self.own_calls.claim(key, now, until)
        }
    }
}

impl Tables for Layered<'_> {
    const REPORTS_INCOMING_SETUPS: bool = true;

    fn rule(&self, key: Key) -> Option<Rule> {
        self.rules.get(key)
    }

    // Neither of these adds a rule, which is all that can fail.
    fn count_hit(&mut self, key: Key, effects: Effects) {
        drop(self.rules.edit(key, |rule| rule.count_hit(effects)));
    }

    fn end_block(&mut self, key: Key) {
        drop(self.rules.edit(key, |rule| rule.blocked_until = Time::NEVER));
    }

    fn peer(&self, slot: u32) -> Option<&Peer> {
        self.kernel.peers.get(slot as usize)
    }

    fn calls(&mut self) -> &mut impl Table<Call> {
        self
    }

    fn counters(&mut self) -> &mut impl Table<Counters> {
        &mut self.kernel.counters
    }

    fn sources(&mut self) -> &mut impl Table<Source> {
        &mut self.kernel.sources
    }

    fn notes(&mut self) -> &mut impl Table<()> {
        &mut self.kernel.notes
    }

    fn dropped(&mut self) -> &mut impl Table<Dropped> {
        &mut self.kernel.dropped
    }

    fn aliases(&mut self) -> &mut impl Table<Identity> {
        &mut self.kernel.aliases
    }

    fn exemption(&self, table: ExemptionTable, key: Key, now: Time) -> Option<Identity> {
        self.kernel.exemptions.get(table, key, now)
    }

    fn grant(&mut self, _: ExemptionTable, key: Key, grant: &Grant, now: Time) -> Option<Time> {
        self.kernel.exemptions.grant(key, grant, now)
    }

    fn report(&mut self, report: Report<'_>) {
        self.reports.add(report);
    }
}
