//! A simulated provider's three days, with tables of the size that `spit setup` gives them, and the
//! daemon's longest pause while a million entries change.

use super::daemon::{memory, program};
use super::feed::{Calls, Feed};
use super::messages::{self, CALLER, MILLION, REFERENCE, incoming, outgoing, within};
use crate::report::print_table;
use anyhow::Result;
use nix::sys::signal::Signal;
use spit_lab::{Lab, wait_for};
use spit_user::api::control::Request;
use spit_user::api::control::client::Client;
use spit_user::config::Sizes;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const PHONES: u32 = 50_000;
const AT_ONCE: u32 = 50_000;
const BATCH: u32 = 10_000;
const CALLEE: &str = "+12025550142";
const TRUNK: &str = "trunk = '198.51.100.7'\n";

fn three_days() -> Result<Vec<[String; 2]>> {
    let (lab, mut feed, sizes) = (Lab::new()?, Feed::load()?, Sizes::for_subscribers(PHONES));
    let config = format!("{TRUNK}action = 'drop'\n[tables]\n{}", sizes.keys_above_default());
    let mut daemon = lab.daemon_with(&config)?;
    let play = |feed: &mut Feed, frames: &[(Vec<u8>, bool)], first: u32, count: u32| {
        feed.aim(&program(&lab, "xdp-native")?.fd()?, Some(&program(&lab, "tcx")?.fd()?))?;
        for start in (first..first + count).step_by(BATCH as usize) {
            for (frame, is_out) in frames {
                let calls = Calls {
                    frames: std::slice::from_ref(frame),
                    numbers: start..start + BATCH,
                    callers: MILLION,
                };
                if *is_out {
                    feed.outgoing(&calls)?
                } else {
                    feed.incoming(&calls, false)?
                };
            }
            // The daemon catches up before it answers.
            lab.cli(&["events", "--since", "1s"])?;
        }
        anyhow::Ok(())
    };
    // These come first. The failed calls of three days would all still be kept, having taken a minute.
    let talking = [
        (incoming(REFERENCE, 5060), false),
        (messages::answer(), true),
        (messages::request("ACK"), false),
    ];
    play(&mut feed, &talking, 2 * MILLION + PHONES, AT_ONCE)?;
    let evicted = lab.json(&["status"])?["losses"]["calls"].as_u64();
    lab.cli(&["block", "add", "+1312*"])?;
    // The feed varies the first place where the reference caller stands.
    let swapped =
        |text: &str| text.replace(CALLER, "\0").replace(CALLEE, CALLER).replace('\0', CALLEE);
    let rung = swapped(REFERENCE);
    let (invite, busy) =
        (outgoing(&rung), incoming(swapped(&within("SIP/2.0 486 Busy", "INVITE")), 5060));
    let ack = outgoing(&swapped(&within("ACK sip:gw.example.net SIP/2.0", "ACK")));
    play(&mut feed, &[(invite, true), (busy, false), (ack, true)], 0, MILLION)?;
    let registered = outgoing(&swapped(&within("SIP/2.0 200 OK", "REGISTER")));
    play(&mut feed, &[(registered, true)], 0, PHONES)?;
    let megabytes = memory(&lab, &daemon)?;

    daemon.stop(Signal::SIGTERM)?;
    let began = Instant::now();
    let _daemon = lab.daemon_with(&config)?;
    let start = began.elapsed();
    let internal = REFERENCE.replace(CALLEE, "1001");
    play(&mut feed, &[(incoming(internal, 5060), false)], 3 * MILLION, PHONES)?;
    let internal = lab.packets("kernel", "internal")?;
    play(&mut feed, &[(incoming(REFERENCE, 5060), false)], 4 * MILLION, MILLION)?;
    Ok(vec![
        [
            format!("call-backs that pass after a restart, of {MILLION}"),
            lab.packets("kernel", "call-back")?.to_string(),
        ],
        [format!("internal calls that pass, of {PHONES}"), internal.to_string()],
        [format!("calls evicted, of {AT_ONCE} at once"), evicted.unwrap_or_default().to_string()],
        ["MB, kernel and daemon".into(), format!("{megabytes:.0}")],
        ["seconds to start".into(), format!("{:.1}", start.as_secs_f64())],
    ])
}

/// The longest that a cheap request has to wait while `work` runs, and for some seconds after.
fn longest_pause(lab: &Lab, work: impl FnOnce() -> Result<()>) -> Result<String> {
    let (mut client, done) = (Client::connect(&lab.path("socket"))?, AtomicBool::new(false));
    let watch = || {
        let mut longest = Duration::ZERO;
        while !done.load(Relaxed) {
            let began = Instant::now();
            client.ask::<serde_json::Value>(&Request::Accepted)?;
            longest = longest.max(began.elapsed());
            std::thread::sleep(Duration::from_millis(2));
        }
        anyhow::Ok(longest.as_millis().to_string())
    };
    std::thread::scope(|scope| {
        let (watcher, worked) = (scope.spawn(watch), work());
        std::thread::sleep(Duration::from_secs(6));
        done.store(true, Relaxed);
        worked.and(watcher.join().map_err(|_| anyhow::anyhow!("the watcher failed"))?)
    })
}

fn pauses() -> Result<Vec<[String; 2]>> {
    let (lab, rules) = (Lab::new()?, "[tables]\nrules = 2200000\n");
    let config = lab.write("spit.toml", rules)?;
    let mut daemon = lab.daemon(&["--config", &config.to_string_lossy()])?;
    let list = |start: &str| {
        lab.write(
            "list.txt",
            (0..MILLION).map(|number| format!("{start}{number:06}\n")).collect::<String>(),
        )
    };
    let (blocked, fed) = (list("+13122")?, list("+14152")?);
    let import = longest_pause(&lab, || {
        lab.cli(&["block", "import", "--force", &blocked.to_string_lossy()]).map(drop)
    })?;
    let reload = |text: String| {
        std::fs::write(&config, text)?;
        Client::connect(&lab.path("socket"))?.ask::<serde_json::Value>(&Request::Reload).map(drop)
    };
    let trunk = longest_pause(&lab, || reload(format!("{TRUNK}region = 'US'\n{rules}")))?;
    let with_feed =
        format!("{TRUNK}region = 'US'\n{rules}[[feed]]\nname = 'a'\nkind = 'block'\nurl = {fed:?}");
    let feed = longest_pause(&lab, || {
        reload(with_feed)?;
        wait_for("the feed", || Ok(daemon.log().contains("the feed a has").then_some(())))
    })?;
    daemon.stop(Signal::SIGTERM)?;
    let rows =
        [("an import", import), ("a reload with a new trunk and region", trunk), ("a feed", feed)];
    Ok(rows.map(|(what, pause)| [format!("longest pause in {what}, ms"), pause]).into())
}

pub fn run() -> Result<()> {
    print_table(
        &["A provider", "measured"],
        three_days()?.into_iter().chain(pauses()?).map(Vec::from),
    );
    Ok(())
}
