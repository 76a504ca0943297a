//! The loaded programs and the host's classifier, side by side. Each frame goes to both, and they
//! must agree on its verdict and on every event.

use crate::frames;
use crate::lab::{GATEWAY, GATEWAY_V6, address};
use anyhow::{Context, Result, ensure};
use aya::programs::{SchedClassifier, TestRun, TestRunOptions, Xdp};
use spit_common::address::Address;
use spit_common::classify::{Classifier, Workspace, find_sip};
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::packet::{Direction, Outline, Packet};
use spit_common::settings::Settings;
use spit_common::sip::KERNEL_WINDOW;
use spit_common::tables::{CallFlags, Counters, Limits, Rule, Tables};
use spit_common::time::{TickClock, Time};
use spit_common::verdict::{Action, PacketStats, Reason, Verdict};
use spit_user::config::Config;
use spit_user::dataplane::host::{HostRules, Reports};
use spit_user::dataplane::kernel::{EGRESS, INGRESS, Kernel, check_fitness};
use spit_user::dataplane::maps::Maps;
use spit_user::dataplane::rules::Rules;
use spit_user::model::lists::List;
use spit_user::model::naming::{Names, Reader, random_secret};
use spit_user::model::pattern::Pattern;
use spit_user::model::trunks::Trunks;
use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow::Break;
use std::ops::{Deref, DerefMut};
use std::sync::Mutex;
use std::time::Duration;

const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;
const XDP_TX: u32 = 3;
const TC_ACT_UNSPEC: u32 = u32::MAX;

/// Loading takes longer than most tests, so a twin leaves its programs to the next one.
static SPARES: Mutex<Vec<Spare>> = Mutex::new(Vec::new());
/// By then every entry of an earlier twin has expired.
const BETWEEN_TWINS: Duration = Duration::from_hours(30 * 24);

struct Spare {
    loaded: (Kernel, Maps),
    config: Config,
    now: Time,
}

/// The programs, for as long as a twin has them.
pub struct Loaded(Option<(Kernel, Maps)>);

impl Deref for Loaded {
    type Target = Kernel;

    fn deref(&self) -> &Kernel {
        &self.0.as_ref().expect("only a twin's end takes it").0
    }
}

impl DerefMut for Loaded {
    fn deref_mut(&mut self) -> &mut Kernel {
        &mut self.0.as_mut().expect("only a twin's end takes it").0
    }
}

impl Loaded {
    pub fn maps(&mut self) -> &mut Maps {
        &mut self.0.as_mut().expect("only a twin's end takes it").1
    }
}

pub struct Twin {
    pub kernel: Loaded,
    config: Config,
    /// The rules that did not come from the config.
    edited: Vec<Key>,
    host: HostRules,
    work: Box<Workspace<KERNEL_WINDOW>>,
    reader: Reader,
    trunks: Trunks,
    pub names: Names,
    /// It stands still until it is moved.
    pub now: Time,
    /// The far end of the messages that follow.
    pub peer: IpAddr,
    /// All but the gateway's first responses.
    pub events: Vec<Event>,
    /// All that the kernel has reported of the last frame.
    pub reports: Reports,
    /// The frame that XDP last sent back, if it did so for the last frame.
    pub answer: Option<Vec<u8>>,
}

/// Also gives the time at which to begin.
fn load(config: &Config) -> Result<((Kernel, Maps), Time)> {
    let fits = |spare: &mut Spare| spare.config.tables == config.tables;
    let spare = SPARES.lock().ok().and_then(|mut all| all.extract_if(.., fits).next());
    let Some(Spare { mut loaded, config: earlier, now }) = spare else {
        return Ok((
            Kernel::load(config, random_secret()?, 0, None)?,
            Time::from_secs(1_800_000_000),
        ));
    };
    let settings = loaded.1.settings();
    settings.heartbeat_until = Time::NEVER;
    bytemuck::write_zeroes(&mut settings.patterns);
    loaded.1.configure(config, Some(&earlier))?;
    Ok((loaded, now + BETWEEN_TWINS))
}

impl Drop for Twin {
    fn drop(&mut self) {
        let Some(mut loaded) = self.kernel.0.take().filter(|_| !std::thread::panicking()) else {
            return;
        };
        let collected = loaded.1.rules.collect_hits();
        let cleared = self
            .edited
            .iter()
            .try_for_each(|key| loaded.1.edit(*key, |rule| *rule = Rule::default()));
        if let (Ok(()), Ok(mut spares)) = (collected.and(cleared), SPARES.lock()) {
            spares.push(Spare { loaded, config: self.config.clone(), now: self.now });
        }
    }
}

impl Twin {
    pub fn new(config: &str) -> Result<Self> {
        check_fitness()?;
        let config: Config = toml::from_str(config)?;
        let (loaded, now) = load(&config)?;
        let secret = *loaded.1.secret();
        Ok(Self {
            kernel: Loaded(Some(loaded)),
            edited: Vec::new(),
            host: HostRules::new(&config, secret)?,
            work: bytemuck::zeroed_box(),
            reader: Reader::new(secret, config.plan()),
            trunks: config.trunks()?,
            names: Names::new(1 << 16),
            now,
            peer: address(7).into(),
            events: Vec::new(),
            reports: Reports::default(),
            answer: None,
            config,
        })
    }

    pub fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
    }

    pub fn identity(&mut self, text: &str) -> Result<Identity> {
        Ok(self.reader.party(text)?.identity())
    }

    pub fn put(&mut self, list: List, entry: &str) -> Result<()> {
        let pattern = Pattern::parse(entry, &mut self.reader)?;
        self.list(list, &pattern, Time::FOREVER)
    }

    /// The source that the peer belongs to.
    pub fn source(&self) -> Address {
        self.trunks.source(self.peer.into())
    }

    /// The kernel's counters for an identity at the peer.
    pub fn counters(&mut self, identity: &str) -> Result<Counters> {
        let wanted = (self.identity(identity)?, self.source());
        Ok(self
            .kernel
            .maps()
            .tables
            .counters
            .live(self.now)
            .map(|(_, counters)| counters)
            .find(|counters| (counters.identity, counters.source) == wanted)
            .unwrap_or_default())
    }

    /// Whether the kernel and the host have counted the same hits for every rule.
    pub fn check_hits(&mut self) -> Result<()> {
        self.kernel.maps().rules.collect_hits()?;
        for key in &self.edited {
            let (kernel, host) = (self.kernel.maps().rules.get(*key), self.host.tables.rule(*key));
            ensure!(kernel == host, "the kernel has {kernel:?} and the host {host:?}");
        }
        Ok(())
    }

    /// The peer's socket and the gateway's.
    pub fn ends(&self) -> (SocketAddr, SocketAddr) {
        (
            (self.peer, 5060).into(),
            if self.peer.is_ipv4() { (GATEWAY, 5060).into() } else { (GATEWAY_V6, 5060).into() },
        )
    }

    pub fn incoming(&self, message: impl AsRef<[u8]>) -> Vec<u8> {
        frames::udp(self.ends().0, self.ends().1, message)
    }

    pub fn receive(&mut self, message: impl AsRef<[u8]>) -> Result<Verdict> {
        self.frame(Direction::In, &self.incoming(message))
    }

    pub fn send(&mut self, message: impl AsRef<[u8]>) -> Result<Verdict> {
        self.frame(Direction::Out, &frames::udp(self.ends().1, self.ends().0, message))
    }

    pub fn frame(&mut self, direction: Direction, frame: &[u8]) -> Result<Verdict> {
        let verdict = self.in_kernel(direction, frame)?;
        std::slice::from_mut(&mut *self.host.settings)
            .copy_from_slice(std::slice::from_ref(self.kernel.maps().settings()));
        let on_host = Outline::of(frame)
            .and_then(|outline| find_sip(frame, outline, &self.host.settings.ports, direction))
            .map_or(Verdict::pass(Reason::NOT_SIP), |candidate| {
                let mut classifier = Classifier::new(
                    &self.host.settings,
                    &mut self.host.tables,
                    &mut self.work,
                    self.now,
                );
                // The host never takes the short path, and so holds the kernel's to the general one.
                classifier.open(frame, candidate, direction, &mut Packet::default());
                let listed = (direction == Direction::In).then(|| classifier.check_address(frame));
                let next = listed
                    .flatten()
                    .or(classifier.opened().break_value())
                    .map_or_else(|| classifier.read_frame(frame, direction), Break);
                classifier.finish(next, direction)
            });
        let Reports { mut events, grants, .. } = std::mem::take(&mut self.host.tables.reports);
        events.retain(|(event, _)| {
            event.step != Step::SETUP
                || event.call.is(CallFlags::OUTGOING)
                || !event.decision.grounds.is_empty()
        });
        // Only the kernel sends answers, and so only it withholds one.
        let withheld =
            on_host.action.answers() && verdict == Verdict { action: Action::DROP, ..on_host };
        let shown = String::from_utf8_lossy(frame);
        ensure!(
            verdict == on_host || withheld,
            "the kernel says {verdict:?} and the host {on_host:?} of {shown:?}"
        );
        ensure!(
            (&self.reports.events, &self.reports.grants) == (&events, &grants),
            "the kernel reports {:?} and {:?}, and the host {events:?} and {grants:?}, of {shown:?}",
            self.reports.events,
            self.reports.grants
        );
        Ok(verdict)
    }

    /// Runs the kernel's program alone, and checks that what it does is what it counts.
    pub fn in_kernel(&mut self, direction: Direction, frame: &[u8]) -> Result<Verdict> {
        self.kernel.maps().settings().clock = TickClock { origin: self.now.0, tick: 0 };
        let (mut before, mut out): (PacketStats, Vec<u8>) =
            (self.kernel.stats()?, vec![0; frame.len() + 4096]);
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..TestRunOptions::new()
        };
        let result = match direction {
            Direction::In => self.kernel.program::<Xdp>(INGRESS)?.test_run(options)?,
            Direction::Out => self.kernel.program::<SchedClassifier>(EGRESS)?.test_run(options)?,
        };
        out.truncate(result.data_size_out as usize);
        let mut after = self.kernel.stats()?;
        let verdict = Verdict::all().find(|verdict| {
            after.packets(direction, *verdict) != before.packets(direction, *verdict)
        });
        let verdict = verdict.context("the packet was not counted")?;
        match (direction, result.return_value) {
            (Direction::In, XDP_PASS) | (Direction::Out, TC_ACT_UNSPEC)
                if verdict.lets_through() =>
            {
                ensure!(out == frame, "a packet that passed was changed")
            }
            (Direction::In, XDP_DROP) if !verdict.lets_through() => {}
            (Direction::In, XDP_TX) if verdict.action.answers() => {}
            (_, code) => anyhow::bail!("the program returned {code} for {verdict:?}"),
        }
        self.answer = (result.return_value == XDP_TX).then_some(out);
        self.reports = Reports::default();
        self.kernel.read_reports(usize::MAX, |report| self.reports.add(report));
        self.reports.names.iter().for_each(|name| self.names.learn(name));
        let events = self.reports.events.iter().map(|(event, _)| *event);
        self.events.extend(events.filter(|event| event.step != Step::PROCEEDING));
        Ok(verdict)
    }
}

impl Rules for Twin {
    fn settings(&mut self) -> &mut Settings {
        self.kernel.maps().settings()
    }

    fn edit_limits(&mut self, slot: u32, change: impl Fn(&mut Limits)) {
        self.kernel.maps().edit_limits(slot, &change);
        self.host.edit_limits(slot, change);
    }

    fn edit(&mut self, key: Key, change: impl FnOnce(&mut Rule)) -> Result<()> {
        self.edited.push(key);
        self.kernel.maps().edit(key, change)?;
        self.host.edit(key, |rule: &mut Rule| {
            *rule = self.kernel.maps().rules.get(key).unwrap_or_default()
        })
    }
}
