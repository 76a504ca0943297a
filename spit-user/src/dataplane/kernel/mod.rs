//! Loads the eBPF object, runs its programs, and reads what they report.

mod attach;
mod clock;
mod fitness;
mod pins;

use super::maps::{self, Maps, RuleBuckets, RuleMap, exemptions, tags_of, take};
use crate::config::{Config, Sizes};
use crate::dataplane::rules::{MAX_EMERGENCY_RULES, Rules};
use anyhow::{Context, Result, ensure};
pub use attach::{Attachment, Mode, SHAPER_CURE, detach, has_tcx, interface_index};
use aya::maps::{Array, Map, MapData, PerCpuArray, ProgramArray, RingBuf};
use aya::programs::{Program, SchedClassifier, TestRun, TestRunOptions};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use aya_log::EbpfLogger;
use clock::Clock;
pub use clock::Step as ClockStep;
pub use fitness::{check_fitness, check_privileges};
pub use pins::Pins;
use spit_common::event::Report;
use spit_common::exemption::ExemptionTable;
use spit_common::key::Secret;
use spit_common::packet::Direction;
use spit_common::tables::{Dropped, Tags, WAYS};
use spit_common::time::Time;
use spit_common::verdict::PacketStats;
use tokio::io::unix::AsyncFd;

/// Built by `cargo xtask build-ebpf` and committed, so that users run the bytecode that was tested.
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../../spit-ebpf/object/spit.o");

pub const INGRESS: &str = "spit_ingress";
pub const EGRESS: &str = "spit_egress";
/// The arrays of programs that those two go on to.
pub const STAGES: [(&str, &[&str]); 2] = [
    ("STAGES_IN", &["spit_admit", "spit_caller_in", "spit_answer", "spit_read", "spit_judge"]),
    ("STAGES_OUT", &["spit_dial", "spit_caller_out"]),
];
const TICKS: &str = "spit_ticks";
const SEND: &str = "spit_send";

/// The event ring grows with the table of calls, from room for 20,000 events. It has to last while
/// the daemon saves its evidence.
const fn event_bytes(calls: u32) -> u32 {
    (if calls < 1 << 16 { 1 << 16 } else { calls }).next_power_of_two() * 64
}
const COPY_BYTES: u32 = 2 << 20;

pub struct Kernel {
    ebpf: Ebpf,
    events: RingBuf<MapData>,
    stats: PerCpuArray<MapData, [u64; size_of::<PacketStats>() / 8]>,
    /// The kernel empties such a map when its last handle closes, unless it is pinned.
    stages: Vec<Map>,
    logger: Option<EbpfLogger<&'static dyn log::Log>>,
    clock: Clock,
    attachments: Vec<Attachment>,
    pins: Option<Pins>,
}

fn open(sizes: Sizes, entries: u32, pins: Option<&Pins>) -> Result<Ebpf> {
    // An even number, so that a table and its tags change their size together.
    let buckets = |entries: u32| entries.div_ceil(WAYS as u32).next_multiple_of(2);
    let tables: [(&str, &str, u32); 5] = [
        ("CALLS", "CALLS_BUCKETS", buckets(sizes.calls)),
        ("COUNTERS", "COUNTERS_BUCKETS", buckets(sizes.callers)),
        ("SOURCES", "SOURCES_BUCKETS", buckets((sizes.callers / 4).max(1024))),
        ("NOTES", "NOTES_BUCKETS", buckets(sizes.callers.max(4096))),
        ("ALIASES", "ALIASES_BUCKETS", buckets((sizes.callers / 4).max(4096))),
    ];
    let mut loader = EbpfLoader::new();
    loader.btf(None).verifier_log_level(VerifierLogLevel::STATS);
    // The verifier cuts out a diagnostic that is switched off. For one that is on, Linux 7.3 walks
    // each program about eight times, since the size of its record is worked out at run time.
    let level: u8 = log::max_level() as u8;
    loader.override_global(aya_log::LEVEL, &level, true);
    // The kernel rounds its buckets up to a power of two, so only a small map is made larger.
    loader.map_max_entries("RULES", sizes.rules.max(2 * MAX_EMERGENCY_RULES));
    // An operator who has made room for more rules expects them.
    let expected =
        if sizes.rules > Sizes::default().rules { sizes.rules } else { entries.min(sizes.rules) };
    loader.map_max_entries("RULE_BUCKETS", RuleBuckets::count_for(expected));
    loader.map_max_entries("HITS", aya::util::nr_cpus().map_err(|(_, error)| error)? as u32);
    // These count the edits of this daemon's rules, and so are not pinned.
    let dropped: u32 = buckets(Dropped::PLACES);
    loader.map_max_entries("DROPPED", dropped).override_global("DROPPED_BUCKETS", &dropped, true);
    loader.map_max_entries("COPIES", COPY_BYTES);
    loader.map_max_entries("FILTER", RuleMap::filter_words(sizes.rules));
    for (_, constant, count) in &tables {
        loader.override_global(constant, count, true);
    }
    // Rules and settings are made anew from the store. Only these outlive a daemon.
    let tags =
        tables.iter().filter_map(|(name, _, count)| Some((tags_of(name)?, Tags::count(*count))));
    let lasting = tables.iter().map(|(name, _, count)| (*name, *count)).chain(tags);
    let spilled = ExemptionTable::ALL.map(|table| exemptions::most_spilled(table, sizes));
    loader.map_max_entries("SPILLED", spilled.iter().sum());
    let count: u32 = exemptions::buckets(sizes).of(ExemptionTable::Phones).end;
    for (name, count) in lasting.chain([
        ("EXEMPTIONS", count),
        ("EXEMPTION_TAGS", count),
        ("EVENTS", event_bytes(sizes.calls)),
        ("TALLY", 1),
    ]) {
        loader.map_max_entries(name, count);
        if let Some(pins) = pins {
            loader.map_pin_path(name, pins.map(name, count)?);
        }
    }
    loader.load(OBJECT).context("cannot create the BPF maps: is there enough memory for [tables]?")
}

/// The verifier takes most of a start, so the programs are loaded side by side.
fn verify(ebpf: &mut Ebpf) -> Result<()> {
    let load = |(name, program): (&str, &mut Program)| {
        match program {
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            _ => Ok(()),
        }
        .with_context(|| format!("the kernel refused the program {name}"))
    };
    std::thread::scope(|scope| {
        let loads: Vec<_> =
            ebpf.programs_mut().map(|program| scope.spawn(move || load(program))).collect();
        loads
            .into_iter()
            .try_for_each(|thread| thread.join().ok().context("a program's loader failed")?)
    })
}

impl Kernel {
    /// Loads the programs, and attaches nothing. The lists are known to have so many `entries`.
    pub fn load(
        config: &Config,
        secret: Secret,
        entries: u32,
        pins: Option<Pins>,
    ) -> Result<(Self, Maps)> {
        let mut ebpf: Ebpf = open(config.tables, entries, pins.as_ref())?;
        let logger = EbpfLogger::init(&mut ebpf).ok();
        verify(&mut ebpf)?;
        let mut stages: Vec<Map> = Vec::new();
        for (array, programs) in STAGES {
            let mut array = ProgramArray::try_from(stages.push_mut(take(&mut ebpf, array)?))?;
            for (place, name) in (0..).zip(programs) {
                array.set(place, ebpf.program(name).context(*name)?.fd()?, 0)?;
            }
        }
        let mut maps = Maps::of_object(&mut ebpf, config, secret)?;
        let mut kernel = Self {
            events: take(&mut ebpf, "EVENTS")?.try_into()?,
            stats: take(&mut ebpf, "TALLY")?.try_into()?,
            clock: Clock::start()?,
            attachments: Vec::new(),
            ebpf,
            stages,
            logger,
            pins,
        };
        kernel.set_clock(&mut maps)?;
        Ok((kernel, maps))
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Brings the programs' clock into step with ours, and ours with the wall clock.
    pub fn set_clock(&mut self, maps: &mut Maps) -> Result<Option<ClockStep>> {
        let step = self.clock.follow_wall();
        self.run(TICKS, &[0; 64], None)?;
        let ticks: Array<&MapData, u64> = self.ebpf.map("TICKS").context(TICKS)?.try_into()?;
        let ticks = ticks.get(&0, 0)?;
        self.clock.adjust(&mut maps.settings().clock, ticks);
        Ok(step)
    }

    /// Sends a whole frame out of an interface, or has it arrive there.
    pub fn send(&self, interface: u32, direction: Direction, frame: &[u8]) -> Result<()> {
        // `struct __sk_buff`, as far as the second word of its control block.
        let mut context: [u32; 14] = [0; 14];
        (context[12], context[13]) = (interface, (direction == Direction::In).into());
        let code: u32 = self.run(SEND, frame, Some(bytemuck::bytes_of(&context)))?;
        ensure!(code == 0, "the interface did not take the frame");
        Ok(())
    }

    fn run(&self, name: &str, frame: &[u8], ctx_in: Option<&[u8]>) -> Result<u32> {
        let options = TestRunOptions { data_in: Some(frame), ctx_in, ..TestRunOptions::new() };
        Ok(self.program::<SchedClassifier>(name)?.test_run(options)?.return_value)
    }

    pub fn program<'a, P>(&'a self, name: &str) -> Result<&'a P>
    where
        &'a P: TryFrom<&'a Program, Error = aya::programs::ProgramError>,
    {
        Ok(self.ebpf.program(name).with_context(|| format!("no program {name}"))?.try_into()?)
    }

    /// The instructions that the verifier walked for each program that sees packets.
    pub fn verified(&self) -> Result<Vec<(&'static str, u32)>> {
        let count = |name: &'static str| {
            let program = self.ebpf.program(name).context(name)?;
            Ok((name, program.info()?.verified_instruction_count().unwrap_or(0)))
        };
        [&[INGRESS], STAGES[0].1, &[EGRESS], STAGES[1].1].concat().into_iter().map(count).collect()
    }

    /// Gives up to `limit` reports, and says whether more may be waiting.
    pub fn read_reports(&mut self, limit: usize, mut each: impl FnMut(Report<'_>)) -> bool {
        if let Some(logger) = &mut self.logger {
            logger.flush();
        }
        for _ in 0..limit {
            let Some(record) = self.events.next() else {
                return false;
            };
            Report::read(&record).map(&mut each);
        }
        true
    }

    /// The slow path's ring, which can be taken once.
    pub fn take_copies(&mut self) -> Result<AsyncFd<RingBuf<MapData>>> {
        Ok(maps::watch(take(&mut self.ebpf, "COPIES")?.try_into()?)?)
    }

    /// The sum over all processors.
    pub fn stats(&self) -> Result<PacketStats> {
        let mut sum: [u64; size_of::<PacketStats>() / 8] = [0; _];
        for processor in self.stats.get(&0, 0)?.iter() {
            sum.iter_mut().zip(processor).for_each(|(total, count)| *total += count);
        }
        Ok(*bytemuck::from_bytes(bytemuck::cast_slice(&sum)))
    }
}
