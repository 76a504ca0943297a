//! A Kamailio with digest authentication, forking, and a carrier that has four addresses.

use super::*;
use spit_lab::kamailio;

const CARRIER: [u8; 4] = [12, 13, 14, 15];

struct Site {
    /// Each extension from 111 to 118 has a desk phone that answers, and a softphone that only rings.
    phones: Vec<[Phone; 2]>,
    carrier: [Phone; 4],
    _kamailio: Process,
}

impl Site {
    fn open(lab: &Lab) -> Self {
        let _kamailio = kamailio::provider(
            lab,
            &lab.gateway,
            GATEWAY,
            &CARRIER.map(address),
            "$(rU{s.substr,9,3})",
        )
        .unwrap();
        let extension = |number: u8| {
            [(5060, Pickup::After(200, 500)), (5062, Pickup::Never)].map(|(port, pickup)| {
                let ends = [(address(20 + number), port).into(), socket(GATEWAY)];
                Phone::new(&lab.world, &format!("11{number}"), ends, move |_| pickup)
                    .unwrap()
                    .register()
                    .unwrap()
            })
        };
        let carrier = CARRIER.map(|host| carrier(lab, host, GATEWAY));
        Self { phones: (1..=8).map(extension).collect(), carrier, _kamailio }
    }

    /// At once, from each of the carrier's addresses, `each` short calls under ever-new numbers.
    fn receive_calls(&self, area: u32, each: usize) {
        std::thread::scope(|scope| {
            for (index, line) in self.carrier.iter().enumerate() {
                scope.spawn(move || {
                    for turn in 0..each {
                        let callee = format!("+1202555011{}", 1 + (turn + 2 * index) % 8);
                        let attempt =
                            Attempt::between(&format!("+1{area}555{index}{turn:03}"), &callee);
                        assert_eq!(
                            line.call(&attempt).unwrap(),
                            ANSWERED,
                            "call {turn} at address {index}"
                        );
                    }
                });
            }
        });
    }
}

#[test]
fn no_address_of_a_carrier_is_blocked_for_the_spam_that_it_carries() {
    let lab = Lab::new().unwrap();
    let (_spit, site) = (spit(&lab, &[]), Site::open(&lab));
    make_a_receptionists_round(&site.phones[0][0], "+1");
    site.receive_calls(312, 16);
    site.receive_calls(617, 2);
    assert_eq!(site.phones[0][0].call(&Attempt::to("112")).unwrap(), ANSWERED);
    assert!(
        site.phones.iter().all(|[desk, soft]| desk.rung() == soft.rung()),
        "each call was forked"
    );
    assert_eq!(blocked(&lab), [""; 0]);
    let (calls, status) = dial(&[&site.carrier[2]]);
    assert!(calls <= 10 && status == Some(603), "{calls} calls, and then {status:?}");
    site.receive_calls(508, 2);
    assert_eq!(blocked(&lab), [DIALER]);
}

#[test]
fn a_dialer_over_four_addresses_of_a_declared_trunk_is_one_caller() {
    let lab = Lab::new().unwrap();
    let _spit = spit(
        &lab,
        &["--trunk", "acme=198.51.100.12/31,198.51.100.14", "--trunk", "acme=198.51.100.15"],
    );
    let site = Site::open(&lab);
    let (calls, status) = dial(&site.carrier.each_ref());
    assert!(calls <= 10 && status == Some(603), "{calls} calls, and then {status:?}");
    assert!(site.carrier.iter().all(|line| dial(&[line]) == (0, Some(603))));
    site.receive_calls(617, 2);
    assert_eq!(lab.json(&["block", "list"]).unwrap()[0]["scope"], "the trunk acme");
    assert_eq!(lab.json(&["block", "remove", "198.51.100.13"]).unwrap()["removed"], 1);
}

#[test]
fn a_stolen_extension_is_told_so_and_can_still_ring_the_next_desk_and_for_help() {
    let lab = Lab::new().unwrap();
    let (_spit, site) = (spit(&lab, &[]), Site::open(&lab));
    let stolen = &site.phones[0][0];
    let robocall =
        |number: usize| stolen.call(&Attempt::to(&format!("+1508555{number:04}"))).unwrap();
    let (calls, status) = (0..30).map(|it| (it, robocall(it))).find(|it| it.1 != ANSWERED).unwrap();
    assert!(
        (10..=20).contains(&calls) && status == Some(603),
        "{calls} calls, and then {status:?}"
    );
    for number in ["113", "9911"] {
        assert_eq!(stolen.call(&Attempt::to(number)).unwrap(), ANSWERED, "{number}");
    }
    assert_eq!(robocall(99), Some(603));
}
