//! A small provider: a Kamailio with two carriers, three customers, and an Asterisk behind it as B2BUA.

use crate::asterisk::Asterisk;
use crate::phone::{Attempt, Phone, Pickup};
use crate::{GATEWAY, Lab, Process, address, kamailio};
use anyhow::{Context, Result, anyhow};

/// What spit is told of it.
pub const CONFIG: &str = r#"region = "US"
trunk = ["north=198.51.100.12", "south=198.51.100.13"]
own-servers = ["198.51.100.5"]

[[customer]]
name = "acme"
hosts = ["198.51.100.20"]
on-alert = "suspend"

[[customer]]
name = "bakery"
accounts = ["bakery-01"]
numbers = ["+16175550100..09"]
barred = ["+252*", "+1900*"]
calls-at-once = 2

[[customer]]
name = "school"
hosts = ["198.51.100.22"]
numbers = ["+16175550200"]
expect = "notifications"
"#;
pub const BAKERY: &str = "+16175550101";
pub const SCHOOL: &str = "+16175550200";
/// The Asterisk sends calls for this number on to a mobile.
pub const FORWARDED: &str = "+12025550121";
const LINES: usize = 10;

pub struct Provider {
    /// The first takes all calls to the public network, where +1 303 never answers.
    pub carriers: [Phone; 2],
    pub acme: Phone,
    pub bakery: Phone,
    pub school: Phone,
    _servers: (Asterisk, Process),
}

impl Provider {
    pub fn open(lab: &Lab) -> Result<Self> {
        let carriers = [12, 13].map(address);
        let kamailio = kamailio::provider(lab, &lab.gateway, GATEWAY, &carriers, "\"acct4471\"")?;
        let asterisk = Asterisk::start(lab, &lab.world, address(5), GATEWAY)?;
        let pickup = |user: &str| {
            if user.starts_with("+1303") { Pickup::Never } else { Pickup::After(100, 300) }
        };
        let phone = |user: &str, host: u8| {
            Phone::new(
                &lab.world,
                user,
                [address(host), GATEWAY].map(|ip| (ip, 5060).into()),
                pickup,
            )
        };
        Ok(Self {
            carriers: [phone("north", 12)?, phone("south", 13)?],
            acme: phone("acme", 20)?,
            bakery: phone("bakery-01", 21)?.register()?,
            school: phone("school", 22)?,
            _servers: (asterisk, kamailio),
        })
    }
}

/// Makes these calls on several lines at once, each to another number, and gives what each got.
pub fn dial(
    phone: &Phone,
    calls: std::ops::Range<usize>,
    caller: impl Fn(usize) -> String + Sync,
) -> Result<Vec<u16>> {
    let call = |turn: usize| {
        let attempt = Attempt::between(&caller(turn), &format!("+1508{}", 2_000_000 + 7919 * turn));
        phone.call(&attempt)?.context("a call had no response")
    };
    std::thread::scope(|scope| {
        let line = |first: usize| {
            let turns = calls.clone().skip(first).step_by(LINES);
            scope.spawn(|| turns.map(&call).collect::<Result<Vec<u16>>>())
        };
        let lines: Vec<_> = (0..LINES).map(line).collect();
        let statuses =
            lines.into_iter().map(|line| line.join().map_err(|_| anyhow!("a line panicked"))?);
        Ok(statuses.collect::<Result<Vec<_>>>()?.concat())
    })
}

/// A caller ID that has nothing in common with the one before.
pub fn fresh_caller_id(turn: usize) -> String {
    format!("+1{}{}", [212, 312, 404, 415, 503][turn % 5], 2_000_000 + 10_007 * turn)
}
