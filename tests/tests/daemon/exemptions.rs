//! Whatever lets an honest call through outlasts a stop, a kill, a reboot and a busy day.

use super::*;
use std::fs;
use std::net::UdpSocket;

pub const DESK: &str = "+12025550101";
const CONFIG: &str =
    "region = 'US'\naction = 'reject'\nemergency-window = 'caller'\nsuspects = 'reject'\n";
const RUNG: &str = "+13125550101";
const PHONE: &str = "+13125550102";

/// The gateway's socket, and that of a host in the world.
pub struct Line {
    gateway: UdpSocket,
    far: UdpSocket,
}

impl Line {
    pub fn new(lab: &Lab, host: u8) -> Self {
        Self {
            gateway: lab.gateway.udp((GATEWAY, 5060)).unwrap(),
            far: lab.world.udp((address(host), 5060)).unwrap(),
        }
    }

    pub fn send(&self, message: String) {
        self.gateway.send_to(message.as_bytes(), self.far.local_addr().unwrap()).unwrap();
        self.far.recv(&mut [0; 4096]).unwrap();
    }

    pub fn register(&self, record: &str) {
        self.send(Dialog::new(record, record).response_to("REGISTER", 200));
    }

    /// Of a call that the kernel decides by itself.
    pub fn rings(&self, caller: &str, callee: &str) -> bool {
        for message in [&Dialog::new(caller, callee).invite(), "marker"] {
            self.far.send_to(message.as_bytes(), (GATEWAY, 5060)).unwrap();
        }
        let rings = self.gateway.recv(&mut [0; 4096]).unwrap() != "marker".len();
        if rings {
            self.gateway.recv(&mut [0; 4096]).unwrap();
        }
        rings
    }
}

/// Leaves what a reboot leaves.
pub fn reboot(lab: &Lab, daemon: &mut Process) {
    daemon.stop(Signal::SIGKILL).unwrap();
    fs::remove_dir_all(lab.path("bpf/spit")).unwrap();
    wait_for("the link to go", || Ok((!lab.is_attached()?).then_some(()))).unwrap();
}

/// Rings out, registers a phone, and makes an emergency call.
pub fn earn(lab: &Lab) {
    let line = Line::new(lab, 7);
    line.send(Dialog::new(DESK, RUNG).invite());
    line.send(Dialog::new("+12025550109", "911").invite());
    drop(line);
    let phones = Line::new(lab, 8);
    [PHONE, "desk"].into_iter().for_each(|record| phones.register(record));
}

/// Whether each of those holds against a block on +1312*, and then whether another call passes.
pub fn held(lab: &Lab) -> [bool; 5] {
    let outside = |caller, callee| Line::new(lab, 7).rings(caller, callee);
    let inside = |callee| Line::new(lab, 8).rings(PHONE, callee);
    [
        outside(RUNG, DESK),
        outside(SPAMMER, "+12025550109"),
        inside("1001"),
        inside("desk"),
        outside(SPAMMER, DESK),
    ]
}

pub const ALL_HOLD: [bool; 5] = [true, true, true, true, false];

fn table(status: &Value, name: &str) -> u64 {
    status["tables"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap()["used"]
        .as_u64()
        .unwrap()
}

#[test]
fn call_backs_emergencies_and_registrations_outlast_a_stop_a_reboot_and_other_table_sizes() {
    let lab = Lab::new().unwrap();
    let mut daemon = lab.daemon_with(CONFIG).unwrap();
    lab.cli(&["block", "add", "+1312*"]).unwrap();
    assert_eq!(held(&lab), [false; 5]);
    earn(&lab);
    assert_eq!(held(&lab), ALL_HOLD);
    daemon.stop(Signal::SIGTERM).unwrap();
    let mut daemon = lab.daemon_with(&format!("{CONFIG}[tables]\ncall-backs = 999")).unwrap();
    assert_eq!(held(&lab), ALL_HOLD);

    Line::new(&lab, 7).send(Dialog::new("sip:lobby@pbx.example", "911").invite());
    lab.cli(&["status"]).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(500));
    reboot(&lab, &mut daemon);
    fs::remove_file(lab.path("state/evidence")).unwrap();
    let _daemon = lab.daemon_with(CONFIG).unwrap();
    assert_eq!(held(&lab), ALL_HOLD);
    let status = lab.json(&["status"]).unwrap();
    let open: Vec<&Value> =
        status["emergencies"].as_array().unwrap().iter().map(|it| &it["number"]).collect();
    assert_eq!(
        (json!(open), table(&status, "known-callers")),
        (json!(["+12025550109", "lobby@pbx.example"]), 2)
    );
}

#[test]
fn the_default_tables_lose_nothing_of_a_busy_day_and_small_ones_are_named() {
    let lab = Lab::new().unwrap();
    let mut daemon =
        lab.daemon_with("trunk = '198.51.100.7'\naction = 'drop'\ncall-history = false").unwrap();
    lab.cli(&["block", "add", "+1312*"]).unwrap();
    let (rung, phone) = (|it: u32| format!("+13122{it:06}"), |it: u32| format!("+13123{it:06}"));
    let line = Line::new(&lab, 7);
    for number in 0..50_000 {
        line.send(Dialog::new(DESK, &rung(number)).invite());
        if number < 20_000 {
            line.register(&phone(number));
        }
        if number % 2500 == 0 {
            lab.cli(&["top"]).unwrap();
        }
    }
    let lost = || {
        let losses = lab.json(&["status"]).unwrap()["losses"].take();
        let stopped =
            |count, rings: &dyn Fn(u32) -> bool| (0..count).filter(|it| !rings(*it)).count();
        let [call_backs, internal] = [
            stopped(50_000, &|it| line.rings(&rung(it), DESK)),
            stopped(20_000, &|it| line.rings(&phone(it), "1001")),
        ];
        json!([call_backs, internal, losses["call-backs"], losses["registrations"]])
    };
    assert_eq!(lost(), json!([0, 0, 0, 0]));
    assert!(lab.json(&["status"]).unwrap()["losses"]["calls"].as_u64() > Some(0));
    daemon.stop(Signal::SIGTERM).unwrap();
    let mut daemon = lab
        .daemon_with("trunk = '198.51.100.7'\n[tables]\ncall-backs = 50000\nphones = 10001")
        .unwrap();
    assert_eq!(lost(), json!([0, 0, 0, 0]));
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon_with("[tables]\ncall-backs = 1000\nphones = 100").unwrap();
    assert_says(&refusal(&lab, &["doctor"]), &["`tables.call-backs`", "`tables.phones`"]);
    assert_eq!(lab.json(&["status"]).unwrap()["alarms"], json!(["tables"]));
}

#[test]
fn a_block_can_be_lifted_on_a_full_disk_and_that_is_stored_once_there_is_room() {
    let lab = Lab::new().unwrap();
    let mut daemon = lab.daemon(&[]).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    lab.cli(&["block", "add", "+1617*"]).unwrap();
    // The store has spare pages, so on a full disk only some writes fail. This makes all of them fail.
    let limit = |bytes: &str| {
        lab.gateway.run(&format!("prlimit --pid {} --fsize={bytes}:", daemon.id())).unwrap()
    };
    limit("4096");
    for change in [["block", "remove", SPAMMER], ["allow", "add", ALICE]] {
        lab.cli(&change).unwrap();
    }
    assert!(
        gets_through(&lab, SPAMMER)
            && gets_through(&lab, ALICE)
            && !gets_through(&lab, "+16175550100")
    );
    assert_says(
        &lab.json(&["block", "remove", "+1617*"]).unwrap()["warnings"].to_string(),
        &["not yet stored"],
    );
    limit("unlimited");
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon(&[]).unwrap();
    assert_eq!([listed(&lab, "block"), listed(&lab, "allow")], [[SPAMMER], [ALICE]]);
}

#[test]
fn damaged_files_of_calls_and_exemptions_and_old_drafts_do_not_stop_a_start() {
    let (lab, mut daemon) = running(&[]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    daemon.stop(Signal::SIGTERM).unwrap();
    for file in ["history.db", "exemptions.db", ".tmpAb12Cd"] {
        fs::write(lab.path("state").join(file), "rubbish".repeat(999)).unwrap();
    }
    let _daemon = lab.daemon(&[]).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
    assert_eq!(lab.json(&["calls"]).unwrap()[0]["outcome"], "stopped");
    let exists = ["history.db.damaged", "exemptions.db.damaged", ".tmpAb12Cd"]
        .map(|it| lab.path("state").join(it).exists());
    assert_eq!(exists, [true, true, false]);
}
