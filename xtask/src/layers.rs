//! Holds each crate's modules to the order of its layers, so that none of them form a cycle.

use crate::machine::{files, root};
use regex::Regex;

#[test]
fn each_layer_uses_only_those_above_it() {
    let path = Regex::new(r"crate::(\w+)").unwrap();
    for (name, order) in [
        (
            "spit-user",
            "text threads model config sources host dataplane state health api roles daemon replay cli",
        ),
        (
            "spit-common",
            "machine word time address identity packet key number patterns sip verdict call grounds listing assessment treatment policies exemption event tables settings classify",
        ),
    ] {
        let (layers, source): (Vec<_>, _) =
            (order.split(' ').collect(), root().join(name).join("src"));
        let place = |module: &str| layers.iter().position(|layer| *layer == module);
        for file in files(&source).unwrap() {
            let top = file.strip_prefix(&source).unwrap().iter().next().unwrap().to_string_lossy();
            let Some(own) = place(top.trim_end_matches(".rs")) else { continue };
            let text = std::fs::read_to_string(&file).unwrap();
            for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
                for used in path.captures_iter(line) {
                    assert!(
                        place(&used[1]).is_some_and(|other| other <= own),
                        "{}: {line}",
                        file.display()
                    );
                }
            }
        }
    }
}
