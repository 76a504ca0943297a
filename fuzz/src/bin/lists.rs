//! A list in any format. Each entry that is accepted must read back as itself, since that is how it is stored.

#![no_main]

use spit_user::model::entry::{self, Lengths};
use spit_user::model::lists::List;
use spit_user::model::naming::{Reader, dial_plan, random_secret};
use spit_user::model::pattern::Pattern;
use spit_user::sources::list_file;
use spit_user::text::dates::Dates;
use spit_user::text::input::Input;
use std::io::Cursor;

fn check(input: &[u8]) -> Option<()> {
    let (choice, file) = input.split_first()?;
    let region = ["US", "DE", ""][usize::from(*choice) % 3].parse().ok();
    let list = if choice & 4 == 0 { List::Block } else { List::Allow };
    let mut reader = Reader::new(random_secret().ok()?, dial_plan(region));
    let file = Input::new("the input", Cursor::new(file.to_vec())).ok()?;
    for draft in list_file::read(file, list, &mut Dates::default()).ok()?.drafts.iter().take(20) {
        let patterns = entry::read(&draft.identity, &mut reader, Lengths::Checked);
        for pattern in patterns.iter().flatten().take(20) {
            let stored = Pattern::parse(&pattern.to_string(), &mut reader);
            assert!(
                stored.as_ref().is_ok_and(|stored| stored == pattern),
                "{:?} became {pattern}, and then {stored:?}",
                draft.identity
            );
        }
    }
    Some(())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(input);
});
