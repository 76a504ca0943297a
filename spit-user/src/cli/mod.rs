//! The command line. `setup` and `files` need no daemon, and the others talk to it.

mod call_me_back;
mod doctor;
mod enforce;
mod explain;
mod files;
mod help;
mod lists;
mod logging;
mod output;
mod policy;
mod replay_text;
mod reports;
mod setup;
mod status;
mod token;
mod top;
mod traffic;
mod verify;

use crate::api::control::ExplainQuery;
use crate::api::control::client::Client;
use crate::config::{Config, ConfigFile, DEFAULT_SOCKET, LogFormat, RunFlags, since};
use crate::dataplane::kernel::{self, Pins};
use crate::model::lists::List;
use crate::roles;
use anyhow::{Result, bail};
use clap::{Parser, Subcommand};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use output::Output;
use serde_json::json;
use spit_common::time::Time;
use std::path::PathBuf;

/// A spam-call filter for SIP gateways
#[derive(Debug, Parser)]
#[command(name = "spit", version, max_term_width = 100, help_template = help::template())]
pub struct Cli {
    /// The daemon's control socket [default: /run/spit/spit.sock]
    #[arg(long, global = true, env = "SPIT_SOCKET", value_name = "PATH", display_order = 900)]
    socket: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Look at this host, and write a config for it
    Setup(setup::Flags),
    /// Attach to interfaces and run the daemon
    Run(Box<RunFlags>),
    /// Stop observing, and stop blocked calls from now on
    Enforce(ConfigFile),
    /// Go back to deciding and reporting, with no call stopped
    Observe(ConfigFile),
    /// Say what is protected, and show counts, tables and alarms
    Status,
    /// Say in a few lines what has happened
    Summary {
        /// Since a time ago, or since a date
        #[arg(long, value_name = "TIME", value_parser = since, default_value = "1d")]
        since: Time,
    },
    /// Make or remove the tokens of the web page and the HTTP API
    #[command(subcommand)]
    Token(token::Verb),
    /// Check this host and the daemon, and fail if calls go unprotected or may be harmed
    Doctor(doctor::Flags),
    /// Search the history of incoming calls, each with its outcome and the reason
    Calls(reports::CallFlags),
    /// Show each customer's and trunk's calls, and its alerts
    Traffic(traffic::Flags),
    /// Lift what an alert has brought on a customer
    Resume {
        /// The customer's name
        name: String,
    },
    /// Watch the most suspicious callers
    Top(top::Flags),
    /// Say what a caller's call would get, and why
    Explain(ExplainQuery),
    /// Follow decisions and stopped calls
    Events(reports::EventFlags),
    /// Say that a call was spam
    Report(reports::ReportFlags),
    /// Change or show the blocklist
    #[command(subcommand)]
    Block(lists::Verb),
    /// Change or show the allowlist, which beats every block
    #[command(subcommand)]
    Allow(lists::Verb),
    /// Give a subscriber a policy, or show who has one
    #[command(subcommand)]
    Policy(policy::Verb),
    /// Change or show the callers that callees have accepted for good
    #[command(subcommand)]
    Accepted(call_me_back::AcceptedVerb),
    /// Make and rotate the keys of call-me-back's roles
    #[command(subcommand)]
    Keys(call_me_back::KeyVerb),
    /// Take call setups, and hand each to an authority
    Mediator(roles::MediatorFlags),
    /// Verify callers, apply callees' policies and sign call tokens
    Authority(roles::AuthorityFlags),
    /// Show who would be blocked in captures or call records
    Replay(files::ReplayFlags),
    /// Show how each message of a capture, or one raw SIP message, is read
    Inspect(files::InspectFlags),
    /// Check the STIR/SHAKEN signature of a SIP message or an Identity header, or a certificate
    Verify(verify::Flags),
    /// Fit a site's baseline to captures or call records
    Train(files::TrainFlags),
    /// Check a config, and change nothing
    CheckConfig {
        /// The same as --config
        #[arg(value_name = "FILE", conflicts_with = "config")]
        path: Option<PathBuf>,
        #[command(flatten)]
        flags: Box<RunFlags>,
    },
    /// Remove what a stopped daemon left in the kernel
    Detach {
        #[command(flatten)]
        file: ConfigFile,
        /// Where links and maps are pinned [default: /sys/fs/bpf/spit]
        #[arg(long, value_name = "DIR")]
        pin_dir: Option<PathBuf>,
    },
}

pub fn run() -> Result<()> {
    let Cli { socket, json, command } = Cli::parse();
    let output = Output { json };
    let connect_by = |file: &ConfigFile| {
        // A config that cannot be read is the daemon's to complain of.
        let configured = || file.read().map_or(DEFAULT_SOCKET.into(), |config| config.socket);
        Client::connect(&socket.clone().unwrap_or_else(configured))
    };
    let connect = || connect_by(&ConfigFile::default());
    if !matches!(command, Command::Run(_) | Command::Mediator(_) | Command::Authority(_)) {
        logging::start(None);
    }
    let logging = |config: Config| {
        logging::start(Some(if json { LogFormat::Json } else { config.log_format }));
        config
    };
    match command {
        Command::Run(flags) => {
            let flags = RunFlags { socket: socket.clone(), ..*flags };
            serve(crate::daemon::run(&flags, logging(crate::daemon::checked_config(&flags)?)))
        }
        Command::Mediator(flags) => {
            serve(roles::mediator(&flags, &logging(flags.membership.file.read()?)))
        }
        Command::Authority(flags) => {
            serve(roles::authority(&flags, &logging(flags.membership.file.read()?)))
        }
        Command::Keys(verb) => call_me_back::keys(verb, output),
        Command::Accepted(verb) => call_me_back::accepted(&mut connect()?, verb, output),
        Command::Policy(verb) => policy::run(&mut connect()?, verb, output),
        Command::Setup(flags) => setup::run(&flags, output),
        Command::Enforce(file) => enforce::run(connect_by(&file), &file, false, output),
        Command::Observe(file) => enforce::run(connect_by(&file), &file, true, output),
        Command::Doctor(flags) => doctor::run(connect_by(&flags.file), &flags, output),
        Command::Calls(flags) => reports::calls(&mut connect()?, flags, output),
        Command::Traffic(flags) => traffic::traffic(&mut connect()?, flags, output),
        Command::Resume { name } => traffic::resume(&mut connect()?, name, output),
        Command::Summary { since } => reports::summary(&mut connect()?, since, output),
        Command::Token(verb) => token::run(&mut connect()?, verb, output),
        Command::Status => status::status(&mut connect()?, output),
        Command::Top(flags) => top::run(&mut connect()?, &flags, output),
        Command::Explain(query) => explain::explain(&mut connect()?, query, output),
        Command::Events(flags) => reports::events(&mut connect()?, &flags, output),
        Command::Report(flags) => reports::report(&mut connect()?, flags, output),
        Command::Block(verb) => lists::run(connect(), List::Block, verb, output),
        Command::Allow(verb) => lists::run(connect(), List::Allow, verb, output),
        Command::Replay(flags) => files::replay(&flags, output),
        Command::Inspect(flags) => files::inspect(&flags, output),
        Command::Verify(flags) => verify::run(&flags, output),
        Command::Train(flags) => files::train(&flags, output),
        Command::CheckConfig { path, mut flags } => {
            flags.detection.file.config = path.or(flags.detection.file.config.take());
            let config = crate::daemon::checked_config(&flags)?;
            crate::sources::feed::check_complaints(&config)?;
            crate::sources::certificates::check_files(&config.stir_shaken)?;
            let path = flags.detection.file.path().map(|path| path.display().to_string());
            let words = || {
                path.as_ref()
                    .map_or("there is no config file, so the defaults apply".to_owned(), |path| {
                        format!("{path} is valid")
                    })
            };
            output.show(
                &json!({ "valid": true, "config": path, "warnings": config.warnings() }),
                words,
            )
        }
        Command::Detach { file, pin_dir } => {
            detach(&pin_dir.map_or_else(|| file.read().map(|config| config.pin_dir), Ok)?, output)
        }
    }
}

/// Each call that is mediated takes a few connections, and a service starts with few descriptors.
fn serve(service: impl Future<Output = Result<()>>) -> Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served: Result<()> = runtime.block_on(service);
    // A thread that is stuck on a file must not keep the program from ending.
    runtime.shutdown_timeout(std::time::Duration::from_secs(10));
    served
}

fn detach(directory: &std::path::Path, output: Output) -> Result<()> {
    let interfaces: Vec<String> = match directory.try_exists() {
        Ok(true) => {
            Pins::open(directory)?.as_ref().map(kernel::detach).transpose()?.unwrap_or_default()
        }
        Ok(false) => Vec::new(),
        Err(error) => bail!("cannot look into {} ({error}): run as root", directory.display()),
    };
    output.show(&json!({ "detached": interfaces }), || match interfaces.as_slice() {
        [] => format!("nothing is attached through {}", directory.display()),
        all => format!("detached from {}", all.join(", ")),
    })
}
