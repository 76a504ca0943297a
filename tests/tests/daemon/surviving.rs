//! Kills, restarts, damage and a machine that misbehaves.

use super::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use spit_lab::{INTERFACE, Mount};
use spit_user::config::Config;
use spit_user::state::store::{
    Store,
    feed_copy::{self, FeedCopy},
};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

#[test]
fn two_hundred_kills_under_load_lose_nothing() {
    let lab = Lab::new().unwrap();
    let config = "action = 'reject'\nemergency-window = 'caller'\nstrangers = 'challenge'\n[verdicts]\nhttp = 9161";
    let config = lab.write("spit.toml", config).unwrap();
    let run = ["run", "--config", config.to_str().unwrap()];
    let mut daemon = lab.daemon(&run[1..]).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let ask = |method: &str, path: &str, from: &str, to: &str| {
        let url = format!("http://127.0.0.1:9161/{path}&source=198.51.100.9&from={from}&to={to}");
        lab.gateway.run(&format!("curl --silent --fail --noproxy * --request {method} {url}"))
    };
    let (own_port, _carrier) =
        (lab.gateway.udp((GATEWAY, 5080)).unwrap(), lab.world.udp((address(9), 5060)).unwrap());
    // Each is a caller, a callee, and the verdict that they have been promised.
    let mut promises: Vec<(String, String, &str)> = Vec::new();
    let gateway = Sipp::gateway(&lab, GATEWAY.into(), &[]).unwrap();
    let honest = Sipp::caller(
        &lab,
        address(11).into(),
        &sipp::honest(ALICE, 24_000, 300),
        20.0,
        &["-max_invite_retrans", "6"],
    )
    .unwrap();
    let spammer = Sipp::caller(
        &lab,
        address(7).into(),
        &sipp::spam(SPAMMER, 60_000, &[Ending::CallerHangsUp], 0),
        50.0,
        &[],
    )
    .unwrap();
    let (mut random, done) = (StdRng::seed_from_u64(6), AtomicBool::new(false));
    let (confirmed, killed) = std::thread::scope(|scope| {
        let operator = scope.spawn(|| {
            let numbers = (0..)
                .take_while(|_| !done.load(Relaxed))
                .inspect(|_| std::thread::sleep(Duration::from_millis(15)));
            numbers
                .filter_map(|it| {
                    lab.json(&["block", "add", &format!("+1900{it:07}"), "--for", "2h"]).ok()
                })
                .collect::<Vec<Value>>()
        });
        let mut start_up = Duration::from_millis(500);
        let killed = (0..200).try_for_each(|round| {
            daemon.stop(Signal::SIGKILL)?;
            let began = Instant::now();
            daemon = lab.start(&lab.gateway, &mut lab.command(&run)?)?;
            let [desk, far, passed, reported] = ["+1202556", "+1415556", "+1415557", "+1415558"]
                .map(|start| format!("{start}{round:04}"));
            let (callee, caller) =
                if round % 4 < 2 { (far.as_str(), far.as_str()) } else { ("911", SPAMMER) };
            own_port.send_to(Dialog::new(&desk, callee).invite().as_bytes(), (address(9), 5060))?;
            promises.push((caller.to_owned(), desk, "pass"));
            // Every other kill falls somewhere in start-up.
            if round % 2 == 0 {
                std::thread::sleep(start_up.mul_f64(random.random_range(0.0..1.0_f64).sqrt()));
                return Ok(());
            }
            daemon.wait_for_log("ready, and")?;
            start_up = began.elapsed();
            ask("POST", "challenge?result=passed", &passed, ALICE)?;
            ask("POST", "report?by=desk", &reported, ALICE)?;
            promises.extend([
                (passed, ALICE.to_owned(), "pass"),
                (reported, ALICE.to_owned(), "reject"),
            ]);
            std::thread::sleep(Duration::from_millis(random.random_range(0..150)));
            anyhow::Ok(())
        });
        done.store(true, Relaxed);
        (operator.join().unwrap(), killed)
    });
    killed.unwrap();
    for (caller, callee, verdict) in &promises {
        let reply = ask("GET", "verdict?format=line", caller, callee).unwrap();
        assert!(reply.starts_with(verdict), "{caller} to {callee}: {reply}");
    }
    let entries = lab.json(&["block", "list"]).unwrap();
    assert!(
        confirmed.len() > 50 && confirmed.iter().all(|it| entries.as_array().unwrap().contains(it)),
        "{} were confirmed",
        confirmed.len()
    );
    let (honest, spammer, gateway) =
        (honest.stop().unwrap(), spammer.stop().unwrap(), gateway.stop().unwrap());
    assert!(honest.successful > 500 && spammer.calls > 500, "{honest:?}");
    assert_eq!((honest.failed, gateway.logged(SPAMMER)), (0, 0));
    assert!(!gets_through(&lab, confirmed[0]["identity"].as_str().unwrap()));
}

#[test]
fn with_no_daemon_the_kernel_goes_on_blocking_and_expiring() {
    let (lab, mut daemon) = running(&[]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    lab.cli(&["block", "add", ALICE, "--for", "3s"]).unwrap();
    daemon.stop(Signal::SIGKILL).unwrap();
    wait_for("the block to end", || Ok(gets_through(&lab, ALICE).then_some(()))).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
    assert_says(&lab.cli(&["detach"]).unwrap(), &["detached from gateway0"]);
    wait_for("the link to go", || Ok((!lab.is_attached()?).then_some(()))).unwrap();
    assert!(gets_through(&lab, SPAMMER));
}

#[test]
fn blocks_and_evidence_survive_a_reboot_and_an_upgrade() {
    let (lab, mut daemon) = running(&[]);
    lab.cli(&["block", "add", "+1900*", "--for", "2h", "--reason", "premium"]).unwrap();
    play_spam(&lab, "robot", 15);
    play_spam(&lab, "carol", 3);
    let held = || {
        (lab.json(&["block", "list"]).unwrap().as_array().unwrap().iter().map(|it| json!([it["identity"], it["expires"], it["reason"]])).collect::<Vec<_>>(), lab.json(&["explain", "carol@phones.example"]).unwrap()["callers"][0]["evidence"]["summary"].take())
    };
    let before = held();
    assert!(before.0.len() == 2 && before.1.as_str().unwrap().starts_with("3 calls"), "{before:?}");
    daemon.stop(Signal::SIGTERM).unwrap();
    let mut daemon = lab.daemon(&["--stay-attached"]).unwrap();
    assert_eq!(held(), before);
    daemon.stop(Signal::SIGTERM).unwrap();
    assert!(!gets_through(&lab, "sip:robot@phones.example"));

    // As if an older release had pinned a table of another shape under that name.
    let pins = || {
        fs::read_dir(lab.path("bpf/spit"))
            .unwrap()
            .map(|it| it.unwrap().file_name().into_string().unwrap())
    };
    let [calls, sources] = ["map-CALLS-", "map-SOURCES-"]
        .map(|start| lab.path("bpf/spit").join(pins().find(|it| it.starts_with(start)).unwrap()));
    fs::remove_file(calls).unwrap();
    fs::rename(sources, lab.path("bpf/spit/map-CALLS-v0-16384")).unwrap();
    let _daemon = lab.daemon(&[]).unwrap();
    assert!(
        held() == before
            && !gets_through(&lab, "sip:robot@phones.example")
            && pins().all(|it| !it.contains("-v0-"))
    );
}

#[test]
fn the_first_formats_still_open() {
    let lab = Lab::new().unwrap();
    unpack(&lab, include_bytes!("../../stored/format-1.tar.gz"));
    // Its evidence is too old to be kept for long, but it must be read.
    let daemon = lab.daemon(&[]).unwrap();
    assert!(!daemon.log().contains("warning"), "{}", daemon.log());
    assert_eq!(listed(&lab, "allow"), ["alerts@school.example"]);
    assert!(
        listed(&lab, "block").ends_with(&["+1900*".into(), "203.0.113.0/24".into()])
            && !gets_through(&lab, "+19005550100")
    );
    assert_says(
        &lab.cli(&["events", "--since", "2026-01-01"]).unwrap(),
        &["blocked +1900*: premium", "blocked +13125550199 at 198.51.100.7"],
    );
}

#[test]
fn released_reports_challenges_calls_and_feed_copies_still_open() {
    let lab = Lab::new().unwrap();
    unpack(&lab, include_bytes!("../../stored/format-2-feedback.tar.gz"));
    // They expire, so they are read from the store and not asked of the daemon.
    let feedback = Store::open(&lab.path("state")).unwrap().feedback().unwrap();
    let findings = feedback.iter().map(|it| json!([it.caller, it.finding]));
    let challenge = |passed| json!({"challenge": {"source": "198.51.100.7", "passed": passed}});
    let findings: Vec<Value> = findings.collect();
    assert_eq!(
        findings[..2],
        [json!(["+17735550102", challenge(true)]), json!(["+17735550103", challenge(false)])]
    );
    assert!(findings.len() == 5 && findings[2..].iter().all(|it| it[1]["report"].is_object()));

    let feed = "[[feed]]\nname = 'list'\nkind = 'block'\nurl = '/run/lab/list'";
    let mut config = Config::read(&lab.write("feed.toml", feed).unwrap()).unwrap();
    config.state_dir = lab.path("state");
    assert!(feed_copy::path(&config, &config.feeds()[0]).ends_with("feed-list-640e9109"));
    assert_eq!(FeedCopy::load(&config, &config.feeds()[0]).unwrap().unwrap().entries.len(), 3);

    let _daemon = lab.daemon_with("keep-calls = '3650d'").unwrap();
    let outcomes = || {
        let calls = lab.json(&["calls", "--since", "2026-01-01"])?;
        let all: Vec<Value> =
            calls.as_array().unwrap().iter().map(|it| it["outcome"].clone()).collect();
        Ok((all.len() == 4).then_some(all))
    };
    assert_eq!(
        wait_for("the old calls", outcomes).unwrap(),
        ["stopped", "stopped", "passed", "challenged"]
    );
    assert_eq!(listed(&lab, "block"), [SPAMMER]);
    for file in fs::read_dir(lab.path("state")).unwrap().flatten() {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{file:?}");
    }
}

#[test]
fn a_damaged_store_is_named_and_never_overwritten() {
    let (lab, mut daemon) = running(&[]);
    lab.cli(&["block", "add", SPAMMER, "--reason", "a reason to look for"]).unwrap();
    daemon.stop(Signal::SIGTERM).unwrap();
    let (path, whole) = (lab.path("state/spit.db"), fs::read(lab.path("state/spit.db")).unwrap());
    let mut flipped = whole.clone();
    (0..whole.len())
        .filter(|at| whole[*at..].starts_with(b"a reason to"))
        .for_each(|at| flipped[at] ^= 1);
    for damaged in
        [&b"something else entirely".repeat(99), &whole[..whole.len() / 2], &[], &flipped]
    {
        fs::write(&path, damaged).unwrap();
        assert_says(&refusal(&lab, &["run"]), &["spit.db is damaged", "left as it is"]);
        assert!(fs::read(&path).unwrap() == damaged && !lab.is_attached().unwrap());
    }
    fs::write(&path, whole).unwrap();
    fs::write(lab.path("state/evidence"), "spit evidence 1\nrubbish").unwrap();
    let daemon = lab.daemon(&[]).unwrap();
    let aside =
        daemon.log().split_once("was moved to ").unwrap().1.lines().next().unwrap().to_owned();
    assert!(
        fs::read_to_string(aside).unwrap().ends_with("rubbish")
            && listed(&lab, "block") == [SPAMMER]
    );
}

#[test]
fn a_full_disk_refuses_changes_and_filtering_goes_on() {
    let lab = Lab::new().unwrap();
    let _disk = Mount::new("tmpfs", "size=4m", lab.path("state")).unwrap();
    let mut daemon = lab.daemon(&[]).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    fs::write(lab.path("state/filler"), vec![1; 8 << 20]).unwrap_err();
    let list = lab
        .write("list.txt", (0..50_000).map(|it| format!("+1900{it:07}\n")).collect::<String>())
        .unwrap();
    assert_says(
        &refusal(&lab, &["block", "import", list.to_str().unwrap()]),
        &["cannot write to the store", "No space left"],
    );
    assert!(gets_through(&lab, "+19000000001") && !gets_through(&lab, SPAMMER));
    play_spam(&lab, "+13125550123", 15);
    assert!(!gets_through(&lab, "+13125550123"));
    fs::remove_file(lab.path("state/filler")).unwrap();
    lab.cli(&["block", "add", ALICE]).unwrap();
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon(&[]).unwrap();
    assert_eq!(listed(&lab, "block"), ["+13125550123", SPAMMER, ALICE]);
}

#[test]
fn a_full_table_refuses_entries_and_keeps_room_for_learned_blocks() {
    let lab = Lab::new().unwrap();
    let config = lab.write("spit.toml", "[tables]\nrules = 64").unwrap();
    let _daemon = lab.daemon(&["--config", config.to_str().unwrap()]).unwrap();
    let list = lab
        .write("list.txt", (0..62).map(|it| format!("+1900{it:07}\n")).collect::<String>())
        .unwrap();
    lab.cli(&["block", "import", list.to_str().unwrap()]).unwrap();
    assert_says(&refusal(&lab, &["block", "add", ALICE]), &["room for 0 more", "tables.rules"]);
    play_spam(&lab, SPAMMER, 15);
    assert!(
        !gets_through(&lab, SPAMMER)
            && !gets_through(&lab, "+19000000000")
            && gets_through(&lab, ALICE)
    );
}

#[test]
fn an_interface_that_comes_back_is_filtered_again() {
    let (lab, mut daemon) = running(&[]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    lab.gateway.run(&format!("ip link delete {INTERFACE}")).unwrap();
    daemon.wait_for_log("the interface gateway0 has gone").unwrap();
    assert_eq!(lab.json(&["status"]).unwrap()["alarms"], json!(["interface"]));
    lab.connect().unwrap();
    wait_for("the alarm to end", || {
        Ok((lab.json(&["status"])?["alarms"] == json!([])).then_some(()))
    })
    .unwrap();
    assert!(!gets_through(&lab, SPAMMER));

    daemon.stop(Signal::SIGKILL).unwrap();
    lab.gateway.run(&format!("ip link delete {INTERFACE}")).unwrap();
    lab.connect().unwrap();
    let _daemon = lab.daemon(&[]).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
}
