//! The real daemon on a real driver: two virtio NICs that QEMU has joined.

use spit_lab::handset::Handset;
use spit_lab::{GATEWAY, INTERFACE, Lab, PEER, address};

use super::*;

const CONFIG: &str = "region = 'US'\ntrunk = '198.51.100.8'\naction = 'drop'\ntrunk-action = 'reject'\n\
    withheld = 'warn'\nforeign = 'reject'";

#[test]
#[ignore = "it needs the NICs of `cargo xtask test-kernel`"]
fn virtio_drops_rejects_and_screens_in_frames_of_any_size() {
    let lab = Lab::over(["eth0", "eth1"]).unwrap();
    let handset = |host, address| Handset::new(host, "it@a.example", (address, 5060)).unwrap();
    let [gateway, phone, trunk] = [
        handset(&lab.gateway, GATEWAY),
        handset(&lab.world, address(7)),
        handset(&lab.world, address(8)),
    ];
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    for mtu in [3400, 9000] {
        lab.gateway.run(&format!("ip link set {INTERFACE} mtu {mtu}")).unwrap();
        lab.world.run(&format!("ip link set {PEER} mtu {mtu}")).unwrap();
        let _daemon = lab.daemon_with(CONFIG).unwrap();
        lab.cli(&["block", "add", SPAMMER]).unwrap();
        // Before Linux 6.3 the driver takes no XDP on frames of more than a page.
        let mode = if mtu > 3500 && release.starts_with("6.1.") { "generic" } else { "native" };
        assert_eq!(lab.json(&["status"]).unwrap()["interfaces"][0]["mode"], mode);

        for lines in [0, (mtu - 600) / 5] {
            let dialog = |from: &Handset, caller: &str| Dialog {
                body: "a=x\r\n".repeat(lines),
                ..from.dialog_as(&format!("{caller}@a.example"), &format!("{BOB}@b.example"))
            };
            let [dropped, honest, marked] =
                [SPAMMER, ALICE, "anonymous"].map(|caller| dialog(&phone, caller));
            [&dropped, &honest, &marked]
                .into_iter()
                .for_each(|it| phone.send(&it.invite(), gateway.address).unwrap());
            assert_eq!(gateway.rung_by(&honest).unwrap().text, honest.invite());
            let text = gateway.rung_by(&marked).unwrap().text;
            assert!(text != marked.invite() && text.ends_with(&marked.body), "{text}");
            assert!(!gateway.was_rung_by(&dropped));
            for caller in [SPAMMER, "+442079460000"] {
                assert_eq!(trunk.call(&dialog(&trunk, caller), gateway.address).unwrap(), 603);
            }
        }
    }
}
