//! Replay, import, a feed and a reload, as a user runs them.

use super::signatures::HttpClient;
use crate::report::print_table;
use crate::simulation::{Week, write_records};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use spit_lab::{Lab, Process, output, wait_for};
use spit_user::api::control::Request;
use spit_user::api::control::client::Client;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

/// The seconds that it takes, and its peak memory in megabytes.
fn replay(lab: &Lab, weeks: u32) -> Result<Vec<String>> {
    let path = lab.new_path("calls.csv");
    let rows = write_records(&path, &Week::new(1, 20_000), weeks)?;
    let (memory, began) = (lab.new_path("memory"), Instant::now());
    let mut timed = Command::new("time");
    output(
        timed
            .args(["--format", "%M", "--output"])
            .args([&memory, &spit_lab::binary()?])
            .args(["replay", "--config", "/dev/null"])
            .arg(&path),
    )?;
    let seconds = began.elapsed().as_secs_f64();
    let megabytes = std::fs::read_to_string(memory)?.trim().parse::<f64>()? * 1024.0 / 1e6;
    std::fs::remove_file(path)?;
    Ok(vec![
        format!("replay {weeks} simulated weeks"),
        rows.to_string(),
        format!("{seconds:.1}"),
        format!("{:.0}", rows as f64 / seconds),
        format!("{megabytes:.0}"),
    ])
}

/// The seconds that `work` takes, and the longest that `ask` waits meanwhile, in milliseconds.
fn longest_pause(
    name: &str,
    mut ask: impl FnMut() -> Result<()>,
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<Vec<String>> {
    let (began, mut longest) = (Instant::now(), Duration::ZERO);
    std::thread::scope(|scope| {
        let working = scope.spawn(work);
        while !working.is_finished() {
            let asked = Instant::now();
            ask()?;
            longest = longest.max(asked.elapsed());
            std::thread::sleep(Duration::from_millis(5));
        }
        working.join().ok().context("the work failed")?
    })?;
    let seconds: f64 = began.elapsed().as_secs_f64();
    Ok(vec![name.to_owned(), format!("{seconds:.1}"), longest.as_millis().to_string()])
}

/// Requests wait for a reload on purpose, so this asks for verdicts.
fn reload(lab: &Lab, daemon: &mut Process, config: &Path) -> Result<Vec<String>> {
    let mut client = HttpClient::connect(lab, 9161)?;
    let question: &str = "/verdict?source=198.51.100.7&from=%2B13125550199&to=%2B12025550122";
    let old: String = std::fs::read_to_string(config)?;
    std::fs::write(config, format!("region = 'DE'\ntrunk = '198.51.100.0/28'\n{old}"))?;
    longest_pause(
        "then a reload with a new region and trunk",
        || client.ask("GET", question, "").map(drop),
        || {
            daemon.signal(Signal::SIGHUP)?;
            daemon.wait_for_log("reloaded the config")?;
            ensure!(
                lab.json(&["status"])?["trunks"][0] == "198.51.100.0/28",
                "nothing has changed"
            );
            // The entries are read again in the new region.
            std::thread::sleep(Duration::from_secs(5));
            Ok(())
        },
    )
}

fn million_entries(is_feed: bool) -> Result<[Vec<String>; 2]> {
    const ENTRIES: u64 = 1_000_000;
    let lab = Lab::new()?;
    let number =
        |place: u64| format!("+1{}\n", 2_000_000_000 + place * 2_654_435_761 % 7_999_999_999);
    let (list, fed) =
        (lab.write("list.txt", (0..ENTRIES).map(number).collect::<String>())?, lab.path("fed"));
    let feed = format!("[[feed]]\nname = 'large'\nkind = 'block'\nevery = '1s'\nurl = {fed:?}");
    let config = format!("[verdicts]\nhttp = 9161\n{}", if is_feed { &feed } else { "" });
    let config = lab.write("spit.toml", config)?;
    let mut daemon: Process = lab.daemon(&["--config", &config.to_string_lossy()])?;
    let mut client = Client::connect(&lab.path("socket"))?;
    let ask = || client.ask::<Value>(&Request::Accepted).map(drop);
    let adding = longest_pause(if is_feed { "a feed" } else { "block import" }, ask, || {
        if !is_feed {
            let added = lab.json(&["block", "import", &list.to_string_lossy()])?;
            ensure!(added["added"] == ENTRIES, "the import gave {added}");
            return Ok(());
        }
        std::fs::rename(&list, &fed)?;
        wait_for("the feed", || {
            std::thread::sleep(Duration::from_millis(200));
            let status = lab.json(&["status"])?;
            let mut tables = status["tables"].as_array().into_iter().flatten();
            Ok(tables
                .any(|table| table["name"] == "rules" && table["used"] == ENTRIES)
                .then_some(()))
        })
    })?;
    Ok([adding, reload(&lab, &mut daemon, &config)?])
}

pub fn run() -> Result<()> {
    let lab = Lab::new()?;
    print_table(
        &["Files", "rows", "seconds", "rows a second", "MB"],
        [replay(&lab, 1)?, replay(&lab, 10)?],
    );
    print_table(
        &["A million entries", "seconds", "longest pause of the daemon, in ms"],
        [million_entries(false)?, million_entries(true)?].concat(),
    );
    Ok(())
}
