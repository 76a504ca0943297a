//! Call records in any layout. Their events must come in the order of time.

#![no_main]

use spit_common::time::Time;
use spit_user::config::Config;
use spit_user::model::naming::{Names, Reader, random_secret};
use spit_user::model::trunks::Trunks;
use spit_user::sources::records::{RecordFlags, Records};
use spit_user::text::input::Input;
use std::io::Cursor;

fn check(input: &[u8]) -> Option<()> {
    let config = Config { region: "US".parse().ok(), ..Config::default() };
    let flags = RecordFlags { skip_bad_rows: true, ..RecordFlags::default() };
    let mut reader = Reader::new(random_secret().ok()?, config.plan());
    let file = Input::new("the input", Cursor::new(input.to_vec())).ok()?;
    let (mut names, mut trunks) = (Names::new(64), Trunks::default());
    let records =
        Records::read(vec![file], &flags, &config, &mut reader, &mut names, &mut trunks).ok()?;
    let mut last = Time::NEVER;
    let played = records.play(|events| {
        events
            .iter()
            .for_each(|event| assert!(std::mem::replace(&mut last, event.time) <= event.time));
        Ok(())
    });
    played.ok().map(drop)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(input);
});
