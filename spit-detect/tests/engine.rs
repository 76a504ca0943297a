//! The detectors and the policy, on calls given as events.

use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::sip::Verstat;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use spit_detect::{
    Balance, Baseline, Decision, Detectors, Engine, Policy, Sensitivity, Signal, Subject,
};
use std::time::Duration;

const CALLER: Identity = Identity::international(0x13125550199, 11);
const SOURCE: Address = Address::v4(7);
const CALLEE_ENDS: CallFlags = CallFlags::CALLEE_HUNG_UP.union(CallFlags::PROVEN);
const CALLER_ENDS: CallFlags = CallFlags::CALLER_HUNG_UP.union(CallFlags::PROVEN);

struct Gateway {
    engine: Engine,
    now: Time,
    /// The next call is like this one, but to a new number.
    call: Call,
    gap: u64,
    decisions: Vec<Decision>,
}

impl Gateway {
    fn new(policy: Policy) -> Self {
        let call = Call {
            caller: CALLER,
            contact: Identity::named(2),
            callee: Identity::named(0),
            peer: SOURCE,
            status: 200,
            ..Call::default()
        };
        // At ten in the morning.
        Self {
            engine: Engine::new(policy, Baseline::default()),
            now: Time::from_secs(1_772_445_600),
            call,
            gap: 20,
            decisions: Vec::new(),
        }
    }

    fn paper() -> Self {
        Self::new(Policy { detectors: Detectors::Paper, ..Policy::default() })
    }

    fn tell(&mut self, time: Time, step: Step, call: Call) {
        self.engine.observe(&Event::new(time, step, call));
        self.decisions.extend(self.engine.decisions().into_iter().map(|(_, it)| it));
    }

    fn talk(&mut self, seconds: u64, flags: CallFlags) {
        self.call.callee.0 += 1;
        let call = Call { started: self.now, settled: self.now, flags, ..self.call };
        self.tell(self.now, Step::ANSWERED, call);
        self.tell(self.now + Duration::from_secs(seconds), Step::FINISHED, call);
        self.now = self.now + Duration::from_secs(seconds + self.gap);
    }

    fn ring_back(&mut self, flags: CallFlags) {
        let call = Call {
            caller: Identity::named(9),
            callee: self.call.caller,
            peer: SOURCE,
            flags: flags | CallFlags::OUTGOING,
            ..Call::default()
        };
        self.tell(self.now, Step::SETUP, call);
        self.tell(self.now, Step::ANSWERED, call);
    }

    fn is_blocked(&self) -> bool {
        self.engine.blocking(&self.call).is_some()
    }

    /// The calls that it takes, of at most 200.
    fn until_blocked(&mut self, mut call: impl FnMut(&mut Self, u64)) -> Option<u64> {
        (1..=200).find(|number| {
            call(self, *number);
            self.is_blocked()
        })
    }

    fn spam(&mut self, flags: CallFlags) -> Option<u64> {
        self.until_blocked(|it, _| it.talk(12, flags))
    }
}

#[test]
fn the_papers_table_comes_out_and_one_call_fewer_raises_no_alarm() {
    for (spam, all) in [(26, 100), (58, 500), (116, 2000), (183, 5000)] {
        // The honest calls are balanced in both setups and hang-ups, as the paper has them.
        let balance = |spam: u32| {
            let half = (all - spam).div_ceil(2);
            Balance {
                setups_from: half + spam,
                setups_to: half,
                hangups_from: half,
                hangups_to: half + spam,
                corrections: 0,
            }
        };
        assert!(balance(spam).is_alarming() && !balance(spam - 1).is_alarming(), "{spam} of {all}");
        for (spam, alarm) in [(spam, true), (spam - 1, false)] {
            let (mut gateway, Balance { setups_to, .. }) = (Gateway::paper(), balance(spam));
            gateway.gap = 0;
            for _ in 0..setups_to {
                let call = Call {
                    callee: CALLER,
                    flags: CallFlags::OUTGOING | CallFlags::CALLEE_HUNG_UP,
                    status: 200,
                    ..Call::default()
                };
                gateway.tell(gateway.now, Step::SETUP, call);
                gateway.tell(gateway.now, Step::FINISHED, call);
                gateway.talk(0, CALLEE_ENDS);
            }
            (0..spam).for_each(|_| gateway.talk(0, CALLEE_ENDS));
            assert_eq!(gateway.is_blocked(), alarm, "{spam} of {all}");
        }
    }
}

#[test]
fn as_published_deposits_and_refers_leave_t_and_a_block_is_held_on_s_alone() {
    for flags in [CallFlags::DEPOSIT, CallFlags::REFERRED] {
        assert_eq!(Gateway::paper().spam(CALLER_ENDS | flags), None);
        // Without equation 7 these would balance the callee's hang-ups.
        let mixed = Gateway::paper().until_blocked(|it, number| {
            it.talk(12, if number % 2 == 0 { CALLEE_ENDS } else { CALLER_ENDS | flags })
        });
        assert_eq!(mixed, Some(40));
    }
    let mut gateway = Gateway::paper();
    assert_eq!(gateway.spam(CALLEE_ENDS), Some(20));
    (0..20).for_each(|_| gateway.ring_back(CallFlags::REFERRED));
    (0..7).for_each(|_| gateway.ring_back(CallFlags::empty()));
    assert!(gateway.is_blocked());
    gateway.ring_back(CallFlags::empty());
    assert!(!gateway.is_blocked());
}

#[test]
fn as_published_the_long_window_catches_what_the_short_one_forgets() {
    let mut slow = Gateway::paper();
    slow.gap = 3000;
    assert_eq!(slow.spam(CALLEE_ENDS), Some(20));
    let mut turned = Gateway::paper();
    for number in 0..2000 {
        turned.ring_back(CallFlags::empty());
        turned.talk(12, if number % 2 == 0 { CALLEE_ENDS } else { CALLER_ENDS });
    }
    turned.now = turned.now + Duration::from_hours(2);
    assert_eq!(turned.spam(CALLEE_ENDS), Some(20));
}

#[test]
fn as_published_an_attack_suppresses_local_callers_off_the_dynamic_allowlist() {
    let blocked = |registers: bool, has_history: bool, attack: bool| {
        let mut gateway = Gateway::new(Policy {
            detectors: Detectors::Paper,
            disabled: vec![Signal::SETUPS],
            ..Policy::default()
        });
        if registers {
            gateway.tell(gateway.now, Step::REGISTERED, gateway.call);
        }
        for number in 0..if has_history { 60 } else { 0 } {
            gateway.gap = [20, 60, 150][number % 3];
            gateway.talk([15, 100, 40, 70][number % 4], CALLEE_ENDS);
        }
        gateway.gap = 1;
        let mut background = (0..).map(|it| Call {
            caller: Identity::named(100 + 2 * it),
            peer: Address::UNKNOWN,
            status: 200,
            flags: CALLEE_ENDS,
            ..Call::default()
        });
        let found = gateway.until_blocked(|it, _| {
            for bin in 0..if attack { 0 } else { 40 } {
                let settled = it.now - Duration::from_secs(15 * bin);
                it.tell(
                    it.now,
                    Step::FINISHED,
                    Call { settled, started: settled, ..background.next().unwrap() },
                );
            }
            it.talk(3, CALLEE_ENDS);
        });
        found.is_some()
    };
    assert_eq!(
        [
            blocked(true, false, true),
            blocked(true, true, true),
            blocked(false, false, true),
            blocked(true, false, false)
        ],
        [true, false, false, false]
    );
}

#[test]
fn only_proven_calls_are_evidence_and_only_at_their_own_address() {
    for flags in [
        CallFlags::CALLEE_HUNG_UP,
        CALLEE_ENDS | CallFlags::EMERGENCY,
        CALLEE_ENDS | CallFlags::ALLOWED,
    ] {
        assert_eq!(Gateway::new(Policy::default()).spam(flags), None);
    }
    let mut gateway = Gateway::new(Policy::default());
    assert!(gateway.spam(CALLEE_ENDS).unwrap() <= 10);
    assert_eq!(gateway.engine.blocking(&Call { peer: Address::v4(8), ..gateway.call }), None);
}

#[test]
fn sensitivity_verstat_and_switched_off_tests_move_the_moment_of_a_block() {
    let calls = |policy: Policy, verstat: Verstat| {
        let mut gateway = Gateway::new(policy);
        gateway.call.verstat = verstat;
        // Even gaps would show a timer, whose points come all at once and hide smaller differences.
        let call = |it: &mut Gateway, number: u64| {
            it.gap = [40, 180][number as usize % 2];
            it.talk(12, CALLEE_ENDS);
        };
        gateway.until_blocked(call).unwrap_or(u64::MAX)
    };
    let [strict, normal, cautious] =
        [Sensitivity::Strict, Sensitivity::Normal, Sensitivity::Cautious]
            .map(|sensitivity| calls(Policy { sensitivity, ..Policy::default() }, Verstat::ABSENT));
    assert!(strict < normal && normal < cautious, "{strict} {normal} {cautious}");
    let [failed, passed] =
        [Verstat::FAILED, Verstat::PASSED].map(|it| calls(Policy::default(), it));
    assert!(failed < normal && normal < passed, "{failed} {normal} {passed}");
    assert!(
        calls(Policy { disabled: vec![Signal::HANG_UPS], ..Policy::default() }, Verstat::ABSENT)
            > normal
    );
    assert_eq!(
        calls(Policy { disabled: Signal::ALL.into(), ..Policy::default() }, Verstat::FAILED),
        u64::MAX
    );
}

#[test]
fn each_offence_earns_a_longer_block_until_a_pardon() {
    let mut gateway = Gateway::new(Policy::default());
    let offend = |gateway: &mut Gateway| {
        gateway.spam(CALLEE_ENDS).unwrap();
        let Some(&Decision::Block { until, .. }) = gateway.decisions.last() else {
            panic!("no block")
        };
        until.since(std::mem::replace(&mut gateway.now, until)).as_secs().div_ceil(3600)
    };
    assert_eq!([(); 6].map(|()| offend(&mut gateway)), [1, 4, 16, 64, 168, 168]);
    gateway.engine.unblock(|it| it == Subject::Caller(CALLER, SOURCE));
    assert_eq!(offend(&mut gateway), 1);
}

fn rotate(gateway: &mut Gateway, contacts: u64, flags: CallFlags) -> Option<Subject> {
    gateway.until_blocked(|it, number| {
        (it.call.caller, it.call.contact) =
            (Identity::named(1000 + 2 * number), Identity::named(2 + 2 * (number % contacts)));
        it.talk(8, flags);
    })?;
    gateway.engine.blocking(&gateway.call)
}

#[test]
fn a_rotating_caller_is_blocked_by_contact_or_address_but_no_trunk_is() {
    assert_eq!(
        rotate(&mut Gateway::new(Policy::default()), 1, CALLEE_ENDS),
        Some(Subject::Contact(Identity::named(2), SOURCE))
    );
    assert_eq!(
        rotate(&mut Gateway::new(Policy::default()), 1000, CALLEE_ENDS),
        Some(Subject::Source(SOURCE))
    );
    assert_eq!(
        rotate(&mut Gateway::new(Policy::default()), 1, CALLEE_ENDS | CallFlags::TRUNK),
        None
    );
    let [mut trunk, mut office] = [(); 2].map(|()| Gateway::new(Policy::default()));
    for number in 0..5 {
        trunk.call.caller = Identity::named(10 + 2 * number);
        trunk.talk(45, CALLER_ENDS);
        trunk.ring_back(CallFlags::empty());
        office.tell(office.now, Step::REGISTERED, trunk.call);
    }
    for mut gateway in [trunk, office] {
        assert!(matches!(gateway.decisions[..], [Decision::Trunk { source: SOURCE, .. }]));
        assert_eq!(rotate(&mut gateway, 1, CALLEE_ENDS), None);
    }
}

#[test]
fn a_busy_trunks_first_minute_of_failed_calls_does_not_block_it() {
    let mut gateway = Gateway::new(Policy::default());
    for number in 0..30 {
        let (status, flags) = [
            (486, CallFlags::PROVEN),
            (487, CallFlags::PROVEN | CallFlags::CANCELLED),
            (486, CallFlags::PROVEN),
            (200, CALLER_ENDS),
        ][number % 4];
        (gateway.call.caller, gateway.call.status, gateway.gap) =
            (Identity::named(10 + 2 * number as u64), status, 0);
        gateway.talk(1, flags);
    }
    assert_eq!(gateway.decisions, []);
}

#[test]
fn an_entropy_alarm_names_its_contributors_and_blocks_nobody() {
    let mut gateway = Gateway::new(Policy::default());
    for number in 0..900 {
        let (caller, talk) = if number < 700 {
            (Identity::named(10 + 2 * number), number * 37 % 240)
        } else {
            (CALLER, 8)
        };
        gateway.now = gateway.now + Duration::from_secs(1);
        let settled = gateway.now - Duration::from_secs(talk);
        gateway.tell(
            gateway.now,
            Step::FINISHED,
            Call {
                caller,
                settled,
                started: settled,
                flags: CALLEE_ENDS | CallFlags::TRUNK,
                ..gateway.call
            },
        );
    }
    let [Decision::Suspect { .. }, Decision::Alarm { contributors, .. }] = &gateway.decisions[..]
    else {
        panic!("{:?}", gateway.decisions)
    };
    assert_eq!(contributors[0].0, (CALLER, SOURCE));
}

#[test]
fn a_flood_of_names_stays_within_its_limit_and_keeps_a_block() {
    let mut gateway = Gateway::new(Policy { max_callers: 100, ..Policy::default() });
    gateway.spam(CALLEE_ENDS).unwrap();
    for number in 0..5000 {
        gateway.tell(
            gateway.now,
            Step::FINISHED,
            Call {
                caller: Identity::named(10 + 2 * number),
                flags: CallFlags::PROVEN | CallFlags::TRUNK,
                status: 486,
                ..gateway.call
            },
        );
    }
    assert!(gateway.engine.callers() <= 100 && gateway.is_blocked());
}

#[test]
fn calls_under_way_speak_for_a_new_address_and_can_lift_its_block() {
    for (wrong_numbers, is_blocked) in [(4, false), (25, true)] {
        let mut gateway = Gateway::new(Policy::default());
        gateway.talk(60, CALLER_ENDS);
        gateway.now = gateway.now + Duration::from_hours(48);
        let (now, usual) = (
            gateway.now,
            Call {
                peer: Address::v4(9),
                started: gateway.now,
                settled: gateway.now,
                ..gateway.call
            },
        );
        let call = |number: u64, status, flags| Call {
            caller: Identity::named(10 + 2 * number),
            callee: Identity::named(2 * number),
            status,
            flags,
            ..usual
        };
        (0..8).for_each(|it| gateway.tell(now, Step::ANSWERED, call(it, 200, CallFlags::PROVEN)));
        (8..8 + wrong_numbers)
            .for_each(|it| gateway.tell(now, Step::FINISHED, call(it, 404, CallFlags::PROVEN)));
        assert_eq!(gateway.engine.blocking(&usual).is_some(), is_blocked);
        (0..8).for_each(|it| {
            gateway.tell(now + Duration::from_mins(5), Step::FINISHED, call(it, 200, CALLER_ENDS))
        });
        assert_eq!(gateway.engine.blocking(&usual), None);
    }
}

#[test]
fn the_signals_points_add_up_to_the_score() {
    for flags in [CALLEE_ENDS, CALLER_ENDS, CALLEE_ENDS | CallFlags::DEPOSIT] {
        let mut gateway = Gateway::new(Policy::default());
        gateway.call.verstat = Verstat::FAILED;
        gateway.spam(flags).unwrap();
        let Some(Decision::Block { why, .. }) = gateway.decisions.last() else {
            panic!("no block")
        };
        let sum: f32 = why.tests.iter().filter_map(|reading| reading.points()).sum();
        assert!((sum - why.score.unwrap()).abs() < 0.01, "{sum} in {why:?}");
    }
}

#[test]
fn a_machine_that_rings_the_same_numbers_is_suspect_and_not_blocked() {
    for (numbers, gap) in [(1, 20), (3, 20), (20, 600)] {
        let mut gateway = Gateway::new(Policy::default());
        gateway.gap = gap;
        for call in 0..60 {
            let is_suspect = !gateway.engine.suspicion(&gateway.call).is_empty();
            assert!(is_suspect || call < 12, "{numbers} numbers, call {call}");
            gateway.call.callee = Identity::named((call % numbers) << 8);
            gateway.talk(6, CALLEE_ENDS);
        }
        assert!(!gateway.is_blocked());
        gateway.talk(120, CALLER_ENDS);
        assert!(gateway.engine.suspicion(&gateway.call).is_empty(), "a conversation ends it");
    }
}

#[test]
fn a_block_of_numbers_is_suspect_only_through_its_own_trunk_and_is_never_blocked() {
    for trunk in [CallFlags::TRUNK, CallFlags::empty()] {
        let mut gateway = Gateway::new(Policy::default());
        for end in 0..9 {
            gateway.call.caller = Identity::international(0x13125550100 + end, 11);
            gateway.talk(6, CALLEE_ENDS | trunk);
        }
        let elsewhere = Call { caller: CALLER, peer: Address::v4(99), ..Call::default() };
        assert!(gateway.engine.suspicion(&elsewhere).is_empty());
        if !trunk.is_empty() {
            let next = Call { caller: CALLER, flags: trunk, ..gateway.call };
            assert!(!gateway.engine.suspicion(&next).is_empty());
            assert!(gateway.engine.blocking(&next).is_none());
        }
    }
}

#[test]
fn cold_calls_are_suspect_unless_they_are_returned_or_listened_to() {
    for (seconds, is_returned, is_suspect) in
        [(70, false, true), (70, true, false), (300, false, false)]
    {
        let mut gateway = Gateway::new(Policy::default());
        gateway.gap = 400;
        for call in 0..30 {
            gateway.talk(seconds, [CALLEE_ENDS, CALLER_ENDS][call % 2]);
            if is_returned && call % 4 == 0 {
                gateway.ring_back(CallFlags::empty());
            }
        }
        assert_eq!(!gateway.engine.suspicion(&gateway.call).is_empty(), is_suspect, "{seconds} s");
    }
}
