//! `spit token`.

use super::output::{Output, table};
use crate::api::control::Request;
use crate::api::control::client::Client;
use crate::api::control::replies::NewToken;
use crate::model::token::{Role, Token};
use anyhow::Result;

#[derive(Debug, clap::Subcommand)]
pub enum Verb {
    /// Make a token, and show it this once
    Add {
        /// Who or what will use it. Each change is recorded under this name
        name: String,
        /// What it may do
        #[arg(long, default_value = "view")]
        role: Role,
    },
    /// Remove a token, and end its logins at once
    Remove {
        /// Its name
        name: String,
    },
    /// Show the tokens' names and roles
    List,
}

pub fn run(client: &mut Client, verb: Verb, output: Output) -> Result<()> {
    match verb {
        Verb::Add { name, role } => {
            let new: NewToken = client.ask(&Request::AddToken { name, role })?;
            if !output.json {
                eprintln!("This is the token {}. It cannot be shown again.", new.name);
            }
            output.show(&new, || new.token.clone())
        }
        Verb::Remove { name } => {
            let gone: Token = client.ask(&Request::RemoveToken { name })?;
            output.show(&gone, || format!("the token {} is removed", gone.name))
        }
        Verb::List => {
            let all: Vec<Token> = client.ask(&Request::Tokens)?;
            let row =
                |it: &Token| [it.name.clone(), it.role.name().to_owned(), it.created.to_string()];
            output.show(&all, || match all.is_empty() {
                true => "there are no tokens".to_owned(),
                false => table(["NAME", "ROLE", "CREATED"], all.iter().map(row)),
            })
        }
    }
}
