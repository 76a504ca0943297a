//! What the verifier and the hooks of this kernel make of the programs.

use super::*;
use aya::programs::{TestRun, TestRunOptions, Xdp};
use log::LevelFilter;
use spit_lab::Host;
use spit_user::config::Config;
use spit_user::dataplane::kernel::{INGRESS, Kernel};
use spit_user::health::interface;
use spit_user::host::links;
use spit_user::model::naming::random_secret;
use std::sync::Mutex;

struct Recorder(Mutex<Vec<String>>);

impl log::Log for Recorder {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        if record.target().starts_with("spit") {
            self.0.lock().unwrap().push(record.args().to_string());
        }
    }

    fn flush(&self) {}
}

#[test]
fn with_diagnostics_and_without_every_program_leaves_the_verifier_twofold_headroom() {
    static LOG: Recorder = Recorder(Mutex::new(Vec::new()));
    log::set_logger(&LOG).unwrap();
    let ends = [spit_lab::address(7), spit_lab::GATEWAY].map(|it| (it, 5060).into());
    let mut cut_short = spit_lab::frames::tcp(ends[0], ends[1], 1, "x".repeat(200));
    cut_short.truncate(100);
    for (level, expected) in [
        (LevelFilter::Debug, &["a packet is shorter than its IP header says"][..]),
        (LevelFilter::Info, &[]),
    ] {
        log::set_max_level(level);
        let (mut kernel, _maps) =
            Kernel::load(&Config::default(), random_secret().unwrap(), 0, None).unwrap();
        let verified = kernel.verified().unwrap();
        println!("verified instructions at {level}: {verified:?}");
        assert!(verified.iter().all(|(_, count)| (1..=500_000).contains(count)), "{verified:?}");
        let frame = TestRunOptions { data_in: Some(&cut_short), ..TestRunOptions::new() };
        kernel.program::<Xdp>(INGRESS).unwrap().test_run(frame).unwrap();
        kernel.read_reports(0, |_| {});
        assert_eq!(std::mem::take(&mut *LOG.0.lock().unwrap()), expected);
    }
}

#[test]
fn rules_hold_and_can_be_changed_after_their_array_has_grown_several_times() {
    let (mut twin, number) = (blocking("[tables]\nrules = 80000"), |it| format!("+1415{it:07}"));
    let mut slots = vec![twin.settings().rule_array.slot()];
    for it in 2_000_000..2_070_000 {
        twin.put(List::Block, &number(it)).unwrap();
        // Rules are added while a larger array is made. Now and then this waits for it.
        while it % 1000 == 999 && twin.kernel.maps().is_making_room_for(0) {
            std::thread::yield_now();
        }
        if slots.last() != Some(&twin.settings().rule_array.slot()) {
            slots.push(twin.settings().rule_array.slot());
            assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
        }
    }
    assert_eq!(slots, [None, Some(0), Some(1), Some(0)]);
    for it in (2_000_000..2_070_000).step_by(1999) {
        assert_eq!(call(&mut twin, &number(it), BOB), LISTED);
        twin.put(List::Allow, &number(it)).unwrap();
        assert_eq!(call(&mut twin, &number(it), BOB).reason, Reason::ALLOWLIST);
    }
    assert_eq!(call(&mut twin, ALICE, BOB), NEW_CALL);
}

/// By TCX or by clsact, whichever this kernel has.
#[test]
fn both_hooks_see_packets_while_attached_and_none_after() {
    let host = Host::new().unwrap();
    let (gateway, phone) =
        (host.udp(([127, 0, 0, 1], 5060)).unwrap(), host.udp(([127, 0, 0, 1], 5062)).unwrap());
    phone.connect("127.0.0.1:5060").unwrap();
    let first_to_arrive = |callers: [&str; 2]| {
        for caller in callers {
            phone.send(Dialog::new(caller, BOB).invite().as_bytes()).unwrap();
        }
        let mut buffer = [0; 2048];
        let length = gateway.recv(&mut buffer).unwrap();
        callers
            .into_iter()
            .find(|it| String::from_utf8_lossy(&buffer[..length]).contains(it))
            .unwrap()
            .to_owned()
    };
    host.enter(|| {
        let load = || Kernel::load(&Config::default(), random_secret()?, 0, None);
        // A daemon that is killed leaves a clsact filter, which the next one replaces.
        load()?.0.attach("lo")?;
        let (mut kernel, mut maps) = load()?;
        println!("egress by {}", kernel.attach("lo")?.egress_hook());
        maps.block_until(
            spit_common::key::KeyKind::Listed(spit_common::identity::Identity::international(
                0x13125550199,
                11,
            )),
            spit_common::time::Time::FOREVER,
        )?;
        assert_eq!(first_to_arrive([SPAMMER, ALICE]), ALICE);
        let sent = |kernel: &Kernel| {
            *kernel.stats().unwrap().packets(spit_common::packet::Direction::Out, NEW_CALL)
        };
        assert_eq!(sent(&kernel), 2);
        kernel.detach(|_| true)?;
        assert_eq!(first_to_arrive([SPAMMER, ALICE]), SPAMMER);
        assert_eq!(sent(&kernel), 2);
        Ok(())
    })
    .unwrap();
}

#[test]
fn an_ingress_qdisc_never_blinds_the_egress_hook_in_silence() {
    let host = Host::new().unwrap();
    host.run("tc qdisc add dev lo ingress").unwrap();
    host.enter(|| {
        let (mut kernel, _maps) = Kernel::load(&Config::default(), random_secret()?, 0, None)?;
        match kernel.attach("lo") {
            Ok(attached) => assert_eq!(attached.egress_hook(), "tcx"),
            Err(error) => {
                assert!(format!("{error:#}").contains("it has an ingress qdisc"), "{error:#}");
                assert_eq!(interface::obstacle(&links::all()?[0]).unwrap().check, "qdisc");
                host.run("tc qdisc del dev lo ingress")?;
                assert!(kernel.attach("lo")?.is_intact(&links::all()?[0]));
                host.run("tc qdisc del dev lo clsact")?;
                assert!(!kernel.attachments()[0].is_intact(&links::all()?[0]));
            }
        }
        Ok(())
    })
    .unwrap();
}

#[test]
#[ignore = "not every kernel has VLANs, so `cargo xtask test-kernel` runs it"]
fn a_frame_that_has_lost_its_tag_arrives_by_its_vlan() {
    let host = Host::new().unwrap();
    for line in [
        "link add nic address 02:00:00:00:00:01 type veth peer name wire",
        "link add link nic name voice type vlan id 7",
        "link add link nic name data type vlan id 8",
        "address add 198.51.100.1/24 dev voice",
        "address add 192.0.2.1/24 dev data",
        "link set wire up",
        "link set nic up",
        "link set voice up",
    ] {
        host.run(&format!("ip {line}")).unwrap();
    }
    let (own, peer) = (spit_lab::GATEWAY, spit_lab::address(7));
    let gateway = host.udp((own, 5060)).unwrap();
    host.enter(|| {
        let (links, (kernel, _maps)) =
            (links::all()?, Kernel::load(&Config::default(), random_secret()?, 0, None)?);
        let index = |name: &str| links.iter().find(|link| link.name == name).unwrap().index;
        let vlan = links::vlan_of(&links, index("nic"), own.into(), peer.into());
        assert_eq!(vlan, Some(index("voice")));
        let frame = spit_lab::frames::udp((peer, 5060).into(), (own, 5060).into(), "held");
        kernel.send(index("voice"), spit_common::packet::Direction::In, &frame)
    })
    .unwrap();
    assert_eq!(gateway.recv(&mut [0; 16]).unwrap(), "held".len());
}
