//! Each trunk's and customer's traffic over a whole input.

use crate::model::traffic::{SourceKind, Traffic, alert_text};
use crate::model::trunks::Trunks;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::tables::CallFlags;
use spit_detect::traffic::{Alert, Counts, Figures, Watch};
use std::collections::{BTreeMap, HashSet};

/// Any source may turn out to be a trunk. Past so many, only the declared ones are counted.
const MOST_SOURCES: usize = 100_000;
const EXACT_CALLER_IDS: usize = 1 << 21;

#[derive(Default)]
struct Source {
    figures: Figures,
    watch: Watch,
    /// The latest second, and its calls.
    second: (u64, u64),
}

#[derive(Default)]
pub struct TrafficCount {
    sources: HashMap<Address, Source>,
    /// The customers that are expected to send notifications.
    pub notifiers: HashSet<u32>,
}

impl TrafficCount {
    pub fn note(&mut self, event: &Event) {
        let (call, address) = (&event.call, event.call.source());
        let has_room = self.sources.len() < MOST_SOURCES || call.is_of_declared_peer();
        if call.is(CallFlags::OUTGOING)
            || call.peer == Address::UNKNOWN
            || !matches!(event.step, Step::SETUP | Step::ANSWERED | Step::FINISHED)
            || !has_room && !self.sources.contains_key(&address)
        {
            return;
        }
        let Source { figures, watch, second } = self.sources.entry(address).or_default();
        if event.step == Step::SETUP {
            *second = (
                event.time.as_secs(),
                if second.0 == event.time.as_secs() { second.1 + 1 } else { 1 },
            );
            figures.count(&Counts::of_decision(&event.decision), second.1);
        }
        figures.note(event, if event.step == Step::SETUP { Some(EXACT_CALLER_IDS) } else { None });
        let finding = watch.note(event, self.notifiers.contains(&call.trunk));
        figures.alerts.extend(
            finding
                .filter(|it| it.begins_episode)
                .map(|it| Alert { time: event.time, reason: watch.reason(&it) }),
        );
    }

    /// `inferred` has an address of each source that behaves like a trunk.
    pub fn close(self, trunks: &Trunks, inferred: &BTreeMap<Address, Address>) -> Vec<Traffic> {
        let report = |(address, Source { mut figures, .. }): (Address, Source)| {
            let (name, kind) = trunks
                .describe(address)
                .or_else(|| Some((inferred.get(&address)?.to_string(), SourceKind::Trunk)))?;
            figures
                .alerts
                .iter_mut()
                .for_each(|alert| alert.reason = alert_text(&name, &alert.reason));
            Some(Traffic::new(name, kind, &figures))
        };
        let mut all: Vec<Traffic> = self.sources.into_iter().filter_map(report).collect();
        Traffic::sort(&mut all);
        all
    }
}
