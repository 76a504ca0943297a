//! An office with a queue and two numbers, with the settings that `spit setup` has proposed.

use super::*;
use spit_lab::office::{MAIN, Office, QUEUE};

/// These have complaints against them, as honest numbers that spammers forge do.
const SUPPLIER: &str = "+17735550001";
const FAX: &str = "+14045550002";
const PERSON: &str = "+17735550003";
const CUSTOMER: &str = "+16175550101";

#[test]
fn recordings_are_kept_off_the_phones_while_people_and_faxes_get_through_and_a_report_is_safe() {
    let lab = Lab::new().unwrap();
    let office = Office::open(&lab, &[SUPPLIER, PERSON, FAX, DIALER]).unwrap();
    let Office { desks, asterisk, .. } = &office;
    let rung_by = |attempt: Attempt| office.rung_by(&attempt).unwrap();
    let log = || asterisk.process.log();

    assert_eq!(rung_by(Attempt::between(DIALER, QUEUE)), None);
    assert_eq!(
        rung_by(Attempt { is_fax: true, ..Attempt::between(FAX, MAIN) }),
        Some(2),
        "{}",
        log()
    );
    assert_eq!(rung_by(Attempt { press: Some('5'), ..Attempt::between(PERSON, QUEUE) }), Some(1));
    assert!(desks[1].was_rung_by(PERSON) && !desks[1].was_rung_by(DIALER));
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
