//! The maps, as the classifier's [`Tables`]. The loader sets their sizes.

use crate::punt;
use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::bpf_get_smp_processor_id;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, PerCpuArray, ProgramArray, RingBuf};
use spit_common::classify::Workspace;
use spit_common::event::Event;
use spit_common::identity::{Identity, Name};
use spit_common::key::Key;
use spit_common::machine::increment;
use spit_common::settings::{PortFilter, Settings, UNWATCHED_PORTS};
use spit_common::sip::{Answer, KERNEL_WINDOW};
use spit_common::tables::{
    Bucket, Call, Counters, Entry, FilterBits, PendingHits, ProcessorHits, RateLimiter, Rule,
    RuleBucket, Source, Table, Tables, Tags,
};
use spit_common::time::Time;
use spit_common::verdict::PacketStats;

/// Each processor reports this many stopped calls a second, and as many names, so that a flood
/// leaves room on the ring for finished calls. The rest are counted.
const REPORTS_PER_SECOND: u64 = 5000;

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static TICKS: Array<u64> = Array::with_max_entries(1, 0);
#[map]
static TALLY: PerCpuArray<PacketStats> = PerCpuArray::with_max_entries(1, 0);
#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);
#[map]
static RULES: HashMap<Key, Rule> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static RULE_BUCKETS: Array<RuleBucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static HITS: Array<ProcessorHits> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static FILTER: Array<u64> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static UNWATCHED: Array<u64> = Array::with_max_entries(UNWATCHED_PORTS, BPF_F_MMAPABLE);
#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(4096, 0);
#[map]
static COPIES: RingBuf = RingBuf::with_byte_size(4096, 0);
#[map]
pub static STAGES_IN: ProgramArray = ProgramArray::with_max_entries(5, 0);
#[map]
pub static STAGES_OUT: ProgramArray = ProgramArray::with_max_entries(2, 0);

#[unsafe(link_section = ".data.port_filter")]
static mut PORT_FILTER: PortFilter = PortFilter::NOTHING;

/// Declares an array of buckets, the constant that holds its length, and its [`Table`]. One that is
/// mostly asked for keys which it lacks has [`Tags`] too.
macro_rules! table {
    ($table:ident, $map:ident, $buckets:ident, $value:ty $(, $tags:ident)?) => {
        #[map]
        static $map: Array<Bucket<$value>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
        #[unsafe(no_mangle)]
        static $buckets: Global<u32> = Global::new(1);
        $(
            #[map]
            static $tags: Array<Tags> = Array::with_max_entries(1, BPF_F_MMAPABLE);
        )?

        struct $table;

        impl $table {
            #[inline(always)]
            fn bucket(&mut self, index: u32) -> Option<&mut Bucket<$value>> {
                // SAFETY: the result borrows the one handle to this table.
                unsafe { map_value($map.get_ptr_mut(index)) }
            }
        }

        impl Table<$value> for $table {
            #[inline(always)]
            fn get(&mut self, key: Key, now: Time) -> Option<Entry<'_, $value>> {
                let index = key.among($buckets.load());
                $(
                    $tags.get(Tags::index(index)).filter(|tags| tags.may_hold(key))?;
                    self.prefetch(key);
                )?
                self.bucket(index)?.get(key, now)
            }

            #[inline(always)]
            fn prefetch(&mut self, key: Key) {
                $map.get(key.among($buckets.load())).map(prefetch);
            }

            $(
                #[inline(always)]
                fn prefetch_tags(&mut self, key: Key) {
                    $tags.get(Tags::index(key.among($buckets.load()))).map(prefetch);
                }
            )?

            #[inline(always)]
            fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, $value>> {
                let index = key.among($buckets.load());
                self.bucket(index)?.claim_and_tag(key, now, until, #[inline(always)] |_way| {
                    $(set_tag(&$tags, index, _way, key);)?
                })
            }
        }
    };
}

#[inline(always)]
fn set_tag(all: &Array<Tags>, bucket: u32, way: usize, key: Key) {
    // SAFETY: the reference ends here.
    if let Some(tags) = unsafe { map_value(all.get_ptr_mut(Tags::index(bucket))) } {
        tags.set(bucket, way, key);
    }
}

table!(CallTable, CALLS, CALLS_BUCKETS, Call, CALLS_TAGS);
table!(CounterTable, COUNTERS, COUNTERS_BUCKETS, Counters);
table!(SourceTable, SOURCES, SOURCES_BUCKETS, Source);
table!(NoteTable, NOTES, NOTES_BUCKETS, (), NOTES_TAGS);
table!(AliasTable, ALIASES, ALIASES_BUCKETS, Identity);
table!(EmergencyTable, EMERGENCIES, EMERGENCIES_BUCKETS, ());

/// One processor's working memory.
#[repr(C)]
pub struct Scratch {
    pub work: Workspace<KERNEL_WINDOW>,
    pub copy: punt::PuntedPacket,
    pub limiters: RateLimiters,
    pub answer: Answer<KERNEL_WINDOW>,
}

#[repr(C)]
pub struct RateLimiters {
    stopped: RateLimiter,
    names: RateLimiter,
    /// Trunks have an allowance of their own, which a flood from elsewhere cannot use up.
    answers: [RateLimiter; 2],
}

impl RateLimiters {
    #[inline(always)]
    pub fn may_answer(&mut self, trunk: bool, now: Time, interval: u64) -> bool {
        self.answers[usize::from(trunk)].allow_within(now, interval, 1_000_000_000)
    }
}

/// # Safety
///
/// `value` is from a lookup in a map, and this run of the program holds no other reference to it.
/// Another processor may write to a shared value meanwhile: every bit pattern is valid, and the
/// verifier bounds each access regardless.
#[inline(always)]
unsafe fn map_value<'a, T>(value: Option<*mut T>) -> Option<&'a mut T> {
    // SAFETY: a map's value outlives the program's run.
    value.map(|pointer| unsafe { &mut *pointer })
}

/// Asks for all of a value's cache lines at once. BPF has no such instruction, but nothing waits for a
/// load whose value is not used.
#[inline(always)]
fn prefetch<T>(value: &T) {
    const CACHE_LINE: usize = 64;
    for line in 0..size_of::<T>().div_ceil(CACHE_LINE) {
        // SAFETY: the byte is within the value, which is plain data.
        unsafe { core::ptr::from_ref(value).cast::<u8>().add(line * CACHE_LINE).read_volatile() };
    }
}

#[inline(always)]
pub fn port_filter() -> PortFilter {
    // SAFETY: only the daemon writes to it, and every bit pattern is valid.
    unsafe { (&raw const PORT_FILTER).read_volatile() }
}

#[inline(always)]
pub fn settings() -> Option<&'static Settings> {
    SETTINGS.get(0)
}

/// # Safety
///
/// A run of a program calls it once.
#[inline(always)]
pub unsafe fn scratch() -> Option<&'static mut Scratch> {
    // SAFETY: each processor has its own, and the caller takes it once.
    unsafe { map_value(SCRATCH.get_ptr_mut(0)) }
}

#[inline(always)]
pub fn count(change: impl FnOnce(&mut PacketStats)) {
    // SAFETY: each processor has its own, and no `change` counts again.
    if let Some(stats) = unsafe { map_value(TALLY.get_ptr_mut(0)) } {
        change(stats);
    }
}

#[inline(always)]
pub fn note_unwatched(port: u16) {
    let index = u32::from(port) % UNWATCHED_PORTS;
    // SAFETY: the reference ends here.
    if let Some(place) = unsafe { map_value(UNWATCHED.get_ptr_mut(index)) } {
        *place = port.into();
    }
}

#[inline(always)]
pub fn store_ticks() {
    // SAFETY: the reference ends here.
    if let Some(ticks) = unsafe { map_value(TICKS.get_ptr_mut(0)) } {
        *ticks = tick_count();
    }
}

#[inline(always)]
pub fn tick_count() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { aya_ebpf::helpers::bpf_jiffies64() }
}

/// Wakes the daemon, which may have a call to admit or to answer.
#[inline(always)]
pub fn send_copy(record: &[u8]) -> bool {
    let sent = COPIES.output::<[u8]>(record, 0).is_ok();
    if !sent {
        count(|stats| stats.copies_lost += 1);
    }
    sent
}

/// The daemon polls for events, since waking it would cost more than the rest of the packet.
#[inline(always)]
fn send_event<T>(record: &T) {
    if EVENTS.output::<T>(record, BPF_RB_NO_WAKEUP.into()).is_err() {
        count(|stats| stats.events_lost += 1);
    }
}

#[inline(always)]
fn is_within_budget(limiter: &mut RateLimiter, settings: &Settings) -> bool {
    let now = settings.clock.at(tick_count());
    let within = limiter.allow(now, 1_000_000_000 / REPORTS_PER_SECOND, REPORTS_PER_SECOND);
    if !within {
        count(|stats| stats.reports_shed += 1);
    }
    within
}

pub struct KernelTables<'a> {
    settings: &'a Settings,
    limiters: &'a mut RateLimiters,
    tables: (CallTable, CounterTable, SourceTable, NoteTable, EmergencyTable, AliasTable),
}

impl<'a> KernelTables<'a> {
    #[inline(always)]
    pub fn new(settings: &'a Settings, limiters: &'a mut RateLimiters) -> Self {
        let tables = (CallTable, CounterTable, SourceTable, NoteTable, EmergencyTable, AliasTable);
        Self { settings, limiters, tables }
    }

    #[inline(always)]
    fn may_have_rule(&self, key: Key) -> bool {
        let bits = FilterBits::of(key, self.settings.filter_mask);
        FILTER.get(bits.word).is_some_and(|word| bits.are_in(*word))
    }
}

impl Tables for KernelTables<'_> {
    const REPORTS_INCOMING_SETUPS: bool = false;

    #[inline(always)]
    fn rule(&mut self, key: Key) -> Option<&mut Rule> {
        if !self.may_have_rule(key) {
            return None;
        }
        // SAFETY: the result borrows the one handle to the rules.
        let bucket =
            unsafe { map_value(RULE_BUCKETS.get_ptr_mut(key.among(self.settings.rule_buckets))) }?;
        match bucket.place(key) {
            Some(place) => Some(&mut bucket.rules[place]),
            // SAFETY: as above.
            None => unsafe { map_value(RULES.get_ptr_mut(key)) },
        }
    }

    #[inline(always)]
    fn prefetch_rule(&mut self, key: Key) -> bool {
        self.may_have_rule(key)
            && RULE_BUCKETS.get(key.among(self.settings.rule_buckets)).map(prefetch).is_some()
    }

    #[inline(always)]
    fn count_block(key: Key, rule: &mut Rule) {
        // SAFETY: each processor has its own, and the reference ends here.
        let pending = unsafe { map_value(HITS.get_ptr_mut(bpf_get_smp_processor_id())) };
        if !pending.is_some_and(|pending| PendingHits::count(pending, key)) {
            increment(&mut rule.block_hits);
        }
    }

    #[inline(always)]
    fn calls(&mut self) -> &mut impl Table<Call> {
        &mut self.tables.0
    }

    #[inline(always)]
    fn counters(&mut self) -> &mut impl Table<Counters> {
        &mut self.tables.1
    }

    #[inline(always)]
    fn sources(&mut self) -> &mut impl Table<Source> {
        &mut self.tables.2
    }

    #[inline(always)]
    fn notes(&mut self) -> &mut impl Table<()> {
        &mut self.tables.3
    }

    #[inline(always)]
    fn emergencies(&mut self) -> &mut impl Table<()> {
        &mut self.tables.4
    }

    #[inline(always)]
    fn aliases(&mut self) -> &mut impl Table<Identity> {
        &mut self.tables.5
    }

    #[inline(always)]
    fn has_room_for_stopped(&mut self) -> bool {
        is_within_budget(&mut self.limiters.stopped, self.settings)
    }

    #[inline(always)]
    fn report(&mut self, event: &Event) {
        send_event(event);
    }

    #[inline(always)]
    fn introduce(&mut self, name: &Name) {
        if is_within_budget(&mut self.limiters.names, self.settings) {
            send_event(name);
        }
    }
}
