//! Named packets through the loaded programs. The twin checks each against the host's classifier.

mod answers;
mod callees;
mod callers;
mod counting;
mod customers;
mod driver;
mod emergencies;
mod framing;
mod honest;
mod identity;
mod listed;
mod loading;
mod mutation;
mod policies;
mod short_path;
mod sources;
mod spellings;
mod strangers;

use spit_common::key::KeyKind;
use spit_common::time::Time;
use spit_common::treatment::Treatment;
use spit_common::verdict::{Action, Reason, Verdict};
use spit_lab::sip::Dialog;
use spit_lab::twin::Twin;
use spit_user::dataplane::rules::Rules;
use spit_user::model::lists::List;

const SPAMMER: &str = "+13125550199";
const ALICE: &str = "+16175550111";
const BOB: &str = "+12025550122";
const NEW_CALL: Verdict = Verdict::pass(Reason::NEW_CALL);
const LISTED: Verdict = Verdict { action: Action::DROP, reason: Reason::BLOCKLIST };

const LEARNED: Verdict = Verdict { action: Action::DROP, reason: Reason::LEARNED };
const HELD: Verdict = Verdict { action: Action::HOLD, reason: Reason::STRANGER };
/// Makes the twin's usual peer a declared trunk.
const TRUNK: &str = "trunk = '198.51.100.0/28'\naction = 'drop'\nregion = 'US'";

fn learn_block(twin: &mut Twin, caller: &str) {
    let about = KeyKind::Caller(twin.identity(caller).unwrap(), twin.source());
    twin.block_until(about, Time::FOREVER).unwrap();
}

fn screen_strangers(twin: &mut Twin) {
    (twin.settings().policy.strangers, twin.settings().heartbeat_until) =
        (Treatment::GREYLIST, Time::FOREVER);
}

/// The gateway accepts the peer's registration.
fn register(twin: &mut Twin, record: &str, contact: &str) {
    twin.send(Dialog::new(record, record).with_contact(contact).response_to("REGISTER", 200))
        .unwrap();
}

/// An INVITE whose Request-URI is not what its To says.
fn retargeted(dialog: &Dialog, target: &str) -> String {
    dialog.invite().replacen(&dialog.target, target, 1)
}

/// With `SPAMMER` on the blocklist.
fn blocking(config: &str) -> Twin {
    let mut twin = Twin::new(config).unwrap();
    twin.put(List::Block, SPAMMER).unwrap();
    twin
}

fn call(twin: &mut Twin, caller: &str, callee: &str) -> Verdict {
    twin.receive(Dialog::new(caller, callee).invite()).unwrap()
}

/// An incoming call, as far as its ACK.
fn connect(twin: &mut Twin, dialog: &Dialog) {
    twin.receive(dialog.invite()).unwrap();
    twin.send(dialog.response(200)).unwrap();
    twin.receive(dialog.request("ACK")).unwrap();
}
