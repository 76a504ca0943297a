//! `spit replay`, `spit train` and `spit inspect`, which need neither root nor a daemon.

use super::output::Output;
use super::replay_text::{self, SHOWN_HOSTS};
use crate::config::{Config, ConfigFile, DetectionFlags, Network};
use crate::model::lists::List;
use crate::model::naming::{Region, dial_plan};
use crate::replay::Replay;
use crate::sources::capture::inspect::{Inspector, Reading};
use crate::sources::capture::{self, Place, is_capture};
use crate::sources::records::RecordFlags;
use crate::sources::wire::Message;
use crate::state::store::baseline;
use crate::text::counted;
use crate::text::input::Input;
use anyhow::{Context, Result, ensure};
use clap::Args;
use spit_common::address::Address;
use spit_detect::Baseline;
use spit_screen::sip::Servers;
use std::io::{self, BufRead, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use tracing::{info, warn};

#[derive(Debug, Args)]
struct Sources {
    /// Captures (pcap, pcapng) or call records (CSV), gzipped or not; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The gateway's address in a capture (repeatable) [default: worked out from the calls]
    #[arg(long, value_name = "CIDR")]
    local: Vec<Network>,
    #[command(flatten)]
    detection: DetectionFlags,
    #[command(flatten)]
    records: RecordFlags,
}

#[derive(Debug, Args)]
pub struct ReplayFlags {
    #[command(flatten)]
    sources: Sources,
    /// A blocklist to replay with, in any format that `spit block import` reads (repeatable)
    #[arg(long, value_name = "FILE")]
    block: Vec<PathBuf>,
    /// An allowlist to replay with (repeatable)
    #[arg(long, value_name = "FILE")]
    allow: Vec<PathBuf>,
    /// Also write one HTML page with plots
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct TrainFlags {
    #[command(flatten)]
    sources: Sources,
    /// Where to write the baseline [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct InspectFlags {
    /// Captures, or files that each hold one SIP message; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The country whose national numbers are read, such as US or DE
    #[arg(long, value_name = "CC")]
    region: Option<Region>,
    #[command(flatten)]
    file: ConfigFile,
}

fn with_trunk_addresses(mut config: Config) -> Result<Config> {
    for name in config.trunk_domains() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let servers = runtime.block_on(Servers::find(&name, &config.screening.name_servers()));
        if let Some(fault) = servers.fault {
            warn!(
                "cannot look up all of the trunk {name} ({fault}): give its addresses with --trunk"
            );
        }
        config.resolved.insert(name, servers.addresses);
    }
    Ok(config)
}

impl Sources {
    /// A script gets the question as a warning, and a result in which each host is a gateway.
    fn ask_for_gateway(&self, hosts: &[Address]) -> Result<Option<Address>> {
        let named: Vec<String> = hosts.iter().take(SHOWN_HOSTS).map(ToString::to_string).collect();
        let question = format!("Which is the gateway: {}?", named.join(" or "));
        let is_interactive = io::stdin().is_terminal()
            && io::stderr().is_terminal()
            && !self.files.iter().any(|path| path == Path::new("-"));
        if is_interactive {
            loop {
                eprint!("\r\x1b[K{question} (Enter takes each for one) ");
                let mut line = String::new();
                io::stdin().read_line(&mut line)?;
                match hosts.iter().find(|host| host.to_string() == line.trim()) {
                    None if !line.trim().is_empty() => eprintln!("That is none of them."),
                    answer => return Ok(answer.copied()),
                }
            }
        }
        warn!(
            "{question} The calls do not show it, so each was taken for one: give --local ADDRESS"
        );
        Ok(None)
    }

    /// `written` is where the result goes. Also gives the inputs' names.
    fn replay(
        &self,
        written: Option<&Path>,
        prepare: impl FnOnce(&mut Replay) -> Result<()>,
    ) -> Result<(Replay, Vec<String>)> {
        if let Some(written) = written.and_then(|path: &Path| path.canonicalize().ok()) {
            ensure!(
                !self
                    .files
                    .iter()
                    .any(|file| file.canonicalize().is_ok_and(|other| other == written)),
                "{} is an input, and would be overwritten",
                written.display()
            );
        }
        let mut replay: Replay =
            Replay::new(with_trunk_addresses(self.detection.config()?)?, self.local.clone())?;
        prepare(&mut replay)?;
        let inputs: Vec<Input> =
            self.files.iter().map(|path: &PathBuf| Input::open(path)).collect::<Result<_>>()?;
        let names: Vec<String> = inputs.iter().map(|input: &Input| input.name.clone()).collect();
        replay.read(inputs, &self.records, &|hosts| self.ask_for_gateway(hosts))?;
        Ok((replay, names))
    }
}

pub fn replay(flags: &ReplayFlags, output: Output) -> Result<()> {
    let (replay, names) = flags.sources.replay(flags.report.as_deref(), |replay| {
        for (list, paths) in [(List::Block, &flags.block), (List::Allow, &flags.allow)] {
            for path in paths {
                let count = replay.add_list(list, Input::open(path)?, &flags.sources.records)?;
                if count == 0 {
                    warn!("{} has no entries", path.display());
                }
            }
        }
        Ok(())
    })?;
    let outcome = replay.finish()?;
    let reported = flags.report.as_ref().map(|path| {
        std::fs::write(path, crate::replay::report(&outcome, &names)?)
            .with_context(|| format!("cannot write {}", path.display()))
    });
    output.show(&outcome, || replay_text::text(&outcome))?;
    reported.unwrap_or(Ok(()))
}

pub fn train(flags: &TrainFlags, output: Output) -> Result<()> {
    let (replay, _) = flags.sources.replay(flags.output.as_deref(), |replay| {
        replay.start_training();
        Ok(())
    })?;
    let training = replay.training().filter(|training| training.size() != (0, 0)).context(
        "there are too few calls to train on: it takes about 500 answered calls, or ten callers who each made five in a quarter of an hour",
    )?;
    let ((callers, readings), fitted) = (training.size(), training.fit(Baseline::default()));
    if callers == 0 || readings == 0 {
        warn!(
            "the input says too little about {}, so that part stays as it is built in",
            if callers == 0 { "busy callers" } else { "entropy" }
        );
    }
    let words = format!(
        "fitted to {} and {} of entropy",
        counted(callers as u64, "busy caller", "busy callers"),
        counted(readings as u64, "reading", "readings")
    );
    let Some(path) = &flags.output else {
        info!("{words}");
        return Output { json: true }.show(&baseline::Versioned::from(fitted), String::new);
    };
    baseline::write(path, fitted)?;
    let summary = serde_json::json!({ "callers": callers, "entropy_readings": readings, "output": path.display().to_string() });
    output.show(&summary, || format!("{words}; use it with --baseline {}", path.display()))
}

pub fn inspect(flags: &InspectFlags, output: Output) -> Result<()> {
    let region: Option<Region> = flags
        .region
        .map_or_else(|| flags.file.read().map(|config| config.region), |region| Ok(Some(region)))?;
    let mut inspector = Inspector::new(dial_plan(region))?;
    let mut stdout = BufWriter::new(io::stdout().lock());
    let mut show =
        |reading: Reading| output.write(&mut stdout, &reading, || reading_text(&reading));
    for path in &flags.files {
        let mut input = Input::open(path)?;
        if is_capture(input.bytes.fill_buf()?) {
            capture::read(vec![input], |place: Place, message: Message<'_>| {
                inspector.message(place.frame, &message).map_or(Ok(()), &mut show)
            })?;
        } else {
            let (mut input, mut bytes): (Input, Vec<u8>) = (input.decoded()?, Vec::new());
            input.bytes.by_ref().take(u16::MAX.into()).read_to_end(&mut bytes)?;
            let first_line: &[u8] =
                bytes.trim_ascii_start().split(|byte| *byte == b'\n').next().unwrap_or_default();
            ensure!(
                memchr::memmem::find(&first_line.to_ascii_uppercase(), b"SIP/").is_some(),
                "{} is neither a capture nor a SIP message",
                input.name
            );
            show(inspector.sip(&bytes))?;
        }
    }
    Ok(stdout.flush()?)
}

fn reading_text(reading: &Reading) -> String {
    let what: String = reading
        .method
        .clone()
        .or(reading.status.map(|status| status.to_string()))
        .unwrap_or_default();
    let [from, to, call_id] = [&reading.identity, &reading.to, &reading.call_id]
        .map(|text| text.as_deref().unwrap_or("-"));
    let notes = [(reading.new_call, "  new call"), (reading.withheld, "  withheld")]
        .map(|(is, note)| if is { note } else { "" });
    let signer = reading
        .signer
        .as_ref()
        .map(|it| format!("  says it is signed by {it}"))
        .unwrap_or_default();
    format!(
        "{:>6}  {what:<9} from {from}  to {to}  in {call_id}{}{signer}",
        reading.frame,
        notes.concat()
    )
}
