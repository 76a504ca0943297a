//! The maps, as the classifier's [`Tables`]. The loader sets their sizes.

use crate::punt;
use aya_ebpf::Global;
use aya_ebpf::bindings::bpf_map_type::BPF_MAP_TYPE_ARRAY;
use aya_ebpf::bindings::{
    BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP,
};
use aya_ebpf::btf_maps::ArrayOfMaps;
use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_map_lookup_elem};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, PerCpuArray, ProgramArray, RingBuf};
use spit_common::classify::{Workspace, lifetime};
use spit_common::event::Report;
use spit_common::exemption::{ExemptionTable, Grant};
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::listing::Effects;
use spit_common::settings::{PortFilter, Settings, UNWATCHED_PORTS};
use spit_common::sip::{Answer, KERNEL_WINDOW};
use spit_common::tables::{
    Bucket, Call, Counters, Dropped, Entry, FilterBits, PEER_PLACES, Peer, PendingHits,
    ProcessorHits, RateLimiter, Rule, RuleArray, RuleBucket, Shared, Source, Spilled, Table,
    Tables, Tags,
};
use spit_common::time::Time;
use spit_common::verdict::PacketStats;
use spit_common::verdict::Verdict;

/// Each processor reports this many stopped calls a second, and as many names, so that a flood
/// leaves room on the ring for finished calls. The rest are counted.
const REPORTS_PER_SECOND: u64 = 5000;

/// The pattern of the arrays of rules that the daemon makes. It gives sizes and no types, since Linux 6.1
/// would otherwise refuse an array that has no BTF.
#[repr(C)]
struct InnerArray {
    r#type: *const [i32; BPF_MAP_TYPE_ARRAY as usize],
    key_size: *const [i32; size_of::<u32>()],
    value_size: *const [i32; size_of::<RuleBucket>()],
    max_entries: *const [i32; 1],
    map_flags: *const [i32; (BPF_F_INNER_MAP | BPF_F_MMAPABLE) as usize],
}

impl InnerArray {
    #[inline(always)]
    fn get(&self, index: u32) -> Option<&RuleBucket> {
        let map = core::ptr::from_ref(self).cast_mut().cast();
        // SAFETY: the kernel holds each inner array to this pattern, and keeps it until the run ends.
        unsafe { bpf_map_lookup_elem(map, (&raw const index).cast()).cast::<RuleBucket>().as_ref() }
    }
}

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static TICKS: Array<Shared<u64>> = Array::with_max_entries(1, 0);
#[map]
static TALLY: PerCpuArray<PacketStats> = PerCpuArray::with_max_entries(1, 0);
#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);
#[map]
static RULES: HashMap<Key, Shared<Rule>> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static RULE_BUCKETS: Array<RuleBucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// The verifier does not inline a lookup in one of these, so the array above is used for as long as it will do.
#[btf_map]
static GROWN_RULES: ArrayOfMaps<InnerArray, { RuleArray::SLOTS as usize }> = ArrayOfMaps::new();
#[map]
static EXEMPTIONS: Array<Bucket<Identity>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static EXEMPTION_TAGS: Array<Shared<Tags>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SPILLED: HashMap<Key, Spilled> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static PEERS: Array<Peer> = Array::with_max_entries(PEER_PLACES, BPF_F_MMAPABLE);
#[map]
static HITS: Array<ProcessorHits> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static FILTER: Array<Shared<u64>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static UNWATCHED: Array<Shared<u64>> = Array::with_max_entries(UNWATCHED_PORTS, BPF_F_MMAPABLE);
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
/// mostly asked for keys which it lacks has [`Tags`] too. `$evicted` is told the time, and the deadline of
/// what gives up its place.
macro_rules! table {
    ($table:ident, $map:ident, $buckets:ident, $value:ty $(, $tags:ident)? $(; $evicted:expr)?) => {
        #[map]
        static $map: Array<Bucket<$value>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
        #[unsafe(no_mangle)]
        static $buckets: Global<u32> = Global::new(1);
        $(
            #[map]
            static $tags: Array<Shared<Tags>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
        )?

        struct $table;

        impl Table<$value> for $table {
            #[inline(always)]
            fn get(&self, key: Key, now: Time) -> Option<Entry<'_, $value>> {
                let index = key.among($buckets.load());
                $(
                    $tags.get(Tags::index(index)).filter(|tags| tags.get().may_hold(key))?;
                    self.prefetch(key);
                )?
                $map.get(index)?.get(key, now)
            }

            #[inline(always)]
            fn prefetch(&self, key: Key) {
                $map.get(key.among($buckets.load())).map(prefetch);
            }

            #[inline(always)]
            fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, $value>> {
                let index = key.among($buckets.load());
                $map.get(index)?.claim(key, now, until, #[inline(always)] |_way, _until| {
                    $($evicted(now, _until);)?
                    $(if let Some(tags) = $tags.get(Tags::index(index)) {
                        tags.tag(index, _way, key);
                    })?
                    true
                })
            }
        }
    };
}

table!(CallTable, CALLS, CALLS_BUCKETS, Call, CALLS_TAGS; count_evicted_call);
table!(CounterTable, COUNTERS, COUNTERS_BUCKETS, Counters);
table!(SourceTable, SOURCES, SOURCES_BUCKETS, Source);
table!(NoteTable, NOTES, NOTES_BUCKETS, ());
table!(AliasTable, ALIASES, ALIASES_BUCKETS, Identity);
table!(DroppedTable, DROPPED, DROPPED_BUCKETS, Dropped);

#[inline(always)]
fn count_evicted_call(now: Time, until: Time) {
    if until > now + lifetime::CLOSED {
        count(|stats| &mut stats.calls_evicted);
    }
}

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
    signed: RateLimiter,
    /// Trunks have an allowance of their own, which a flood from elsewhere cannot use up.
    answers: [RateLimiter; 2],
}

impl RateLimiters {
    /// The daemon verifies about this many signatures a second, and a call that passes can do without.
    #[inline(always)]
    pub fn may_copy_signed(&mut self, now: Time) -> bool {
        self.signed.allow(now, 1_000_000_000 / REPORTS_PER_SECOND, REPORTS_PER_SECOND / 10)
    }

    #[inline(always)]
    pub fn may_answer(&mut self, trunk: bool, now: Time, interval: u64) -> bool {
        self.answers[usize::from(trunk)].allow_within(now, interval, 1_000_000_000)
    }
}

/// Asks for all of a value's cache lines at once. BPF has no such instruction, but nothing waits for a
/// load whose value is not used.
#[inline(always)]
fn prefetch<T>(value: &T) {
    const CACHE_LINE: usize = 64;
    for line in 0..size_of::<T>().div_ceil(CACHE_LINE) {
        // SAFETY: the byte is within the value, and is not used.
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
pub unsafe fn scratch<'a>() -> Option<&'a mut Scratch> {
    // SAFETY: each processor has its own, which outlives the run, and the caller takes it once.
    SCRATCH.get_ptr_mut(0).map(|own| unsafe { &mut *own })
}

/// Adds one to the count that `which` picks.
#[inline(always)]
pub fn count(which: impl FnOnce(&mut PacketStats) -> &mut u64) {
    if let Some(own) = TALLY.get_ptr_mut(0) {
        // SAFETY: each processor has its own, and the reference ends here.
        *which(unsafe { &mut *own }) += 1;
    }
}

#[inline(always)]
pub fn note_unwatched(port: u16) {
    if let Some(place) = UNWATCHED.get(u32::from(port) % UNWATCHED_PORTS) {
        place.set(port.into());
    }
}

#[inline(always)]
pub fn store_ticks() {
    if let Some(ticks) = TICKS.get(0) {
        ticks.set(tick_count());
    }
}

#[inline(always)]
pub fn tick_count() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { aya_ebpf::helpers::bpf_jiffies64() }
}

/// A packet that is held back wakes the daemon, even behind copies that it has not yet been woken for. A
/// copy of one that the kernel has read and passed waits for the daemon's next poll.
#[inline(always)]
pub fn send_copy(record: &[u8], verdict: Verdict, is_outgoing: bool) -> bool {
    let wakeup: u32 = match () {
        () if !verdict.lets_through() => BPF_RB_FORCE_WAKEUP,
        () if verdict.reason.needs_slow_path() || is_outgoing => 0,
        () => BPF_RB_NO_WAKEUP,
    };
    let sent = COPIES.output::<[u8]>(record, wakeup.into()).is_ok();
    if !sent {
        count(|stats| &mut stats.copies_lost);
    }
    sent
}

/// The daemon polls for events, since waking it would cost more than the rest of the packet.
#[inline(always)]
fn send_event<T>(record: &T) {
    if EVENTS.output::<T>(record, BPF_RB_NO_WAKEUP.into()).is_err() {
        count(|stats| &mut stats.events_lost);
    }
}

#[inline(always)]
fn is_within_budget(limiter: &mut RateLimiter, settings: &Settings) -> bool {
    let now = settings.clock.at(tick_count());
    let within = limiter.allow(now, 1_000_000_000 / REPORTS_PER_SECOND, REPORTS_PER_SECOND);
    if !within {
        count(|stats| &mut stats.reports_shed);
    }
    within
}

pub struct KernelTables<'a> {
    settings: &'a Settings,
    limiters: &'a mut RateLimiters,
    tables: (CallTable, CounterTable, SourceTable, NoteTable, AliasTable, DroppedTable),
}

impl<'a> KernelTables<'a> {
    #[inline(always)]
    pub fn new(settings: &'a Settings, limiters: &'a mut RateLimiters) -> Self {
        let tables = (CallTable, CounterTable, SourceTable, NoteTable, AliasTable, DroppedTable);
        Self { settings, limiters, tables }
    }

    #[inline(always)]
    fn may_have_rule(&self, key: Key) -> bool {
        let bits = FilterBits::of(key, self.settings.filter_mask);
        FILTER.get(bits.word).is_some_and(|word| bits.are_in(word.get()))
    }

    #[inline(always)]
    fn rule_bucket(&self, key: Key) -> Option<&RuleBucket> {
        // SAFETY: it is a reference. The daemon may change the word, which must be read once.
        let array: RuleArray = unsafe { (&raw const self.settings.rule_array).read_volatile() };
        let index: u32 = key.among(array.buckets());
        match array.slot() {
            None => RULE_BUCKETS.get(index),
            Some(slot) => GROWN_RULES.get(slot)?.get(index),
        }
    }

    #[inline(always)]
    fn find_rule(&self, key: Key) -> Option<&Shared<Rule>> {
        let bucket = self.rule_bucket(key)?;
        match bucket.place(key) {
            Some(place) => Some(&bucket.rules[place]),
            // SAFETY: the kernel keeps an element until the run ends, and any bytes are a rule.
            None => unsafe { RULES.get(key) },
        }
    }
}

impl Tables for KernelTables<'_> {
    const REPORTS_INCOMING_SETUPS: bool = false;

    #[inline(always)]
    fn rule(&self, key: Key) -> Option<Rule> {
        if self.may_have_rule(key) { self.find_rule(key).map(Shared::get) } else { None }
    }

    #[inline(always)]
    fn prefetch_rule(&self, key: Key) -> bool {
        self.may_have_rule(key) && self.rule_bucket(key).map(prefetch).is_some()
    }

    #[inline(always)]
    fn count_hit(&mut self, key: Key, effects: Effects) {
        // SAFETY: the helper takes no arguments.
        let pending = HITS.get(unsafe { bpf_get_smp_processor_id() });
        let is_pending = !effects.intersects(Effects::TIMED_ALLOWS)
            && pending.is_some_and(|pending| PendingHits::count(pending, key));
        if !is_pending && let Some(rule) = self.find_rule(key) {
            rule.count_hit(effects);
        }
    }

    #[inline(always)]
    fn end_block(&mut self, key: Key) {
        if let Some(rule) = self.find_rule(key) {
            rule.update(|rule| rule.blocked_until = Time::NEVER);
        }
    }

    #[inline(always)]
    fn peer(&self, slot: u32) -> Option<&Peer> {
        PEERS.get(slot)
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
    fn exemption(&self, table: ExemptionTable, key: Key, now: Time) -> Option<Identity> {
        let index = self.settings.exemption_buckets.index(table, key);
        let tags: Tags = EXEMPTION_TAGS.get(index)?.get();
        if tags.may_hold(key)
            && let Some(entry) = EXEMPTIONS.get(index)?.get(key, now)
        {
            Some(entry.value.get())
        } else if tags.has_spilled() {
            // SAFETY: the kernel keeps an element until the run ends, and the daemon only replaces whole ones.
            unsafe { SPILLED.get(key) }?.in_force(now)
        } else {
            None
        }
    }

    #[inline(always)]
    fn prefetch_exemption(&self, table: ExemptionTable, key: Key) {
        EXEMPTION_TAGS.get(self.settings.exemption_buckets.index(table, key)).map(prefetch);
    }

    #[inline(always)]
    fn grant(&mut self, table: ExemptionTable, key: Key, grant: &Grant, now: Time) -> Option<Time> {
        let index = self.settings.exemption_buckets.index(table, key);
        EXEMPTIONS.get(index)?.grant(EXEMPTION_TAGS.get(index)?, key, grant, now, now)
    }

    #[inline(always)]
    fn aliases(&mut self) -> &mut impl Table<Identity> {
        &mut self.tables.4
    }

    #[inline(always)]
    fn dropped(&mut self) -> &mut impl Table<Dropped> {
        &mut self.tables.5
    }

    #[inline(always)]
    fn has_room_for_stopped(&mut self) -> bool {
        is_within_budget(&mut self.limiters.stopped, self.settings)
    }

    #[inline(always)]
    fn report(&mut self, report: Report<'_>) {
        match report {
            Report::Event(event) => send_event(event),
            Report::First(first) => send_event(first),
            Report::Grant(grant) => send_event(grant),
            Report::Name(name) if is_within_budget(&mut self.limiters.names, self.settings) => {
                send_event(name);
            }
            Report::Name(_) => {}
        }
    }
}
