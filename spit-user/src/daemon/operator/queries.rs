//! Answers the operator's questions, and changes nothing.

use super::watch::Watch;
use crate::api::control::replies::{
    Alarm, Caller, Interface, Overview, Packets, Status, SuspectStatus,
};
use crate::daemon::core::Core;
use crate::daemon::customers::{Accounts, TrafficWatch};
use crate::daemon::detection::Detection;
use crate::daemon::housekeeping::Housekeeping;
use crate::daemon::interfaces::Interfaces;
use crate::daemon::rules::feedback::SiteFeedback;
use crate::daemon::rules::feeds::Feeds;
use crate::daemon::rules::lists::Lists;
use crate::daemon::screening::Screening;
use crate::daemon::sharing::Sharing;
use crate::daemon::slow_path::{HepListener, SlowPath};
use crate::dataplane::kernel::Kernel;
use crate::dataplane::maps::TableUse;
use crate::dataplane::maps::exemptions;
use crate::model::learned::{Learned, LearnedKey};
use crate::model::lists::List;
use crate::model::log_event::{LogEvent, subject_text};
use crate::model::pattern::Pattern;
use crate::state::exemptions::ExemptionFile;
use crate::state::history::History;
use crate::text::{counted, time_of, timestamp};
use anyhow::Result;
use hashbrown::HashMap;
use spit_common::exemption::ExemptionTable;
use spit_common::identity::Identity;
use spit_common::packet::Direction;
use spit_common::tables::{CallFlags, Counters};
use spit_common::time::Time;
use spit_common::verdict::{PacketStats, Verdict};
use spit_detect::{Balance, Subject};
use std::env;
use std::time::Duration;

/// The most callers that one answer describes.
pub const MAX_CALLERS: usize = 1000;
/// An ACK that has not come by then is missing. Fewer such calls may be chance.
const ROUND_TRIP: Duration = Duration::from_millis(500);
const FEWEST_UNACKNOWLEDGED: u64 = 3;

fn packets(path: &str, mut stats: PacketStats) -> Vec<Packets> {
    let mut packets: Vec<Packets> = Vec::new();
    for (direction, way) in [(Direction::In, "in"), (Direction::Out, "out")] {
        for Verdict { action, reason } in Verdict::all() {
            let [path, direction_name, verdict, why] =
                [path, way, action.name(), reason.name()].map(str::to_owned);
            let count = *stats.packets(direction, Verdict { action, reason });
            packets.extend((count > 0).then_some(Packets {
                path,
                direction: direction_name,
                verdict,
                reason: why,
                count,
            }));
        }
    }
    packets
}

/// A look at all of the daemon's parts at one moment.
pub struct Queries<'a> {
    pub now: Time,
    /// Even reading the store may have to open it again, and a question needs memory to be read in.
    pub core: &'a mut Core,
    pub kernel: &'a Kernel,
    pub detection: &'a Detection,
    pub traffic: &'a TrafficWatch,
    pub accounts: &'a Accounts,
    pub signatures: &'a crate::daemon::signatures::Signatures,
    pub dropped: &'a crate::daemon::rules::dropped::DroppedAddresses,
    pub lists: &'a Lists,
    pub feeds: &'a Feeds,
    pub feedback: &'a SiteFeedback,
    pub slow_path: &'a mut SlowPath,
    pub screening: &'a mut Screening,
    pub sharing: &'a Sharing,
    pub hep: &'a HepListener,
    pub housekeeping: &'a Housekeeping,
    pub interfaces: &'a Interfaces,
    pub watch: &'a Watch,
}

impl Queries<'_> {
    pub fn status(&mut self) -> Result<Status> {
        let (stats, now) = (self.kernel.stats()?, self.now);
        let interface = |name: &String| {
            let attached = self.kernel.attachments().iter().find(|link| link.interface == *name);
            Interface {
                name: name.clone(),
                mode: attached.map(|link| link.mode),
                egress: attached.map(|link| link.egress_hook().to_owned()),
            }
        };
        let interfaces: Vec<Interface> = self.core.config.interface.iter().map(interface).collect();
        let rules = self.core.maps.rules.usage();
        let (file, kept) = (self.core.exemptions.file.as_ref(), &self.core.maps.tables.exemptions);
        let exemptions_lost =
            ExemptionTable::ALL.map(|table| (exemptions::names(table).0, kept.lost(table)));
        let webhooks = self.core.journal.webhooks.status();
        let is_on = |alarm: &Alarm| match alarm {
            Alarm::Entropy => self.detection.engine.entropy().is_alarmed(),
            Alarm::Store => {
                self.core.journal.failed_at.is_some() || file.is_some_and(ExemptionFile::has_failed)
            }
            Alarm::Rules => rules.used >= rules.size,
            Alarm::Interface => interfaces.iter().any(|interface| interface.mode.is_none()),
            Alarm::Fleet => self.sharing.is_alone(),
            Alarm::Feed => self.feeds.is_alarmed(),
            Alarm::History => {
                self.core.calls.history.as_ref().is_some_and(|history| history.fault().is_some())
            }
            Alarm::Webhook => webhooks.iter().any(|webhook| webhook.fault.is_some()),
            Alarm::Tables => exemptions_lost.iter().any(|(_, count)| *count > 0),
        };
        let alarms =
            Alarm::ALL.iter().copied().filter(is_on).map(|alarm| alarm.name().to_owned()).collect();
        let evidence = TableUse {
            name: "evidence".to_owned(),
            used: self.detection.engine.callers() as u64,
            size: self.core.config.tables.callers.into(),
        };
        let losses: [(&str, u64); 17] = [
            ("calls", stats.calls_evicted),
            ("feedback", self.feedback.lost),
            ("unstored-exemptions", file.map_or(0, ExemptionFile::lost)),
            ("fleet-exemptions", self.core.exemptions.never_shared),
            ("webhooks", self.core.journal.webhooks.lost()),
            ("events", stats.events_lost),
            ("reports", stats.reports_shed),
            ("copies", stats.copies_lost),
            ("answers", stats.answers_withheld + self.slow_path.injector.answers_withheld),
            ("reassembly", self.slow_path.shed()),
            ("hep-refused", self.hep.refused),
            ("hep-shed", self.hep.shed),
            ("held-calls", self.slow_path.injector.mislaid),
            ("fleet-evidence", self.sharing.shared_evidence.shed),
            ("fleet-changes", self.sharing.refused),
            (
                "history",
                self.core.journal.log_events_lost
                    + self.core.calls.history.as_ref().map_or(0, History::lost),
            ),
            ("rules", self.detection.rules_refused + self.detection.source_blocks.refused),
        ];
        // A store that cannot be opened must not take away the status that says so.
        let [blocklist, allowlist] =
            [List::Block, List::Allow].map(|list| self.core.store.length(list).unwrap_or(0));
        let mut status = Status {
            summary: String::new(),
            findings: Vec::new(),
            coverage: self.coverage(),
            trunks: self
                .core
                .trunks
                .ranges()
                .filter(|(_, number)| self.core.trunks.role(*number).is_carrier())
                .map(|(range, _)| Pattern::Range(range).to_string())
                .collect(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: timestamp(self.housekeeping.started),
            observe: self.core.config.observe,
            pinned: self.kernel.is_pinned(),
            interfaces,
            packets: packets("kernel", stats)
                .into_iter()
                .chain(packets("daemon", *self.slow_path.stats))
                .collect(),
            calls_finished: self.detection.calls_finished,
            blocks_made: self.detection.blocks_made,
            blocklist,
            allowlist,
            learned_blocks: self.detection.blocks.values().filter(|block| block.until > now).count()
                as u64,
            inferred_trunks: (self.detection.inferred_trunks.iter())
                .map(|(source, trunk)| trunk.address(LearnedKey::Trunk(*source)).to_string())
                .collect(),
            unseen: self.unseen(now),
            tables: self.core.maps.tables.usage(now).into_iter().chain([rules, evidence]).collect(),
            losses: losses
                .into_iter()
                .chain(exemptions_lost)
                .map(|(name, count)| (name.to_owned(), count))
                .collect(),
            entropy: self.detection.engine.entropy().latest().map(|(_, reading)| reading),
            screening: self.screening.status(&self.core.config),
            suspects: SuspectStatus {
                action: self.core.config.suspects,
                calls: self.core.calls.suspect_calls,
                grounds: self
                    .core
                    .calls
                    .by_ground
                    .iter()
                    .map(|(name, count)| ((*name).to_owned(), *count))
                    .collect(),
                callers_with_feedback: self.feedback.callers() as u64,
            },
            emergencies: self.core.exemptions.emergencies.open_numbers(self.core, now),
            site_emergency: self.core.exemptions.emergencies.site_emergency(now),
            feeds: self.feeds.status(),
            fleet: self.sharing.status(self.core),
            traffic: self.traffic.totals(now),
            signatures: self.signatures.status(),
            dropped_addresses: self.dropped.status(),
            webhooks,
            alarms,
        };
        status.findings = self.findings(&status);
        status.summary = self.summary(&status);
        Ok(status)
    }

    /// What the gateway's calls show that spit is not seeing, in words.
    fn unseen(&self, now: Time) -> Vec<String> {
        let (mut unacknowledged, mut acknowledged): (u64, u64) = (0, 0);
        let calls = self.core.maps.tables.calls.live(now).chain(self.slow_path.calls(now));
        for (_, call) in calls.filter(|(_, call)| call.is(CallFlags::TAG_SENT) && call.status < 300)
        {
            let is_overdue = now.since(call.settled) > ROUND_TRIP && call.answer_ignored == 0;
            acknowledged += u64::from(call.is(CallFlags::PROVEN));
            unacknowledged += u64::from(!call.is(CallFlags::PROVEN) && is_overdue);
        }
        let words = || {
            format!(
                "the ACK and the BYE of {}, which are therefore no evidence against anyone: if the \
                 gateway is a proxy, have it add Record-Route",
                counted(unacknowledged, "answered call", "answered calls")
            )
        };
        (unacknowledged >= FEWEST_UNACKNOWLEDGED.max(acknowledged / 10))
            .then(words)
            .into_iter()
            .collect()
    }

    /// The counters come from the kernel's table. Calls to an identity count at any address.
    pub(super) fn describe(&self, subjects: &[Subject]) -> Vec<Caller> {
        let now = self.now;
        let mut rows: HashMap<Identity, Vec<Counters>> =
            subjects.iter().filter_map(|subject| Some((subject.identity()?, Vec::new()))).collect();
        for (_, counters) in self.core.maps.tables.counters.live(now) {
            rows.get_mut(&counters.identity).into_iter().for_each(|rows| rows.push(counters));
        }
        let describe = |subject: &Subject| {
            let share = |counters: &Counters| {
                if counters.source == subject.source() {
                    counters.into()
                } else {
                    Balance { setups_to: counters.setups_to, ..Balance::default() }
                }
            };
            let own =
                subject.identity().and_then(|identity| rows.get(&identity)).into_iter().flatten();
            let block = self.detection.blocks.get(subject).filter(|block| block.until > now);
            Caller {
                identity: block.map_or_else(
                    || subject_text(*subject, &self.core.names),
                    |block: &Learned| block.name.clone(),
                ),
                source: block
                    .map_or_else(
                        || self.core.trunks.address(subject.source()),
                        |block| block.address(LearnedKey::Block(*subject)),
                    )
                    .to_string(),
                scope: self.core.trunks.scope(subject.source()),
                totals: own.map(share).fold(Balance::default(), std::ops::Add::add).into(),
                blocked_until: block.map(|block| timestamp(block.until)),
                evidence: block
                    .map(|block| block.why.clone())
                    .or_else(|| self.detection.engine.assess(*subject)),
            }
        };
        subjects.iter().map(describe).collect()
    }

    /// The latest blocks, in up to half of the places, and then the callers nearest to one.
    pub fn top(&self, count: usize) -> Vec<Caller> {
        let count = count.min(MAX_CALLERS);
        let suspects: Vec<Subject> = self
            .detection
            .engine
            .nearest_to_a_block(count)
            .into_iter()
            .filter(|subject| !self.detection.blocks.contains_key(subject))
            .collect();
        let mut subjects: Vec<Subject> = self.detection.blocks.keys().copied().collect();
        subjects.sort_by_key(|subject| std::cmp::Reverse(self.detection.blocks[subject].until));
        subjects.truncate(count - suspects.len().min(count / 2));
        subjects.extend(suspects);
        let mut callers = self.describe(&subjects[..count.min(subjects.len())]);
        let risk = |caller: &Caller| {
            let margin = caller.evidence.as_ref().and_then(|why| Some(why.score? - why.threshold?));
            (caller.blocked_until.is_some(), margin.unwrap_or(f32::MIN))
        };
        callers.sort_by(|a, b| risk(b).partial_cmp(&risk(a)).unwrap_or(std::cmp::Ordering::Equal));
        callers
    }

    pub fn overview(&mut self) -> Result<Overview> {
        let moments = self.housekeeping.moments.iter().copied().collect();
        Ok(Overview { status: self.status()?, moments, callers: self.top(MAX_CALLERS) })
    }

    pub fn history(&mut self, since: Time, identity: &str) -> Result<Vec<LogEvent>> {
        let quoted =
            if identity.is_empty() { String::new() } else { serde_json::to_string(identity)? };
        let mut log_events = self.core.store.history(since, &quoted)?;
        log_events.extend(self.core.journal.unwritten.iter().cloned());
        log_events.retain(|event| {
            let is_about = [&event.identity, &event.source]
                .iter()
                .any(|text| text.as_deref() == Some(identity));
            time_of(event.time) >= Time::from_secs(since.as_secs())
                && (identity.is_empty() || is_about)
        });
        Ok(log_events)
    }
}
