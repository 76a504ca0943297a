//! What the history is told of a call, and how the steps of one call are joined.

use compact_str::CompactString;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::key::Key;
use spit_common::time::Time;
use spit_detect::traffic::Signed;

/// What the gateway has made of a call so far.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub outcome: &'static str,
    pub status: Option<u16>,
    pub seconds: Option<u32>,
}

/// What is known of a call at one moment. Its start and its id say which call that is.
///
/// Its short texts are inline. Rows are freed by another thread, and that makes the allocator slow.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub started: Time,
    pub id: Key,
    pub call_id: Option<String>,
    pub caller: CompactString,
    pub callee: CompactString,
    pub peer: Address,
    pub trunk: Option<CompactString>,
    pub customer: Option<CompactString>,
    pub attestation: Option<&'static str>,
    pub signed: Option<Signed>,
    pub progress: Option<Progress>,
    pub reason: CompactString,
    /// Whether `reason` and `action` tell of something that spit did. Only a later note replaces those.
    pub is_noted: bool,
    pub action: Option<&'static str>,
    pub count: u64,
}

impl Row {
    /// Takes in a later step of the same call.
    fn add(&mut self, later: Self) {
        if later.is_noted {
            (self.reason, self.action, self.is_noted) = (later.reason, later.action, true);
        } else if !self.is_noted && later.progress.is_some() {
            self.reason = later.reason;
        }
        if let Some(Progress { outcome, status, seconds }) = later.progress {
            self.progress = Some(Progress {
                outcome,
                status: status.or(self.progress.and_then(|it| it.status)),
                seconds: seconds.or(self.progress.and_then(|it| it.seconds)),
            });
        }
        if let Some(Signed { signer, origid }) = later.signed {
            let origid = origid.or(self.signed.take().and_then(|it| it.origid));
            self.signed = Some(Signed { signer, origid });
        }
        self.call_id = self.call_id.take().or(later.call_id);
        self.attestation = later.attestation.or(self.attestation);
        self.count = later.count;
    }
}

/// Leaves one row for each call, which spares the table most of its work.
pub fn join_by_call(rows: &mut Vec<Row>) {
    let mut places: HashMap<(Time, Key), usize> = HashMap::with_capacity(rows.len());
    let mut kept: usize = 0;
    for at in 0..rows.len() {
        let place: usize = *places.entry((rows[at].started, rows[at].id)).or_insert(kept);
        if place == kept {
            rows.swap(kept, at);
            kept += 1;
        } else {
            let later: Row = std::mem::take(&mut rows[at]);
            rows[place].add(later);
        }
    }
    rows.truncate(kept);
}

#[cfg(test)]
mod tests {
    use super::super::{search, table::Table};
    use super::*;
    use crate::model::call_history::Search;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    fn any_step(random: &mut StdRng) -> Row {
        let [a, b, c, d, e, f, g, is_noted, h]: [bool; 9] = random.random();
        let (call, number) = (random.random_range(0..600), random.random::<u16>());
        let word = ["one", "two", "three"][usize::from(number % 3)];
        Row {
            started: Time::from_secs(1 + call / 2),
            id: Key(call % 2),
            call_id: a.then(|| number.to_string()),
            caller: number.to_string().into(),
            attestation: b.then_some(word),
            signed: c
                .then(|| Signed { signer: word.into(), origid: d.then(|| number.to_string()) }),
            progress: e.then(|| Progress {
                outcome: word,
                status: f.then_some(number),
                seconds: g.then_some(number.into()),
            }),
            reason: number.to_string().into(),
            is_noted,
            action: (is_noted && h).then_some("stopped"),
            count: number.into(),
            ..Row::default()
        }
    }

    #[test]
    fn joined_steps_leave_in_the_table_what_they_would_one_by_one() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let paths = ["apart", "joined"].map(|name| folder.path().join(name));
        let [mut apart, mut joined] = paths.each_ref().map(|path| Table::open(path).unwrap());
        for _ in 0..3 {
            let mut rows: Vec<Row> = (0..1000).map(|_| any_step(&mut random)).collect();
            apart.write(&rows).unwrap();
            join_by_call(&mut rows);
            assert!(rows.len() <= 600);
            joined.write(&rows).unwrap();
            let all = Search { until: Time::FOREVER, count: 600, ..Search::default() };
            let [apart, joined] = paths.each_ref().map(|path| search::run(path, &all).unwrap());
            assert!(apart.len() > 400);
            assert_eq!(format!("{apart:#?}"), format!("{joined:#?}"));
        }
    }
}
