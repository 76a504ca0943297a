//! The classifier on the host, over ordinary maps.

use crate::config::Config;
use crate::dataplane::rules::Rules;
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::classify::{Classifier, Workspace};
use spit_common::event::{Event, Report};
use spit_common::exemption::{ExemptionTable, Grant};
use spit_common::grounds::Grounds;
use spit_common::identity::{Identity, Name};
use spit_common::key::{Key, Secret};
use spit_common::listing::Effects;
use spit_common::packet::Direction;
use spit_common::settings::Settings;
use spit_common::sip::HOST_WINDOW;
use spit_common::tables::{
    Call, Counters, Dropped, Entry, Limits, Peer, Rule, Shared, Source, Table, Tables,
};
use spit_common::time::Time;
use spit_common::treatment::Decision;
use spit_common::verdict::{Reason, Verdict};
use spit_detect::eviction;

/// Past `limit` live entries, the quarter that would expire first is evicted.
pub struct HostTable<T> {
    entries: HashMap<Key, (Shared<T>, Shared<Time>)>,
    limit: usize,
    /// The size at which expired entries are next cleared out.
    sweep_at: usize,
}

impl<T: Pod> HostTable<T> {
    pub fn new(limit: usize) -> Self {
        Self { entries: HashMap::new(), limit, sweep_at: limit.min(1024) }
    }

    pub fn live(&self, now: Time) -> impl Iterator<Item = (Key, T)> {
        let live = self.entries.iter().filter(move |(_, (_, until))| until.get() > now);
        live.map(|(key, (value, _))| (*key, value.get()))
    }

    fn make_room(&mut self, now: Time) {
        self.entries.retain(|_, (_, until)| until.get() > now);
        eviction::make_room(&mut self.entries, self.limit, |(_, until)| until.get());
        self.sweep_at = (2 * self.entries.len()).max(1024).min(self.limit);
    }
}

impl<T: Pod> Default for HostTable<T> {
    fn default() -> Self {
        Self::new(1 << 20)
    }
}

impl<T: Pod> Table<T> for HostTable<T> {
    fn get(&self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        let (value, until) = self.entries.get(&key)?;
        (until.get() > now).then_some(Entry { value, until })
    }

    fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>> {
        if self.entries.len() >= self.sweep_at {
            self.make_room(now);
        }
        let (value, kept) = &*self.entries.entry(key).or_insert_with(Zeroable::zeroed);
        if kept.get() <= now {
            value.set(T::zeroed());
        }
        kept.set(until.max(kept.get()));
        Some(Entry { value, until: kept })
    }
}

/// What the classifier has to say besides its verdict.
#[derive(Default)]
pub struct Reports {
    /// A call's first event comes with its Call-ID.
    pub events: Vec<(Event, Option<Box<[u8]>>)>,
    pub names: Vec<Name>,
    pub grants: Vec<Grant>,
}

impl Reports {
    pub fn add(&mut self, report: Report<'_>) {
        match report {
            Report::Event(event) => self.events.push((*event, None)),
            Report::First(first) => self.events.push((first.event, Some(first.call_id().into()))),
            Report::Name(name) => self.names.push(*name),
            Report::Grant(grant) => self.grants.push(*grant),
        }
    }
}

#[derive(Default)]
pub struct HostTables {
    rules: HashMap<Key, Rule>,
    peers: HashMap<u32, Peer>,
    calls: HostTable<Call>,
    pub counters: HostTable<Counters>,
    sources: HostTable<Source>,
    notes: HostTable<()>,
    aliases: HostTable<Identity>,
    dropped: HostTable<Dropped>,
    exemptions: [HostTable<Identity>; ExemptionTable::ALL.len()],
    pub reports: Reports,
}

impl Tables for HostTables {
    const REPORTS_INCOMING_SETUPS: bool = true;

    fn rule(&self, key: Key) -> Option<Rule> {
        self.rules.get(&key).copied()
    }

    fn count_hit(&mut self, key: Key, effects: Effects) {
        self.rules.entry(key).and_modify(|rule| rule.count_hit(effects));
    }

    fn end_block(&mut self, key: Key) {
        self.rules.entry(key).and_modify(|rule| rule.blocked_until = Time::NEVER);
    }

    fn peer(&self, slot: u32) -> Option<&Peer> {
        self.peers.get(&slot)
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

    fn dropped(&mut self) -> &mut impl Table<Dropped> {
        &mut self.dropped
    }

    fn aliases(&mut self) -> &mut impl Table<Identity> {
        &mut self.aliases
    }

    fn exemption(&self, table: ExemptionTable, key: Key, now: Time) -> Option<Identity> {
        self.exemptions[table as usize].get(key, now).map(|entry| entry.value.get())
    }

    fn grant(&mut self, table: ExemptionTable, key: Key, grant: &Grant, now: Time) -> Option<Time> {
        let entry = self.exemptions[table as usize].claim(key, now, Time::NEVER)?;
        let earlier =
            if entry.value.get() == grant.record { entry.until.get() } else { Time::NEVER };
        entry.value.set(grant.record);
        entry.until.set(if grant.until == Time::NEVER {
            Time::NEVER
        } else {
            grant.until.max(entry.until.get())
        });
        Some(earlier)
    }

    fn report(&mut self, report: Report<'_>) {
        self.reports.add(report);
    }
}

/// A whole classifier that needs no kernel.
pub struct HostRules {
    pub settings: Box<Settings>,
    pub tables: HostTables,
    pub work: Box<Workspace<HOST_WINDOW>>,
}

impl HostRules {
    pub fn new(config: &Config, secret: Secret) -> Result<Self> {
        let mut host: Self = Self {
            settings: bytemuck::zeroed_box(),
            tables: HostTables::default(),
            work: bytemuck::zeroed_box(),
        };
        host.settings.secret = secret;
        host.configure(config, None)?;
        Ok(host)
    }

    pub fn classify(
        &mut self,
        message: &[u8],
        direction: Direction,
        peer: Address,
        now: Time,
    ) -> Verdict {
        Classifier::new(&self.settings, &mut self.tables, &mut self.work, now)
            .message(message, direction, peer, true)
    }

    /// What a new call would get, with nothing changed.
    pub fn ask(&mut self, invite: &[u8], peer: Address, now: Time) -> Result<Decision, Reason> {
        Classifier::new(&self.settings, &mut self.tables, &mut self.work, now).ask(invite, peer)
    }

    /// What a new call gets. It uses up the notes that it passes by, and is not stored.
    pub fn decide(&mut self, invite: &[u8], peer: Address, now: Time) -> Result<Decision, Reason> {
        let mut classifier = Classifier::new(&self.settings, &mut self.tables, &mut self.work, now);
        classifier.ask(invite, peer).inspect(|_| classifier.take_effect())
    }

    pub fn grant(&mut self, grant: Grant, now: Time) {
        let key = self.settings.secret.key(grant.exemption.key_kind());
        self.tables.grant(grant.exemption.table(), key, &grant, now);
    }

    /// Whether a caller could be suspect although no rule covers it.
    pub fn may_suspect(&self, caller: Identity) -> bool {
        let Settings { suspect_on, number_lengths, .. } = &*self.settings;
        !self.settings.policy.grounds().is_empty()
            || self.settings.policies.open != 0
            || suspect_on.contains(Grounds::IMPOSSIBLE_NUMBER) && number_lengths.rules_out(caller)
    }
}

impl Rules for HostRules {
    fn settings(&mut self) -> &mut Settings {
        &mut self.settings
    }

    fn edit_limits(&mut self, slot: u32, change: impl Fn(&mut Limits)) {
        self.tables.peers.entry(slot).or_insert_with(Zeroable::zeroed).limits.update(change);
    }

    fn edit(&mut self, key: Key, change: impl FnOnce(&mut Rule)) -> Result<()> {
        let rule: &mut Rule = self.tables.rules.entry(key).or_default();
        change(rule);
        if *rule == Rule::default() {
            self.tables.rules.remove(&key);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::entry::{Lengths, read};
    use crate::model::lists::List;
    use crate::model::naming::{Reader, random_secret};

    #[test]
    fn an_accepted_range_or_wildcard_stops_exactly_the_numbers_that_it_spells() {
        use rand::{RngExt, SeedableRng, rngs::StdRng};

        let mut random = StdRng::seed_from_u64(16);
        for (region, national, international) in [
            ("US", "312 555-", "+1312555"),
            ("DE", "089 1234 ", "+49891234"),
            ("FR", "01 89 62 ", "+3318962"),
            ("GB", "020 7946 ", "+44207946"),
        ] {
            let config = Config { region: region.parse().ok(), ..Config::default() };
            for turn in 0..12 {
                let start = [national, international][turn % 2];
                let low: u32 = random.random_range(0..9000);
                let (typed, spelt) = match turn % 3 {
                    0 => (
                        format!("{start}{:02}XX", low / 100),
                        low / 100 * 100..=low / 100 * 100 + 99,
                    ),
                    1 => (format!("{start}{low:04}"), low..=low),
                    _ => {
                        let high = low + random.random_range(0..1000);
                        (format!("{start}{low:04}..{high:04}"), low..=high)
                    }
                };
                let mut host = HostRules::new(&config, random_secret().unwrap()).unwrap();
                let mut reader = Reader::new(host.settings.secret, config.plan());
                for pattern in read(&typed, &mut reader, Lengths::Checked).unwrap() {
                    host.list(List::Block, &pattern, Time::FOREVER).unwrap();
                }
                let edges = [
                    spelt.start().saturating_sub(1),
                    *spelt.start(),
                    *spelt.end(),
                    spelt.end() + 1,
                ];
                for end in edges.into_iter().chain((0..40).map(|_| random.random_range(0..10_000)))
                {
                    let invite = format!(
                        "INVITE sip:bob@site SIP/2.0\r\nFrom: <tel:{international}{end:04}>\r\nTo: <sip:bob@site>\r\nCall-ID: 1\r\n\r\n"
                    );
                    let reason =
                        host.decide(invite.as_bytes(), Address::v4(7), Time::NEVER).unwrap().reason;
                    assert_eq!(reason == Reason::BLOCKLIST, spelt.contains(&end), "{typed}: {end}");
                }
            }
        }
    }
}
