//! Named packets through the loaded programs. The twin checks each against the host's classifier.

mod answers;
mod counting;
mod framing;
mod honest;
mod identity;
mod loading;
mod mutation;
mod strangers;

use spit_common::verdict::{Action, Reason, Verdict};
use spit_lab::sip::Dialog;
use spit_lab::twin::Twin;
use spit_user::lists::List;

const SPAMMER: &str = "+13125550199";
const ALICE: &str = "+16175550111";
const BOB: &str = "+12025550122";
const NEW_CALL: Verdict = Verdict::pass(Reason::NEW_CALL);
const LISTED: Verdict = Verdict { action: Action::DROP, reason: Reason::BLOCKLIST };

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
