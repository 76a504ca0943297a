//! What the daemon does by the clock, and on SIGHUP.

use super::Daemon;
use crate::config::{Config, RunFlags, Trunks};
use crate::control::replies::Moment;
use crate::kernel::{ClockStep, interface_index};
use crate::naming::Reader;
use crate::rules::Rules;
use crate::store;
use crate::text::timestamp;
use anyhow::{Result, ensure};
use spit_common::packet::Direction;
use spit_common::time::Time;
use spit_common::verdict::{Reason, Tally, Verdict};
use spit_detect::{Baseline, Training, span};
use spit_screen::sip::Servers;
use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};
use tokio::time::timeout_at;
use tracing::{error, info, warn};

const SECOND: Duration = Duration::from_secs(1);
const FIRST_LOOKUP: Duration = Duration::from_secs(3);
/// The web page shows an hour, in stretches of this length.
const MOMENT: Duration = Duration::from_secs(10);
const MOMENTS: usize = 360;
/// Evidence is saved this often, or less if that would take over half a percent of the time.
const EVIDENCE_EVERY: Duration = Duration::from_secs(10);
const BASELINE_EVERY: Duration = Duration::from_hours(1);
/// Finding expired entries reads both lists.
const SWEEP_EVERY: Duration = Duration::from_mins(5);

/// When a job is next due.
struct Due(Time);

impl Due {
    fn has_come(&mut self, now: Time, period: Duration) -> bool {
        let come: bool = now >= self.0;
        if come {
            self.0 = now + period;
        }
        come
    }
}

pub struct Upkeep {
    pub started: Time,
    /// Of any list entry.
    pub next_expiry: Time,
    pub moments: VecDeque<Moment>,
    second: Due,
    moment: Due,
    evidence: Due,
    baseline: Due,
    sweep: Due,
    events_saved: u64,
    /// The time, the calls admitted and the INVITEs stopped, at the last moment.
    last_counts: Option<(Time, [u64; 2])>,
    /// The interfaces whose loss has been reported.
    missing: BTreeSet<String>,
}

impl Upkeep {
    pub fn new(now: Time) -> Self {
        Self {
            started: now,
            next_expiry: Time::FOREVER,
            moments: VecDeque::new(),
            second: Due(now),
            moment: Due(now),
            evidence: Due(now + EVIDENCE_EVERY),
            baseline: Due(now + BASELINE_EVERY),
            sweep: Due(now),
            events_saved: 0,
            last_counts: None,
            missing: BTreeSet::new(),
        }
    }
}

fn admitted_and_stopped(tally: &mut Tally) -> [u64; 2] {
    let admitting = [
        Reason::NEW_CALL,
        Reason::EMERGENCY,
        Reason::EMERGENCY_CALL_BACK,
        Reason::CALL_BACK,
        Reason::ALLOWLIST,
        Reason::INTERNAL,
    ];
    [&admitting[..], &[Reason::BLOCKLIST, Reason::LEARNED, Reason::FLOOD]].map(
        |reasons: &[Reason]| {
            let verdicts = Verdict::all().filter(|it: &Verdict| reasons.contains(&it.reason));
            verdicts.map(|verdict: Verdict| *tally.packets(Direction::In, verdict)).sum()
        },
    )
}

impl Daemon {
    pub(super) fn keep_up(&mut self) {
        let now: Time = self.kernel.now();
        self.attend();
        self.tend_held(now);
        let second: bool = self.upkeep.second.has_come(now, SECOND);
        if second || self.journal.is_urgent() {
            self.journal.save(&mut self.store, now);
        }
        self.exchange(now);
        if second && let Err(error) = self.each_second(now) {
            error!("{error:#}");
        }
    }

    fn each_second(&mut self, now: Time) -> Result<()> {
        match self.kernel.set_clock()? {
            Some(ClockStep::Forward(by)) => {
                warn!("the clock stepped forward by {}: blocks end that much sooner", span(by))
            }
            Some(ClockStep::Back(by)) => warn!(
                "the clock stepped back by {}: spit keeps its own time until it is restarted",
                span(by)
            ),
            None => {}
        }
        self.engine.advance(now);
        self.carry_out_decisions();
        self.trunk_dns.refresh(&self.config, Instant::now());
        self.watch_interfaces()?;
        self.close_media(now);
        self.save_accepted();
        if self.counts.events != self.upkeep.events_saved
            && self.upkeep.evidence.has_come(now, EVIDENCE_EVERY)
        {
            let began: Instant = Instant::now();
            self.save_evidence();
            self.upkeep.evidence = Due(now + EVIDENCE_EVERY.max(200 * began.elapsed()));
        }
        if self.upkeep.baseline.has_come(now, BASELINE_EVERY) {
            self.save_baseline();
        }
        if self.upkeep.moment.has_come(now, MOMENT) {
            self.note_moment(now)?;
            self.expire_learned(now)?;
            self.slow_path.expire(&mut self.kernel, now)?;
        }
        if now >= self.upkeep.next_expiry && self.upkeep.sweep.has_come(now, SWEEP_EVERY) {
            self.sweep_lists(false)?;
        }
        self.sweep_fleet(now)
    }

    fn watch_interfaces(&mut self) -> Result<()> {
        for name in self.config.interface.clone() {
            let index: Option<u32> = nix::net::if_::if_nametoindex(name.as_str()).ok();
            let attached: Option<u32> =
                self.kernel.attachments().iter().find(|it| it.interface == name).map(|it| it.index);
            if attached.is_some() && attached != index {
                warn!(
                    "the interface {name} has gone: spit will attach to it again when it is back"
                );
                self.kernel.detach(|it: &str| it == name)?;
            }
            if index.is_some() && attached != index {
                match self.attach(&name) {
                    Ok(()) => drop(self.upkeep.missing.remove(&name)),
                    Err(error) if self.upkeep.missing.insert(name) => error!("{error:#}"),
                    Err(_) => {}
                }
            }
        }
        Ok(())
    }

    fn note_moment(&mut self, now: Time) -> Result<()> {
        let [kernel, daemon] =
            [&mut self.kernel.tally()?, &mut *self.slow_path.tally].map(admitted_and_stopped);
        let counts: [u64; 2] = [kernel[0] + daemon[0], kernel[1] + daemon[1]];
        if let Some((then, before)) = self.upkeep.last_counts.replace((now, counts)) {
            let rate = |at: usize| {
                counts[at].saturating_sub(before[at]) as f64 * 60.0 / now.since(then).as_secs_f64()
            };
            let entropy = self.engine.entropy().latest().map(|(_, reading)| reading);
            if self.upkeep.moments.len() == MOMENTS {
                self.upkeep.moments.pop_front();
            }
            self.upkeep.moments.push_back(Moment {
                time: timestamp(now),
                calls_per_minute: rate(0),
                stopped_per_minute: rate(1),
                entropy,
            });
        }
        Ok(())
    }

    pub(super) fn save_evidence(&mut self) {
        match store::evidence::write(
            &self.config.state_dir,
            &self.store.secret,
            &self.engine,
            &self.names,
        ) {
            Ok(()) => self.upkeep.events_saved = self.counts.events,
            Err(error) => warn!("{error:#}"),
        }
    }

    /// A baseline that rests on too little does not replace an earlier one.
    pub(super) fn save_baseline(&self) {
        let Some(training) = self.engine.training().filter(|it: &&Training| it.size() != (0, 0))
        else {
            return;
        };
        let path = self.config.learned_baseline();
        let earlier: Baseline = store::baseline::read(&path).unwrap_or_default();
        match store::baseline::write(&path, training.fit(earlier)) {
            Ok(()) => {
                info!("saved the baseline that was learned while observing to {}", path.display())
            }
            Err(error) => warn!("{error:#}"),
        }
    }

    /// Once the kernel has them, moves evidence and blocks to the sources that they now belong to.
    fn apply_trunks(&mut self) -> Result<()> {
        let old: Trunks = std::mem::replace(&mut self.declared, self.config.trunks()?);
        if old == self.declared {
            return Ok(());
        }
        let declared: &Trunks = &self.declared;
        self.slow_path.pardon(&mut self.kernel, |source| declared.contains(source))?;
        self.engine.regroup(|source| {
            declared.source(if declared.contains(source) { source } else { old.address(source) })
        });
        self.journal.save(&mut self.store, self.kernel.now());
        self.load_acquaintances()?;
        self.load_learned()
    }

    /// Gives DNS a moment for the trunks whose addresses have never been known.
    pub(super) async fn await_first_addresses(&mut self) {
        let deadline = tokio::time::Instant::now() + FIRST_LOOKUP;
        self.trunk_dns.refresh(&self.config, Instant::now());
        while !self.config.trunk_domains().iter().all(|it| self.config.resolved.contains_key(it))
            && let Ok(Some(Ok((name, servers)))) =
                timeout_at(deadline, self.trunk_dns.lookups.join_next()).await
        {
            self.take_addresses(&name, servers);
        }
    }

    pub(super) fn take_addresses(&mut self, name: &str, servers: Servers) {
        let known = self.config.resolved.get(name).cloned().unwrap_or_default();
        let addresses = self.trunk_dns.take_in(name, servers, &known, Instant::now());
        if addresses == known {
            return;
        }
        let (mut config, wanted): (Config, BTreeSet<String>) =
            (self.config.clone(), self.config.trunk_domains());
        config.resolved.insert(name.to_owned(), addresses);
        config.resolved.retain(|name, _| wanted.contains(name));
        let apply = || {
            self.kernel.configure(&config, Some(&self.config))?;
            self.config = config;
            self.apply_trunks()?;
            self.store.write(self.kernel.now(), |change| change.set_resolved(&self.config.resolved))
        };
        if let Err(error) = apply() {
            error!("the addresses of the trunk {name} may not be in force: {error:#}");
        }
    }

    pub(super) async fn reload(&mut self, flags: &RunFlags) -> Result<()> {
        let old: Config = self.config.clone();
        let asked: Config = Config { resolved: old.resolved.clone(), ..flags.config()? };
        let Config {
            state_dir,
            pin_dir,
            socket,
            group,
            log_format,
            http,
            hep,
            verdicts,
            tables,
            redis,
            redis_tls,
            ..
        } = old.clone();
        let config: Config = Config {
            verdicts,
            state_dir,
            pin_dir,
            socket,
            group,
            log_format,
            http,
            hep,
            tables,
            redis,
            redis_tls,
            ..asked.clone()
        };
        ensure!(!config.interface.is_empty(), "it names no interface");
        let new = config.interface.iter().filter(|it: &&String| !old.interface.contains(it));
        new.clone().try_for_each(|name: &String| interface_index(name).map(drop))?;
        self.save_baseline();
        let baseline: Baseline = config.baseline(true)?;
        if self.screening.needs_restart(&old, &config) {
            warn!("screening.listen, public-address and call-me-back.key change only at a restart");
        }
        self.screening.prepare(&config).await?;
        let applied: Result<()> = new.clone().try_for_each(|name: &String| self.attach(name));
        let applied: Result<()> = applied.and_then(|()| self.kernel.configure(&config, Some(&old)));
        let kept: &[String] = if applied.is_ok() { &config.interface } else { &old.interface };
        self.kernel.detach(|name: &str| !kept.iter().any(|it: &String| it == name))?;
        applied?;
        if config != asked {
            warn!(
                "paths, group, log-format, http, redis, [hep], [verdicts] and [tables] change only at a restart"
            );
        }
        self.engine.reconfigure(config.policy(), baseline);
        if config.observe {
            self.engine.start_training();
        } else {
            self.engine.stop_training();
        }
        self.config = config;
        self.attend();
        self.apply_trunks()?;
        if (self.config.region, &self.config.trunk) != (old.region, &old.trunk) {
            self.reader = Reader::new(self.store.secret, self.config.plan());
            self.load_lists()?;
        }
        Ok(())
    }
}
