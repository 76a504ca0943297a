//! Finds where something that was learned holds now, after the trunks or the release have changed.

use super::learned::{Learned, LearnedKey};
use crate::model::trunks::Trunks;
use spit_common::identity::Identity;
use spit_common::number::{DialPlan, Digits};
use spit_detect::Subject;

/// The first release took a national number of more digits for a foreign one.
const LONGEST_NATIONAL_THEN: u64 = 10;

/// The ways in which the caller that the first release knew as `number` may be read today.
fn readings(number: Identity, plan: &DialPlan) -> Vec<Identity> {
    let digits = Digits { nibbles: number.0, count: Digits::MAX }.last(number.digits() as u64);
    if number != Identity::international(digits.nibbles, number.digits()) {
        return vec![number];
    }
    let read = |plus: bool| plan.read(digits, digits.first(DialPlan::LEAD_DIGITS).nibbles, plus);
    let mut all = vec![read(true)];
    all.extend(
        (digits.count > LONGEST_NATIONAL_THEN)
            .then(|| read(false))
            .filter(|number| number.is_number()),
    );
    all.dedup();
    all
}

/// Nothing, if it was about a whole source that is now part of a declared trunk.
pub fn regroup(
    learned_key: LearnedKey,
    learned: Learned,
    trunks: &Trunks,
    plan: &DialPlan,
) -> Vec<(LearnedKey, Learned)> {
    let address = learned.address(learned_key);
    let (source, is_old) = (trunks.source(address), learned.peer.is_none());
    let learned = Learned { peer: Some(address.ip()), ..learned };
    match learned_key {
        LearnedKey::Block(Subject::Caller(number, _)) if is_old && number.is_number() => {
            let block = |number: Identity| {
                let subject = Subject::Caller(number, source);
                (
                    LearnedKey::Block(subject),
                    Learned { name: number.to_string(), ..learned.clone() },
                )
            };
            readings(number, plan).into_iter().map(block).collect()
        }
        LearnedKey::Block(caller @ Subject::Caller(..)) => {
            vec![(LearnedKey::Block(caller.at(source)), learned)]
        }
        _ if trunks.contains(address) => Vec::new(),
        LearnedKey::Block(subject) => vec![(LearnedKey::Block(subject.at(source)), learned)],
        LearnedKey::Trunk(_) => vec![(LearnedKey::Trunk(source), learned)],
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::naming::dial_plan;
    use spit_common::address::Address;

    #[test]
    fn a_block_of_the_first_release_holds_on_its_trunk_under_todays_reading() {
        let trunks = Trunks::new(&["192.0.2.0/28".parse().unwrap()], &Default::default()).unwrap();
        let (at, plan) = (Address::v4(0xc000_0203), dial_plan("BR".parse().ok()));
        let places =
            |subject| regroup(LearnedKey::Block(subject), Learned::default(), &trunks, plan);
        let names = |number, digits| {
            let all = places(Subject::Caller(Identity::international(number, digits), at));
            assert!(all.iter().all(|(learned_key, it)| learned_key.source() == trunks.source(at)
                && it.address(*learned_key) == at));
            all.into_iter().map(|(_, it)| it.name).collect::<Vec<_>>()
        };
        assert_eq!(names(0x11987654321, 11), ["+11987654321", "+5511987654321"]);
        assert_eq!(names(0x4402079460000, 13), ["+442079460000"]);
        assert!(places(Subject::Source(at)).is_empty());
    }
}
