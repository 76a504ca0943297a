//! `spit keys` and `spit accepted`.

use super::output::{Output, table};
use crate::api::control::Request;
use crate::api::control::client::Client;
use crate::model::lists::Acceptance;
use crate::text::counted;
use anyhow::Result;
use clap::{ArgGroup, Subcommand};
use serde_json::json;
use spit_screen::call_me_back::keys::{self, Member, ROSTER, Role};
use std::path::PathBuf;

#[derive(Debug, Subcommand)]
pub enum KeyVerb {
    /// Make a key for each member, and list them all in the folder's roster
    #[command(group = ArgGroup::new("members").required(true).multiple(true))]
    New {
        folder: PathBuf,
        /// (repeatable)
        #[arg(long, value_name = "NAME=HOST:PORT", group = "members")]
        mediator: Vec<String>,
        /// (repeatable)
        #[arg(long, value_name = "NAME=HOST:PORT", group = "members")]
        authority: Vec<String>,
        /// The gateway of a domain's callees (repeatable)
        #[arg(long, value_name = "DOMAIN=HOST:PORT", group = "members")]
        gateway: Vec<String>,
    },
    /// Give a member a new key; its old one holds until it is retired
    Rotate { folder: PathBuf, name: String },
    /// Withdraw all but a member's newest key
    Retire { folder: PathBuf, name: String },
}

#[derive(Debug, Subcommand)]
pub enum AcceptedVerb {
    /// Let a caller ring a callee with no offer
    Add { callee: String, caller: String },
    /// Have the callee asked again
    Remove { callee: String, caller: String },
    /// Show who has accepted whom
    List,
}

pub fn keys(verb: KeyVerb, output: Output) -> Result<()> {
    match verb {
        KeyVerb::New { folder, mediator, authority, gateway } => {
            let asked = [
                (Role::Mediator, mediator),
                (Role::Authority, authority),
                (Role::Gateway, gateway),
            ];
            let each = asked
                .iter()
                .flat_map(|(role, all)| all.iter().map(|text: &String| Member::new(*role, text)));
            let members: Vec<Member> = each.collect::<Result<_>>()?;
            let files: Vec<String> =
                members.iter().map(|member: &Member| format!("{}.key", member.name)).collect();
            keys::create(&folder, members)?;
            output.show(&json!({ "keys": files }), || {
                format!(
                    "made {} in {}: give each member its own key, and {ROSTER} beside it",
                    files.join(", "),
                    folder.display()
                )
            })
        }
        KeyVerb::Rotate { folder, name } => {
            keys::rotate(&folder, &name)?;
            output.show(&json!({ "keys": [format!("{name}.key")] }), || {
                format!("made a new {name}.key: give everyone {ROSTER}, then give {name} its key, and then retire the old one")
            })
        }
        KeyVerb::Retire { folder, name } => {
            let retired = keys::retire(&folder, &name)?;
            output.show(&json!({ "retired": retired }), || {
                format!(
                    "retired {} of {name}: give everyone {ROSTER}",
                    counted(retired as u64, "key", "keys")
                )
            })
        }
    }
}

pub fn accepted(client: &mut Client, verb: AcceptedVerb, output: Output) -> Result<()> {
    let (callee, caller, accepted): (String, String, bool) = match verb {
        AcceptedVerb::Add { callee, caller } => (callee, caller, true),
        AcceptedVerb::Remove { callee, caller } => (callee, caller, false),
        AcceptedVerb::List => {
            let all: Vec<Acceptance> = client.ask(&Request::Accepted)?;
            return output.show(&all, || match all.as_slice() {
                [] => "nobody has been accepted for good".to_owned(),
                all => table(
                    ["CALLEE", "CALLER"],
                    all.iter()
                        .map(|acceptance| [acceptance.callee.clone(), acceptance.caller.clone()]),
                ),
            });
        }
    };
    let done: Acceptance = client.ask(&Request::Accept { callee, caller, accepted })?;
    output.show(&done, || {
        format!(
            "{} {} {}",
            done.callee,
            if accepted { "accepts" } else { "will be asked about" },
            done.caller
        )
    })
}
