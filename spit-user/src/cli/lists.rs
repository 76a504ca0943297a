//! `spit block` and `spit allow`.

use super::output::{Output, table};
use crate::api::control::client::Client;
use crate::api::control::replies::{Added, Page, Removed};
use crate::api::control::{Addition, ListQuery, Paging, Request};
use crate::config::{Config, ConfigFile, length};
use crate::daemon::try_addition;
use crate::model::lists::{Draft, Entry, List};
use crate::model::naming::Region;
use crate::model::scope::Parts;
use crate::sources::list_file;
use crate::text::dates::Dates;
use crate::text::input::{Input, progress};
use crate::text::{counted, grouped, printable, quoted, time_of};
use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tracing::warn;

/// The drafts in one request, which at their longest stay within the daemon's limit.
const PART: usize = 400;

#[derive(Debug, Args)]
pub struct Terms {
    /// How long it lasts, such as 2h or 7d [default: for good]
    #[arg(long = "for", value_name = "TIME", value_parser = length)]
    lasting: Option<Duration>,
    /// Why, for whoever reads the list
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    reason: String,
    /// Take an entry that covers a trunk, or a number that is too short or too long for its country
    #[arg(long)]
    force: bool,
}

#[derive(Debug, Args)]
pub struct ScopeFlags {
    /// Only for calls to this number or SIP address
    #[arg(long, value_name = "CALLEE")]
    to: Option<String>,
    /// Only for calls from this trunk, customer or address range
    #[arg(long, value_name = "SOURCE")]
    from: Option<String>,
}

impl ScopeFlags {
    fn narrow(&self, entry: &str) -> String {
        Parts { entry, to: self.to.as_deref(), from: self.from.as_deref() }.to_string()
    }
}

#[derive(Debug, Subcommand)]
pub enum Verb {
    /// Add an entry, or change its expiry and reason
    Add {
        /// A number, a prefix such as '+1900*', a SIP address, a domain or an address range
        identity: String,
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        scope: ScopeFlags,
    },
    /// Remove an entry (`block remove` also lifts reports and learned blocks, and clears their evidence)
    Remove {
        /// A number, a prefix, a SIP address, a domain or an address range
        identity: String,
        #[command(flatten)]
        scope: ScopeFlags,
    },
    /// Show the entries
    List,
    /// Add every entry of a list, an address book or a firewall's set, or else none
    Import {
        /// The file, or - for standard input
        file: PathBuf,
        /// Check the file, and change nothing. This needs no daemon
        #[arg(long)]
        dry_run: bool,
        /// With --dry-run, the country whose national numbers are read, such as US or DE
        #[arg(long, value_name = "CC", requires = "dry_run")]
        region: Option<Region>,
        /// With --dry-run, the config to check against in place of the daemon's
        #[arg(long, short, value_name = "FILE", requires = "dry_run")]
        config: Option<PathBuf>,
        /// Leave out the lines that cannot be read, and name them
        #[arg(long)]
        skip_bad_rows: bool,
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        scope: ScopeFlags,
        #[command(flatten)]
        dates: Dates,
    },
    /// Write the entries as CSV that import reads back
    Export {
        /// Where to write them [default: standard output]
        file: Option<PathBuf>,
    },
}

/// What checks the entries of an import.
enum Checker {
    Daemon(Client),
    /// For a dry run with no daemon.
    Config(Box<Config>),
}

pub fn run(client: Result<Client>, list: List, verb: Verb, output: Output) -> Result<()> {
    let addition =
        |Terms { lasting, reason, force }: Terms, origin: String, dry_run: bool| Addition {
            list,
            drafts: Vec::new(),
            is_import: false,
            lasting,
            reason,
            origin,
            force,
            dry_run,
            skip_bad_rows: false,
        };
    match verb {
        Verb::Add { identity, terms, scope } => {
            let identity: String = scope.narrow(&identity);
            let mut client: Client = client?;
            client.ask::<()>(&Request::Stage(vec![Draft { identity, ..Draft::default() }]))?;
            let added: Added =
                client.ask(&Request::Add(addition(terms, "operator".to_owned(), false)))?;
            added.warnings.iter().for_each(|warning| warn!("{warning}"));
            let Some(entry) = added.entry else {
                let (_, read) = added.examples.first().context("the entry was not added")?;
                let summary = serde_json::json!({ "added": added.added, "updated": added.updated });
                return output.show(&summary, || format!("{read} are on the {}", list.name()));
            };
            let until: String =
                entry.expires.map(|time| format!(" until {time}")).unwrap_or_default();
            output.show(&entry, || format!("{} is on the {}{until}", entry.text(), list.name()))
        }
        Verb::Remove { identity, scope } => {
            let identity: String = scope.narrow(&identity);
            let removed: Removed = client?.ask(&Request::Remove { list, identity })?;
            removed.warnings.iter().for_each(|warning| warn!("{warning}"));
            output.show(&removed, || format!("{} is off the {}", removed.identity, list.name()))
        }
        Verb::Import { file, dry_run, region, config, skip_bad_rows, terms, scope, mut dates } => {
            let checker: Checker =
                if dry_run && (client.is_err() || region.is_some() || config.is_some()) {
                    let config: Config = ConfigFile { config }.read()?;
                    Checker::Config(Box::new(Config { region: region.or(config.region), ..config }))
                } else {
                    Checker::Daemon(client?)
                };
            let name: String = printable(file.file_name().unwrap_or_default().as_encoded_bytes());
            import(
                checker,
                &file,
                &mut dates,
                &scope,
                Addition { skip_bad_rows, ..addition(terms, format!("import {name}"), dry_run) },
                output,
            )
        }
        Verb::List if !output.json => {
            show(entries(&mut client?, list).collect::<Result<_>>()?, list)
        }
        Verb::List | Verb::Export { file: None } => {
            write(entries(&mut client?, list), io::stdout().lock(), output)
        }
        Verb::Export { file: Some(path) } => {
            let mut whole: Vec<u8> = Vec::new();
            write(entries(&mut client?, list), &mut whole, output)?;
            std::fs::write(&path, whole).with_context(|| format!("cannot write {}", path.display()))
        }
    }
}

fn send(client: &mut Client, drafts: Vec<Draft>, addition: Addition) -> Result<Added> {
    let bar = progress(Some(drafts.len() as u64), "sending".to_owned());
    let mut drafts = bar.wrap_iter(drafts.into_iter()).peekable();
    while drafts.peek().is_some() {
        client.ask::<()>(&Request::Stage(drafts.by_ref().take(PART).collect()))?;
    }
    bar.finish_and_clear();
    let spinner = progress(None, "checking and storing".to_owned());
    spinner.enable_steady_tick(Duration::from_millis(100));
    let added: Result<Added> = client.ask(&Request::Add(Addition { is_import: true, ..addition }));
    spinner.finish_and_clear();
    added
}

fn import(
    checker: Checker,
    path: &Path,
    dates: &mut Dates,
    scope: &ScopeFlags,
    addition: Addition,
    output: Output,
) -> Result<()> {
    let input = Input::open(path)?;
    let (name, list, dry_run) = (input.name.clone(), addition.list, addition.dry_run);
    let list_file::Contents { drafts, faults, learned, are_complaints } =
        list_file::read(input, list, dates)?;
    match faults.check() {
        Err(error) if addition.skip_bad_rows => warn!("left out {error}"),
        checked => checked.with_context(|| {
            format!("nothing was imported from {name} (--skip-bad-rows imports the rest)")
        })?,
    }
    if are_complaints && list == List::Block {
        warn!("complaints are not verified, and spammers forge honest numbers such as hospitals'");
    }
    let narrow = |draft: Draft| Draft { identity: scope.narrow(&draft.identity), ..draft };
    let drafts: Vec<Draft> = drafts.into_iter().map(narrow).collect();
    let added: Result<Added> = match checker {
        Checker::Daemon(mut client) => send(&mut client, drafts, addition),
        Checker::Config(config) => {
            try_addition(&config, Addition { drafts, ..addition }, time_of(jiff::Timestamp::now()))
        }
    };
    let added = added
        .with_context(|| format!("cannot import {name} (--skip-bad-rows leaves out bad lines)"))?;
    added.warnings.iter().for_each(|warning| warn!("{warning}"));
    if learned > 0 {
        warn!(
            "left out {}, which hold only where they were learned",
            counted(learned, "learned block or report", "learned blocks or reports")
        );
    }
    let Added { added, updated, expired, skipped, examples, .. } = added;
    let skipped = skipped + faults.count;
    let summary = serde_json::json!({ "added": added, "updated": updated, "expired": expired, "skipped": skipped, "examples": examples, "dry_run": dry_run });
    output.show(&summary, || {
        let verb = if dry_run { "would add" } else { "added" };
        let more = [
            (updated, "already on it"),
            (expired, "left out as expired"),
            (skipped, "left out as no entry"),
        ];
        let more: String = more
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("; {} {what}", grouped(*count)))
            .collect();
        let examples: String = examples
            .iter()
            .map(|(typed, read)| format!("\n  {} is read as {}", quoted(typed), printable(read)))
            .collect();
        format!(
            "{verb} {} to the {}{more}{examples}",
            counted(added, "entry", "entries"),
            list.name()
        )
    })
}

fn entries(client: &mut Client, list: List) -> impl Iterator<Item = Result<Entry>> {
    let mut next = Some(None);
    let pages = std::iter::from_fn(move || {
        let paging = Paging { after: next.take()?, ..Paging::default() };
        let page: Result<Page> =
            client.ask(&Request::List(ListQuery { list, search: None, paging }));
        Some(page.map_or_else(
            |error| vec![Err(error)],
            |page: Page| {
                next = page.next.map(Some);
                page.entries.into_iter().map(Ok).collect()
            },
        ))
    });
    pages.flatten()
}

fn write(
    entries: impl Iterator<Item = Result<Entry>>,
    to: impl Write,
    output: Output,
) -> Result<()> {
    let mut to = BufWriter::new(to);
    if !output.json {
        return list_file::write(entries, to);
    }
    to.write_all(b"[")?;
    for (index, entry) in entries.enumerate() {
        write!(to, "{}{}", if index == 0 { "" } else { ",\n" }, serde_json::to_string(&entry?)?)?;
    }
    to.write_all(b"]\n")?;
    Ok(to.flush()?)
}

fn show(entries: Vec<Entry>, list: List) -> Result<()> {
    let row = |entry: Entry| {
        let expires = entry.expires.map_or("never".to_owned(), |time| time.to_string());
        [
            entry.text(),
            entry.scope.or(entry.source).unwrap_or("any".to_owned()),
            expires,
            grouped(entry.hits),
            entry.origin,
            match entry.allowed_by {
                Some(by) => format!("(allowed by {by}) {}", entry.reason),
                None => entry.reason,
            },
        ]
    };
    let text = if entries.is_empty() {
        format!("the {} is empty", list.name())
    } else {
        table(
            ["IDENTITY", "AT", "EXPIRES", ">HITS", "ORIGIN", "REASON"],
            entries.into_iter().map(row),
        )
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}
