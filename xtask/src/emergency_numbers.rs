//! Holds the built-in emergency numbers to the copy of libphonenumber's data in the `phonenumber` crate.

use crate::machine::{cargo, root};
use regex::RegexBuilder;
use serde_json::Value;
use std::path::Path;

fn short_number_metadata() -> String {
    let arguments =
        ["metadata", "--locked", "--format-version", "1", "--filter-platform", "host-tuple"];
    let crates: Value =
        serde_json::from_str(&spit_lab::output(&mut cargo(&arguments)).unwrap()).unwrap();
    let library = crates["packages"]
        .as_array()
        .unwrap()
        .iter()
        .find(|package| package["name"] == "phonenumber")
        .unwrap();
    let manifest = Path::new(library["manifest_path"].as_str().unwrap());
    std::fs::read_to_string(manifest.with_file_name("assets/ShortNumberMetadata.xml")).unwrap()
}

#[test]
fn the_table_has_every_emergency_number_of_every_region() {
    let table =
        std::fs::read_to_string(root().join("spit-user/src/model/naming/emergency-numbers.txt"))
            .unwrap();
    let (xml, options) = (
        short_number_metadata(),
        roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() },
    );
    let document = roxmltree::Document::parse_with_options(&xml, options).unwrap();
    let mut count = 0;
    for territory in document.descendants().filter(|node| node.has_tag_name("territory")) {
        let code = territory.attribute("id").unwrap();
        let pattern = |kind: &str| {
            let kind = territory.children().find(|node| node.has_tag_name(kind))?;
            let text =
                kind.children().find(|node| node.has_tag_name("nationalNumberPattern"))?.text()?;
            RegexBuilder::new(&format!("^(?:{text})$"))
                .ignore_whitespace(true)
                .unicode(false)
                .build()
                .ok()
        };
        let row = table
            .lines()
            .find_map(|line| line.strip_prefix(&format!("{code} ")))
            .unwrap_or_default();
        let mut groups = row.split('|').map(|group| group.split_whitespace().collect::<Vec<_>>());
        let (listed, helplines) = (groups.next().unwrap(), groups.next().unwrap_or_default());
        if let Some(emergency) = pattern("emergency") {
            let all = (2..=4).flat_map(|length| {
                (0..10_u32.pow(length as u32)).map(move |it| format!("{it:0length$}"))
            });
            for number in all.filter(|number| emergency.is_match(number)) {
                assert!(listed.contains(&&*number), "{code} lacks {number}");
                count += 1;
            }
            assert!(listed.iter().all(|number| emergency.is_match(number)), "{row}");
        }
        assert!(
            helplines.iter().all(|number| pattern("shortCode").unwrap().is_match(number)),
            "{row}"
        );
    }
    assert!(count > 700, "{count}");
}
