//! Turns each customer's numbers and limits into rules, and into its place among the peers.

use crate::config::Customer;
use crate::model::entry::{self, Lengths};
use crate::model::naming::Reader;
use crate::model::pattern::Pattern;
use crate::model::trunks::number_of;
use anyhow::{Context, Result, bail};
use spit_common::key::Key;
use spit_common::key::KeyKind;
use spit_common::tables::Limits;

/// Also gives the keys of its prefixes. A number stands as the prefix of all its digits.
pub fn limits(customer: &Customer, reader: &mut Reader) -> Result<(Limits, Vec<Key>)> {
    let mut keys: Vec<Key> = Vec::new();
    let mut lengths = |key: &str, texts: &[String], is_barred: bool| {
        let (mut lengths, context) = (0_u16, || format!("the customer {}: {key}", customer.name));
        for text in texts {
            for pattern in entry::read(text, reader, Lengths::Checked).with_context(context)? {
                let (Pattern::Number(prefix) | Pattern::Prefix(prefix)) = pattern else {
                    bail!("{}: {pattern} is not a number or a prefix", context());
                };
                lengths |= 1 << prefix.digits();
                keys.push(reader.secret.key(KeyKind::OfCustomer {
                    customer: number_of(&customer.name),
                    is_barred,
                    prefix,
                }));
            }
        }
        Ok(lengths)
    };
    let limits = Limits {
        interval: customer.calls_per_second.map_or(0, |rate| (1e9 / rate) as u64),
        at_once: customer.calls_at_once.unwrap_or(0),
        own_lengths: lengths("numbers", &customer.numbers, false)?,
        barred_lengths: lengths("barred", &customer.barred, true)?,
        ..Limits::default()
    };
    Ok((limits, keys))
}
