//! Trunks of several addresses, and what spit says of a proxy that it sees half of.

use super::*;
use spit_lab::handset::Handset;
use std::process::Command;

const DOOR: (std::net::Ipv4Addr, u16) = (GATEWAY, 5060);
const BY_NAME: &str = "trunk = 'carrier.example'\n[screening]\ndns = '198.51.100.3'";

/// `carrier.example` has an address of its own, and an SRV target at `other`.
fn name_server(lab: &Lab, other: u8) -> Process {
    let mut command = Command::new("dnsmasq");
    command.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"]).args([
        "--bind-interfaces".to_owned(),
        "--local=/example/".to_owned(),
        format!("--listen-address={}", address(3)),
        format!("--host-record=carrier.example,{}", address(10)),
        "--srv-host=_sip._udp.carrier.example,edge.carrier.example,5060".to_owned(),
        format!("--host-record=edge.carrier.example,{}", address(other)),
    ]);
    let mut server = lab.start(&lab.world, &mut command).unwrap();
    server.wait_for_log("started").unwrap();
    server
}

/// Only a trunk is believed in P-Asserted-Identity.
fn is_believed(lab: &Lab, host: u8) -> bool {
    // A process that another test is just starting may hold the last call's sockets for a moment.
    let bind = || Ok(lab.gateway.udp(DOOR).ok().zip(lab.world.udp((address(host), 5060)).ok()));
    let (gateway, peer) = wait_for("the ports", bind).unwrap();
    let dialog =
        Dialog::new(ALICE, "+12025550122").with(&format!("P-Asserted-Identity: <tel:{SPAMMER}>"));
    for message in [&dialog.invite(), "marker"] {
        peer.send_to(message.as_bytes(), DOOR).unwrap();
    }
    gateway.recv(&mut [0; 4096]).unwrap() == "marker".len()
}

#[test]
fn a_trunk_follows_its_dns_name_and_keeps_the_last_answer() {
    let lab = Lab::new().unwrap();
    let believed = || [10, 11, 12].map(|host| is_believed(&lab, host));
    let server = name_server(&lab, 11);
    let mut daemon = lab.daemon_with(BY_NAME).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    assert_eq!(believed(), [true, true, false]);

    drop(server);
    let server = name_server(&lab, 12);
    wait_for("the new address", || Ok((believed() == [true, false, true]).then_some(()))).unwrap();

    drop(server);
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon_with(BY_NAME).unwrap();
    assert_eq!(believed(), [true, false, true]);
}

#[test]
fn a_greylisted_stranger_may_come_back_by_another_address_of_the_trunk() {
    let lab = Lab::new().unwrap();
    let config =
        "trunk = '198.51.100.8/29'\nstrangers = 'greylist'\n[screening]\ngreylist-delay = '1s'";
    let _daemon = lab.daemon_with(config).unwrap();
    let bob = Handset::new(&lab.gateway, "bob@b.example", DOOR).unwrap();
    let [first, second, outside] = [9, 10, 20]
        .map(|host| Handset::new(&lab.world, "alice@a.example", (address(host), 5060)).unwrap());
    assert_eq!(first.call(&first.dialog("bob@b.example"), DOOR).unwrap(), 480);
    // The greylist's own delay.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!(outside.call(&outside.dialog("bob@b.example"), DOOR).unwrap(), 480);
    let again = second.dialog("bob@b.example");
    second.send(&again.invite(), DOOR).unwrap();
    bob.rung_by(&again).unwrap();
}

#[test]
fn calls_whose_ack_goes_round_the_proxy_pass_and_status_says_so() {
    let (lab, _daemon) = running(&[]);
    let (gateway, phone) =
        (lab.gateway.udp(DOOR).unwrap(), lab.world.udp((address(7), 5060)).unwrap());
    for number in 0..50 {
        let dialog = Dialog::new(&format!("+161755501{number:02}"), "+12025550122");
        phone.send_to(dialog.invite().as_bytes(), DOOR).unwrap();
        let (_, from) = gateway.recv_from(&mut [0; 4096]).expect("the call was dropped");
        gateway.send_to(dialog.response(200).as_bytes(), from).unwrap();
    }
    let hint = || Ok(lab.cli(&["status"])?.contains("Record-Route").then_some(()));
    wait_for("the hint", hint).unwrap();
}

/// Its blocks were made to last 90 years: a number at 198.51.100.7, and another at 2001:db8::7.
#[test]
fn blocks_from_before_trunks_were_sources_hold_at_the_whole_source() {
    let lab = Lab::new().unwrap();
    unpack(&lab, include_bytes!("../../stored/format-2-blocks.tar.gz"));
    for flags in [&[][..], &["--trunk", "198.51.100.0/29"]] {
        let mut daemon = lab.daemon(flags).unwrap();
        assert!(!daemon.log().contains("warning"), "{}", daemon.log());
        assert!(!gets_through(&lab, SPAMMER) && gets_through(&lab, ALICE));
        daemon.stop(Signal::SIGTERM).unwrap();
    }
    let _daemon = lab.daemon(&["--trunk", "198.51.100.0/29"]).unwrap();
    let blocks = lab.json(&["block", "list"]).unwrap();
    let mut scopes: Vec<_> =
        blocks.as_array().unwrap().iter().map(|it| it["scope"].to_string()).collect();
    scopes.sort();
    assert_eq!(scopes, ["\"2001:db8::/64\"", "\"the trunk 198.51.100.0/29\""]);
}
