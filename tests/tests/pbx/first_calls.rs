//! An office with a queue and two numbers, with the settings that `spit setup` has proposed.

use super::setup::{FTC, setup};
use super::*;
use spit_lab::asterisk::Asterisk;
use spit_lab::{kamailio, wait_for};

const MAIN: &str = "+12025550140";
const QUEUE: &str = "+12025550142";
/// These have complaints against them, as honest numbers that spammers forge do.
const SUPPLIER: &str = "+17735550001";
const FAX: &str = "+14045550002";
const CUSTOMER: &str = "+16175550101";

#[test]
fn recordings_are_kept_off_the_phones_while_people_and_faxes_get_through_and_a_report_is_safe() {
    let lab = Lab::new().unwrap();
    let _provider =
        kamailio::provider(&lab, &lab.world, address(10), &[address(20)], "\"acct4471\"").unwrap();
    let asterisk = Asterisk::start(&lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    setup(&lab, &[]).unwrap();
    let complaints = lab.write("complaints.txt", [SUPPLIER, FAX, DIALER].join("\n")).unwrap();
    let proposed = std::fs::read_to_string(lab.path("spit.toml")).unwrap();
    let path = lab
        .write("spit.toml", proposed.replace(FTC, &format!("file://{}", complaints.display())))
        .unwrap();
    let config = ["--config", path.to_str().unwrap()];
    let _daemon = lab.daemon(&config).unwrap();
    lab.cli(&[&["enforce"], &config[..]].concat()).unwrap();
    wait_for("the feed", || Ok(lab.cli(&["explain", FAX])?.contains("suspect").then_some(())))
        .unwrap();
    // The first two share an address, as phones behind a NAT do.
    let desks =
        [("101", 21, 5060), ("102", 21, 5062), ("103", 23, 5060)].map(|(user, host, port)| {
            let ends = [(address(host), port).into(), socket(GATEWAY)];
            Phone::new(&lab.world, user, ends, |_| Pickup::After(200, 500))
                .unwrap()
                .register()
                .unwrap()
        });
    let carrier = carrier(&lab, 20, address(10));
    let rung_by = |attempt: Attempt| {
        let before = desks.each_ref().map(|desk| desk.rung().len());
        carrier.call(&attempt).unwrap();
        (0..3).find(|at| desks[*at].rung().len() > before[*at])
    };
    let log = || asterisk.process.log();

    assert_eq!(rung_by(Attempt::between(DIALER, QUEUE)), None);
    assert_eq!(
        rung_by(Attempt { is_fax: true, ..Attempt::between(FAX, MAIN) }),
        Some(2),
        "{}",
        log()
    );
    assert_eq!(desks[0].call(&Attempt::to(&SUPPLIER[2..])).unwrap(), ANSWERED);
    assert_eq!(rung_by(Attempt::between(SUPPLIER, QUEUE)), Some(1), "{}", log());

    let pest = "+15085550177";
    assert_eq!(rung_by(Attempt::between(pest, QUEUE)), Some(1));
    assert_eq!(rung_by(Attempt::between(CUSTOMER, MAIN)), Some(0));
    desks[1].call(&Attempt { talk: Some(1500), ..Attempt::to("*77") }).unwrap();
    assert_eq!(blocked(&lab), [""; 0], "hanging up during the read-back cancels the report");
    desks[1].call(&Attempt::to("*77")).unwrap();
    assert_eq!(blocked(&lab), [pest], "{}", log());
    assert_eq!(rung_by(Attempt::between(pest, MAIN)), None);

    assert_eq!(desks[2].call(&Attempt::to("101")).unwrap(), ANSWERED);
    desks[0].call(&Attempt::to("*77")).unwrap();
    assert_eq!(blocked(&lab), [pest], "the last call was a colleague's");
    assert!(!log().contains("not registered") && !log().contains("syntax error"), "{}", log());
}
