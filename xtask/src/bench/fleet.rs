//! What a fleet asks of Redis. Each simulated gateway has the daemon's detectors and its Redis
//! client, with a connection of its own, and each call of a simulated week goes to one at random.

use super::{median, processor_time};
use crate::report::print_table;
use crate::simulation::{self, Week};
use anyhow::{Context, Result};
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::key::Secret;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use spit_detect::{Baseline, Decision, Engine};
use spit_lab::Process;
use spit_lab::redis::{self, PORT, Redis};
use spit_user::config::{Config, RedisUrl};
use spit_user::model::fleet_record::{Cursor, Fact, Record};
use spit_user::model::learned::{Learned, LearnedKey};
use spit_user::model::naming::{Names, Reader, random_secret};
use spit_user::model::unblocks::Unblocks;
use spit_user::sources::records::{RecordFlags, Records};
use spit_user::state::fleet::Link;
use spit_user::state::fleet::change_log::{self, Page};
use spit_user::state::fleet::shared_evidence::{self, EvidenceQueue};
use spit_user::text::input::Input;
use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant, SystemTime};

const GATEWAYS: usize = 100;
const CALLERS: usize = 2000;
const IDLE_POLLS: u32 = 100;
/// Redis runs on one core, and is to be sharded when it uses this share of it.
const SHARD_AT: f64 = 0.5;

struct Gateway {
    engine: Engine,
    shared_evidence: EvidenceQueue,
    names: Names,
    link: Option<Link>,
    cursor: Cursor,
}

struct Fleet {
    gateways: Vec<Gateway>,
    secret: Secret,
    /// The calls that were stopped, by their start and their caller.
    stopped: HashSet<(Time, Identity)>,
}

/// Redis's own counts.
struct Load {
    nanoseconds: f64,
    scripts: f64,
    bytes: f64,
    memory: f64,
}

impl Gateway {
    async fn exchange_records(&mut self, records: &[Record], secret: &Secret) -> Result<()> {
        let Some(link) = &self.link else {
            return Ok(());
        };
        let page: Page = change_log::exchange(link, &self.cursor, records).await?;
        for record in &page.records {
            match record.fact()? {
                Fact::Block { scope, source, learned: Learned { until, offence, .. } } => {
                    self.engine.adopt_block(scope.subject(source, secret).0, until, offence);
                }
                Fact::Trunk { source, until } => self.engine.adopt_trunk(source.into(), until),
                _ => {}
            }
        }
        self.cursor = page.cursor;
        Ok(())
    }

    /// Gives the records of what it decided. Nothing is batched, which is the dearest for Redis.
    async fn observe(&mut self, event: &Event, secret: &Secret, id: u32) -> Result<Vec<Record>> {
        let Self { engine, shared_evidence, names, link, .. } = self;
        let filing = engine.observe(event);
        if let Some(link) = link {
            shared_evidence.note(event, filing, engine, names);
            let notes = shared_evidence.batch();
            let news: Vec<shared_evidence::News> = shared_evidence::exchange(link, &notes).await?;
            shared_evidence.take_in(&notes, news, engine, names, secret, &Unblocks::default());
        }
        // Redis drops a record that has ended by its own clock, and the week is in the past.
        let now = Time::NEVER + SystemTime::UNIX_EPOCH.elapsed()?;
        let record = |(_, decision): (Time, Decision)| {
            let (held, until, offence, why) = match decision {
                Decision::Block { subject, until, offence, why, .. } => {
                    (LearnedKey::Block(subject), until, offence, *why)
                }
                Decision::Trunk { source, .. } => {
                    (LearnedKey::Trunk(source), Time::FOREVER, 0, Default::default())
                }
                _ => return None,
            };
            let learned = Learned { until, offence, why, ..Learned::default() };
            Fact::learned(held, &learned, secret).map(|fact| Record::new(&fact, now, now, id))
        };
        engine.decisions().into_iter().filter_map(record).collect()
    }
}

impl Fleet {
    fn new(size: usize, urls: &[RedisUrl]) -> Result<Self> {
        let gateway = |_| {
            Ok(Gateway {
                engine: Engine::new(Config::default().detection(), Baseline::default()),
                shared_evidence: EvidenceQueue::default(),
                names: Names::new(CALLERS),
                link: Link::new(urls, &Default::default())?,
                cursor: Cursor::default(),
            })
        };
        let gateways = (0..size).map(gateway).collect::<Result<_>>()?;
        Ok(Self { gateways, secret: random_secret()?, stopped: HashSet::new() })
    }

    async fn poll(&mut self) -> Result<()> {
        for gateway in &mut self.gateways {
            gateway.exchange_records(&[], &self.secret).await?;
        }
        Ok(())
    }

    async fn play(&mut self, events: &[Event]) -> Result<()> {
        for event in events {
            let (call, mut hasher) = (&event.call, DefaultHasher::new());
            let key = (call.started, call.caller);
            key.hash(&mut hasher);
            let at = hasher.finish() as usize % self.gateways.len();
            let gateway = &mut self.gateways[at];
            gateway.engine.advance(event.time);
            let is_new = event.step == Step::SETUP && !call.is(CallFlags::OUTGOING);
            if is_new && gateway.engine.blocking(call).is_some() {
                self.stopped.insert(key);
            }
            if self.stopped.contains(&key) {
                continue;
            }
            let records: Vec<Record> = gateway.observe(event, &self.secret, at as u32).await?;
            if !records.is_empty() && gateway.link.is_some() {
                gateway.exchange_records(&records, &self.secret).await?;
                self.poll().await?;
            }
        }
        Ok(())
    }

    /// The shares of spam and of honest calls that were stopped.
    fn row(&self, name: &str, week: &Week) -> Result<Vec<String>> {
        let is_spam =
            |call: &&simulation::Call| call.party.is_some_and(|at| week.parties[at].kind.is_spam());
        let spam: Vec<&simulation::Call> = week.calls.iter().filter(is_spam).collect();
        let spammers: HashSet<String> =
            spam.iter().map(|call| format!("+1{}", call.caller)).collect();
        let stopped = self
            .stopped
            .iter()
            .filter(|(_, caller)| spammers.contains(&caller.to_string()))
            .count();
        Ok(vec![
            name.to_owned(),
            format!("{} of {}", spam.len() - stopped, spam.len()),
            format!("{} of {}", self.stopped.len() - stopped, week.calls.len() - spam.len()),
        ])
    }
}

fn load(redis: &Redis, server: &Process) -> Result<Load> {
    let info: String = redis.ask(PORT, "info all")?;
    let read = |name: &str| {
        let rest: &str = info.split_once(name).map_or("0", |(_, rest)| rest);
        let digits: Option<&str> = rest.split(|character: char| !character.is_ascii_digit()).next();
        digits.and_then(|digits| digits.parse::<f64>().ok()).with_context(|| format!("no {name}"))
    };
    Ok(Load {
        nanoseconds: processor_time(server.id())? as f64,
        scripts: read("cmdstat_evalsha:calls=")?,
        bytes: read("total_net_input_bytes:")? + read("total_net_output_bytes:")?,
        memory: read("used_memory:")?,
    })
}

fn events(week: &Week) -> Result<Vec<Event>> {
    let (file, config) = (tempfile::NamedTempFile::new()?, Config::default());
    simulation::write_records(file.path(), week, 1)?;
    let (mut reader, mut events) = (Reader::new(random_secret()?, config.plan()), Vec::new());
    let (input, flags) = (Input::open(file.path())?, RecordFlags::default());
    let (mut names, mut trunks) = (Names::new(CALLERS), config.trunks()?);
    Records::read(vec![input], &flags, &config, &mut reader, &mut names, &mut trunks)?.play(
        |batch: &mut [Event]| {
            events.extend_from_slice(batch);
            Ok(())
        },
    )?;
    Ok(events)
}

/// In milliseconds, from a command on one real daemon until another lists its effect.
fn delays(redis: &Redis) -> Result<Vec<f64>> {
    let (here, there) = (redis.new_lab()?, redis.new_lab()?);
    let flags: [&str; 2] = ["--redis", &redis::url(PORT)];
    let _daemons = [here.daemon(&flags)?, there.daemon(&flags)?];
    let steps = [["block", "add"], ["block", "remove"], ["allow", "add"], ["allow", "remove"]];
    let delay = |(round, [list, verb]): (u64, [&str; 2])| {
        std::thread::sleep(Duration::from_millis(round * 37 % 200));
        let began = Instant::now();
        here.cli(&[list, verb, "+19005550100"])?;
        spit_lab::wait_for("the change", || {
            let is_listed = there.cli(&[list, "list"])?.contains("+19005550100");
            Ok((is_listed == (verb == "add")).then(|| began.elapsed().as_secs_f64() * 1e3))
        })
    };
    (0..40).zip(steps.into_iter().cycle()).map(delay).collect()
}

async fn measure(redis: &Redis, server: &Process) -> Result<()> {
    let delays = delays(redis)?;
    redis.ask(PORT, "flushall")?;
    let week = Week::new(1001, CALLERS);
    let (events, mut rows): (Vec<Event>, Vec<Vec<String>>) = (events(&week)?, Vec::new());
    for (name, size) in [("one gateway", 1), ("100 gateways, each alone", GATEWAYS)] {
        let mut fleet = Fleet::new(size, &[])?;
        fleet.play(&events).await?;
        rows.push(fleet.row(name, &week)?);
    }
    let mut fleet: Fleet = Fleet::new(GATEWAYS, &[redis::url(PORT).try_into()?])?;
    fleet.poll().await?;
    let before = load(redis, server)?;
    fleet.play(&events).await?;
    let after = load(redis, server)?;
    for _ in 0..IDLE_POLLS {
        fleet.poll().await?;
    }
    let idle = (load(redis, server)?.nanoseconds - after.nanoseconds)
        / (change_log::POLL * IDLE_POLLS).as_nanos() as f64;
    rows.push(fleet.row("100 gateways with Redis", &week)?);
    print_table(&["A simulated week", "spam calls through", "honest calls stopped"], rows);

    let calls = (week.calls.len() - fleet.stopped.len()) as f64;
    let each = (after.nanoseconds - before.nanoseconds) / calls;
    let figures: [(&str, f64, usize); 8] = [
        ("scripts for each call", (after.scripts - before.scripts) / calls, 1),
        ("µs of its core for each call", each / 1e3, 0),
        ("bytes in and out for each call", (after.bytes - before.bytes) / calls, 0),
        ("bytes held for each call of the week", (after.memory - before.memory) / calls, 0),
        ("% of its core for 100 idle gateways", 100.0 * idle, 1),
        ("calls a second at half of its core: shard here", (SHARD_AT - idle) * 1e9 / each, 0),
        ("ms until a list change holds elsewhere, median", median(delays.clone()), 0),
        ("… slowest of 40", delays.into_iter().fold(0.0, f64::max), 0),
    ];
    let row = |(name, figure, digits): (&str, f64, usize)| {
        vec![name.to_owned(), format!("{figure:.digits$}")]
    };
    print_table(&["Redis", "measured"], figures.map(row));
    Ok(())
}

pub fn run() -> Result<()> {
    let redis = Redis::new()?;
    let server = redis.start(PORT, &[])?;
    redis.host.enter(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(measure(&redis, &server))
    })
}
