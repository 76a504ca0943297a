//! The country that this machine seems to be in.

use crate::model::naming::Region;
use std::fs::{read_link, read_to_string};

/// `table` is the time zone database's `zone.tab`.
fn of_zone<'a>(table: &'a str, zone: &str) -> Option<&'a str> {
    let has_zone = |line: &&str| !line.starts_with('#') && line.split('\t').nth(2) == Some(zone);
    table.lines().find(has_zone)?.split('\t').next()
}

/// Of a locale such as `de_AT.UTF-8`. Servers everywhere have `en_US`, so that says nothing.
fn of_locale(locale: &str) -> Option<&str> {
    locale.split_once('_').filter(|_| !locale.starts_with("en_US"))?.1.get(..2)
}

/// Also says what it was taken from.
pub fn guess() -> Option<(Region, String)> {
    let linked =
        || Some(read_link("/etc/localtime").ok()?.to_str()?.split_once("zoneinfo/")?.1.to_owned());
    let zone =
        std::env::var("TZ").ok().or_else(linked).or_else(|| read_to_string("/etc/timezone").ok());
    let table = read_to_string("/usr/share/zoneinfo/zone.tab").unwrap_or_default();
    let by_zone = zone.and_then(|zone| {
        let zone = zone.trim().trim_start_matches(':');
        Some((of_zone(&table, zone)?.parse().ok()?, format!("the time zone {zone}")))
    });
    by_zone.or_else(|| {
        let locale = ["LC_TELEPHONE", "LANG"].iter().find_map(|name| std::env::var(name).ok())?;
        Some((of_locale(&locale)?.parse().ok()?, "the locale".to_owned()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_zone_or_a_locale_that_names_a_place_counts() {
        let table =
            "#\tx\tUTC\nAT\t+4813+01620\tEurope/Vienna\nUS\t+41-087\tAmerica/Chicago\tCentral\n";
        let zones = ["Europe/Vienna", "America/Chicago", "UTC"].map(|zone| of_zone(table, zone));
        assert_eq!(zones, [Some("AT"), Some("US"), None]);
        assert_eq!(
            ["de_CH.UTF-8", "en_US.UTF-8", "C.UTF-8"].map(of_locale),
            [Some("CH"), None, None]
        );
    }
}
