//! Makes room in a full table.

use hashbrown::HashMap;
use spit_common::time::Time;

/// Picks, by their worth, the entries of a full table that stay: all but the quarter worth least.
pub fn survivors(mut worths: Vec<Time>) -> impl FnMut(Time) -> bool {
    let mut surplus = worths.len() / 4;
    let cut = *worths.select_nth_unstable(surplus).1;
    move |worth| {
        let dropped = surplus > 0 && worth <= cut;
        surplus -= usize::from(dropped);
        !dropped
    }
}

/// Evicts the quarter that is worth least, if `table` holds `limit` entries.
pub fn make_room<K, V>(table: &mut HashMap<K, V>, limit: usize, worth: impl Fn(&V) -> Time) {
    if table.len() >= limit.max(4) {
        let mut stays = survivors(table.values().map(&worth).collect());
        table.retain(|_, value| stays(worth(value)));
    }
}
