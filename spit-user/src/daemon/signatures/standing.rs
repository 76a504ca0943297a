//! Tells the kernel whose signed calls need not wait for the daemon.
//!
//! The kernel cannot tell a forged header from a real one. So a signer's standing holds at one source, and
//! the first call there that fails ends it.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use spit_common::address::Address;
use spit_common::key::{Key, KeyKind};
use spit_common::time::Time;

use crate::dataplane::maps::Maps;

/// So many valid calls in a row put a signer in good standing.
const VALID_CALLS: u8 = 10;
const LASTING: Duration = Duration::from_hours(1);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

pub struct Standing {
    /// The valid calls in a row, by the hash of a signer and by source.
    streaks: LruCache<(u64, Address), u8>,
    blocks_made: u64,
}

impl Default for Standing {
    fn default() -> Self {
        Self { streaks: LruCache::sparse(REMEMBERED), blocks_made: 0 }
    }
}

fn note(maps: &Maps, kind: KeyKind, now: Time) {
    if let Some(entry) = maps.tables.notes.claim(maps.key(kind), now, now + LASTING) {
        entry.until.set(now + LASTING);
    }
}

fn withdraw(maps: &Maps, (signer, source): (u64, Address), now: Time) {
    let key: Key = maps.key(KeyKind::GoodSigner(signer, source));
    maps.tables.notes.get(key, now).into_iter().for_each(|entry| entry.until.set(Time::NEVER));
}

impl Standing {
    /// Takes a valid call of a signer against which nothing speaks.
    pub fn raise(&mut self, maps: &Maps, signer: u64, source: Address, now: Time) {
        let streak: u8 = self.streaks.get(&(signer, source)).map_or(1, |it| it.saturating_add(1));
        if let Some((other, _)) =
            self.streaks.push((signer, source), streak).filter(|(it, _)| *it != (signer, source))
        {
            withdraw(maps, other, now);
        }
        if streak >= VALID_CALLS {
            note(maps, KeyKind::GoodSigner(signer, source), now);
            note(maps, KeyKind::GoodSigner(0, source), now);
        }
    }

    pub fn end(&mut self, maps: &Maps, signer: u64, source: Address, now: Time) {
        self.streaks.pop(&(signer, source));
        withdraw(maps, (signer, source), now);
    }

    /// The calls of one `origid` wait, though its signer's do not.
    pub fn doubt_origid(maps: &Maps, origid: u64, now: Time) {
        note(maps, KeyKind::DoubtfulOrigid(origid), now);
    }

    /// So do the INVITEs from a source that the kernel cannot read as far as their signer.
    pub fn doubt_source(maps: &Maps, source: Address, now: Time) {
        note(maps, KeyKind::DoubtfulSignatures(source), now);
    }

    /// Has the next call of each signer wait, after which one that is still good is as before.
    pub fn review(&mut self, maps: &Maps, now: Time) {
        self.blocks_made = maps.rules.blocks_made;
        self.streaks.iter().for_each(|(signer, _)| withdraw(maps, *signer, now));
    }

    /// A new block may be a signer's.
    pub fn review_after_blocks(&mut self, maps: &Maps, now: Time) {
        if self.blocks_made != maps.rules.blocks_made {
            self.review(maps, now);
        }
    }
}
