//! Messages, separated by 0xff. The kernel's window and the host's must agree on all that the
//! kernel reads, the short path must agree with the general one, and an answer must be a response.

#![no_main]

use bytemuck::{Pod, Zeroable};
use spit_common::address::Address;
use spit_common::classify::{Classifier, Workspace, find_sip};
use spit_common::event::{Event, Report};
use spit_common::exemption::{ExemptionTable, Grant};
use spit_common::identity::{Identity, Name};
use spit_common::key::{Key, KeyKind};
use spit_common::listing::{Effects, Role};
use spit_common::packet::{Direction, Outline, Packet};
use spit_common::settings::Settings;
use spit_common::sip::{
    Answer, HOST_WINDOW, Header, Headers, KERNEL_WINDOW, Template, Text, Wanted,
};
use spit_common::tables::{
    Bucket, Call, Counters, Dropped, Entry, Peer, Rule, Source, Table, Tables,
};
use spit_common::time::Time;
use spit_common::treatment::Treatment;
use spit_common::verdict::{Reason, Verdict};
use std::ops::ControlFlow::Break;
use std::sync::LazyLock;

#[derive(Zeroable)]
#[zeroable(bound = "T: Pod")]
struct OneBucket<T>(Bucket<T>);

impl<T: Pod> Table<T> for OneBucket<T> {
    fn get(&self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        self.0.get(key, now)
    }

    fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>> {
        self.0.claim(key, now, until, |_, _| true)
    }
}

/// One key in eight is blocked, and one source is a trunk. As in the daemon, no rule is about nobody.
#[derive(Zeroable)]
struct Small {
    trunk: Key,
    about_nobody: [Key; 5],
    last: Event,
    calls: OneBucket<Call>,
    counters: OneBucket<Counters>,
    sources: OneBucket<Source>,
    notes: OneBucket<()>,
    aliases: OneBucket<Identity>,
    dropped: OneBucket<Dropped>,
}

impl Small {
    fn new(settings: &Settings) -> Self {
        let contact = |source: u32| KeyKind::Contact(Identity::NONE, Address::v4(source));
        let about_nobody =
            [KeyKind::Listed(Identity::NONE), contact(0), contact(1), contact(2), contact(3)];
        Self {
            trunk: settings.secret.key(KeyKind::Source(Address::v4(1))),
            about_nobody: about_nobody.map(|kind| settings.secret.key(kind)),
            ..Self::zeroed()
        }
    }
}

impl Tables for Small {
    const REPORTS_INCOMING_SETUPS: bool = true;

    fn rule(&self, key: Key) -> Option<Rule> {
        let mut rule = Rule::default();
        rule.listing.role.set(Role::DECLARED_TRUNK, key == self.trunk);
        rule.enter(Effects::BLOCKLIST.into(), Time(u64::from(key.among(8) == 0) << 62));
        (!self.about_nobody.contains(&key)).then_some(rule)
    }

    fn count_hit(&mut self, _: Key, _: Effects) {}

    fn end_block(&mut self, _: Key) {}

    fn peer(&self, _: u32) -> Option<&Peer> {
        None
    }

    fn calls(&mut self) -> &mut impl Table<Call> {
        &mut self.calls
    }

    fn counters(&mut self) -> &mut impl Table<Counters> {
        &mut self.counters
    }

    fn sources(&mut self) -> &mut impl Table<Source> {
        &mut self.sources
    }

    fn notes(&mut self) -> &mut impl Table<()> {
        &mut self.notes
    }

    fn dropped(&mut self) -> &mut impl Table<Dropped> {
        &mut self.dropped
    }

    fn aliases(&mut self) -> &mut impl Table<Identity> {
        &mut self.aliases
    }

    fn exemption(&self, _: ExemptionTable, key: Key, now: Time) -> Option<Identity> {
        self.aliases.get(key, now).map(|entry| entry.value.get())
    }

    fn grant(&mut self, _: ExemptionTable, key: Key, grant: &Grant, now: Time) -> Option<Time> {
        self.aliases.0.grant(&Zeroable::zeroed(), key, grant, now, now)
    }

    fn report(&mut self, report: Report<'_>) {
        match report {
            Report::Event(event) => self.last = *event,
            Report::First(first) => self.last = first.event,
            Report::Name(name) => {
                assert!(name.length <= (Name::MAX_USER + 1 + Name::MAX_HOST) as u64)
            }
            Report::Grant(_) => {}
        }
    }
}

fn settings() -> Box<Settings> {
    let mut settings: Box<Settings> = bytemuck::zeroed_box();
    for (index, word) in
        (1..).zip(bytemuck::cast_slice_mut::<u8, u64>(bytemuck::bytes_of_mut(&mut settings.secret)))
    {
        *word = 0x9e37_79b9_7f4a_7c15_u64.wrapping_pow(index);
    }
    (settings.policy.blocked, settings.policy.blocked_on_trunk) =
        (Treatment::REJECT, Treatment::REJECT);
    settings.patterns.add_prefix(Identity::international(0x1312, 4));
    settings.patterns.add_domain(b"a.example");
    settings.ports = [5060].into_iter().collect();
    settings.templates[0] = Template::new("SIP/2.0 603 Decline\r\n", "\r\n").expect("it is short");
    settings
}

fn read<const N: usize>(settings: &Settings, input: &[u8]) -> Vec<(Verdict, Event)> {
    let (mut work, mut answer): (Box<Workspace<N>>, Box<Answer<N>>) =
        (bytemuck::zeroed_box(), bytemuck::zeroed_box());
    let mut tables: Small = Small::new(settings);
    let classify = |(&choice, message): (&u8, &[u8])| {
        let direction = if choice & 1 == 0 { Direction::In } else { Direction::Out };
        let mut classifier = Classifier::new(settings, &mut tables, &mut work, Time::from_secs(1));
        let verdict =
            classifier.message(message, direction, Address::v4(u32::from(choice >> 1 & 3)), true);
        if verdict.action.answers()
            && classifier.answer(verdict.action, &mut answer) == Ok(true)
            && message.len() < N / 4
        {
            assert!(
                answer.bytes().starts_with(b"SIP/2.0 603 Decline\r\n")
                    && answer.bytes().ends_with(b"\r\n")
            );
        }
        (verdict, tables.last)
    };
    messages(input).map(classify).collect()
}

/// Each begins with a byte that chooses its direction and its peer.
fn messages(input: &[u8]) -> impl Iterator<Item = (&u8, &[u8])> {
    input.split(|byte| *byte == 0xff).filter_map(<[u8]>::split_first)
}

fn headers<const N: usize>(message: &[u8]) -> Headers {
    let (mut text, mut headers): (Box<Text<N>>, Headers) =
        (bytemuck::zeroed_box(), Headers::default());
    text.set(message);
    text.scan(0, Wanted::ALL, &mut headers);
    headers
}

/// A source that is no trunk is free to leave out Replaces and its own assertions, so the kernel
/// does without any that lie beyond its reach.
fn has_optional_header_out_of_reach(choice: u8, message: &[u8]) -> bool {
    let all: Headers = headers::<HOST_WINDOW>(message);
    matches!(choice & 7, 0 | 4 | 6)
        && headers::<KERNEL_WINDOW>(message).is_unfinished()
        && (all.has_assertions() || all.has(Header::Replaces))
}

/// As the kernel takes a frame, with or without its short path.
fn read_frame(settings: &Settings, source: u8, message: &[u8], in_place: bool) -> (Verdict, Event) {
    let length = (28 + message.len() as u16).to_be_bytes();
    let ip = [0x45, 0, length[0], length[1], 0, 0, 0, 0, 64, 17, 0, 0, 0, 0, 0, source, 0, 0, 0, 9];
    let frame: &[u8] =
        &[&[0; 12][..], &[8, 0], &ip, &[0x13, 0xc4, 0x13, 0xc4, 0, 0, 0, 0], message].concat();
    let (mut work, mut tables): (Box<Workspace<KERNEL_WINDOW>>, Small) =
        (bytemuck::zeroed_box(), Small::new(settings));
    let mut classifier = Classifier::new(settings, &mut tables, &mut work, Time::from_secs(1));
    let outline = Outline::of(frame).expect("it is IPv4");
    let candidate =
        find_sip(frame, outline, &settings.ports, Direction::In).expect("it is on a SIP port");
    classifier.open(frame, candidate, Direction::In, &mut Packet::default());
    let early = classifier.opened().break_value().or_else(|| {
        (in_place && classifier.read_in_place(frame).is_some())
            .then(|| classifier.judge_in_place(frame))?
    });
    let next = early.map_or_else(|| classifier.read_frame(frame, Direction::In), Break);
    (classifier.finish(next, Direction::In), tables.last)
}

static SETTINGS: LazyLock<Box<Settings>> = LazyLock::new(settings);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let settings: &Settings = &SETTINGS;
    if let Some((choice, message)) = input.split_first() {
        let [short, general] =
            [true, false].map(|in_place| read_frame(settings, choice >> 1 & 3, message, in_place));
        assert!(short == general || general.0.reason.needs_slow_path(), "{short:?} {general:?}");
    }
    let within_reach: usize = messages(input)
        .take_while(|(choice, message)| !has_optional_header_out_of_reach(**choice, message))
        .count();
    let kernel = read::<KERNEL_WINDOW>(settings, input).into_iter().take(within_reach);
    let is_read = |(verdict, _): &(Verdict, Event)| {
        !matches!(verdict.reason, Reason::UNREAD | Reason::PARTLY_READ)
    };
    for (kernel, host) in kernel.take_while(is_read).zip(read::<HOST_WINDOW>(settings, input)) {
        assert_eq!(
            (kernel.0.action, kernel.1.call.caller, kernel.1.call.contact, kernel.1.step),
            (host.0.action, host.1.call.caller, host.1.call.contact, host.1.step)
        );
    }
});
