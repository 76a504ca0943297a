//! `spit run`: one loop that owns everything, so nothing is locked.
//!
//! `decisions` feeds the kernel's events to the detectors and enforces what they decide. `slow_path`
//! and `hep` add what the kernel cannot read. `screening` deals with strangers, and `sharing` with the
//! fleet. `listing` and `inquiry` serve the operator, `journal` tells and keeps what happened, and
//! `upkeep` does what is due by the clock.

mod decisions;
mod hep;
mod http;
mod inquiry;
mod journal;
mod listing;
mod metrics;
mod screening;
mod sharing;
mod slow_path;
mod trunk_dns;
mod upkeep;

use crate::config::{Config, RunFlags, Trunks};
use crate::control::Request;
use crate::control::server::{Desk, Errand, Outcome, Socket, listen};
use crate::kernel::{Kernel, Pins, check_fitness, interface_index};
use crate::lists::List;
use crate::naming::{Names, Reader};
use crate::store::{self, Learned, Store};
use anyhow::{Result, bail, ensure};
use hep::HepListener;
use journal::Journal;
use screening::{Asked, Screening};
use sd_notify::NotifyState;
use serde_json::to_value;
use sharing::Sharing;
use slow_path::SlowPath;
use spit_common::address::Address;
use spit_common::time::Time;
use spit_detect::{Engine, Subject};
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{Interval, MissedTickBehavior, interval};
use tracing::{error, info, warn};
use trunk_dns::TrunkDns;
use upkeep::Upkeep;

/// The event ring is polled, since a wake-up would cost the packet more than all the rest.
const POLL: Duration = Duration::from_millis(25);

pub struct Daemon {
    config: Config,
    kernel: Kernel,
    store: Store,
    engine: Engine,
    names: Names,
    reader: Reader,
    slow_path: SlowPath,
    screening: Screening,
    sharing: Sharing,
    journal: Journal,
    /// The learned blocks that are in force.
    blocks: BTreeMap<Subject, Learned>,
    /// The inferred trunks.
    trunks: BTreeMap<Address, Learned>,
    declared: Trunks,
    trunk_dns: TrunkDns,
    /// The stored text of each list entry that today is written otherwise, by today's text.
    old_spellings: Vec<(List, String, String)>,
    upkeep: Upkeep,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    events: u64,
    calls_finished: u64,
    blocks_made: u64,
    /// Learned rules that found their table full.
    rules_refused: u64,
    hep_refused: u64,
    hep_shed: u64,
    /// Messages that were held, and could not be put back.
    calls_mislaid: u64,
}

pub async fn run(flags: &RunFlags, config: Config) -> Result<()> {
    ensure!(
        !config.interface.is_empty(),
        "no interface was named: give -i IFACE, or `interface` in the config"
    );
    config.interface.iter().try_for_each(|name: &String| interface_index(name).map(drop))?;
    check_fitness()?;
    let kinds: [SignalKind; 3] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()];
    let [terminate, interrupt, hangup] = kinds.map(signal);
    let (mut terminate, mut interrupt, mut hangup): (Signal, Signal, Signal) =
        (terminate?, interrupt?, hangup?);
    let store: Store = Store::open(&config.state_dir)?;
    let (desk, mut errands) = mpsc::channel::<Errand>(16);
    let desk: Desk = Desk(desk);
    if let Some(address) = config.http {
        http::listen(address.0, desk.clone()).await?;
    }
    let mut hep: HepListener = HepListener::new(config.hep.clone()).await?;
    let mut questions: mpsc::Receiver<Asked> = screening::listen(&config.verdicts).await?;
    let mut screening: Screening = Screening::new(store.secret);
    screening.prepare(&config).await?;
    let (mut daemon, took_over): (Daemon, bool) = Daemon::new(config, store, screening)?;
    daemon.await_first_addresses().await;
    let mut copies = daemon.kernel.take_copies()?;
    // The socket comes first, so that its failure attaches nothing. Nobody is served until the loop.
    let started: Result<Socket> =
        listen(&daemon.config.socket, daemon.config.group.as_deref(), desk)
            .and_then(|socket: Socket| daemon.attach_all().map(|()| socket));
    let _socket: Socket = match started {
        Ok(socket) => socket,
        Err(error) if took_over => return Err(error),
        Err(error) => return daemon.kernel.remove().and(Err(error)),
    };
    info!("ready, and {}", if daemon.config.observe { "observing only" } else { "enforcing" });
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    let mut poll: Interval = interval(POLL);
    poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => match daemon.reload(flags).await {
                Ok(()) => info!("reloaded the config"),
                Err(error) => error!("the config was not reloaded, and the old one stays in force: {error:#}"),
            },
            Some(Errand { request, outcome }) = errands.recv() => drop(outcome.send(daemon.serve(request))),
            ready = copies.readable_mut() => {
                let mut ready = ready?;
                if daemon.read_copies(ready.get_inner_mut()) {
                    tokio::task::yield_now().await;
                } else {
                    ready.clear_ready();
                }
            }
            Some(asked) = questions.recv() => daemon.answer_proxy(asked),
            Some(Ok((ticket, ruling))) = daemon.screening.pending.join_next() => daemon.carry_out(ticket, ruling),
            Some(Ok(exchanged)) = daemon.sharing.exchanges.join_next() => daemon.finish_exchange(exchanged),
            Some(Ok((name, servers))) = daemon.trunk_dns.lookups.join_next() => daemon.take_addresses(&name, servers),
            () = hep.readable() => hep.receive(daemon.kernel.now(), &mut daemon.counts),
            _ = poll.tick() => {
                if daemon.read_events() {
                    poll.reset_immediately();
                }
                daemon.read_mirrored(&mut hep);
                daemon.keep_up();
            }
        }
    }
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    daemon.stop()
}

impl Daemon {
    /// Fills the kernel's rules from the store. Also says whether an earlier daemon's are in force.
    fn new(mut config: Config, mut store: Store, screening: Screening) -> Result<(Self, bool)> {
        config.resolved = store.resolved()?;
        let pins: Option<Pins> = Pins::open(&config.pin_dir)?;
        let mut took_over: bool = false;
        if let Some(pins) = &pins {
            took_over = pins.names()?.iter().any(|name: &String| name.contains('@'));
            if store.last_written()?
                > crate::text::time_of(jiff::Timestamp::now()) + Duration::from_secs(2)
            {
                warn!(
                    "the clock has gone back since the last run, so calls under way are forgotten"
                );
                pins.forget_maps()?;
            }
        } else {
            warn!(
                "running unpinned, since {} is not in a BPF file system: filtering ends with this process",
                config.pin_dir.display()
            );
        }
        let sharing: Sharing = Sharing::new(&config)?;
        let kernel: Kernel = Kernel::load(&config, store.secret, pins)?;
        let mut daemon: Self = Self {
            engine: Engine::new(config.policy(), config.baseline(true)?),
            names: Names::new(config.tables.callers as usize),
            reader: Reader::new(store.secret, config.plan()),
            slow_path: SlowPath::new(config.tables),
            journal: Journal::default(),
            blocks: BTreeMap::new(),
            trunks: BTreeMap::new(),
            declared: config.trunks()?,
            trunk_dns: TrunkDns::default(),
            old_spellings: Vec::new(),
            upkeep: Upkeep::new(kernel.now()),
            counts: Counts::default(),
            screening,
            sharing,
            config,
            kernel,
            store,
        };
        match daemon.restore() {
            Ok(()) => Ok((daemon, took_over)),
            Err(error) if took_over => Err(error),
            Err(error) => daemon.kernel.remove().and(Err(error)),
        }
    }

    fn restore(&mut self) -> Result<()> {
        if self.config.observe {
            self.engine.start_training();
        }
        store::evidence::read(
            &self.config.state_dir,
            &self.store.secret,
            &mut self.engine,
            &mut self.names,
        )?;
        self.engine.regroup(|address| self.declared.source(address));
        self.load_lists()?;
        self.load_acquaintances()?;
        self.load_fleet()?;
        self.attend();
        self.load_learned()
    }

    fn attach_all(&mut self) -> Result<()> {
        let stages: Vec<String> = self.kernel.pin_stages()?;
        for name in self.config.interface.clone() {
            self.attach(&name)?;
        }
        self.kernel
            .detach(|name: &str| !self.config.interface.iter().any(|it: &String| it == name))?;
        self.kernel.unpin_other_stages(&stages)
    }

    fn attach(&mut self, name: &str) -> Result<()> {
        if !self.kernel.attachments().iter().any(|it| it.interface == name) {
            let attached = self.kernel.attach(name)?;
            info!(
                "attached to {name}: XDP in {} mode, and egress by {}",
                attached.mode.name(),
                attached.egress_hook()
            );
        }
        Ok(())
    }

    fn serve(&mut self, request: Request) -> Result<Outcome> {
        self.read_events();
        Ok(Outcome::Value(match request {
            Request::Status => to_value(self.status()?),
            Request::Top { count } => to_value(self.top(count)),
            Request::Overview => to_value(self.overview()?),
            Request::Explain { identity } => to_value(self.explain(&identity)?),
            Request::Add(addition) => to_value(self.add(addition)?),
            Request::Remove { list, identity } => to_value(self.remove(list, &identity)?),
            Request::List { list, after } => to_value(self.page(list, after.as_deref())?),
            Request::Accepted => to_value(self.screening.directory.accepted()),
            Request::Accept { callee, caller, accepted } => {
                to_value(self.set_accepted(&callee, &caller, accepted)?)
            }
            Request::Events { since, follow } => {
                let past = since.map(|since: Time| self.history(since, "")).transpose()?;
                return Ok(Outcome::Notices(
                    past.unwrap_or_default(),
                    follow.then(|| self.journal.follow()),
                ));
            }
            Request::Stage(_) => bail!("entries are staged on their connection"),
        }?))
    }

    fn stop(mut self) -> Result<()> {
        self.stop_attending();
        self.read_events();
        self.journal.failed_at = None;
        self.journal.save(&mut self.store, self.kernel.now());
        self.save_evidence();
        self.save_baseline();
        if self.config.stay_attached && self.kernel.is_pinned() {
            info!("stopped; the kernel goes on enforcing until the next daemon or `spit detach`");
        } else {
            self.kernel.remove()?;
            info!("stopped and detached");
        }
        Ok(())
    }
}
