//! Each finding of `spit doctor`, staged.

mod ways_in;

use super::*;
use spit_lab::{INTERFACE, PEER};
use std::net::{TcpListener, UdpSocket};

const BOB: &str = "+12025550122";

/// The report, whose exit status must agree with it.
fn doctor(lab: &Lab, more: &[&str]) -> Value {
    let mut command =
        lab.command(&[&["doctor", "--json", "--config", "/dev/null"], more].concat()).unwrap();
    let done = lab.gateway.enter(|| Ok(command.output()?)).unwrap();
    let report: Value = serde_json::from_slice(&done.stdout).unwrap();
    assert_eq!(report["healthy"], done.status.success(), "{report}");
    report
}

fn found(lab: &Lab, check: &str, more: &[&str]) -> Option<String> {
    let report = doctor(lab, more);
    let finding =
        report["findings"].as_array().unwrap().iter().find(|finding| finding["check"] == check)?;
    Some(["severity", "cause", "cure"].map(|part| finding[part].as_str().unwrap()).join(": "))
}

#[track_caller]
fn expect(lab: &Lab, check: &str, parts: &[&str]) {
    assert_says(&wait_for(check, || Ok(found(lab, check, &[]))).unwrap(), parts);
}

fn first_line(lab: &Lab) -> String {
    lab.cli(&["status"]).unwrap().lines().next().unwrap().to_owned()
}

#[track_caller]
fn expect_status(lab: &Lab, part: &str) {
    wait_for(part, || Ok(first_line(lab).contains(part).then_some(()))).unwrap();
}

fn add_link(lab: &Lab, name: &str, address: &str) {
    for line in [
        format!("link add {name} up type veth peer name {name}-peer"),
        format!("link set {name}-peer up"),
        format!("address add {address} dev {name}"),
    ] {
        lab.gateway.run(&format!("ip {line}")).unwrap();
    }
}

/// A SIP server's socket on an interface that spit is not attached to.
fn elsewhere(lab: &Lab) -> UdpSocket {
    add_link(lab, "second", "192.0.2.1/24");
    lab.gateway.udp(([192, 0, 2, 1], 5060)).unwrap()
}

fn sockets(lab: &Lab, port: u16) -> [UdpSocket; 2] {
    let (gateway, phone) =
        (lab.gateway.udp((GATEWAY, port)).unwrap(), lab.world.udp((address(7), port)).unwrap());
    gateway.connect((address(7), port)).unwrap();
    phone.connect((GATEWAY, port)).unwrap();
    [gateway, phone]
}

fn relay(from: &UdpSocket, to: &UdpSocket, message: String) {
    from.send(message.as_bytes()).unwrap();
    to.recv(&mut [0; 4096]).unwrap();
}

#[test]
fn a_healthy_host_has_no_finding_until_its_daemon_stops() {
    let (lab, mut daemon) = running(&[]);
    assert_says(&first_line(&lab), &["is enforcing on gateway0", "has seen no SIP there yet"]);
    play_spam(&lab, SPAMMER, 15);
    let _gateway = lab.gateway.udp((GATEWAY, 5060)).unwrap();
    let report = doctor(&lab, &[]);
    assert_eq!(json!([report["findings"], report["unchecked"]]), json!([[], []]));
    assert_eq!(
        first_line(&lab),
        "spit is enforcing on gateway0 (native XDP): it protects calls over UDP to ports 5060 and 5080."
    );
    daemon.stop(Signal::SIGTERM).unwrap();
    let findings = doctor(&lab, &["-i", INTERFACE, "-i", "eth9"])["findings"].take();
    assert_eq!((findings.as_array().unwrap().len(), &findings[0]["check"]), (2, &json!("daemon")));
    assert_eq!(findings[1]["cause"], "there is no interface eth9");
}

#[test]
fn a_port_that_is_not_watched_is_found_by_its_socket_or_by_its_answers() {
    let (lab, _daemon) = running(&[]);
    let usual = lab.gateway.udp((GATEWAY, 5070)).unwrap();
    expect(&lab, "port", &["problem", "port 5070", "`port`"]);
    drop(usual);
    let ([gateway, phone], dialog) = (sockets(&lab, 15060), Dialog::new(ALICE, BOB));
    relay(&phone, &gateway, dialog.invite());
    assert_eq!(found(&lab, "port", &[]), None, "anyone can send an INVITE to any port");
    relay(&gateway, &phone, dialog.response(100));
    assert_says(&first_line(&lab), &["does not protect all calls", "port 15060"]);
}

#[test]
fn blocked_calls_that_pass_over_tcp_come_first_in_the_status() {
    let (lab, _daemon) = running(&[]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let _gateway = Sipp::gateway(&lab, GATEWAY.into(), &["-t", "t1"]).unwrap();
    expect(&lab, "tcp", &["problem", "over TCP on port 5060", "[verdicts]"]);
    let calls = sipp::spam(SPAMMER, 2, &[Ending::CalleeHangsUp], 50);
    Sipp::caller(&lab, address(7).into(), &calls, 8.0, &["-t", "t1"]).unwrap().finish().unwrap();
    expect(&lab, "tcp", &["2 calls so far"]);
    assert_says(&first_line(&lab), &["blocked calls pass", "[verdicts]"]);
    assert!(!lab.cli(&["status"]).unwrap().contains("enforcing"));
}

#[test]
fn tls_needs_hep_and_a_proxy_that_asks() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with("[verdicts]\nhttp = 9161").unwrap();
    let listen = || lab.gateway.bind(|| TcpListener::bind("0.0.0.0:5061")).unwrap();
    let mut server = listen();
    expect(&lab, "hep", &["hint", "over TLS are not seen"]);
    assert_says(&first_line(&lab), &["none over TCP or TLS until the PBX asks"]);
    let ask = |more: &str| {
        let url = "http://127.0.0.1:9161/verdict?from=1&to=2&source=192.0.2.1";
        lab.gateway.run(&format!("curl --noproxy * --silent --fail {url}{more}")).unwrap();
    };
    ask("");
    assert!(found(&lab, "tls", &[]).is_some(), "a question by hand is not the proxy's");
    for as_a_proxy in ["&call-id=1", " --user-agent asterisk-libcurl-agent/1.0"] {
        ask(as_a_proxy);
        assert_eq!(found(&lab, "tls", &[]), None);
        // A finding that only the daemon's own survey gives shows that it has seen this socket.
        let stray = elsewhere(&lab);
        expect_status(&lab, "come by second");
        drop((stray, server));
        server = listen();
        expect(&lab, "tls", &["since it or spit started"]);
        lab.gateway.run("ip link delete second").unwrap();
        expect_status(&lab, "is enforcing");
    }
}

#[test]
fn hep_that_never_comes_or_is_refused_is_named() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with("[hep]\nlisten = '127.0.0.1:9060'\nkey = 'sesame'").unwrap();
    let _server = lab.gateway.enter(|| Ok(TcpListener::bind("0.0.0.0:5061")?)).unwrap();
    expect(&lab, "hep", &["hint", "unless the SIP server mirrors them"]);
    let mirror = |key| {
        let packet = spit_lab::frames::hep(key, &Dialog::new(ALICE, BOB).invite());
        lab.gateway.udp(([127, 0, 0, 1], 0)).unwrap().send_to(&packet, "127.0.0.1:9060").unwrap();
    };
    mirror("THE KEY");
    expect_status(&lab, "refuses what 127.0.0.1 mirrors to it, since its key is not hep.key");
    mirror("sesame");
    wait_for("the cure", || Ok(found(&lab, "hep", &[]).is_none().then_some(()))).unwrap();
    mirror("a stray");
    expect(&lab, "hep", &["hint", "refuses what 127.0.0.1"]);
}

#[test]
fn a_missing_direction_and_a_missing_record_route_are_noticed() {
    let (lab, _daemon) = running(&[]);
    let [gateway, phone] = sockets(&lab, 5060);
    wait_for("the first count", || Ok(found(&lab, "direction", &[]).is_none().then_some(())))
        .unwrap();
    for dialog in [0; 3].map(|_| Dialog::new(ALICE, BOB)) {
        relay(&phone, &gateway, dialog.invite());
        relay(&phone, &gateway, dialog.request("ACK"));
    }
    expect(&lab, "direction", &["problem", "none go out"]);
    for dialog in [0; 3].map(|_| Dialog::new(ALICE, BOB)) {
        relay(&phone, &gateway, dialog.invite());
        relay(&gateway, &phone, dialog.response(200));
    }
    expect(&lab, "record-route", &["problem", "Record-Route"]);
    assert_eq!(found(&lab, "direction", &[]), None);
    for dialog in [0; 3].map(|_| Dialog::new(ALICE, BOB)) {
        relay(&gateway, &phone, dialog.response(180));
    }
    expect(&lab, "direction", &["problem", "none come in"]);
}

#[test]
fn an_undeclared_trunk_a_stale_feed_and_another_interface_are_named() {
    let lab = Lab::new().unwrap();
    let _daemon =
        lab.daemon_with("[[feed]]\nname = 'lost'\nkind = 'block'\nurl = '/nonexistent'").unwrap();
    expect(&lab, "feed", &["problem", "lost has never been fetched"]);
    let [gateway, phone] = sockets(&lab, 5060);
    relay(&gateway, &phone, Dialog::new("acct", "acct").opening("REGISTER"));
    expect(&lab, "trunk", &["hint", "198.51.100.7", "leave out your own phones"]);
    let _second = elsewhere(&lab);
    expect(&lab, "address", &["problem", "come by second"]);
    expect_status(&lab, "come by second");
}

#[test]
fn generic_mode_is_explained_and_so_is_an_offload_that_harms_it() {
    let lab = Lab::new().unwrap();
    for line in [
        "ip link add bridge0 type bridge",
        &format!("ip link set {INTERFACE} master bridge0"),
        "ip link set bridge0 up",
    ] {
        lab.gateway.run(line).unwrap();
    }
    let daemon = lab.daemon(&["-i", "bridge0"]).unwrap();
    assert_says(
        &daemon.log(),
        &["interrupts audio", "refused native XDP (Operation not supported"],
    );
    expect(&lab, "xdp-mode", &["hint", "Operation not supported", "costs more"]);
    lab.gateway.run("ethtool -K bridge0 rx-gro-list on").unwrap();
    expect(&lab, "offload", &["problem", "ethtool -K bridge0 rx-gro-list off"]);
}

#[test]
fn another_xdp_program_is_named() {
    let lab = Lab::new().unwrap();
    let mut other =
        aya::Ebpf::load(aya::include_bytes_aligned!("../../../../spit-ebpf/object/probes.o"))
            .unwrap();
    let program: &mut aya::programs::Xdp = other.program_mut("pass").unwrap().try_into().unwrap();
    program.load().unwrap();
    lab.gateway.enter(|| Ok(program.attach(INTERFACE, aya::programs::XdpMode::Driver)?)).unwrap();
    assert_says(
        &found(&lab, "xdp-program", &["-i", INTERFACE]).unwrap(),
        &["problem", "(pass, with id"],
    );
}

#[test]
fn a_firewall_matters_only_while_spit_answers_anyone() {
    let lab = Lab::new().unwrap();
    let mut daemon = lab.daemon_with("strangers = 'greylist'").unwrap();
    assert_eq!(found(&lab, "firewall", &[]), None);
    let rules = lab.write("rules", "table inet f {\nchain in {\ntype filter hook input priority 0\nip saddr 198.51.100.7 drop\n}\n}\n").unwrap();
    lab.gateway.run(&format!("nft -f {}", rules.display())).unwrap();
    expect(&lab, "firewall", &["problem", "answer-only"]);
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon_with("strangers = 'greylist'\nanswer-only = '198.51.100.8'").unwrap();
    assert_eq!(found(&lab, "firewall", &[]), None);
}

#[test]
fn an_interface_that_goes_is_a_problem_until_it_is_back() {
    let (lab, _daemon) = running(&[]);
    lab.world.run(&format!("ip link delete {PEER}")).unwrap();
    expect(&lab, "interface", &["problem", INTERFACE]);
    expect_status(&lab, "not attached");
    lab.connect().unwrap();
    expect_status(&lab, "is enforcing");
}

#[test]
fn a_saved_change_to_the_config_is_named_until_it_is_in_force() {
    let lab = Lab::new().unwrap();
    let path = lab.write("spit.toml", "region = 'US'").unwrap();
    let mut daemon = lab.daemon(&["--config", path.to_str().unwrap()]).unwrap();
    std::fs::write(&path, "# A comment changes nothing.\nregion = 'US'").unwrap();
    assert_eq!(found(&lab, "config", &[]), None);
    std::fs::write(&path, "region = 'DE'").unwrap();
    expect(&lab, "config", &["hint", "spit.toml has changes that are not in force", "reload"]);
    daemon.signal(Signal::SIGHUP).unwrap();
    wait_for("the reload", || Ok(found(&lab, "config", &[]).is_none().then_some(()))).unwrap();
    std::fs::write(&path, "region = 'DE'\nhttp = 9160").unwrap();
    expect(&lab, "config", &["restart spit", "leaves out http"]);
    std::fs::write(&path, "regoin = 'DE'").unwrap();
    expect(&lab, "config", &["would not start again", "regoin"]);
}

#[test]
fn a_config_that_is_likely_a_mistake_is_warned_of() {
    let lab = Lab::new().unwrap();
    let config = "trunk = '0.0.0.0/0'\nredress-url = 'http://a.example'\n[hep]\nlisten = '192.0.2.1:9060'\nsenders = '192.0.2.2'";
    let mut command = lab
        .command(&["check-config", lab.write("spit.toml", config).unwrap().to_str().unwrap()])
        .unwrap();
    let done = command.output().unwrap();
    assert!(done.status.success());
    assert_says(
        &String::from_utf8_lossy(&done.stderr),
        &["the trunk 0.0.0.0/0", "https://", "hep has no key"],
    );
}

#[test]
fn a_later_releases_evidence_is_refused_and_left_alone() {
    let (lab, mut daemon) = running(&[]);
    daemon.stop(Signal::SIGTERM).unwrap();
    std::fs::write(lab.path("state/evidence"), "spit evidence 2\nx").unwrap();
    assert_says(&refusal(&lab, &["run"]), &["evidence has format 2"]);
    assert!(lab.path("state/evidence").exists());
}
