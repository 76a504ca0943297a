//! Lists that others keep: feeds, and files of complaints. `download` fetches one.

mod client;
mod download;

pub use client::RateLimited;
pub use download::{Download, download};

use super::list_file::{self, Contents};
use crate::config::{Config, FeedKind};
use crate::model::entry::{self, Lengths};
use crate::model::lists::{Draft, List};
use crate::model::naming::{Reader, random_secret};
use crate::model::pattern::Pattern;
use crate::text::dates::Dates;
use crate::text::input::Input;
use crate::text::table::Faults;
use crate::text::{quoted, time_of};
use anyhow::{Context, Result};
use spit_common::address::Address;
use spit_common::time::Time;
use tracing::warn;

/// An entry, and when it was complained of if the file says so.
pub type Dated = (Pattern, Option<Time>);

/// A stranger's list does not get to block or allow a country, much of the internet, or the site's own network.
fn is_sweeping(pattern: &Pattern) -> bool {
    match pattern {
        Pattern::Prefix(digits) => digits.digits() < 4,
        Pattern::Range(range) => {
            range.prefix_len() < if range.addr().is_ipv4() { 8 } else { 16 }
                || Address::from(range.addr()).is_private()
        }
        // Only the operator narrows an entry, or lists a signer.
        Pattern::Scoped(_) | Pattern::Signer(_) => true,
        Pattern::Domain(name) => !name.contains('.'),
        Pattern::Number(_) | Pattern::Name(..) | Pattern::Desk(..) => false,
    }
}

/// What the lines of a list stand for. Those that cannot be read, or that `check` refuses, go to `faults`.
pub fn patterns(
    drafts: Vec<Draft>,
    reader: &mut Reader,
    lengths: Lengths,
    faults: &mut Faults,
    check: impl Fn(&Draft, &[Pattern]) -> Result<()>,
) -> Vec<Dated> {
    let mut entries: Vec<Dated> = Vec::new();
    for draft in drafts {
        match entry::read(&draft.identity, reader, lengths) {
            Err(_) if draft.is_optional => {}
            read => match read.and_then(|patterns| check(&draft, &patterns).map(|()| patterns)) {
                Ok(all) => entries.extend(
                    all.into_iter().map(|pattern| (pattern, draft.complained.map(time_of))),
                ),
                Err(error) => faults.add(draft.line, &error),
            },
        }
    }
    entries
}

/// Published lists have typos, so bad lines are left out unless they are over a tenth of the file.
pub fn read(input: Input, kind: FeedKind, reader: &mut Reader) -> Result<Vec<Dated>> {
    let name = input.name.clone();
    let list = if kind == FeedKind::Allow { List::Allow } else { List::Block };
    let Contents { drafts, mut faults, are_complaints, .. } = match kind {
        FeedKind::DoNotOriginate => list_file::read_do_not_originate(input),
        _ => list_file::read(input, list, &mut Dates::default()),
    }?;
    anyhow::ensure!(
        !are_complaints || !matches!(kind, FeedKind::Block | FeedKind::DoNotOriginate),
        "{name} holds complaints, and spammers forge honest numbers: give it the kind complaints"
    );
    // Numbers that cannot exist are just what those two kinds have.
    let lengths = if matches!(kind, FeedKind::Complaints | FeedKind::DoNotOriginate) {
        Lengths::Any
    } else {
        Lengths::Checked
    };
    let is_national = |text: &str| text.len() > 6 && text.bytes().all(|byte| byte.is_ascii_digit());
    if reader.plan.country_code.count == 0
        && let Some(draft) = drafts.iter().find(|draft| is_national(&draft.identity))
    {
        warn!(
            "{name}: {} has no +, and no region is set. If it is a national number, give --region",
            draft.identity
        );
    }
    let check = |draft: &Draft, patterns: &[Pattern]| {
        let is_too_wide =
            matches!(kind, FeedKind::Block | FeedKind::Allow | FeedKind::DoNotOriginate)
                && patterns.iter().any(is_sweeping);
        let is_number =
            |pattern: &Pattern| matches!(pattern, Pattern::Number(_) | Pattern::Prefix(_));
        anyhow::ensure!(
            kind != FeedKind::DoNotOriginate || patterns.iter().all(is_number),
            "{} is no number",
            quoted(&draft.identity)
        );
        anyhow::ensure!(!is_too_wide, "{} covers too much", quoted(&draft.identity));
        Ok(())
    };
    let entries = patterns(drafts, reader, lengths, &mut faults, check);
    match faults.check() {
        Err(error)
            if faults.count() <= (entries.len() as u64 / 10).max(entries.len().min(3) as u64) =>
        {
            warn!("{name}: left out {error}")
        }
        checked => checked.with_context(|| format!("cannot read {name}"))?,
    }
    Ok(entries)
}

/// Reads the files of `complaints`, as the daemon would.
pub fn check_complaints(config: &Config) -> Result<()> {
    let mut reader = Reader::new(random_secret()?, config.plan());
    config
        .complaints
        .iter()
        .try_for_each(|path| read(Input::open(path)?, FeedKind::Complaints, &mut reader).map(drop))
}
