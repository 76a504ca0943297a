//! Lists as firewalls and Asterisk print them, Spamhaus's DROP, and a list on one line.

use super::draft;
use crate::model::lists::{Draft, List};
use crate::model::pattern::network;
use crate::text::dates::Dates;
use crate::text::quoted;
use anyhow::{Result, bail, ensure};
use std::collections::BTreeMap;
use std::net::IpAddr;

/// The entries of each named set.
type Sets<'a> = BTreeMap<&'a str, Vec<Draft>>;

/// A firewall may keep its friends in one set and its enemies in another.
fn only_set(mut sets: Sets<'_>, cure: &str) -> Result<Vec<Draft>> {
    let names: Vec<String> = sets.keys().map(quoted).collect();
    ensure!(
        sets.len() <= 1,
        "it holds {}, which may not all belong on one list: print one with `{cure}`",
        names.join(" and ")
    );
    Ok(sets.pop_first().map(|(_, drafts)| drafts).unwrap_or_default())
}

fn comment(options: &str) -> &str {
    options
        .split_once("comment \"")
        .and_then(|(_, rest)| rest.split('"').next())
        .unwrap_or_default()
}

fn ipset_member(line: usize, text: &str) -> Result<Draft> {
    let (member, options) = text.trim().split_once(' ').unwrap_or((text, ""));
    ensure!(
        !options.split('"').step_by(2).any(|part| part.contains("nomatch")),
        "line {line}: an exception with nomatch cannot be listed"
    );
    Ok(draft(line, member, comment(options)))
}

pub fn ipset_save(text: &str, _: List) -> Result<Vec<Draft>> {
    let mut sets = Sets::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["add", set, member] => {
                sets.entry(set).or_default().push(ipset_member(number, member)?)
            }
            [word, ..]
                if matches!(word, "" | "create" | "flush" | "COMMIT") || word.starts_with('#') => {}
            _ => bail!("line {number} is not from `ipset save`"),
        }
    }
    only_set(sets, "ipset save NAME")
}

pub fn ipset_list(text: &str, _: List) -> Result<Vec<Draft>> {
    let (mut sets, mut set, mut is_member) = (Sets::new(), "", false);
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        match line.strip_prefix("Name: ") {
            Some(name) => (set, is_member) = (name, false),
            None if line == "Members:" => is_member = true,
            None if is_member && !line.is_empty() => {
                sets.entry(set).or_default().push(ipset_member(number, line)?)
            }
            None => {}
        }
    }
    only_set(sets, "ipset list NAME")
}

/// Sets of ports and of interfaces are passed over.
pub fn nftables(text: &str, _: List) -> Result<Vec<Draft>> {
    let (mut sets, mut set, mut is_inside) = (Sets::new(), "", false);
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        let (head, mut rest) = line.split_once('{').filter(|_| !is_inside).unwrap_or(("", line));
        match head.split_whitespace().collect::<Vec<_>>()[..] {
            ["set" | "map", name] => set = name,
            ["add", "element", .., name] => (set, is_inside) = (name, true),
            ["elements", "="] => is_inside = true,
            _ => {}
        }
        while is_inside && !rest.trim().is_empty() {
            let mut is_quoted = false;
            let end = rest.find(|mark: char| {
                is_quoted ^= mark == '"';
                matches!(mark, ',' | '}') && !is_quoted
            });
            let (element, after) = rest.split_at(end.unwrap_or(rest.len()));
            let (member, options) = element.trim().split_once(' ').unwrap_or((element.trim(), ""));
            if member.split(['/', '-']).next().is_some_and(|start| start.parse::<IpAddr>().is_ok())
            {
                ensure!(
                    !options.starts_with(['.', ':']),
                    "line {number}: its elements are more than addresses"
                );
                sets.entry(set).or_default().push(draft(number, member, comment(options)));
            }
            (is_inside, rest) = (!after.starts_with('}'), after.get(1..).unwrap_or_default());
        }
    }
    ensure!(!is_inside, "its last set is never closed, so the file is cut short");
    ensure!(!sets.is_empty(), "it has no named set of addresses");
    only_set(sets, "nft list set FAMILY TABLE NAME")
}

/// `database show`. FreePBX keeps two settings among the numbers of its blacklist.
pub fn asterisk_database(text: &str, list: List) -> Result<Vec<Draft>> {
    let mut families = Sets::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        let pair = line.split_once(": ").or(line.strip_suffix(':').map(|path| (path, "")));
        match pair.and_then(|(path, value)| {
            Some((path.trim().strip_prefix('/')?.split_once('/')?, value.trim()))
        }) {
            Some(((_, "dest" | "blocked" | "did" | "autoadd" | "knowncallers" | "pause"), _)) => {}
            Some(((family, key), value)) => families.entry(family).or_default().push(draft(
                number,
                key,
                if value == "1" { "" } else { value },
            )),
            None => ensure!(
                line.is_empty() || line.ends_with("results found.") || line.starts_with('#'),
                "line {number} is not from `database show`"
            ),
        }
    }
    let names =
        if list == List::Block { ["blacklist", "blocklist"] } else { ["whitelist", "allowlist"] };
    if names.iter().any(|name| families.contains_key(name)) {
        families.retain(|family, _| names.contains(family));
    }
    only_set(families, "database show FAMILY")
}

pub fn spamhaus_drop(text: &str, _: List) -> Result<Vec<Draft>> {
    let lines = (1..).zip(text.lines().map(|line| line.split_once(';').unwrap_or((line, ""))));
    let entries =
        lines.filter(|(_, (range, _))| !range.trim().is_empty() && !range.starts_with('#'));
    Ok(entries.map(|(number, (range, reason))| draft(number, range, reason)).collect())
}

/// Whether a line is several whole numbers or addresses, and nothing else.
pub fn is_row_of_entries(line: &str) -> bool {
    let is_number = |cell: &str| {
        let is_date = cell.contains(['-', '/', '.']) && Dates::default().read(cell).is_ok();
        cell.bytes().filter(u8::is_ascii_digit).count() >= 7
            && cell.chars().all(|mark| mark.is_ascii_digit() || "+-./() *".contains(mark))
            && !is_date
    };
    let cells: Vec<&str> = row_cells(line).collect();
    // The head of a long file may end in the middle of its last cell.
    let whole: &[&str] = &cells[..cells.len() - usize::from(cells.len() > 100)];
    cells.len() > 1 && whole.iter().all(|cell| is_number(cell) || network(cell).is_ok())
}

fn row_cells(line: &str) -> impl Iterator<Item = &str> {
    line.split([',', ';', '\t', '|'])
        .map(|cell| cell.trim().trim_matches('"'))
        .filter(|cell| !cell.is_empty())
}

pub fn row_of_entries(text: &str, _: List) -> Result<Vec<Draft>> {
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim_start().starts_with('#'));
    Ok(lines
        .flat_map(|(number, line)| row_cells(line).map(move |cell| draft(number, cell, "")))
        .collect())
}
