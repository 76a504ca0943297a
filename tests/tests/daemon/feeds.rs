//! Feeds, from servers that behave as the FTC's, APIBAN's, PhoneBlock's and VoIPBL's do.

use super::*;
use anyhow::Context;
use spit_lab::http::NO_LENGTH;
use std::sync::Mutex;

const KEY: &str = "s3cret";

fn serve(lab: &Lab, answer: impl Fn(&str) -> (&'static str, String) + Send + 'static) {
    spit_lab::http::serve(&lab.gateway, answer).unwrap();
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

#[test]
fn a_daily_feed_keeps_its_good_days_and_says_which_it_lacks_and_asks_for_those_again() {
    let lab = Lab::new().unwrap();
    let day = |ago: i64| {
        jiff::tz::TimeZone::UTC
            .to_datetime(jiff::Timestamp::now() - jiff::SignedDuration::from_hours(24 * ago))
            .date()
    };
    let mut weekdays = (7..30).map(day).filter(|date| date.weekday().to_monday_one_offset() < 6);
    let [renamed, late, bad] = [(); 3].map(|()| weekdays.next().unwrap().to_string());
    let (is_late, names) = (Mutex::new(true), [renamed, late.clone(), bad.clone()]);
    serve(&lab, move |head| {
        let has = |name: String| head.contains(&format!("/{name}.csv"));
        let file =
            |number: &str| ("200 OK", format!("Company_Phone_Number,Created_Date\n{number},\n"));
        match &names {
            [renamed, ..] if has(format!("{renamed}_0")) => file("7735550101"),
            [_, late, _] if has(late.clone()) && !std::mem::take(&mut *is_late.lock().unwrap()) => {
                file("7735550102")
            }
            [.., bad] if has(bad.clone()) => ("200 OK", "<html>\n".into()),
            all if all.iter().any(|name| head.contains(name)) => ("404 Not Found", String::new()),
            _ => file("7735550100"),
        }
    });
    let config = lab
        .write("spit.toml", feed("ftc", "complaints", "http://127.0.0.1:8080/{date}.csv"))
        .unwrap();
    let mut run = lab.command(&["run", "--config", config.to_str().unwrap()]).unwrap();
    run.env("ALL_PROXY", "http://127.0.0.1:1").env_remove("NO_PROXY").env_remove("no_proxy");
    let mut daemon = lab.start(&lab.gateway, &mut run).unwrap();
    daemon.wait_for_log("the feed ftc has 3 entries").unwrap();
    wait_for_decision(&lab, "+17735550101", "recent complaints");
    wait_for_decision(&lab, "+17735550102", "recent complaints");
    let status = lab.json(&["status"]).unwrap();
    assert_eq!(json!([status["feeds"][0]["missing"], status["alarms"]]), json!([[bad], ["feed"]]));
    assert_says(&lab.cli(&["status"]).unwrap(), &[&format!("it lacks {bad}"), "web page"]);
}

#[test]
fn a_rate_limit_is_waited_out_and_only_changes_are_asked_for() {
    let lab = Lab::new().unwrap();
    let asked = std::sync::Arc::new(Mutex::new(Vec::<String>::new()));
    let seen = asked.clone();
    serve(&lab, move |head| {
        let (path, mut seen) = (head.split(' ').nth(1).unwrap(), seen.lock().unwrap());
        let earlier = seen.iter().filter(|other| *other == path).count();
        seen.push(path.to_owned());
        let (status, body) = match (path, earlier) {
            ("/100", _) => ("200 OK", r#"{"ipaddress":["203.0.113.1"],"ID":"200"}"#),
            ("/200", 0) => (
                "403 Forbidden\r\nRetry-After: 1",
                r#"{"ipaddress":"rate limit exceeded","ID":"none"}"#,
            ),
            ("/200", _) => ("200 OK", r#"{"ipaddress":["203.0.113.2"],"ID":"300"}"#),
            ("/300", _) => ("500 Broken", ""),
            ("/list", _) => (
                "200 OK",
                r#"{"numbers":[{"phone":"+49301234567","votes":4},{"phone":"+49301234569","votes":4}],"version":4}"#,
            ),
            ("/list?since=4", _) => (
                "200 OK",
                r#"{"numbers":[{"phone":"+49301234567","votes":0},{"phone":"+49301234568","votes":4}],"version":5}"#,
            ),
            _ => ("429 Too Many Requests", ""),
        };
        (status, body.to_owned())
    });
    let config = feed("apiban", "block", "http://127.0.0.1:8080/{id}")
        + &feed("phoneblock", "block", "http://127.0.0.1:8080/list");
    let mut daemon = lab.daemon_with(&config).unwrap();
    daemon.wait_for_log("asked too often").unwrap();
    for caller in ["203.0.113.1", "203.0.113.2", "+49301234568", "+49301234569"] {
        wait_for_decision(&lab, caller, "blocked, by a feed");
    }
    wait_for_decision(&lab, "+49301234567", "not blocked");
    daemon.stop(Signal::SIGTERM).unwrap();
    let mut daemon = lab.daemon_with(&config).unwrap();
    daemon.wait_for_log("500").unwrap();
    assert_says(&lab.cli(&["status"]).unwrap(), &["the pages from 300 on", "asked too often"]);
    let asked = asked.lock().unwrap();
    assert!(
        asked.iter().filter(|path| path.starts_with("/list")).eq([
            "/list",
            "/list?since=4",
            "/list?since=5"
        ]),
        "{asked:?}"
    );
}
