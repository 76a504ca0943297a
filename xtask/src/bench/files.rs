//! Replay and import, as a user runs them.

use crate::report::print_table;
use crate::simulation::{Week, write_records};
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use spit_lab::{Lab, output, wait_for};
use spit_user::api::control::Request;
use spit_user::api::control::client::Client;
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

/// The longest that the daemon takes over a small request during `work`, in milliseconds.
fn longest_pause(lab: &Lab, work: impl FnOnce() -> Result<()> + Send) -> Result<f64> {
    let (mut client, mut longest) = (Client::connect(&lab.path("socket"))?, Duration::ZERO);
    std::thread::scope(|scope| {
        let working = scope.spawn(work);
        while !working.is_finished() {
            let began = Instant::now();
            client.ask::<Value>(&Request::Accepted)?;
            longest = longest.max(began.elapsed());
            std::thread::sleep(Duration::from_millis(5));
        }
        working.join().ok().context("the work failed")?
    })?;
    Ok(1000.0 * longest.as_secs_f64())
}

fn million_entries(is_feed: bool) -> Result<Vec<String>> {
    const ENTRIES: u64 = 1_000_000;
    let lab = Lab::new()?;
    let number =
        |place: u64| format!("+1{}\n", 2_000_000_000 + place * 2_654_435_761 % 7_999_999_999);
    let (list, fed) =
        (lab.write("list.txt", (0..ENTRIES).map(number).collect::<String>())?, lab.path("fed"));
    let feed = format!("[[feed]]\nname = 'large'\nkind = 'block'\nevery = '1s'\nurl = {fed:?}");
    let _daemon = lab.daemon_with(if is_feed { &feed } else { "" })?;
    let began = Instant::now();
    let pause = longest_pause(&lab, || {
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
    let name = if is_feed { "a feed" } else { "block import" };
    Ok(vec![
        name.to_owned(),
        format!("{:.1}", began.elapsed().as_secs_f64()),
        format!("{pause:.0}"),
    ])
}

pub fn run() -> Result<()> {
    let lab = Lab::new()?;
    print_table(
        &["Files", "rows", "seconds", "rows a second", "MB"],
        [replay(&lab, 1)?, replay(&lab, 10)?],
    );
    print_table(
        &["A million entries", "seconds", "longest pause of the daemon, in ms"],
        [million_entries(false)?, million_entries(true)?],
    );
    Ok(())
}
