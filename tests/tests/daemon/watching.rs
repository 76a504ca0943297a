//! The terminal view, the metrics and the web page.

use super::*;
use spit_lab::output;
use std::process::Command;

const HOSTILE: &str = "%3Cscript%3Ealert(1)%3C%2Fscript%3E%1B%5B2J%22'&";

/// Has the detectors block a caller whose user part and display name are both hostile.
fn block_hostile_caller(lab: &Lab) {
    let (gateway, phone) =
        (lab.gateway.udp((GATEWAY, 5060)).unwrap(), lab.world.udp((address(9), 5060)).unwrap());
    for number in 0..12 {
        let dialog = Dialog::new(
            &format!("\"<img src=x onerror=alert(2)>\x1b[31m\" <sip:{HOSTILE}@x.example>"),
            &format!("+141555501{number:02}"),
        );
        for (from, to, message) in [
            (&phone, &gateway, dialog.invite()),
            (&gateway, &phone, dialog.response(200)),
            (&phone, &gateway, dialog.request("ACK")),
            (&gateway, &phone, dialog.callee_bye()),
        ] {
            from.send_to(message.as_bytes(), to.local_addr().unwrap()).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
    lab.wait_for_event("block").unwrap();
}

#[test]
fn top_shows_callers_live_in_tmux_and_gives_the_terminal_back() {
    let (lab, _daemon) = running(&[]);
    let tmux = |arguments: &[&str]| {
        output(
            Command::new("tmux")
                .arg("-S")
                .arg(lab.path("tmux"))
                .args(["-f", "/dev/null"])
                .args(arguments),
        )
    };
    let line = format!(
        "for limit in 120 2; do timeout --foreground $limit {:?} --socket {:?} top; echo ended with $?; done; stty -a; sleep 3",
        spit_lab::binary().unwrap(),
        lab.path("socket")
    );
    tmux(&["new-session", "-d", "-x", "120", "-y", "20", &line]).unwrap();
    let showing = |text: &str| {
        wait_for(text, || Ok(Some(tmux(&["capture-pane", "-p"])?).filter(|it| it.contains(text))))
            .unwrap()
    };
    showing("CALLER");
    play_spam(&lab, SPAMMER, 15);
    let screen = showing("198.51.100.7  blocked");
    assert!(
        screen.lines().nth(4).unwrap().starts_with(SPAMMER) && screen.starts_with("spit "),
        "{screen}"
    );
    tmux(&["send-keys", "q"]).unwrap();
    let screen = showing("icanon");
    assert_says(&screen, &["ended with 0", "ended with 124", " icanon"]);
    assert!(!screen.contains("CALLER"), "{screen}");
}

#[test]
fn text_from_the_network_cannot_steer_a_terminal() {
    let (lab, daemon) = running(&[]);
    let mut follower = lab
        .start(&lab.gateway, &mut lab.command(&["events", "--since", "1h", "--follow"]).unwrap())
        .unwrap();
    block_hostile_caller(&lab);
    follower.wait_for_log("blocked %3Cscript").unwrap();
    let name = listed(&lab, "block").remove(0);
    let commands: [&[&str]; 4] =
        [&["block", "list"], &["block", "export"], &["top"], &["explain", &name]];
    for text in
        commands.map(|it| lab.cli(it).unwrap()).into_iter().chain([daemon.log(), follower.log()])
    {
        assert!(text.contains("%3Cscript%3E") && !text.contains('\x1b'), "{text}");
    }
    lab.cli(&["block", "remove", &name]).unwrap();
    follower.wait_for_log("unblocked").unwrap();
}

#[test]
fn the_metrics_and_the_alert_rules_pass_promtool() {
    let (lab, _daemon) = running(&["--http", "9160", "--customer", "acme=192.0.2.1"]);
    play_spam(&lab, SPAMMER, 15);
    let metrics =
        lab.gateway.run("curl --noproxy * --silent --fail http://127.0.0.1:9160/metrics").unwrap();
    assert_says(
        &metrics,
        &[
            "spit_blocks_total 1",
            "reason=\"learned\",verdict=\"drop\"}",
            "spit_attached{interface=\"gateway0\"} 1",
        ],
    );
    assert!(!metrics.contains(&SPAMMER[1..]) && !metrics.contains("198.51"));
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(lab.write("metrics", &metrics).unwrap()).unwrap()),
    )
    .unwrap();
    let rules = include_str!("../../../packaging/alerts.yml");
    output(
        Command::new("promtool")
            .args(["check", "rules"])
            .arg(lab.write("alerts.yml", rules).unwrap()),
    )
    .unwrap();
    for name in rules
        .split(|it: char| !it.is_ascii_lowercase() && it != '_')
        .filter(|it| it.starts_with("spit_"))
    {
        assert_says(&metrics, &[&format!("# TYPE {name} ")]);
    }
}

#[test]
fn the_page_shows_hostile_names_as_text_and_only_on_loopback() {
    let (lab, _daemon) = running(&["--http", "9160"]);
    block_hostile_caller(&lab);
    lab.cli(&["block", "add", SPAMMER, "--reason", "<img src=x onerror=alert(3)>"]).unwrap();
    let browser = format!(
        "chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run --no-proxy-server --disable-background-networking \
         --disable-component-update --disable-sync --user-data-dir={} --dump-dom http://127.0.0.1:9160/",
        lab.path("browser").display()
    );
    let page = lab.gateway.run(&browser).unwrap();
    assert_says(
        &page,
        &[
            "spit is enforcing",
            "%3Cscript%3Ealert(1)",
            "&lt;img src=x onerror=alert(3)&gt;",
            "the callee hung up on all",
        ],
    );
    assert!(!["<script", "<img", "<link", "url("].iter().any(|it| page.contains(it)), "{page}");
    let curl = "curl --noproxy * --silent --show-error --fail";
    assert_says(
        &lab.gateway.run(&format!("{curl} http://127.0.0.1:9160/details")).unwrap(),
        &["<circle"],
    );
    for (host, request, refused) in [
        (&lab.world, format!("http://{GATEWAY}:9160/"), "(7)"),
        (&lab.gateway, "--header Host:elsewhere.example http://127.0.0.1:9160/".into(), "403"),
        (&lab.gateway, "--request POST http://127.0.0.1:9160/".into(), "405"),
    ] {
        assert_says(&host.run(&format!("{curl} {request}")).unwrap_err().to_string(), &[refused]);
    }
}

#[test]
fn observing_learns_a_baseline_that_outlives_the_daemon() {
    let (lab, mut daemon) = running(&["--observe"]);
    let _gateway = Sipp::gateway(&lab, GATEWAY.into(), &[]).unwrap();
    let calls: Vec<_> =
        (0..12).flat_map(|it| sipp::honest(&format!("+161755501{it:02}"), 6, 100)).collect();
    Sipp::caller(&lab, address(7).into(), &calls, 50.0, &[]).unwrap().finish().unwrap();
    daemon.stop(Signal::SIGTERM).unwrap();
    let saved: Value =
        serde_json::from_slice(&std::fs::read(lab.path("state/baseline.json")).unwrap()).unwrap();
    assert_eq!((&saved["format"], &saved["baseline"]["log_gap"]["mean"]), (&json!(1), &json!(0.0)));
    std::fs::write(lab.path("state/baseline.json"), "{\"format\": 2}").unwrap();
    assert_says(&refusal(&lab, &["run"]), &["baseline.json", "its format is 2"]);
}
