//! Replay and import, as a user runs them.

use crate::report::print_table;
use crate::simulation::{Week, write_records};
use anyhow::{Result, ensure};
use spit_lab::{Lab, output};
use std::process::Command;
use std::time::Instant;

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

fn import(lab: &Lab) -> Result<Vec<String>> {
    const ENTRIES: u64 = 1_000_000;
    let _daemon = lab.daemon(&[])?;
    let list: String = (0..ENTRIES)
        .map(|number| format!("+1{}\n", 2_000_000_000 + number * 2_654_435_761 % 7_999_999_999))
        .collect();
    let (path, began) = (lab.write("list.txt", list)?, Instant::now());
    let added = lab.json(&["block", "import", &path.to_string_lossy()])?;
    let seconds = began.elapsed().as_secs_f64();
    ensure!(added["added"] == ENTRIES, "the import gave {added}");
    Ok(vec![
        "block import".to_owned(),
        ENTRIES.to_string(),
        format!("{seconds:.1}"),
        format!("{:.0}", ENTRIES as f64 / seconds),
        String::new(),
    ])
}

pub fn run() -> Result<()> {
    let lab = Lab::new()?;
    print_table(
        &["Files", "rows", "seconds", "rows a second", "MB"],
        [replay(&lab, 1)?, replay(&lab, 10)?, import(&lab)?],
    );
    Ok(())
}
