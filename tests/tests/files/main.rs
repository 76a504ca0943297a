//! `spit replay`, `spit inspect` and `spit train`, as a user runs them.

mod captures;
mod complaints;
mod exports;
mod lists;
mod parties;
mod real_servers;
mod records;

use serde_json::Value;
use spit_lab::spit;
use std::process::Output;

const SPAMMER: &str = "+13125550199";

fn case(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/cases/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// The files are added to the arguments.
fn run(arguments: &[&str], files: &[&[u8]]) -> Output {
    let (folder, mut command) = (tempfile::tempdir().unwrap(), spit(arguments).unwrap());
    for (number, contents) in files.iter().enumerate() {
        std::fs::write(folder.path().join(number.to_string()), contents).unwrap();
        command.arg(folder.path().join(number.to_string()));
    }
    command.output().unwrap()
}

fn replay(flags: &[&str], files: &[&[u8]]) -> Value {
    let output = run(&[&["replay", "--json"], flags].concat(), files);
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

fn refusal(arguments: &[&str], files: &[&[u8]]) -> String {
    let output = run(arguments, files);
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    String::from_utf8(output.stderr).unwrap()
}
