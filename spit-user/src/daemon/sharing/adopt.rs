//! Takes in a page of the ledger. As with the operator's changes, it is checked, stored, and only then
//! enforced.

use crate::daemon::Daemon;
use crate::fleet::ledger::{Bookmark, Page};
use crate::fleet::{Fact, Record};
use crate::lists::{List, Pardons, Pattern};
use crate::notice::{Kind, Notice};
use crate::rules::Rules;
use crate::rules::admit_shape;
use crate::store::Acceptance;
use crate::store::{Change, Held, Learned, Listed, regroup};
use crate::text::{counted, quoted, timestamp};
use anyhow::{Context, Result, ensure};
use spit_common::identity::Identity;
use spit_common::key::About;
use spit_common::settings::Patterns;
use spit_common::tables::Table;
use spit_common::time::Time;
use spit_detect::Subject;
use tracing::{error, warn};

/// More entries than this in one page are reported as an import.
const TOLD_SINGLY: usize = 20;

struct Entry {
    list: List,
    pattern: Pattern,
    /// The texts under which it may be stored already.
    spellings: Vec<String>,
    until: Time,
    reason: String,
    origin: String,
}

/// What a page's records come to here.
struct Plan {
    entries: Vec<Entry>,
    pardons: Vec<(Pattern, Time)>,
    learned: Vec<(Held, Learned)>,
    accepted: Vec<(Acceptance, bool)>,
    emergencies: Vec<(About, Time)>,
    /// What the kernel's rules can still take.
    room: u64,
    shapes: Patterns,
}

impl Daemon {
    fn plan(&mut self, fact: Fact, plan: &mut Plan) -> Result<()> {
        let now: Time = self.kernel.now();
        match fact {
            Fact::Entry { list, identity, until, reason, origin, forced } => {
                let pattern: Pattern = Pattern::parse(&identity, &mut self.reader)?;
                let until: Time = if until > now { until } else { Time::NEVER };
                if until > now && self.rule(list, &pattern).0 <= now {
                    ensure!(
                        forced || list == List::Allow || self.covered_trunk(&pattern).is_none(),
                        "it covers a trunk of this gateway: add it again with --force to do that"
                    );
                    admit_shape(&mut plan.shapes, &pattern)?;
                    plan.room = plan
                        .room
                        .checked_sub(1)
                        .context("the table of rules is full: raise tables.rules and restart")?;
                }
                let spellings: Vec<String> = self.spellings(list, &pattern);
                plan.entries.push(Entry { list, pattern, spellings, until, reason, origin });
            }
            Fact::Pardon { identity, at } => {
                let pattern: Pattern = Pattern::parse(&identity, &mut self.reader)?;
                for pattern in self.declared.widen(&pattern) {
                    self.sharing.pardons.add(pattern.clone(), at);
                    plan.pardons.push((pattern, at));
                }
            }
            Fact::Block { scope, source, learned } => {
                let (subject, name): (Subject, String) = scope.subject(source, &self.store.secret);
                let block: Learned = Learned { name, ..learned };
                let places =
                    regroup(Held::Block(subject), block, &self.declared, self.config.plan());
                plan.learned.extend(places.into_iter().filter(|(held, _)| {
                    matches!(held, Held::Block(Subject::Caller(..)))
                        || !self.trunks.contains_key(&held.source())
                }));
            }
            Fact::Trunk { source, until }
                if until > now && !self.declared.contains(source.into()) =>
            {
                let (peer, source) = (Some(source), self.declared.source(source.into()));
                let is_provider: bool = self.trunks.get(&source).is_some_and(|it| it.is_provider);
                let trunk: Learned = Learned { until, peer, is_provider, ..Learned::default() };
                plan.learned.push((Held::Trunk(source), trunk));
            }
            Fact::Trunk { .. } => {}
            Fact::Accepted { acceptance, accepted } => plan.accepted.push((acceptance, accepted)),
            Fact::Emergency { caller, until, ends_screening } => {
                let caller: Identity = caller.identity(&self.store.secret);
                let site = |number_unknown: bool| About::SiteEmergency { number_unknown };
                let own: About =
                    if caller.is_none() { site(true) } else { About::InEmergency(caller) };
                plan.emergencies.push((own, until));
                plan.emergencies.extend(ends_screening.then_some((site(false), until)));
            }
        }
        Ok(())
    }

    pub(super) fn adopt(&mut self, sent: &[Record], page: &Page) -> Result<()> {
        let now: Time = self.kernel.now();
        self.journal.save(&mut self.store, now);
        let mut plan: Plan = Plan {
            entries: Vec::new(),
            pardons: Vec::new(),
            learned: Vec::new(),
            accepted: Vec::new(),
            emergencies: Vec::new(),
            room: self.room_for_entries(),
            shapes: self.kernel.settings().patterns,
        };
        let (mut records, mut refused): (Vec<&Record>, Vec<anyhow::Error>) =
            (self.store.newer(&page.records)?, Vec::new());
        records.retain(|record: &&Record| {
            let planned: Result<()> =
                record.fact().and_then(|fact: Fact| self.plan(fact, &mut plan));
            planned.map_err(|error| refused.push(error.context(quoted(&record.field)))).is_ok()
        });
        plan.learned.retain(|(held, learned)| match held {
            Held::Block(subject) => {
                self.sharing.pardons.latest(*subject, &learned.name) <= learned.heeded
            }
            Held::Trunk(_) => true,
        });
        let pardons: Pardons = plan.pardons.iter().cloned().collect();
        let pardoned: Vec<Subject> = self.pardoned(&pardons)?;
        let bookmark: Bookmark = Bookmark {
            has_gaps: page.bookmark.has_gaps || !refused.is_empty(),
            ..page.bookmark.clone()
        };
        let known_epoch: &str = &self.sharing.bookmark.epoch;
        self.store.write(now, |change: &Change| {
            if bookmark.epoch != known_epoch {
                change.unconfirm_all()?;
            }
            change.adopt(records.into_iter())?;
            change.confirm(sent.iter().chain(&page.records))?;
            pardoned.iter().try_for_each(|it: &Subject| change.learn(Held::Block(*it), None))?;
            plan.store(change)?;
            change.set_bookmark(&bookmark)
        })?;
        if bookmark.epoch != known_epoch && !known_epoch.is_empty() {
            warn!("Redis has lost records, so this gateway sends all of its own again");
        }
        self.sharing.bookmark = bookmark;
        self.sharing.refused += refused.len() as u64;
        if let Some(first) = refused.first() {
            let count: String = counted(refused.len() as u64, "change", "changes");
            error!(
                "{count} of the fleet cannot be applied here, and will be tried again at the next start: {first:#}"
            );
        }
        self.tell_of_entries(&plan);
        self.enforce_pardons(&pardons, &pardoned)?;
        self.enforce_plan(plan)
    }

    fn tell_of_entries(&mut self, plan: &Plan) {
        let now: Time = self.kernel.now();
        let mut notices: Vec<Notice> = Vec::new();
        for Entry { list, pattern, until, reason, origin, .. } in &plan.entries {
            let kind: Kind = match (list, *until) {
                (List::Block, Time::NEVER) => Kind::Unblock,
                (List::Allow, Time::NEVER) => Kind::Disallow,
                (List::Block, _) => Kind::Block,
                (List::Allow, _) => Kind::Allow,
            };
            let notice: Notice = Notice::new(
                now,
                kind,
                Some(pattern.to_string()),
                if reason.is_empty() { origin } else { reason },
            );
            let expires = (*until > now && *until != Time::FOREVER).then(|| timestamp(*until));
            notices.push(Notice { expires, ..notice });
        }
        if notices.len() > TOLD_SINGLY {
            notices = vec![Notice::new(
                now,
                Kind::Import,
                None,
                counted(notices.len() as u64, "entry", "entries"),
            )];
        }
        notices.into_iter().for_each(|it: Notice| self.journal.tell(Notice { fleet: true, ..it }));
    }

    fn enforce_plan(&mut self, plan: Plan) -> Result<()> {
        let now: Time = self.kernel.now();
        for list in [List::Block, List::Allow] {
            let own = plan.entries.iter().filter(|it: &&Entry| it.list == list);
            self.enforce_entries(list, own.map(|it: &Entry| (&it.pattern, it.until)))?;
        }
        for (acceptance, accepted) in plan.accepted {
            self.screening.directory.set(acceptance, accepted);
        }
        for (about, until) in plan.emergencies.into_iter().filter(|(_, until)| *until > now) {
            let key = self.kernel.key(about);
            self.kernel.tables.emergencies.claim(key, now, until);
        }
        for (held, learned) in plan.learned {
            if let Err(error) = self.enforce_learned(held, learned) {
                self.counts.rules_refused += 1;
                error!("a decision of the fleet has no effect here: {error:#}");
            }
        }
        Ok(())
    }

    fn enforce_learned(&mut self, held: Held, learned: Learned) -> Result<()> {
        let now: Time = self.kernel.now();
        self.journal.forget(held);
        let subject: Subject = match held {
            Held::Block(subject) => subject,
            Held::Trunk(source) => {
                self.engine.adopt_trunk(source, learned.until);
                return self.hold(held, learned);
            }
        };
        self.engine.adopt_block(subject, learned.until, learned.offence);
        if learned.until <= now {
            return self.release(held);
        }
        if self.blocks.get(&subject).is_none_or(|it: &Learned| it.until <= now) {
            let notice: Notice =
                Notice::new(now, Kind::Block, Some(learned.name.clone()), &learned.why.summary);
            self.journal.tell(Notice {
                expires: Some(timestamp(learned.until)),
                evidence: Some(learned.why.clone().into()),
                action: self.config.observe.then(|| "observe".to_owned()),
                fleet: true,
                scope: self.declared.scope(subject.source()),
                ..notice.at(learned.address(held))
            });
        }
        self.hold(held, learned)
    }
}

impl Plan {
    fn store(&self, change: &Change) -> Result<()> {
        for Entry { list, pattern, spellings, until, reason, origin } in &self.entries {
            let identity: &str = &pattern.to_string();
            if *until == Time::NEVER {
                change.unlist(*list, spellings.iter().map(String::as_str))?;
            } else {
                change.list(
                    *list,
                    [Listed { identity, until: *until, reason, origin }].into_iter(),
                )?;
            }
        }
        self.learned.iter().try_for_each(|(held, learned)| change.learn(*held, Some(learned)))?;
        self.accepted.iter().try_for_each(|(it, accepted)| change.accept(it, *accepted))
    }
}
