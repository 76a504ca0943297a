//! Runs the commands of the three guides as they are printed, with the lab's files and daemon.

use super::setup::setup;
use super::*;
use spit_lab::asterisk::Asterisk;
use spit_lab::office::FTC;
use spit_lab::{kamailio, output};

const MASTER: &str = "/var/log/asterisk/cdr-csv/Master.csv";

/// Gives all that the commands have printed.
fn follow(lab: &Lab, guide: &str) -> String {
    let config = lab.path("spit.toml");
    for (name, text) in [
        ("last-week.csv", include_str!("../../cases/records/twilio-api.csv")),
        ("Master.csv", include_str!("../../cases/records/master-cdr-custom.csv")),
        ("complaints.csv", include_str!("../../cases/lists/fcc-complaints.csv")),
        ("blocked.txt", "312 555 0142 - pest\n"),
    ] {
        std::fs::write(lab.path(name), text).unwrap();
    }
    let blocks = guide.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    let (mut printed, mut _daemon) = (String::new(), None);
    for line in blocks.flat_map(str::lines) {
        let line = line
            .trim_start_matches("sudo ")
            .split(" | ")
            .next()
            .unwrap()
            .replace(MASTER, "Master.csv");
        let mut words: Vec<&str> = line.split_whitespace().collect();
        match words[..] {
            ["spit", "setup"] => {
                printed += &setup(lab, &[]).unwrap();
                let own = format!("file://{}", lab.path("complaints.csv").display());
                std::fs::write(
                    &config,
                    std::fs::read_to_string(&config).unwrap().replace(FTC, &own),
                )
                .unwrap();
            }
            ["systemctl", "enable", "--now", "spit"] => {
                _daemon = Some(lab.daemon(&["--config", config.to_str().unwrap()]).unwrap())
            }
            ["spit", verb, ..] => {
                if ["doctor", "enforce"].contains(&verb) {
                    words.extend(["--config", "spit.toml"]);
                }
                let mut command = lab.command(&words[1..]).unwrap();
                printed +=
                    &lab.gateway.enter(|| output(command.current_dir(lab.path("")))).expect(&line);
            }
            // These install the package and copy its files.
            ["cargo" | "apt" | "cp", ..] => {}
            _ => panic!("the guide has a command that this test does not know: {line}"),
        }
    }
    printed
}

#[test]
fn the_guide_to_last_weeks_records_shows_a_dialer() {
    let lab = Lab::new().unwrap();
    let printed = follow(&lab, include_str!("../../../docs/records.md"));
    assert!(
        printed.contains("1 caller would have been blocked")
            && printed.contains("would add 1 entry"),
        "{printed}"
    );
    assert!(lab.path("week.html").exists());
}

#[test]
fn the_offices_guide_ends_with_spit_enforcing() {
    let lab = Lab::new().unwrap();
    let _provider =
        kamailio::provider(&lab, &lab.world, address(10), &[address(20)], "\"acct4471\"").unwrap();
    let _asterisk = Asterisk::start(&lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    let printed = follow(&lab, include_str!("../../../docs/asterisk.md"));
    assert!(printed.contains(DIALER) && printed.contains("spit is enforcing"), "{printed}");
}

#[test]
fn the_providers_guide_ends_with_spit_enforcing() {
    let lab = Lab::new().unwrap();
    let _proxy =
        kamailio::provider(&lab, &lab.gateway, GATEWAY, &[address(20)], "\"acct4471\"").unwrap();
    let printed = follow(&lab, include_str!("../../../docs/kamailio.md"));
    assert!(printed.contains("Kamailio") && printed.contains("spit is enforcing"), "{printed}");
}
