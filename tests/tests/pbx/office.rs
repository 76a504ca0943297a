//! An office's Asterisk that registers to its provider, with spit at either of them.

use super::*;
use spit_lab::asterisk::{Asterisk, EXTENSIONS};
use spit_lab::{Host, kamailio};

const CARRIER: u8 = 20;

struct Office {
    desks: Vec<Phone>,
    carrier: Phone,
    asterisk: Asterisk,
    _provider: Process,
}

impl Office {
    /// The first two desks answer and soon hang up, and the third never answers.
    fn open(lab: &Lab, pbx: (&Host, Ipv4Addr), provider: (&Host, Ipv4Addr)) -> Self {
        let _provider =
            kamailio::provider(lab, provider.0, provider.1, &[address(CARRIER)], "\"acct4471\"")
                .unwrap();
        let asterisk = Asterisk::start(lab, pbx.0, pbx.1, provider.1).unwrap();
        let desk = |(index, user): (usize, &str)| {
            let pickup = [Pickup::After(200, 700), Pickup::After(600, 700), Pickup::Never][index];
            let ends = [address(21 + index as u8), pbx.1].map(socket);
            Phone::new(&lab.world, user, ends, move |_| pickup).unwrap().register().unwrap()
        };
        let desks = EXTENSIONS.into_iter().enumerate().map(desk).collect();
        Self { desks, carrier: carrier(lab, CARRIER, provider.1), asterisk, _provider }
    }

    fn make_honest_calls(&self) {
        let incoming = |attempt: Attempt| {
            assert_eq!(self.carrier.call(&attempt).unwrap(), ANSWERED, "{}", attempt.to);
        };
        let rings = |desk: usize| self.desks[desk].rung().len();
        let before = rings(1);
        incoming(Attempt { press: Some('2'), ..Attempt::between("+16175550101", "+12025550100") });
        assert_eq!(rings(1), before + 1, "the menu leads to the second desk");
        incoming(Attempt::between("+16175550102", "+12025550120"));
        incoming(Attempt::between("+16175550103", "+12025550121"));
        incoming(Attempt { talk: Some(1000), ..Attempt::between("+16175550104", "+12025550130") });
        // One caller rings the six mobiles again and again, and so do others once.
        for caller in [5, 5, 5, 6, 7, 8, 5] {
            incoming(Attempt::between(&format!("+1617555010{caller}"), "+12025550122"));
        }
        make_a_receptionists_round(&self.desks[0], "");
        assert_eq!(self.desks[0].call(&Attempt::to("102")).unwrap(), ANSWERED);
    }

    fn stop_a_dialer_and_nobody_else(&self, lab: &Lab) {
        self.make_honest_calls();
        assert_eq!(blocked(lab), [""; 0]);
        let (calls, status) = dial(&[&self.carrier]);
        assert!(calls <= 10 && status == Some(603), "{calls} calls, and then {status:?}");
        self.make_honest_calls();
        assert_eq!(blocked(lab), [DIALER]);
        // The office names its number only in P-Asserted-Identity, and is rung back only in To.
        assert_eq!(self.desks[1].call(&Attempt::to(&DIALER[2..])).unwrap(), ANSWERED);
        let call_back = Attempt { press: Some('1'), ..Attempt::between(DIALER, "+12025550100") };
        assert_eq!(self.carrier.call(&call_back).unwrap(), ANSWERED);
        assert_eq!(dial(&[&self.carrier]), (0, Some(603)));
        self.assert_its_records_agree(lab, calls);
    }

    /// Asterisk saw two rounds of honest calls, the dialer's before its block, and a call each way.
    fn assert_its_records_agree(&self, lab: &Lab, dialers_calls: usize) {
        let expected = serde_json::json!([2 * 11 + dialers_calls + 1, 2 * 7 + 1, 2, [DIALER]]);
        let replayed = || {
            let file = lab.write("Master.csv", self.asterisk.master_csv()).unwrap();
            let result = lab.json(&["replay", "--region", "US", file.to_str().unwrap()]).unwrap();
            let blocked: Vec<_> = result["blocks"]
                .as_array()
                .unwrap()
                .iter()
                .map(|block| &block["identity"])
                .collect();
            let calls = &result["records"];
            serde_json::json!([calls["incoming"], calls["outgoing"], calls["internal"], blocked])
        };
        let _ = spit_lab::wait_for("the last row", || Ok((replayed() == expected).then_some(())));
        assert_eq!(replayed(), expected, "{}", self.asterisk.master_csv());
    }
}

#[test]
fn at_the_office_every_honest_call_completes_and_a_dialer_is_stopped() {
    let lab = Lab::new().unwrap();
    let _spit = spit(&lab, &[]);
    let office = Office::open(&lab, (&lab.gateway, GATEWAY), (&lab.world, address(10)));
    office.stop_a_dialer_and_nobody_else(&lab);
    assert_eq!(
        lab.json(&["status"]).unwrap()["inferred_trunks"],
        serde_json::json!(["198.51.100.10"])
    );
    let desk = &lab.json(&["explain", "101@198.51.100.1"]).unwrap()["callers"][0];
    assert_eq!(
        desk["setups_to"],
        office.desks[0].rung().len(),
        "a phone is credited through its registration"
    );
}

#[test]
fn at_the_provider_every_honest_call_completes_and_a_dialer_is_stopped() {
    let lab = Lab::new().unwrap();
    let _spit = spit(&lab, &[]);
    let office = Office::open(&lab, (&lab.world, address(10)), (&lab.gateway, GATEWAY));
    office.stop_a_dialer_and_nobody_else(&lab);
}

#[test]
fn after_an_emergency_call_a_strangers_call_back_is_not_greylisted() {
    let lab = Lab::new().unwrap();
    let _spit = spit(&lab, &["--strangers", "greylist"]);
    let office = Office::open(&lab, (&lab.gateway, GATEWAY), (&lab.world, address(10)));
    let stranger =
        |number: &str| office.carrier.call(&Attempt::between(number, "+12025550111")).unwrap();
    assert_eq!(stranger("+16175550101"), Some(480));
    assert_eq!(office.desks[1].call(&Attempt::to("9911")).unwrap(), ANSWERED);
    assert_eq!(stranger("+16175550102"), ANSWERED);
}
