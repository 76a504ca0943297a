//! What the verifier and the hooks of this kernel make of the programs.

use super::*;
use spit_lab::Host;
use spit_user::config::Config;
use spit_user::dataplane::kernel::Kernel;
use spit_user::model::naming::random_secret;

#[test]
fn every_program_leaves_the_verifier_twofold_headroom() {
    let verified = Twin::new("").unwrap().kernel.verified().unwrap();
    println!("verified instructions: {verified:?}");
    assert!(verified.iter().all(|(_, count)| (1..=500_000).contains(count)), "{verified:?}");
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
