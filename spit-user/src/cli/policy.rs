//! `spit policy`.

use super::output::{Output, table};
use crate::api::control::client::Client;
use crate::api::control::replies::AssignmentPage;
use crate::api::control::{Paging, Request};
use crate::model::lists::Assignment;
use anyhow::Result;

#[derive(Debug, clap::Subcommand)]
pub enum Verb {
    /// Give a subscriber one of the config's policies
    Set {
        /// Its number or SIP address, as callers dial it
        callee: String,
        /// The policy's name
        name: String,
    },
    /// Take a subscriber's policy away
    Unset {
        /// Its number or SIP address
        callee: String,
    },
    /// Show the subscribers that have been given one
    List,
}

pub fn run(client: &mut Client, verb: Verb, output: Output) -> Result<()> {
    let (callee, policy) = match verb {
        Verb::Set { callee, name } => (callee, Some(name)),
        Verb::Unset { callee } => (callee, None),
        Verb::List => return list(client, output),
    };
    let done: Assignment = client.ask(&Request::Assign(Assignment { callee, policy }))?;
    output.show(&done, || match &done.policy {
        Some(name) => format!("{} has the policy {name}", done.callee),
        None => format!("{} has no policy of its own", done.callee),
    })
}

fn list(client: &mut Client, output: Output) -> Result<()> {
    let mut all: Vec<Assignment> = Vec::new();
    let mut next: Option<Option<String>> = Some(None);
    while let Some(after) = next {
        let page: AssignmentPage =
            client.ask(&Request::Assignments(Paging { after, ..Paging::default() }))?;
        all.extend(page.policies);
        next = page.next.map(Some);
    }
    output.show(&all, || {
        if all.is_empty() {
            return "no subscriber has been given a policy".to_owned();
        }
        let row = |it: &Assignment| [it.callee.clone(), it.policy.clone().unwrap_or_default()];
        table(["CALLEE", "POLICY"], all.iter().map(row))
    })
}
