//! Webhooks, and the summary.

use super::*;
use spit_lab::sip::header;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

const HOOK: &str = "[[webhook]]\nurl = 'http://127.0.0.1:8080/s3cret'\nkey = 'k3y'\n";

/// Answers the first request with 503, and gives the head and the body of each further one.
fn receiver(lab: &Lab) -> Receiver<(String, String)> {
    let listener = lab.gateway.enter(|| Ok(TcpListener::bind("127.0.0.1:8080")?)).unwrap();
    let (sender, received) = channel();
    std::thread::spawn(move || {
        for (turn, mut stream) in listener.incoming().flatten().enumerate() {
            let mut reader = BufReader::new(&stream);
            let lines =
                reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let (head, mut body) =
                (lines.map(|line| line + "\r\n").collect::<String>(), String::new());
            reader
                .take(header(&head, "content-length").unwrap().parse().unwrap())
                .read_to_string(&mut body)
                .unwrap();
            let status = if turn == 0 { 503 } else { 200 };
            write!(
                stream,
                "HTTP/1.1 {status} Status\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
            )
            .unwrap();
            if status == 200 {
                drop(sender.send((head, body)));
            }
        }
    });
    received
}

fn next(lab: &Lab, received: &Receiver<(String, String)>) -> Value {
    let (head, body) = received.recv_timeout(Duration::from_secs(100)).unwrap();
    let file = lab.write("body", &body).unwrap();
    let digest =
        output(Command::new("openssl").args(["sha256", "-r", "-hmac", "k3y"]).arg(file)).unwrap();
    assert_eq!(header(&head, "x-spit-signature").unwrap(), format!("sha256={}", &digest[..64]));
    serde_json::from_str(&body).unwrap()
}

#[test]
fn a_receiver_that_is_down_for_a_minute_gets_each_event_afterwards() {
    let (lab, mut daemon) = running(&format!("{HOOK}kinds = ['block', 'stopped']"));
    let line = Line::new(&lab);
    for turn in 0..6 {
        let caller = format!("+1312555010{turn}");
        lab.cli(&["block", "add", &caller]).unwrap();
        lab.cli(&["allow", "add", BAKERY]).unwrap();
        assert!(!line.rings(&caller) && line.rings(BAKERY));
        daemon.signal(Signal::SIGHUP).unwrap();
        std::thread::sleep(Duration::from_secs(10));
    }
    let status = lab.json(&["status"]).unwrap();
    assert_eq!(
        json!([status["alarms"], status["webhooks"][0]["waiting"]]),
        json!([["webhook"], 12])
    );
    assert!(!(status.to_string() + &daemon.log()).contains("s3cret"));
    let received = receiver(&lab);
    for turn in 0..12 {
        let (event, caller) = (next(&lab, &received), format!("+1312555010{}", turn / 2));
        assert_eq!(
            json!([event["kind"], event["identity"]]),
            json!([(["block", "stopped"][turn % 2]), caller])
        );
        assert_says(event["text"].as_str().unwrap(), &[&caller]);
    }
    daemon.wait_for_log("is getting its events again").unwrap();
}

#[test]
fn the_summary_counts_a_day_and_a_webhook_gets_it_at_its_time() {
    let lab = Lab::new().unwrap();
    let (line, received) = (Line::new(&lab), receiver(&lab));
    let mut daemon = lab.daemon_with(CONFIG).unwrap();
    assert_says(&lab.cli(&["summary"]).unwrap(), &["No calls have come in"]);
    lab.cli(&["block", "add", PEST]).unwrap();
    assert_eq!([PEST, BAKERY, PEST].map(|caller| line.rings(caller)), [false, true, false]);
    let words = [
        "3 calls came in: 1 rang and spit kept 2 away",
        "on the blocklist (2)",
        "+13125550199 (2)",
    ];
    assert_says(&lab.cli(&["summary", "--since", "1h"]).unwrap(), &words);
    daemon.stop(Signal::SIGTERM).unwrap();

    let soon = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(20);
    let at = soon.to_zoned_datetime(jiff::tz::TimeZone::system()).strftime("%T");
    let _daemon =
        lab.daemon_with(&format!("{CONFIG}{HOOK}kinds = 'summary'\nsummary-at = '{at}'")).unwrap();
    let sent = next(&lab, &received);
    assert_eq!(sent["summary"]["kept_away"], 2);
    assert_says(sent["text"].as_str().unwrap(), &words);
}
