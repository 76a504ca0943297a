//! Customers by the verdict service and in a flood, and numbers that no call may show.

use super::*;
use spit_lab::handset::Handset;

const DOOR: (std::net::Ipv4Addr, u16) = (GATEWAY, 5060);
const BOB: &str = "+12025550122";
const ACME: &str = "[[customer]]\nname = 'acme'\nhosts = ['198.51.100.7']\n";

#[test]
fn a_proxy_that_asks_is_told_of_each_rule() {
    let lab = Lab::new().unwrap();
    let rules = format!("numbers = ['{ALICE}']\nbarred = ['+252*']\ncalls-per-second = 0.01");
    let _daemon =
        lab.daemon_with(&format!("region = 'US'\n[verdicts]\nhttp = 9161\n{ACME}{rules}")).unwrap();
    for (id, (from, to, said)) in [
        ("3125550199", "2025550122", "caller-id"),
        ("6175550111", "011252612345678", "barred"),
        ("6175550111", "2025550122", "pass"),
        ("6175550111", "2025550122", "calls-per-second"),
        ("3125550199", "911", "emergency"),
    ]
    .into_iter()
    .enumerate()
    {
        let url = format!(
            "http://127.0.0.1:9161/verdict?from={from}&to={to}&source=198.51.100.7&call-id={id}"
        );
        assert_says(&lab.gateway.run(&format!("curl --noproxy * -si {url}")).unwrap(), &[said]);
    }
}

#[test]
fn every_call_of_a_flood_is_counted_with_the_table_of_calls_full() {
    let lab = Lab::new().unwrap();
    let _daemon =
        lab.daemon_with(&format!("[tables]\ncalls = 1024\n{ACME}calls-per-second = 100")).unwrap();
    let (_gateway, phone) =
        (lab.gateway.udp(DOOR).unwrap(), lab.world.udp((address(7), 5060)).unwrap());
    for number in 0..5000 {
        let invite = Dialog::new(&format!("+1312555{number:04}"), BOB).invite();
        phone.send_to(invite.as_bytes(), DOOR).unwrap();
        if number % 100 == 0 {
            lab.cli(&["traffic"]).unwrap();
        }
    }
    let acme = &lab.json(&["traffic", "acme"]).unwrap()[0];
    assert!(acme["calls"] == 5000 && acme["stopped"].as_f64() > Some(0.0), "{acme}");
}

#[test]
fn a_number_that_never_makes_calls_is_stopped_even_as_a_call_back() {
    let lab = Lab::new().unwrap();
    let list = lab.write("dno.txt", format!("{SPAMMER}\n")).unwrap();
    let feed = format!(
        "[[feed]]\nname = 'dno'\nkind = 'do-not-originate'\nurl = 'file://{}'",
        list.display()
    );
    let _daemon = lab.daemon_with(&format!("trunk = '198.51.100.7'\n{feed}")).unwrap();
    let is_read = || Ok(lab.cli(&["explain", SPAMMER])?.contains("no call may show").then_some(()));
    wait_for("the feed", is_read).unwrap();
    let bob = Handset::new(&lab.gateway, &format!("{BOB}@b.example"), DOOR).unwrap();
    let carrier = Handset::new(&lab.world, "carrier@a.example", (address(7), 5060)).unwrap();
    let ringing = bob.dialog(SPAMMER);
    bob.send(&ringing.invite(), (address(7), 5060)).unwrap();
    carrier.rung_by(&ringing).unwrap();
    assert_eq!(carrier.call(&carrier.dialog_as(SPAMMER, BOB), DOOR).unwrap(), 403);
}
