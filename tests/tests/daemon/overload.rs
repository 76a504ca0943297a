//! More connections, calls and feedback than there is room for, and files that have gone bad.

use super::exemptions::{DESK, Line};
use super::*;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

fn ask(lab: &Lab, method: &str, path: &str, caller: &str) -> String {
    let url = format!("http://127.0.0.1:9161/{path}&source=198.51.100.7&from={caller}&to={DESK}");
    lab.gateway
        .run(&format!("curl --silent --fail --max-time 5 --noproxy * --request {method} {url}"))
        .unwrap()
}

#[test]
fn idle_connections_keep_nobody_out_and_a_lack_of_descriptors_detaches_nothing() {
    let lab = Lab::new().unwrap();
    let mut daemon = lab.daemon_with("http = 9160\n[verdicts]\nhttp = 9161").unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let descriptors =
        |daemon: &Process| std::fs::read_dir(format!("/proc/{}/fd", daemon.id())).unwrap().count();
    let before = descriptors(&daemon);
    let unfinished = |port| {
        let mut stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.write_all(b"GET / HTTP/1.1\r\nCookie: ")?;
        Ok(stream)
    };
    let ports = [[9160; 100].as_slice(), &[9161; 450]].concat();
    let _idle: Vec<TcpStream> =
        lab.gateway.enter(|| ports.into_iter().map(unfinished).collect()).unwrap();
    assert_says(&ask(&lab, "GET", "verdict?format=line", SPAMMER), &["reject"]);
    assert!(descriptors(&daemon) < before + 460);

    let clients: Vec<UnixStream> =
        (0..64).map(|_| UnixStream::connect(lab.path("socket")).unwrap()).collect();
    assert_says(&refusal(&lab, &["status"]), &["64 clients already"]);
    drop(clients);
    lab.gateway.run(&format!("prlimit --pid {} --nofile=3:", daemon.id())).unwrap();
    daemon.wait_for_log("cannot look at the interfaces").unwrap();
    assert!(!gets_through(&lab, SPAMMER) && !daemon.log().contains("has gone"));
}

#[test]
fn failed_challenges_make_room_for_a_passed_one_and_a_report() {
    let lab = Lab::new().unwrap();
    let config = "suspects = 'challenge'\nstrangers = 'challenge'\n[verdicts]\nhttp = 9161\n[tables]\ncallers = 64";
    let mut daemon = lab.daemon_with(config).unwrap();
    let fail = |numbers: std::ops::Range<u32>| {
        numbers.for_each(|it| {
            drop(ask(&lab, "POST", "challenge?result=failed", &format!("+1900{it:07}")))
        })
    };
    fail(0..40);
    ask(&lab, "POST", "challenge?result=passed", ALICE);
    ask(&lab, "POST", "report?by=desk", SPAMMER);
    fail(40..80);
    let verdicts =
        || [ALICE, SPAMMER].map(|caller| ask(&lab, "GET", "verdict?format=line", caller));
    assert_eq!(verdicts(), ["pass||", "reject|603|"]);
    assert_says(&lab.cli(&["status"]).unwrap(), &["`tables.callers`"]);
    daemon.stop(Signal::SIGKILL).unwrap();
    let _daemon = lab.daemon_with(config).unwrap();
    assert_eq!(verdicts(), ["pass||", "reject|603|"]);
}

#[test]
fn a_flood_is_one_row_and_every_call_outlasts_a_restart() {
    let (lab, mut daemon) = running(&["--trunk", "carrier=198.51.100.7"]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let line = Line::new(&lab, 7);
    assert!(line.rings(ALICE, DESK) && (0..1000).all(|_| !line.rings(SPAMMER, "bob")));
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon(&[]).unwrap();
    let rows = lab.json(&["calls", SPAMMER, "--since", "1h"]).unwrap();
    let counts: Vec<u64> =
        rows.as_array().unwrap().iter().map(|row| row["count"].as_u64().unwrap()).collect();
    assert_eq!((counts.len(), counts.iter().sum()), (61, 1000));
    let found = lab.json(&["calls", "--call-id", rows[7]["call_id"].as_str().unwrap()]).unwrap();
    assert_eq!(found, json!([rows[7]]));
    assert_says(
        &lab.cli(&["calls", "--to", DESK, "--csv"]).unwrap(),
        &["call_id", "'+16175550111", "carrier"],
    );
    assert_eq!(lab.json(&["calls", "--until", "1h"]).unwrap(), json!([]));
}

#[test]
fn a_file_of_complaints_that_has_gone_bad_leaves_its_last_good_copy_in_force() {
    let lab = Lab::new().unwrap();
    let file = lab.write("complaints.txt", format!("{SPAMMER}\n")).unwrap();
    let config = lab.write("spit.toml", format!("complaints = {file:?}")).unwrap();
    let flags = ["--config", config.to_str().unwrap()];
    lab.daemon(&flags).unwrap().stop(Signal::SIGTERM).unwrap();
    std::fs::write(
        &file,
        "<!DOCTYPE html>\n<html><body>\n<h1>502 Bad Gateway</h1>\n</body></html>\n",
    )
    .unwrap();
    for _ in 0..2 {
        assert_says(&refusal(&lab, &["check-config", flags[1]]), &["complaints.txt"]);
        let mut daemon = lab.daemon(&flags).unwrap();
        assert_says(&lab.cli(&["explain", SPAMMER]).unwrap(), &["complaints about this number"]);
        assert_eq!(lab.json(&["status"]).unwrap()["alarms"], json!(["feed"]));
        daemon.stop(Signal::SIGTERM).unwrap();
        drop(std::fs::remove_file(&file));
    }
}
