//! Starting, refusing to start, reloading and stopping.

use super::*;
use spit_lab::{INTERFACE, binary};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// `spit` under `setpriv`, from a copy that any user can reach.
fn as_nobody(lab: &Lab, privileges: &[&str], arguments: &[&str]) -> Process {
    let (command, copy) = (lab.command(arguments).unwrap(), lab.path("spit"));
    if !copy.exists() {
        spit_lab::output(Command::new("cp").arg(binary().unwrap()).arg(&copy)).unwrap();
        std::fs::set_permissions(lab.path(""), PermissionsExt::from_mode(0o777)).unwrap();
    }
    let mut wrapped = Command::new("setpriv");
    wrapped
        .args(["--reuid=65534", "--clear-groups"])
        .args(privileges)
        .arg(copy)
        .args(command.get_args())
        .env("SPIT_SOCKET", lab.path("socket"));
    lab.start(&lab.gateway, &mut wrapped).unwrap()
}

#[test]
fn each_obstacle_gets_one_message_and_leaves_nothing_attached() {
    let lab = Lab::new().unwrap();
    let bad = lab.write("spit.toml", "port = 5060\nprot = 1").unwrap();
    for (arguments, parts) in [
        (&["run", "-i", INTERFACE, "-i", "eth9"][..], &["no interface \"eth9\"", INTERFACE][..]),
        (&["run", "--config", bad.to_str().unwrap()], &["line 2", "unknown field `prot`"]),
        (&["check-config", bad.to_str().unwrap()], &["line 2"]),
        (&["run", "--action", "divert"], &["divert-to"]),
        (&["status"], &["no daemon is listening", "spit run"]),
    ] {
        let said = refusal(&lab, arguments);
        assert_says(&said, parts);
        assert!(said.matches("error:").count() == 1 && !lab.is_attached().unwrap(), "{said}");
    }
    let mut unprivileged = as_nobody(&lab, &["--regid=65534"], &["run"]);
    assert!(!unprivileged.wait().unwrap().success());
    assert_says(&unprivileged.log(), &["run as root", "CAP_BPF"]);

    let mut other = spit_lab::twin::Twin::new("").unwrap();
    lab.gateway.enter(|| other.kernel.attach("lo").map(drop)).unwrap();
    assert_says(
        &refusal(&lab, &["run", "-i", INTERFACE, "-i", "lo"]),
        &["another XDP program is attached to lo"],
    );
    assert!(!lab.is_attached().unwrap() && lab.path("bpf/spit").read_dir().unwrap().count() == 0);
}

#[test]
fn a_kernel_is_judged_by_its_features_and_not_by_its_version() {
    let lab = Lab::new().unwrap();
    let (mut old, run) = (Command::new("setarch"), lab.command(&["run"]).unwrap());
    old.arg("--uname-2.6").arg(run.get_program()).args(run.get_args());
    let mut daemon = lab.start(&lab.gateway, &mut old).unwrap();
    daemon.wait_for_log("ready, and").unwrap();
    assert!(lab.is_attached().unwrap());
}

#[test]
fn it_says_each_interfaces_mode_and_a_clean_stop_detaches() {
    let (lab, mut daemon) = running(&["-i", INTERFACE, "-i", "lo"]);
    assert_says(&daemon.log(), &["gateway0: XDP in native mode", "lo: XDP in generic mode"]);
    assert_says(
        &lab.cli(&["status"]).unwrap(),
        &["enforcing on gateway0 (native XDP), lo (generic XDP)"],
    );
    assert!(daemon.stop(Signal::SIGTERM).unwrap().success());
    assert!(
        !lab.is_attached().unwrap()
            && !lab.path("socket").exists()
            && lab.path("bpf/spit").read_dir().unwrap().count() == 0
    );
}

#[test]
fn without_bpffs_it_runs_unpinned_and_says_so() {
    let (lab, mut daemon) = running(&["--pin-dir", "pins"]);
    assert_says(&daemon.log(), &["running unpinned"]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
    daemon.stop(Signal::SIGKILL).unwrap();
    wait_for("the link to go", || Ok((!lab.is_attached()?).then_some(()))).unwrap();
}

#[test]
fn a_second_daemon_is_refused_and_the_first_goes_on() {
    let (lab, _daemon) = running(&[]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    for arguments in [&["run"][..], &["run", "--state-dir", "other"], &["detach"]] {
        assert_says(&refusal(&lab, arguments), &["a spit daemon is running"]);
    }
    assert!(!gets_through(&lab, SPAMMER) && listed(&lab, "block") == [SPAMMER]);
}

#[test]
fn the_units_capabilities_are_enough() {
    let unit = include_str!("../../../packaging/spit.service");
    let names = unit.lines().find_map(|it| it.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let set: String = names.split(' ').map(|it| format!(",+{}", it[4..].to_lowercase())).collect();
    let flags = ["bounding-set", "inh-caps", "ambient-caps"].map(|it| format!("--{it}=-all{set}"));
    let lab = Lab::new().unwrap();
    let mut daemon = as_nobody(
        &lab,
        &["--regid=65534", "--no-new-privs", &flags[0], &flags[1], &flags[2]],
        &["run", "--action", "reject"],
    );
    daemon.wait_for_log("ready, and").unwrap();
    play_spam(&lab, SPAMMER, 15);
    assert!(lab.json(&["status"]).unwrap()["pinned"] == true && !gets_through(&lab, SPAMMER));
    assert!(
        daemon.stop(Signal::SIGTERM).unwrap().success() && !lab.is_attached().unwrap(),
        "{}",
        daemon.log()
    );
}

#[test]
fn only_root_and_the_group_may_use_the_socket() {
    let lab = Lab::new().unwrap();
    let config = lab.write("spit.toml", "group = 'daemon'").unwrap();
    for (flags, group, allowed) in [
        (&[][..], "daemon", false),
        (&["--config", config.to_str().unwrap()], "daemon", true),
        (&["--config", config.to_str().unwrap()], "65534", false),
    ] {
        let _daemon = lab.daemon(flags).unwrap();
        let mut client = as_nobody(&lab, &[&format!("--regid={group}")], &["status"]);
        assert_eq!(client.wait().unwrap().success(), allowed);
        assert_says(&client.log(), &[if allowed { "enforcing" } else { "not allowed to use" }]);
    }
}

#[test]
fn sighup_applies_a_good_config_and_keeps_the_old_for_a_bad_one() {
    let lab = Lab::new().unwrap();
    let config = lab.write("spit.toml", "observe = true").unwrap();
    let mut daemon = lab.daemon(&["--config", config.to_str().unwrap()]).unwrap();
    lab.cli(&["block", "add", "030 1234567"]).unwrap();
    assert!(gets_through(&lab, "0301234567"));
    lab.wait_for_event("observed").unwrap();
    for (text, said) in [
        ("region = 'DE'", "reloaded the config"),
        ("observe = maybe", "the old one stays in force"),
    ] {
        std::fs::write(&config, text).unwrap();
        daemon.signal(Signal::SIGHUP).unwrap();
        daemon.wait_for_log(said).unwrap();
        assert!(!gets_through(&lab, "0301234567") && listed(&lab, "block") == ["+49301234567"]);
    }
}

#[test]
fn calls_are_served_while_a_config_is_slow_to_read_and_requests_wait_for_it() {
    let (lab, verdicts) = (Lab::new().unwrap(), "[verdicts]\nhttp = 9161");
    let path = lab.write("spit.toml", verdicts).unwrap();
    let mut daemon = lab.daemon(&["--config", path.to_str().unwrap()]).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    std::fs::remove_file(&path).unwrap();
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    daemon.signal(Signal::SIGHUP).unwrap();
    // It opens once the daemon has begun to read.
    let mut pipe = std::fs::File::create(&path).unwrap();
    std::thread::scope(|scope| {
        let adding = scope.spawn(|| lab.cli(&["block", "add", "030 1234567"]).unwrap());
        let url = "http://127.0.0.1:9161/verdict?from=%2B13125550199&to=2&source=192.0.2.1";
        let reply = spit_lab::http::request(&lab.gateway, "GET", url, &[]);
        std::io::Write::write_all(&mut pipe, format!("region = 'DE'\n{verdicts}").as_bytes())
            .unwrap();
        drop(pipe);
        assert_eq!(reply.unwrap().json()["verdict"], "reject");
        adding.join().unwrap();
    });
    assert_eq!(listed(&lab, "block"), [SPAMMER, "+49301234567"]);
}

#[test]
fn it_tells_systemd_when_it_is_ready_and_can_log_json() {
    let lab = Lab::new().unwrap();
    let systemd = std::os::unix::net::UnixDatagram::bind(lab.path("notify")).unwrap();
    let mut daemon = lab
        .start(
            &lab.gateway,
            lab.command(&["run", "--log-format", "json"])
                .unwrap()
                .env("NOTIFY_SOCKET", lab.path("notify")),
        )
        .unwrap();
    daemon.wait_for_log("ready, and").unwrap();
    let mut said = [0; 7];
    systemd.recv(&mut said).unwrap();
    assert_eq!(&said, b"READY=1");
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let lines: Vec<Value> =
        daemon.log().lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert!(lines.iter().any(|it| it["kind"] == "block" && it["identity"] == SPAMMER), "{lines:?}");
}
