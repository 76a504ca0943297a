//! Signed calls through the attached programs and the daemon, with certificates from a server in the lab.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};
use spit_lab::shaken::{Pki, claims, forged, jose, url};
use spit_lab::{frames, kamailio};

use super::*;

const CALLEE: &str = "+12025550122";

struct Site {
    daemon: Process,
    server: Process,
    trunk: Handset,
    gateway: Handset,
    config: String,
    pki: Pki,
    lab: Lab,
}

fn number(index: usize) -> String {
    format!("+1312555{:04}", 1000 + 37 * index)
}

impl Site {
    fn new(keys: &str) -> Self {
        let (lab, pki) = (Lab::new().unwrap(), Pki::new().unwrap());
        ["111A", "222B"].into_iter().for_each(|code| pki.add_signer(code).unwrap());
        let (server, trust) = pki.serve(&lab).unwrap();
        let config = format!("region = 'US'\ntrunk = '{}'\n{keys}\n{trust}", address(7));
        let daemon = lab.daemon_with(&config).unwrap();
        Self {
            daemon,
            server,
            trunk: phone(&lab, "trunk@a.example", 7),
            gateway: softphone(&lab),
            config,
            pki,
            lab,
        }
    }

    fn with(&self, caller: &str, identity: &str) -> Dialog {
        let dialog =
            self.trunk.dialog_as(&format!("{caller}@a.example"), &format!("{CALLEE}@b.example"));
        dialog.with(&format!("Identity: {identity}"))
    }

    fn signed(&self, signer: &str, caller: &str, origid: &str) -> Dialog {
        self.with(caller, &self.pki.sign(signer, &claims(caller, CALLEE, origid)).unwrap())
    }

    fn forged(&self, x5u: &str, caller: &str) -> Dialog {
        self.with(caller, &forged(&jose(x5u, "shaken"), &claims(caller, CALLEE, "1")))
    }

    fn rings(&self, dialog: &Dialog) -> bool {
        self.trunk.send(&dialog.invite(), DOOR).unwrap();
        let outcome = || {
            let is_refused = statuses(&self.trunk, dialog).iter().any(|status| *status >= 300);
            Ok(self.gateway.was_rung_by(dialog).then_some(true).or(is_refused.then_some(false)))
        };
        wait_for("the call's outcome", outcome).unwrap()
    }

    /// The row of a call, once it says who signed it or that it failed.
    fn row(&self, dialog: &Dialog) -> Value {
        let find = || {
            Ok(Some(self.lab.json(&["calls", "--call-id", &dialog.id])?[0].clone())
                .filter(|it| !it["attestation"].is_null()))
        };
        wait_for("the call's signature", find).unwrap()
    }

    /// Has a signer's certificate downloaded.
    fn meet(&self, signer: &str) {
        let dialog = self.signed(signer, &number(200), "first");
        assert!(self.rings(&dialog));
        assert_eq!(self.row(&dialog)["signer"], signer);
    }

    fn count(&self, result: &str) -> u64 {
        self.lab.json(&["status"]).unwrap()["signatures"][result].as_u64().unwrap_or(0)
    }

    /// A call that its caller gives up at once.
    fn ring_once(&self, dialog: &Dialog) -> bool {
        let rings = self.rings(dialog);
        if rings {
            self.trunk.send(&dialog.opening("CANCEL"), DOOR).unwrap();
            self.gateway.send(&dialog.response(487), self.trunk.address).unwrap();
        }
        self.trunk.outcome(dialog, "INVITE").unwrap();
        rings
    }
}

#[test]
fn kamailios_signature_is_valid_and_shows_in_calls_explain_and_traffic() {
    let site = Site::new("");
    let route = format!(
        "secsipid_add_identity(\"$fU\", \"$rU\", \"A\", \"\", \"{}\", {:?}); forward(\"{GATEWAY}\", 5060);",
        url("111A"),
        site.pki.path("111A.key")
    );
    let listen = format!("listen=udp:{}:5060", address(9));
    let _proxy =
        kamailio::start(&site.lab, &site.lab.world, &listen, &["pv", "secsipid"], "", &route)
            .unwrap();
    let dialog =
        site.trunk.dialog_as(&format!("{}@a.example", number(1)), &format!("{CALLEE}@b.example"));
    site.trunk.send(&dialog.invite(), (address(9), 5060)).unwrap();

    let row = site.row(&dialog);
    assert_eq!((&row["signer"], &row["attestation"]), (&json!("111A"), &json!("A")));
    assert_eq!(site.lab.json(&["explain", &number(1)]).unwrap()["signer"], "111A");
    assert_eq!(site.lab.json(&["calls", "signer:111a"]).unwrap()[0]["call_id"], dialog.id);
    let traffic = site.lab.json(&["traffic", "111A"]).unwrap();
    assert_eq!((&traffic[0]["kind"], &traffic[0]["calls"]), (&json!("signer"), &json!(1)));
    assert_eq!(
        site.lab.packets("kernel", "unverified").unwrap(),
        0,
        "a call was held that could only pass"
    );
}

#[test]
fn a_forged_signature_is_suspect_by_every_way_in_and_spoils_no_name() {
    let site = Site::new(
        "suspects = 'reject'\n[hep]\nlisten = '127.0.0.1:9060'\nkey = 'k'\n[verdicts]\nhttp = 9161",
    );
    site.meet("111A");
    let fake = |index: usize| site.forged(&url("111A"), &number(index));
    let long = |dialog: Dialog| Dialog { body: "a=x\r\n".repeat(500), ..dialog };
    assert!(!site.rings(&fake(1)));
    assert!(!site.rings(&long(fake(2))));
    assert!(site.rings(&long(site.signed("111A", &number(3), "1"))));

    let _listener = site.lab.gateway.bind(|| TcpListener::bind(DOOR)).unwrap();
    let mut stream = site.lab.world.enter(|| Ok(TcpStream::connect(DOOR)?)).unwrap();
    let (by_tcp, mirrored) = (fake(4), fake(5));
    stream.write_all(by_tcp.invite().replace("/UDP", "/TCP").as_bytes()).unwrap();
    let mirror = site.lab.gateway.udp(([127, 0, 0, 1], 0)).unwrap();
    mirror.send_to(&frames::hep("k", &mirrored.invite()), "127.0.0.1:9060").unwrap();
    for dialog in [by_tcp, mirrored] {
        let row = site.row(&dialog);
        assert!(row["attestation"] == "failed" && row["signer"].is_null(), "{row}");
    }

    let ask = |identity: String| {
        let words = format!(
            "curl -sG --noproxy * http://127.0.0.1:9161/verdict?call-id=1&source={}&to={CALLEE}&from={} --data-urlencode identity={identity}",
            address(7),
            number(6)
        );
        serde_json::from_str::<Value>(&site.lab.gateway.run(&words).unwrap()).unwrap()["suspect"]
            .take()
    };
    let said = claims(&number(6), CALLEE, "1");
    assert_eq!(ask(forged(&jose(&url("111A"), "shaken"), &said)), json!(["failed-verification"]));
    let real = site.pki.sign("111A", &said).unwrap();
    assert_eq!(ask(real.clone()), json!([]));
    assert!((0..5).all(|_| site.rings(&site.with(&number(6), &real))));
    assert_eq!(site.lab.json(&["traffic", "111A"]).unwrap()[0]["calls"], 3);
}

#[test]
fn a_certificate_that_cannot_be_had_makes_nobody_suspect_and_a_stored_one_serves() {
    let mut site = Site::new("suspects = 'reject'");
    site.meet("111A");
    let _mute = site.lab.world.bind(|| TcpListener::bind((address(21), 443))).unwrap();
    let private = site.lab.gateway.bind(|| TcpListener::bind("127.0.0.1:8443")).unwrap();
    std::fs::create_dir(site.pki.path("moved.chain")).unwrap();
    std::fs::copy(site.pki.path("111A.chain"), site.pki.path("moved.chain/index.html")).unwrap();
    std::fs::write(
        site.pki.path("huge.chain"),
        std::fs::read(site.pki.path("111A.chain")).unwrap().repeat(100),
    )
    .unwrap();
    let urls = [
        format!("https://{}/a", address(21)),
        "https://127.0.0.1:8443/a".to_owned(),
        "https://localhost:8443/a".to_owned(),
        url("moved"),
        url("huge"),
        url("missing"),
    ];
    for (index, x5u) in urls.iter().enumerate() {
        assert!(site.rings(&site.forged(x5u, &number(index))), "{x5u}");
    }
    wait_for("every download to fail", || Ok((site.count("not-checked") == 6).then_some(())))
        .unwrap();
    assert_eq!(site.count("failed"), 0);
    private.set_nonblocking(true).unwrap();
    assert!(private.accept().is_err(), "a private address was fetched from");

    site.server.stop(Signal::SIGTERM).unwrap();
    site.daemon.stop(Signal::SIGTERM).unwrap();
    site.pki.add_signer("333C").unwrap();
    site.daemon = site.lab.daemon_with(&site.config).unwrap();
    site.meet("111A");
    assert!(site.rings(&site.signed("333C", &number(8), "1")));

    site.daemon.stop(Signal::SIGTERM).unwrap();
    site.pki.revoke("111A").unwrap();
    site.daemon = site
        .lab
        .daemon_with(&format!("{}crl = {:?}", site.config, site.pki.path("crl.pem")))
        .unwrap();
    assert!(!site.rings(&site.signed("111A", &number(9), "1")));
}

#[test]
fn a_signer_in_good_standing_does_not_wait_until_it_is_listed() {
    let site = Site::new("suspects = 'reject'\naction = 'reject'");
    ["111A", "222B"].into_iter().for_each(|signer| site.meet(signer));
    let held = || site.lab.packets("kernel", "unverified").unwrap();
    let call = |signer: &str, index: usize, origid: &str| {
        site.rings(&site.signed(signer, &number(index), origid))
    };
    assert!((0..10).all(|index| call("111A", index, "a")));
    let before = held();
    assert!((10..15).all(|index| call("111A", index, "a")));
    assert_eq!(held(), before);

    site.lab.cli(&["block", "add", "signer:111A;origid=b"]).unwrap();
    assert_eq!(
        [call("111A", 20, "b"), call("111A", 21, "a"), call("111A", 22, "b")],
        [false, true, false]
    );
    site.lab.cli(&["block", "add", "signer:111A"]).unwrap();
    assert_eq!([call("111A", 23, "a"), call("222B", 24, "a")], [false, true]);
    assert_eq!(site.lab.json(&["explain", "signer:111A"]).unwrap()["blocked"], true);
    site.lab.cli(&["block", "remove", "signer:111A"]).unwrap();
    assert!(call("111A", 25, "a"));
}

#[test]
fn a_campaign_is_followed_by_its_signer_through_a_restart_and_other_signers_calls_ring() {
    let mut site = Site::new("suspects = 'reject'");
    site.meet("111A");
    let rung = (0..120)
        .take_while(|index| site.ring_once(&site.signed("111A", &number(*index), "dialer")))
        .count();
    assert!(rung < 100, "{rung} of its calls rang");
    let is_alert = |it: &Value| it["kind"] == "alert" && it["identity"] == "111A";
    wait_for("the alert", || Ok(site.lab.events()?.into_iter().find(is_alert))).unwrap();

    site.daemon.stop(Signal::SIGTERM).unwrap();
    site.daemon = site.lab.daemon_with(&site.config).unwrap();
    assert!(!site.rings(&site.signed("111A", &number(150), "dialer")));
    assert!(site.rings(&site.signed("222B", &number(151), "dialer")));
}
