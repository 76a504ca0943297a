//! Whether calls are protected, and if not, why not and what to do.
//!
//! `coverage` compares the ports and transports of SIP with where spit looks, and `ways_in` its
//! interfaces. `interface` checks what stands between the wire and the programs, and `directions`
//! whether both halves of a call are seen.

pub mod coverage;
pub mod directions;
pub mod interface;
pub mod ways_in;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    /// Calls go unprotected, or may be harmed.
    Problem,
    Hint,
}

/// Its cause and its cure are clauses, with no capital and no full stop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    /// What was checked, as one word for scripts.
    pub check: String,
    pub severity: Severity,
    pub cause: String,
    pub cure: String,
    /// Those whom it is about.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub callers: Vec<String>,
}

impl Finding {
    pub fn problem(check: &str, cause: impl Into<String>, cure: impl Into<String>) -> Self {
        let (check, cause, cure) = (check.to_owned(), cause.into(), cure.into());
        Self { check, severity: Severity::Problem, cause, cure, callers: Vec::new() }
    }

    pub fn hint(check: &str, cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { severity: Severity::Hint, ..Self::problem(check, cause, cure) }
    }

    pub fn is_problem(&self) -> bool {
        self.severity == Severity::Problem
    }
}

/// The first problem as a sentence, if there is one.
pub fn worst(findings: &[Finding]) -> Option<String> {
    let Finding { cause, cure, .. } = findings.iter().find(|finding| finding.is_problem())?;
    Some(format!("spit does not protect all calls, as {cause}: {cure}."))
}

/// Adds those of `more` whose checks have found nothing yet.
pub fn merge(findings: &mut Vec<Finding>, more: impl IntoIterator<Item = Finding>) {
    let known: Vec<String> = findings.iter().map(|finding| finding.check.clone()).collect();
    findings.extend(more.into_iter().filter(|finding| !known.contains(&finding.check)));
    findings.sort_by_key(|finding| finding.severity);
}
