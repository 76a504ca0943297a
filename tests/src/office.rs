//! An office with two numbers and a queue, which has done what `spit setup` says and no more.

use crate::asterisk::Asterisk;
use crate::phone::{Attempt, Phone, Pickup};
use crate::{GATEWAY, Lab, Process, address, http, kamailio, output, wait_for};
use anyhow::{Context, Result};
use std::net::{Ipv4Addr, SocketAddr};

/// It rings the first desk.
pub const MAIN: &str = "+12025550140";
/// Its member is the second desk. The third is the fax.
pub const QUEUE: &str = "+12025550142";
/// The feed that `spit setup` proposes in the United States. The lab cannot reach it.
pub const FTC: &str = "https://www.ftc.gov/sites/default/files/DNC_Complaint_Numbers_{date}.csv";

/// `ASK`, `REPORT` and `SNIPPET` stand where `spit setup` says that its lines go.
const DIALPLAN: &str = "\
[globals]
SPIT_KEYS = 5

[from-provider]
exten => s,1,Goto(${CUT(CUT(PJSIP_HEADER(read,To),@,1),:,2)},1)
exten => +12025550140,1,Set(LINE=main)
 ASK
 same => n,Dial(PJSIP/101,20)
exten => +12025550142,1,Set(LINE=support)
 ASK
 same => n,Queue(support,,,,20)
exten => fax,1,Dial(PJSIP/103,20)

[from-desk]
REPORT
exten => _10X,1,Dial(PJSIP/${EXTEN},20)
exten => _NXXNXXXXXX,1,Set(CALLERID(num)=+12025550100)
 same => n,Dial(PJSIP/+1${EXTEN}@provider,20)

SNIPPET
";

pub struct Office {
    pub desks: Vec<Phone>,
    pub carrier: Phone,
    pub asterisk: Asterisk,
    _daemon: Process,
    _provider: Process,
}

fn dialplan_from(advice: &str) -> Result<String> {
    let places = [("ASK", "same => "), ("REPORT", "include => "), ("SNIPPET", "#include ")];
    places.into_iter().try_fold(DIALPLAN.to_owned(), |text: String, (place, start)| {
        let line = advice.lines().map(str::trim).find(|line| line.starts_with(start));
        Ok(text.replace(place, line.with_context(|| format!("setup prints no `{start}`"))?))
    })
}

impl Office {
    /// Its feed is a server in the lab, which has these `complaints`. spit is enforcing.
    pub fn open(lab: &Lab, complaints: &[impl AsRef<str>]) -> Result<Self> {
        let _provider =
            kamailio::provider(lab, &lab.world, address(10), &[address(20)], "\"acct4471\"")?;
        let asterisk = Asterisk::start(lab, &lab.gateway, GATEWAY, address(10))?;
        let path = lab.path("spit.toml");
        let config: &str = &path.to_string_lossy();
        let mut setup = lab.command(&["setup", "--yes", "--output", config])?;
        let advice = lab.gateway.enter(|| output(setup.env("TZ", "America/Chicago")))?;
        asterisk.load_dialplan(&dialplan_from(&advice)?)?;

        let list: String = complaints.iter().flat_map(|it| [it.as_ref(), "\n"]).collect();
        http::serve(&lab.gateway, move |_| ("200 OK", list.clone()))?;
        let feed = format!("http://{}/complaints.txt", http::SERVER);
        std::fs::write(&path, std::fs::read_to_string(&path)?.replace(FTC, &feed))?;
        let _daemon = lab.daemon(&["--config", config])?;
        lab.cli(&["enforce", "--config", config])?;
        let listed: &str = complaints.last().context("there are no complaints")?.as_ref();
        let explain = || lab.cli(&["explain", listed]);
        wait_for("the feed", || Ok(explain()?.contains("suspect").then_some(())))?;

        let phone = |user: &str, own: (u8, u16), server: Ipv4Addr| {
            let ends: [SocketAddr; 2] = [(address(own.0), own.1).into(), (server, 5060).into()];
            Phone::new(&lab.world, user, ends, |_| Pickup::After(200, 500))
        };
        // The first two share an address, as phones behind a NAT do.
        let desks = [("101", (21, 5060)), ("102", (21, 5062)), ("103", (23, 5060))]
            .map(|(user, own)| phone(user, own, GATEWAY)?.register());
        Ok(Self {
            desks: desks.into_iter().collect::<Result<_>>()?,
            carrier: phone("carrier", (20, 5060), address(10))?,
            asterisk,
            _daemon,
            _provider,
        })
    }

    /// Makes a call from outside, and gives the desk that it rang.
    pub fn rung_by(&self, attempt: &Attempt) -> Result<Option<usize>> {
        let before: Vec<usize> = self.desks.iter().map(|desk| desk.rung().len()).collect();
        self.carrier.call(attempt)?;
        Ok(self.desks.iter().zip(before).position(|(desk, rings)| desk.rung().len() > rings))
    }
}
