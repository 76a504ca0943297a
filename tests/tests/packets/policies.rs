//! Policies by callee, trunk and hour, and list entries for one callee or from one source.

use super::*;
use spit_lab::address;
use spit_user::dataplane::policies;
use spit_user::text::time_of;

const SUPPORT: &str = "+12025550150";
const SITE: &str = "region = 'US'\ntrunk = ['north=198.51.100.7', 'south=198.51.100.8']\n";
const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";
const FOREIGN: &str = "+442079460123";

fn site(more: &str) -> Twin {
    let mut twin = blocking(&format!("{SITE}{more}"));
    twin.settings().heartbeat_until = Time::FOREVER;
    twin
}

fn is_held(twin: &mut Twin, caller: &str, callee: &str) -> bool {
    call(twin, caller, callee).action == Action::HOLD
}

#[test]
fn the_first_policy_that_fits_holds_and_what_it_leaves_out_is_the_sites() {
    let unused: String = (0..20)
        .map(|n| {
            format!("[[policy]]\nname = 'p{n}'\ncallees = '+1617555{n:02}*'\nfilter = false\n")
        })
        .collect();
    let mut twin = site(&format!(
        "withheld = 'reject'\n{unused}\
         [[policy]]\nname = 'support'\ncallees = '+12025550150..59'\ntrunks = 'north'\nforeign = 'reject'\n\
         [[policy]]\nname = 'open'\ncallees = ['+1202555015*', 'desk@example.com']\nwithheld = 'pass'"
    ));
    let held =
        |twin: &mut Twin, callee| [ANONYMOUS, FOREIGN, ALICE].map(|it| is_held(twin, it, callee));
    assert_eq!(held(&mut twin, BOB), [true, false, false]);
    assert_eq!(held(&mut twin, SUPPORT), [true, true, false]);
    assert_eq!(held(&mut twin, "desk"), [false; 3]);
    for to_account in [
        retargeted(&Dialog::new(FOREIGN, SUPPORT), "sip:s@example.com"),
        retargeted(&Dialog::new(FOREIGN, "+14155550100"), &format!("sip:{SUPPORT}@example.com")),
    ] {
        assert_eq!(twin.receive(to_account).unwrap().action, Action::HOLD);
    }
    twin.peer = address(8).into();
    assert_eq!(held(&mut twin, SUPPORT), [false; 3]);
    assert_eq!(call(&mut twin, SPAMMER, "+16175551900"), Verdict::pass(Reason::OPTED_OUT));
    assert_eq!(call(&mut twin, SPAMMER, SUPPORT).reason, Reason::BLOCKLIST);
}

#[test]
fn a_subscribers_own_policy_comes_first_and_an_emergency_beats_any() {
    let mut twin = site(
        "[[policy]]\nname = 'strict'\nwithheld = 'reject'\n[[policy]]\nname = 'off'\ncallees = []\nfilter = false",
    );
    let bob = twin.identity(BOB).unwrap();
    twin.assign(bob, Some(1)).unwrap();
    assert_eq!([BOB, SUPPORT].map(|to| call(&mut twin, SPAMMER, to).lets_through()), [true, false]);
    twin.assign(bob, None).unwrap();
    assert!(is_held(&mut twin, ANONYMOUS, BOB) && !is_held(&mut twin, ANONYMOUS, "911"));
    twin.send(Dialog::new(BOB, "911").invite()).unwrap();
    assert_eq!(call(&mut twin, ANONYMOUS, BOB), Verdict::pass(Reason::EMERGENCY_CALL_BACK));
}

#[test]
fn hours_go_by_the_wall_clock_across_midnight_and_a_change_of_daylight_saving_time() {
    let night =
        "[[policy]]\nname = 'night'\nhours = '18:00-08:00 America/New_York'\nwithheld = 'reject'";
    let (mut twin, config) = (site(night), toml::from_str(night).unwrap());
    for (time, is_night) in [
        ("2027-03-13T22:59:59Z", false),
        ("2027-03-13T23:00:00Z", true),
        ("2027-03-14T05:00:00Z", true),
        ("2027-03-14T11:59:59Z", true),
        ("2027-03-14T12:00:00Z", false),
        ("2027-03-14T22:00:00Z", true),
        ("2027-11-07T12:59:59Z", true),
        ("2027-11-07T13:00:00Z", false),
    ] {
        policies::open(&config, twin.settings(), Some(time_of(time.parse().unwrap())));
        assert_eq!(is_held(&mut twin, ANONYMOUS, BOB), is_night, "{time}");
    }
}

#[test]
fn an_entry_holds_only_for_its_callee_and_from_its_source() {
    let mut twin = site("");
    for (list, entry) in [
        (List::Block, format!("{ALICE} --to {BOB}")),
        (List::Block, format!("+44* --to {SUPPORT} --from south")),
        (List::Allow, format!("{SPAMMER} --from north")),
        (List::Allow, format!("{SPAMMER} --to {BOB} --from 198.51.100.16/30")),
    ] {
        twin.put(list, &entry).unwrap();
    }
    for (host, caller, rings) in [
        (7, ALICE, [false, true]),
        (20, ALICE, [false, true]),
        (7, FOREIGN, [true, true]),
        (8, FOREIGN, [true, false]),
        (7, SPAMMER, [true, true]),
        (8, SPAMMER, [false, false]),
        (17, SPAMMER, [true, false]),
        (20, SPAMMER, [false, false]),
    ] {
        twin.peer = address(host).into();
        assert_eq!(
            [BOB, SUPPORT].map(|to| call(&mut twin, caller, to).lets_through()),
            rings,
            "{caller} at {host}"
        );
    }
    twin.peer = address(17).into();
    let borrowing = Dialog::new(ALICE, BOB).with_contact(&format!("<sip:{SPAMMER}@192.0.2.9>"));
    assert!(!twin.receive(borrowing.invite()).unwrap().lets_through());
    twin.check_hits().unwrap();
}
