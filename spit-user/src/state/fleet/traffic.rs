//! Each gateway's hours of traffic in Redis, so that any of them can add them up.

use super::{Link, PREFIX};
use crate::model::traffic::{HOUR, HourOfTraffic};
use crate::state::traffic::KEPT_HOURS;
use anyhow::Result;
use redis::Script;
use std::sync::LazyLock;

const WRITTEN_AT_ONCE: usize = 100;

static WRITE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "for at = 2, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[at], ARGV[at + 1]) end return redis.call('EXPIRE', KEYS[1], ARGV[1])",
    )
});
static READ: LazyLock<Script> =
    LazyLock::new(|| Script::new("return redis.call('HVALS', KEYS[1])"));

fn key(hour: u64) -> String {
    format!("{PREFIX}:traffic:{hour}")
}

pub async fn write(link: &Link, hours: &[HourOfTraffic]) -> Result<()> {
    for some in hours
        .chunk_by(|one, next| one.hour == next.hour)
        .flat_map(|all| all.chunks(WRITTEN_AT_ONCE))
    {
        let mut script = WRITE.key(key(some[0].hour));
        script.arg(KEPT_HOURS * HOUR);
        for row in some {
            script.arg(format!("{} {}", row.run, row.name)).arg(serde_json::to_string(row)?);
        }
        link.with(|redis| async move { redis.run::<i64>(&script).await }).await?;
    }
    Ok(())
}

pub async fn read(link: &Link, hour: u64) -> Result<Vec<HourOfTraffic>> {
    let script = READ.key(key(hour));
    let texts: Vec<Vec<u8>> = link.with(|redis| async move { redis.run(&script).await }).await?;
    Ok(texts.iter().filter_map(|text| serde_json::from_slice(text).ok()).collect())
}
