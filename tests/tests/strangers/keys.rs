//! Making and rotating keys, and what a member without one gets.

use super::call_me_back::{UNLIMITED, subscriber};
use super::*;
use spit_lab::federation::{AUTHORITIES, Federation, Terms, member};
use spit_lab::{output, spit};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

fn keys(verb: &str, folder: &Path, arguments: &[&str]) -> anyhow::Result<String> {
    output(spit(&["keys", verb])?.arg(folder).args(arguments))
}

#[test]
fn keys_rotate_under_running_members_and_a_retired_one_is_refused() {
    let lab = Lab::new().unwrap();
    let mut all = Federation::start(
        &lab,
        &Terms { ring: 60, site: &format!("{UNLIMITED}fail-closed = true"), ..Terms::default() },
    )
    .unwrap();
    let (alice, bob) = (registered(&lab, "alice@a.example", 7), subscriber(&lab, BOB, 20));
    bob.reply_to_offers(Some("yes"));
    let stolen = lab.new_path("stolen");
    output(std::process::Command::new("cp").arg("-r").args([&all.keys, &stolen])).unwrap();
    for verb in ["rotate", "retire"] {
        let reads = |it: &Process| it.log().matches("read the keys again").count();
        let members: Vec<_> = all.authorities.iter().chain([&all.mediator, &all.daemon]).collect();
        for name in ["a0", "b.example"] {
            let before: Vec<_> = members.iter().map(|it| reads(it)).collect();
            keys(verb, &all.keys, &[name]).unwrap();
            wait_for("the keys to be read", || {
                Ok(members
                    .iter()
                    .zip(&before)
                    .all(|(it, before)| reads(it) > *before)
                    .then_some(()))
            })
            .unwrap();
        }
        bob.rung_by(&dial(&alice)).unwrap();
    }
    all.authorities.clear();
    let thief = member(&lab, &["authority"], stolen.join("a0.key")).unwrap();
    assert_eq!(alice.call(&alice.dialog(BOB), DOOR).unwrap(), 480);
    assert!(!thief.log().contains("deciding"));
    drop(thief);
    let _rightful = member(&lab, &["authority"], all.keys.join("a0.key")).unwrap();
    bob.rung_by(&dial(&alice)).unwrap();
}

#[test]
fn a_fault_in_keys_is_named_and_nothing_is_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, authority) = (folder.path(), format!("--authority=a={}:5071", AUTHORITIES[0]));
    keys("new", folder, &[&authority]).unwrap();
    let secret = std::fs::read_to_string(folder.join("a.key")).unwrap();
    assert_eq!(folder.join("a.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    for (verb, argument, cause) in [
        ("new", authority.as_str(), "a member a already"),
        ("new", "--mediator=../m=h:1", "letters, digits"),
        ("new", "--mediator=m=host", "HOST:PORT"),
        ("rotate", "b", "no member"),
    ] {
        assert!(
            keys(verb, folder, &[argument]).unwrap_err().to_string().contains(cause),
            "{argument}"
        );
    }
    assert_eq!(std::fs::read_to_string(folder.join("a.key")).unwrap(), secret);
    for (contents, cause) in [
        (secret.clone(), "and of no mediator"),
        (secret.replace("format = 1", "format = 9"), "its format is 9"),
        (secret.trim_end().trim_end_matches('"').to_owned(), "line 2"),
    ] {
        std::fs::write(folder.join("a.key"), contents).unwrap();
        let error = output(spit(&["mediator"]).unwrap().arg("--key").arg(folder.join("a.key")))
            .unwrap_err()
            .to_string();
        assert!(error.contains(cause) && !error.contains(&secret[50..70]), "{error}");
    }
}
