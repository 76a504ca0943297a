//! Feeds, from servers that behave as the FTC's, APIBAN's, PhoneBlock's and VoIPBL's do.

use super::*;
use anyhow::Context;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Mutex;

const KEY: &str = "s3cret";
const NO_LENGTH: &str = "200 No length";

/// Answers each request's head with a status, any further header lines, and a body.
fn serve(lab: &Lab, answer: impl Fn(&str) -> (&'static str, String) + Send + 'static) {
    let listener = lab.gateway.enter(|| Ok(TcpListener::bind("127.0.0.1:8080")?)).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let (status, body) =
                answer(&lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n"));
            let length = if status == NO_LENGTH {
                String::new()
            } else {
                format!("Content-Length: {}\r\n", body.len())
            };
            let _ = write!(stream, "HTTP/1.1 {status}\r\nConnection: close\r\n{length}\r\n{body}");
        }
    });
}

fn feed(name: &str, kind: &str, url: &str) -> String {
    format!("[[feed]]\nname = '{name}'\nkind = '{kind}'\nurl = '{url}'\nevery = '1s'\n")
}

fn wait_for_decision(lab: &Lab, identity: &str, words: &str) {
    let is_so = || Ok(lab.cli(&["explain", identity])?.contains(words).then_some(()));
    wait_for(words, is_so).with_context(|| lab.cli(&["status"]).unwrap()).unwrap();
}

#[test]
fn each_service_is_fetched_in_its_own_way_and_its_key_is_shown_nowhere() {
    let lab = Lab::new().unwrap();
    let (yesterday, limited) = (
        (jiff::Timestamp::now() - jiff::SignedDuration::from_hours(24)).strftime("%F").to_string(),
        Mutex::new(true),
    );
    serve(&lab, move |head| match head.split(' ').nth(1).unwrap() {
        path if path == format!("/DNC_{yesterday}.csv") => (
            "200 OK",
            format!(
                "Company_Phone_Number,Created_Date\n7735550101,{yesterday} 00:01:15\n,{yesterday} 00:01:16\n"
            ),
        ),
        "/api/s3cret/banned/100" => {
            ("200 OK", r#"{"ipaddress":["203.0.113.1"],"ID":"200"}"#.into())
        }
        "/api/s3cret/banned/200" if std::mem::take(&mut *limited.lock().unwrap()) => {
            ("429 Too Many Requests\r\nRetry-After: 1", String::new())
        }
        "/api/s3cret/banned/200" => {
            ("200 OK", r#"{"ipaddress":["203.0.113.2"],"ID":"300"}"#.into())
        }
        "/api/s3cret/banned/300" => {
            ("400 Bad Request", r#"{"ipaddress":["no new bans"],"ID":"none"}"#.into())
        }
        "/blocklist" if head.contains("Bearer s3cret") => (
            "200 OK",
            r#"{"numbers":[{"phone":"+49301234567","rating":"G_FRAUD","votes":4}],"version":4}"#
                .into(),
        ),
        "/update/" => ("200 OK", "# TOTAL NETBLOCK: 2\n192.0.2.0/25\n10.0.0.0/8\n".into()),
        path if path.starts_with("/DNC_") => ("404 Not Found", "<html>".into()),
        path => ("403 Forbidden", path.into()),
    });
    let at = |path: &str| format!("http://127.0.0.1:8080/{path}");
    let key = format!("key = '{KEY}'\n");
    let daemon = lab
        .daemon_with(
            &[
                feed("ftc", "complaints", &at("DNC_{date}.csv")),
                feed("apiban", "block", &at("api/{key}/banned/{id}")) + &key,
                feed("phoneblock", "suspect", &at("blocklist")) + &key,
                feed("voipbl", "block", &at("update/")),
                feed("refused", "block", &at("{key}")) + &key,
            ]
            .concat(),
        )
        .unwrap();
    wait_for_decision(&lab, "+17735550101", "suspect: there are recent complaints");
    wait_for_decision(&lab, "+49301234567", "suspect: a feed lists it");
    for address in ["203.0.113.1", "203.0.113.2", "192.0.2.9"] {
        wait_for_decision(&lab, address, "blocked, by a feed");
    }
    wait_for_decision(&lab, "10.1.1.1", "not blocked");
    let status = lab.cli(&["status"]).unwrap();
    assert_says(&status, &["403 Forbidden"]);
    assert!(!(status + &daemon.log()).contains(KEY));
}

#[test]
fn a_bad_download_keeps_the_last_good_copy_and_so_does_a_restart() {
    let lab = Lab::new().unwrap();
    let numbers =
        |count: u32| (0..count).map(|end| format!("+1312555{end:04}\n")).collect::<String>();
    let replace =
        |text: &str| std::fs::rename(lab.write("new", text).unwrap(), lab.path("list")).unwrap();
    replace(&numbers(400));
    let config = feed("list", "block", lab.path("list").to_str().unwrap());
    let mut daemon = lab.daemon_with(&config).unwrap();
    for (text, fault) in
        [("", "no entries"), ("<html>", "web page"), (&numbers(5), "from 400 entries to 5")]
    {
        replace(text);
        daemon.wait_for_log(fault).unwrap();
        assert!(!gets_through(&lab, SPAMMER) && gets_through(&lab, ALICE), "{fault}");
        assert_eq!(lab.json(&["status"]).unwrap()["alarms"], json!(["feed"]));
    }
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon_with(&config).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
    replace(&numbers(150));
    wait_for_decision(&lab, SPAMMER, "not blocked");
    assert!(gets_through(&lab, SPAMMER) && !gets_through(&lab, "+13125550149"));
}

#[test]
fn a_feed_yields_to_the_operator_and_blocks_no_trunk() {
    let lab = Lab::new().unwrap();
    let list =
        |name: &str, text: &str| feed(name, name, lab.write(name, text).unwrap().to_str().unwrap());
    let feeds = list("block", &format!("{SPAMMER}\n{}", address(7))) + &list("allow", ALICE);
    let mut daemon = lab.daemon_with(&feeds).unwrap();
    assert!(gets_through(&lab, ALICE) && !gets_through(&lab, "+14155550100"));
    daemon.stop(Signal::SIGTERM).unwrap();
    let suspects = list("suspect", &address(7).to_string());
    let _daemon = lab
        .daemon_with(&format!("trunk = '{}'\nsuspects = 'reject'\n{feeds}{suspects}", address(7)))
        .unwrap();
    assert!(gets_through(&lab, "+14155550100") && !gets_through(&lab, SPAMMER));
    lab.cli(&["allow", "add", SPAMMER]).unwrap();
    lab.cli(&["block", "add", ALICE]).unwrap();
    assert!(gets_through(&lab, SPAMMER) && !gets_through(&lab, ALICE));
}

#[test]
fn a_feed_comes_by_https_only_from_a_server_that_is_trusted() {
    let lab = Lab::new().unwrap();
    let [key, certificate] = spit_lab::tls::certificate(&lab, "127.0.0.1").unwrap();
    std::fs::write(lab.path("list.txt"), format!("{SPAMMER}\n")).unwrap();
    let mut command = std::process::Command::new("openssl");
    command
        .args(["s_server", "-WWW", "-accept", "127.0.0.1:8443", "-key"])
        .arg(key)
        .arg("-cert")
        .arg(&certificate);
    let mut server = lab.start(&lab.gateway, &mut command).unwrap();
    server.wait_for_port("tcp", 8443).unwrap();
    let config =
        lab.write("spit.toml", feed("own", "block", "https://127.0.0.1:8443/list.txt")).unwrap();
    let mut run = lab.command(&["run", "--config", config.to_str().unwrap()]).unwrap();
    lab.start(&lab.gateway, &mut run).unwrap().wait_for_log("certificate").unwrap();
    let mut daemon = lab.start(&lab.gateway, run.env("SSL_CERT_FILE", certificate)).unwrap();
    daemon.wait_for_log("the feed own has 1 entries").unwrap();
    wait_for_decision(&lab, SPAMMER, "blocked, by a feed");
}

#[test]
fn a_download_that_ends_in_mid_line_is_refused_and_nobody_is_allowed_wholesale() {
    let lab = Lab::new().unwrap();
    serve(&lab, |head| {
        if head.contains("/cut") {
            (NO_LENGTH, "192.0.2.7/32\n203.0.113.9/3".into())
        } else {
            (NO_LENGTH, format!("{ALICE}\n+1*\n128.0.0.0/1\n+16175550112\n+16175550113\n"))
        }
    });
    let config = feed("cut", "suspect", "http://127.0.0.1:8080/cut")
        + &feed("wide", "allow", "http://127.0.0.1:8080/");
    let mut daemon = lab.daemon_with(&config).unwrap();
    daemon.wait_for_log("ends in the middle of a line").unwrap();
    daemon.wait_for_log("the feed wide has 3 entries").unwrap();
}
