//! Works out the classifier's table of how a region dials, from libphonenumber's metadata.
//!
//! The table knows a number by its length and its first four digits. For each of those, the readings
//! here are tried in order, and the first that fits is kept.

use super::digit_pattern::DigitPattern;
use anyhow::{Context, Result};
use hashbrown::HashMap;
use phonenumber::metadata::{Descriptor, Metadata};
use spit_common::number::{DialPlan, Digits, MIN_PUBLIC_DIGITS, Rewrite};

const LEAD: usize = DialPlan::LEAD_DIGITS as usize;
const SHORTEST: usize = MIN_PUBLIC_DIGITS as usize;
/// Where a national prefix is the rule, a longer number without one is international.
const LONGEST_BARE: usize = 10;
/// With its country code, 1.
const NORTH_AMERICAN: usize = 11;

/// A set of numbers: for each beginning of up to four digits, a bit for each length.
#[derive(Default)]
struct Numbers(HashMap<String, u32>);

impl Numbers {
    fn add(&mut self, beginnings: &[(String, u32)], only: u32) {
        for (start, lengths) in beginnings {
            *self.0.entry_ref(start).or_default() |= lengths & only;
        }
    }

    fn lengths(&self, start: &str) -> u32 {
        self.0.get(&start[..start.len().min(LEAD)]).copied().unwrap_or(0)
    }
}

/// What is dialled before a number. Only its first four digits are known.
#[derive(Clone, PartialEq)]
struct Prefix {
    start: String,
    length: usize,
}

impl Prefix {
    fn of(digits: &str) -> Self {
        Self { start: digits[..digits.len().min(LEAD)].to_owned(), length: digits.len() }
    }

    /// All that a pattern allows, the longest first.
    fn all(pattern: &str) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for (start, lengths) in DigitPattern::new(pattern)?.beginnings(LEAD)? {
            let ends_here =
                |length: &usize| lengths >> length & 1 != 0 && start.len() == LEAD.min(*length);
            all.extend(
                (1..32).filter(ends_here).map(|length| Self { start: start.clone(), length }),
            );
        }
        all.sort_by_key(|prefix| std::cmp::Reverse(prefix.length));
        Ok(all)
    }
}

/// One way to read the numbers that have some first four digits, and the lengths at which it fits.
struct Reading {
    lengths: u32,
    rewrite: Rewrite,
}

/// How a region dials.
struct Dialling {
    country_code: String,
    national_prefix: Option<Prefix>,
    /// The national prefixes that name a carrier, and those of the past.
    carrier_prefixes: Vec<Prefix>,
    international_prefixes: Vec<Prefix>,
    /// On a small island, what local numbers are dialled without.
    area_code: Option<String>,
    /// National numbers, and those of them that are dialled with no prefix.
    valid: Numbers,
    bare: Numbers,
    /// The lengths of ordinary national numbers, for those that are forged or newer than the metadata.
    usual_lengths: u32,
}

const fn from(length: usize) -> u32 {
    u32::MAX << length
}

/// Whether the region writes this national number with no prefix before it.
fn is_written_bare(metadata: &Metadata, number: &str) -> Result<bool> {
    for format in metadata.formats() {
        let begins =
            format.leading_digits().last().map(|digits| format!("(?:{})\\d*", digits.as_str()));
        if DigitPattern::new(format.pattern().as_str())?.matches(number)?
            && begins.map_or(Ok(true), |pattern| DigitPattern::new(&pattern)?.matches(number))?
        {
            return Ok(format.is_national_prefix_optional()
                || format.national_prefix().is_none_or(|rule| !rule.contains("$NP")));
        }
    }
    Ok(true)
}

impl Dialling {
    fn of(metadata: &Metadata) -> Result<Self> {
        let kinds = metadata.descriptors();
        let ordinary = [
            kinds.fixed_line(),
            kinds.mobile(),
            kinds.toll_free(),
            kinds.premium_rate(),
            kinds.voip(),
        ];
        let others = [
            kinds.shared_cost(),
            kinds.personal_number(),
            kinds.pager(),
            kinds.uan(),
            kinds.voicemail(),
        ];
        let lengths = |kind: &Descriptor| {
            kind.possible_length().iter().fold(0, |set, length| set | 1 << length)
        };
        let (mut valid, mut bare) = (Numbers::default(), Numbers::default());
        for kind in ordinary.into_iter().chain(others).flatten() {
            let beginnings =
                DigitPattern::new(kind.national_number().as_str())?.beginnings(LEAD)?;
            let example: &str = kind.example().unwrap_or_default();
            valid.add(&beginnings, lengths(kind));
            if is_written_bare(metadata, example)? {
                // A short number is an extension, unless the region's own are typically that short.
                bare.add(&beginnings, lengths(kind) & (from(SHORTEST) | 1 << example.len()));
            }
        }
        let transform = metadata.national_prefix_transform_rule();
        let carrier_prefixes: Vec<Prefix> =
            match (metadata.id(), metadata.national_prefix_for_parsing()) {
                ("BR", _) => Prefix::all("9?0[1-9][1-9]|90")?,
                ("MX", _) => Prefix::all("01|04[45]")?,
                (_, Some(pattern)) if transform.is_none() => Prefix::all(pattern.as_str())?,
                _ => Vec::new(),
            };
        let international =
            metadata.international_prefix().map(|pattern| Prefix::all(pattern.as_str()));
        let area_code = transform.and_then(|rule| rule.strip_suffix("$1"));
        Ok(Self {
            country_code: metadata.country_code().to_string(),
            national_prefix: metadata.national_prefix().map(Prefix::of),
            carrier_prefixes,
            international_prefixes: international.transpose()?.unwrap_or_default(),
            area_code: area_code
                .filter(|code| !code.is_empty() && metadata.id() != "AR")
                .map(str::to_owned),
            valid,
            bare,
            usual_lengths: ordinary
                .into_iter()
                .flatten()
                .map(lengths)
                .fold(0, |all, more| all | more),
        })
    }

    /// `lead` is `prefix` and then a national number, whose lengths are given by how it begins.
    fn national(&self, lead: &str, prefix: &Prefix, lengths: impl Fn(&str) -> u32) -> Reading {
        let prepend = Digits::of(&self.country_code);
        Reading {
            lengths: lead.strip_prefix(&prefix.start).map_or(0, lengths) << prefix.length,
            rewrite: Rewrite { strip: prefix.length as u64, prepend },
        }
    }

    /// Argentina's mobiles have two more digits at home, which `number::canonical` takes out.
    fn dialled_lengths(&self, start: &str) -> u32 {
        let is_argentine = self.country_code == "54" && start.starts_with(['1', '2', '3']);
        self.valid.lengths(start) | u32::from(is_argentine) << 12
    }

    fn valid_readings(&self, lead: &str) -> Vec<Reading> {
        let valid = |start: &str| self.valid.lengths(start);
        let none = Prefix::of("");
        let prefixed = self.national_prefix.iter().map(|prefix| {
            let reading = self.national(lead, prefix, |start| self.dialled_lengths(start));
            Reading { lengths: reading.lengths & from(SHORTEST - 1), ..reading }
        });
        let mut readings: Vec<Reading> = prefixed.collect();
        readings.push(self.national(lead, &none, |start| self.bare.lengths(start)));
        let with_code = self.national(lead, &Prefix::of(&self.country_code), valid);
        readings.push(Reading { lengths: with_code.lengths & from(SHORTEST), ..with_code });
        if self.country_code == "54" && lead == "1115" {
            readings.push(self.national(lead, &none, |_| 1 << 12));
        }
        for prefix in self.carrier_prefixes.iter().filter(|prefix| lead.starts_with(&prefix.start))
        {
            let reading = self.national(lead, prefix, valid);
            let foreign = u32::from(lead.starts_with('1')) << NORTH_AMERICAN;
            readings.push(Reading {
                lengths: reading.lengths & from(SHORTEST + 1) & !foreign,
                ..reading
            });
        }
        if let Some(area) = &self.area_code {
            let prepend = Digits::of(&format!("{}{area}", self.country_code));
            let lengths = valid(&format!("{area}{lead}")) >> area.len() & from(SHORTEST);
            readings.push(Reading { lengths, rewrite: Rewrite { strip: 0, prepend } });
        }
        readings
    }

    /// Where the region's own prefixes begin with 00, as Korea's 001 does, a number may fit both.
    fn international_readings(&self, lead: &str) -> Vec<Reading> {
        let universal = Prefix::of("00");
        let mut prefixes: Vec<&Prefix> = self.international_prefixes.iter().collect();
        prefixes.sort_by_key(|prefix| **prefix != universal);
        prefixes.push(&universal);
        prefixes.retain(|prefix| lead.starts_with(&prefix.start));
        let abroad = |prefix: &Prefix, lengths: u32| Reading {
            lengths: lengths << prefix.length,
            rewrite: Rewrite { strip: prefix.length as u64, prepend: Digits::default() },
        };
        let rest = |prefix: &Prefix| &lead[prefix.start.len()..];
        let to_home = prefixes.iter().filter(|prefix| {
            let (rest, code) = (rest(prefix), &self.country_code);
            !rest.is_empty() && (rest.starts_with(code) || code.starts_with(rest))
        });
        let home_lengths = self.valid.lengths("") << self.country_code.len();
        let mut readings: Vec<Reading> =
            to_home.map(|prefix| abroad(prefix, home_lengths)).collect();
        // No North American area code begins with 0 or 1.
        if lead.starts_with("001") && !lead.ends_with(['0', '1']) {
            readings.push(abroad(&universal, 1 << NORTH_AMERICAN));
        }
        readings.extend(prefixes.iter().map(|prefix| match rest(prefix).bytes().next() {
            Some(b'0') => abroad(prefix, 0),
            Some(b'1') if prefixes.len() > 1 => abroad(prefix, 1 << NORTH_AMERICAN),
            _ => abroad(prefix, from(SHORTEST)),
        }));
        readings
    }

    /// The likeliest first.
    fn readings(&self, lead: &str) -> Vec<Reading> {
        if lead.starts_with("00") {
            return self.international_readings(lead);
        }
        let mut readings = self.valid_readings(lead);
        readings.extend(self.international_readings(lead));
        let usual = |_: &str| self.usual_lengths & from(SHORTEST - 1);
        readings
            .extend(self.national_prefix.iter().map(|prefix| self.national(lead, prefix, usual)));
        let bare = self.usual_lengths & from(SHORTEST) & !from(LONGEST_BARE + 1);
        readings.push(self.national(lead, &Prefix::of(""), |_| bare));
        readings
    }
}

/// The place of `value` in `table`, where it is put if it is not among the first `used`.
fn place<T: PartialEq>(table: &mut [T], used: &mut usize, value: T) -> Result<usize> {
    if let Some(known) = table[..*used].iter().position(|learned_key| *learned_key == value) {
        return Ok(known);
    }
    *table.get_mut(*used).context("the region has too many ways to dial")? = value;
    *used += 1;
    Ok(*used - 1)
}

pub fn build(metadata: &Metadata) -> Result<Box<DialPlan>> {
    let dialling = Dialling::of(metadata)?;
    let mut plan: Box<DialPlan> = bytemuck::zeroed_box();
    let digits =
        |text: &str| text.bytes().all(|byte| byte.is_ascii_digit()).then(|| Digits::of(text));
    plan.country_code = Digits::of(&dialling.country_code);
    plan.national_prefix = metadata.national_prefix().and_then(digits).unwrap_or_default();
    plan.international_prefix = (metadata.international_prefix())
        .and_then(|pattern| digits(pattern.as_str()))
        .or_else(|| digits(metadata.preferred_international_prefix()?))
        .unwrap_or_default();
    let (mut rewrites, mut rows): (usize, usize) = (0, 0);
    for lead in 0..DialPlan::LEADS {
        let (readings, mut row): (Vec<Reading>, u64) =
            (dialling.readings(&format!("{lead:04}")), 0);
        for (column, length) in DialPlan::LENGTHS.enumerate() {
            if let Some(reading) =
                readings.iter().find(|reading| reading.lengths >> length & 1 != 0)
            {
                let rewrite: usize =
                    1 + place(&mut plan.rewrites[1..], &mut rewrites, reading.rewrite)?;
                row |= (rewrite as u64) << (4 * column);
            }
        }
        plan.row_of[lead] = place(&mut plan.rows, &mut rows, row)? as u8;
    }
    Ok(plan)
}

#[cfg(test)]
mod tests {
    use crate::model::naming::Reader;
    use crate::model::naming::Region;
    use crate::model::naming::canonical;
    use crate::model::naming::dial_plan;
    use crate::model::naming::random_secret;
    use phonenumber::metadata::DATABASE;
    use phonenumber::{Mode, Type};

    #[test]
    fn every_example_number_of_libphonenumber_is_read_in_every_spelling() {
        use Type::*;
        let (secret, mut wrong, mut count) = (random_secret().unwrap(), Vec::new(), 0);
        let abroad = [None, "US".parse().ok()].map(dial_plan);
        for metadata in DATABASE.iter().filter(|it| it.id() != "001") {
            let region: Region = metadata.id().parse().unwrap();
            let own_prefix = metadata
                .preferred_international_prefix()
                .or(metadata.international_prefix().map(|it| it.as_str()));
            let own_prefix =
                own_prefix.map(|it| it.replace('~', "")).filter(|it| it.parse::<u32>().is_ok());
            for kind in [
                FixedLine,
                Mobile,
                TollFree,
                PremiumRate,
                SharedCost,
                PersonalNumber,
                Voip,
                Pager,
                Uan,
            ] {
                let Some(example) = metadata.descriptors().get(kind).and_then(|it| it.example())
                else {
                    continue;
                };
                let full = format!("{}{example}", metadata.country_code());
                let number = phonenumber::parse(None, format!("+{full}")).unwrap();
                let mut spellings =
                    vec![(region.plan, format!("+{full}")), (abroad[0], format!("+{full}"))];
                // The library's own parser drops what it takes for a national prefix.
                if number.format().mode(Mode::E164).to_string() == format!("+{full}") {
                    let national = number.format().mode(Mode::National).to_string();
                    spellings
                        .push((region.plan, national.replace(|it: char| !it.is_ascii_digit(), "")));
                }
                spellings.extend(
                    own_prefix.iter().map(|prefix| (region.plan, format!("{prefix}{full}"))),
                );
                spellings.push((abroad[1], format!("011{full}")));
                // In Thailand, 006 is itself a carrier's international prefix.
                spellings.extend((region.code != "TH").then(|| (region.plan, format!("00{full}"))));
                if matches!(kind, FixedLine | Mobile) {
                    spellings.push((region.plan, full.clone()));
                }
                for (plan, spelling) in spellings.into_iter().filter(|_| full.len() >= 7) {
                    let read = canonical(&Reader::new(secret, plan).party(&spelling).unwrap().name);
                    wrong.extend(
                        (read != format!("+{full}"))
                            .then(|| format!("{} {kind:?} {spelling}: {read}", region.code)),
                    );
                    count += 1;
                }
            }
        }
        assert!(count > 6000 && wrong.is_empty(), "of {count}:\n{}", wrong.join("\n"));
    }
}
