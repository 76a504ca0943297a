//! Says what a caller's next call would get and why, by asking the classifier, and shows the evidence.

use super::queries::{MAX_CALLERS, Queries};
use crate::api::control::ExplainQuery;
use crate::api::control::replies::{Caller, Explanation};
use crate::api::verdicts::typed_invite;
use crate::daemon::calls::preview;
use crate::daemon::rules::lists;
use crate::daemon::slow_path::Decided;
use crate::dataplane::signed::of_signer;
use crate::model::lists::{Entry, List};
use crate::model::log_event::LogEvent;
use crate::model::pattern::{Pattern, network};
use crate::model::suspicion::{names, sentence, why};
use crate::text::timestamp;
use anyhow::{Context, Result, anyhow};
use spit_common::address::Address;
use spit_common::classify::Signature;
use spit_common::grounds::Grounds;
use spit_common::time::Time;
use spit_common::treatment::Decision;
use spit_common::verdict::Reason;
use spit_detect::Subject;
use spit_detect::traffic::Signed;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

const EXPLAINED_CALLERS: usize = 20;
const EXPLAINED_EVENTS: usize = 10;
/// These stand for what the operator has left open. They are reserved, so no list covers them.
const ANY_CALLER: &str = "sip:caller@any.invalid";
const ANY_CALLEE: &str = "sip:callee@any.invalid";
const ANY_SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(240, 0, 0, 1));

/// A caller that stands for all that a pattern covers.
fn caller_of(pattern: &Pattern) -> String {
    match pattern {
        Pattern::Number(number) | Pattern::Prefix(number) => format!("tel:{number}"),
        Pattern::Name(_, name) | Pattern::Desk(_, name, _) => name.clone(),
        Pattern::Domain(domain) => format!("sip:caller@{domain}"),
        Pattern::Scoped(scoped) => caller_of(&scoped.0),
        Pattern::Range(_) | Pattern::Signer(_) => ANY_CALLER.to_owned(),
    }
}

fn by_entry(what: &str, list: List, entries: &[Entry]) -> Option<String> {
    let entry = entries.first()?;
    let until = entry.expires.map(|time| format!(" until {time}")).unwrap_or_default();
    Some(format!("{what}{until}, by the {} entry {}", list.name(), entry.text()))
}

fn by_detectors(callers: &[Caller]) -> Option<String> {
    callers.iter().find_map(|caller| {
        let (source, until) =
            (caller.scope.as_ref().unwrap_or(&caller.source), caller.blocked_until?);
        Some(format!("blocked at {source} until {until}, by the detectors"))
    })
}

/// The classifier's reason in words, with the entry or the block that it comes from.
fn words(reason: Reason, grounds: Grounds, explanation: &Explanation) -> String {
    let Explanation { blocklist, allowlist, callers, history, .. } = explanation;
    let (exact, general) = match reason {
        Reason::ALLOWLIST => (by_entry("allowed", List::Allow, allowlist), "allowed, by a feed"),
        Reason::BLOCKLIST => {
            (by_entry("blocked", List::Block, blocklist), "blocked, by the blocklist")
        }
        Reason::LEARNED => (by_detectors(callers), "blocked, by the detectors"),
        Reason::FEED => (None, "blocked, by a feed"),
        Reason::REPORTED => (None, "blocked, by subscribers' reports"),
        Reason::FLOOD => (None, "blocked for now, since its source floods"),
        Reason::EMERGENCY => (None, "let through, since that is an emergency call"),
        Reason::EMERGENCY_CALL_BACK => {
            (None, "let through for now, since an emergency service may ring back")
        }
        Reason::CALL_BACK => (None, "let through, since that callee has lately rung it"),
        Reason::OPTED_OUT => (None, "let through, since that callee has opted out of filtering"),
        Reason::OWN_SERVER => (None, "let through, since that is one of the site's own servers"),
        _ if reason.is_block() => {
            return format!("refused, since {}", why(&Decision::pass(reason)));
        }
        Reason::INTERNAL => (None, "let through, since that is an internal call"),
        _ if !grounds.is_empty() => {
            return format!("not blocked, but suspect: {}", sentence(grounds));
        }
        _ if callers.is_empty() && !history.iter().any(|event| event.kind.is_call()) => {
            (None, "not blocked, and no calls from it are known")
        }
        _ => (None, "not blocked"),
    };
    exact.unwrap_or_else(|| general.to_owned())
}

impl Queries<'_> {
    /// The subjects that a pattern covers, the blocked and the riskiest first, and how many more there are.
    fn subjects(&self, covers: impl Fn(Subject, &str) -> bool) -> (Vec<Subject>, usize) {
        let blocks = &self.detection.blocks;
        let blocked = blocks.iter().filter(|(subject, block)| covers(**subject, &block.name));
        let counted = (self.core.maps.tables.counters.live(self.now))
            .filter(|(_, counters)| counters.setups_from > 0)
            .map(|(_, counters)| Subject::Caller(counters.identity, counters.source));
        let known: BTreeSet<Subject> = (self.detection.engine.subjects().chain(counted))
            .filter(|subject: &Subject| covers(*subject, self.core.names.of(*subject)))
            .take(MAX_CALLERS)
            .collect();
        // A block on a caller's address stops that caller too.
        let shared = (known.iter().map(|subject: &Subject| Subject::Source(subject.source())))
            .filter(|subject| blocks.contains_key(subject));
        let ranked = self.detection.engine.by_risk(known.iter().copied(), EXPLAINED_CALLERS);
        let mut subjects: Vec<Subject> = Vec::new();
        for subject in blocked
            .map(|(subject, _)| *subject)
            .chain(shared)
            .chain(ranked)
            .chain(known.iter().copied())
        {
            if subjects.len() < EXPLAINED_CALLERS && !subjects.contains(&subject) {
                subjects.push(subject);
            }
        }
        let others = known.iter().filter(|subject| !subjects.contains(subject)).count();
        (subjects, others)
    }

    /// Where a caller's next call is likely to come from. A call that was stopped at once leaves no
    /// evidence, and only its log event has its address.
    fn likely_sources(
        &self,
        pattern: &Pattern,
        subjects: &[Subject],
        calls: &[LogEvent],
    ) -> Vec<IpAddr> {
        let identity = pattern.to_string();
        let known = subjects.iter().map(|subject| self.core.trunks.address(subject.source()).ip());
        let last_call = calls.iter().rfind(|call| call.identity.as_ref() == Some(&identity));
        let last = last_call.and_then(|call| call.source.as_ref()?.parse().ok());
        let mut all: Vec<IpAddr> = match pattern {
            Pattern::Range(range) => vec![range.network()],
            Pattern::Prefix(_) | Pattern::Domain(_) | Pattern::Signer(_) => Vec::new(),
            _ => known.chain(last).chain(self.feedback.sources(&identity)).collect(),
        };
        all.extend(all.is_empty().then_some(ANY_SOURCE));
        all
    }

    /// Of the calls from these sources, the one that would fare worst.
    fn strictest(
        &mut self,
        caller: &str,
        callee: &str,
        signed: Option<&Signed>,
        sources: &[IpAddr],
    ) -> Result<Decided> {
        let invite = typed_invite(caller, callee, signed.is_some())?;
        if let Some(signed) = signed {
            let call = self
                .slow_path
                .ask(self.core, &invite, (ANY_SOURCE, 5060).into(), self.now)
                .map(|it| it.call);
            let signers = &self.signatures.groups.signers;
            let signature =
                of_signer(signed, &call.unwrap_or_default(), signers, self.core.maps.secret());
            let call_id: u64 = self.slow_path.call_id(&self.core.maps, &invite).unwrap_or_default();
            self.slow_path.set_signature(Signature { call_id, ..signature });
        }
        let ask = |source: &IpAddr| {
            let asked = self.slow_path.ask(self.core, &invite, (*source, 5060).into(), self.now);
            asked
                .map_err(|reason| anyhow!("that is no call that spit can read ({})", reason.name()))
        };
        let all: Vec<Decided> = sources.iter().rev().map(ask).collect::<Result<_>>()?;
        let rank = |Decided { decision, .. }: &Decided| {
            (decision.reason.is_block(), decision.treatment, decision.grounds.bits().count_ones())
        };
        all.into_iter().max_by_key(rank).context("there is no source to ask about")
    }

    pub fn explain(&mut self, query: &ExplainQuery) -> Result<Explanation> {
        let pattern: Pattern = Pattern::parse(&query.identity, &mut self.core.reader)?;
        let (identity, widened) = (pattern.to_string(), self.core.trunks.widen(&pattern));
        let from = query
            .from
            .as_deref()
            .map(network)
            .transpose()
            .context("--from")?
            .map(|range| range.network());
        let source = from.map(|from| self.core.trunks.source(from.into()));
        let covers = |subject: Subject, name: &str| {
            source.is_none_or(|source| source == subject.source())
                && widened.iter().any(|pattern| pattern.covers_subject(subject, name))
        };
        let (subjects, other_callers) = self.subjects(covers);
        let (calls, mut history): (Vec<LogEvent>, Vec<LogEvent>) = self
            .history(Time::NEVER, &identity)?
            .into_iter()
            .partition(|event| event.kind.is_call());
        let sources = from
            .map_or_else(|| self.likely_sources(&pattern, &subjects, &calls), |from| vec![from]);
        // What was typed may have more to it than its identity, such as a listed domain.
        let is_uri = query.identity.contains('@') && matches!(pattern, Pattern::Number(_));
        let caller = if is_uri { query.identity.clone() } else { caller_of(&pattern) };
        let signed: Option<Signed> = match &pattern {
            Pattern::Signer(signed) => Some(signed.clone()),
            Pattern::Number(number) => self.signatures.last_signer(*number).cloned(),
            _ => None,
        };
        let callee: &str = query.to.as_deref().unwrap_or(ANY_CALLEE);
        let mut decided = self.strictest(&caller, callee, signed.as_ref(), &sources)?;
        if matches!(pattern, Pattern::Prefix(_))
            && decided.decision.grounds.contains(Grounds::IMPOSSIBLE_NUMBER)
        {
            // A prefix is too short for a number, and the numbers under it are not.
            let (mut assessment, policy) = self.slow_path.assessment();
            assessment.grounds -= Grounds::IMPOSSIBLE_NUMBER;
            decided.decision = policy.decide(&assessment);
        }
        let (decision, address) = (decided.decision, Pattern::Range(decided.call.peer.ip().into()));
        let mut covering = |list: List| {
            let signer: Option<Pattern> = signed.clone().map(Pattern::Signer);
            let mut entries: Vec<Entry> = Vec::new();
            for pattern in [&pattern, &address].into_iter().chain(&signer) {
                let found = self.lists.covering(self.core, list, pattern, self.now)?;
                entries.extend(
                    found.into_iter().filter(|entry| !entries.contains(entry)).collect::<Vec<_>>(),
                );
            }
            entries.extend(lists::scoped(self.core, list, &pattern, self.now)?);
            anyhow::Ok(entries)
        };
        let (blocklist, allowlist) = (covering(List::Block)?, covering(List::Allow)?);
        history.drain(..history.len().saturating_sub(EXPLAINED_EVENTS));
        history.extend_from_slice(&calls[calls.len().saturating_sub(EXPLAINED_EVENTS / 2)..]);
        history.sort_by_key(|event| event.time);
        let reply = preview(self.core, self.screening, self.detection, &decided, self.now);
        let mut explanation = Explanation {
            blocked: decision.reason.is_block(),
            decision: String::new(),
            verdict: reply.verdict.to_owned(),
            reason: reply.reason,
            treatment: reply.treatment.to_owned(),
            rule: reply.rule.to_owned(),
            suspect: names(decision.grounds),
            signer: signed.as_ref().map(|it| it.signer.clone()),
            origid: signed.and_then(|it| it.origid),
            callers: self.describe(&subjects),
            other_callers: other_callers as u64,
            identity,
            blocklist,
            allowlist,
            history,
        };
        explanation.decision = words(decision.reason, decision.grounds, &explanation);
        // A wide pattern's callers are blocked one by one.
        let is_wide = !pattern.is_one_caller();
        let is_open = !explanation.blocked && decision.reason != Reason::ALLOWLIST;
        if let Some(words) = by_detectors(&explanation.callers).filter(|_| is_wide && is_open) {
            (explanation.blocked, explanation.decision) = (true, words);
        } else if is_open {
            explanation.decision +=
                &self.other_blocks(&explanation.identity, query.to.is_none(), &subjects);
        }
        let is_concerned = |(source, _): &(Address, Time)| {
            covers(Subject::Source(*source), "")
                || subjects.iter().any(|subject| subject.source() == *source)
        };
        if let Some((source, until)) = self.detection.source_blocks.cut_off().find(is_concerned) {
            explanation.decision +=
                &format!("; TCP from {source} is refused until {}", timestamp(until));
        }
        if explanation.blocked && self.core.config.observe {
            explanation.decision += "; its calls still pass, since spit is only observing";
        }
        Ok(explanation)
    }

    /// The blocks that hold only for some of a caller's calls: those to some callees, or with some Contact.
    fn other_blocks(&self, caller: &str, to_anyone: bool, subjects: &[Subject]) -> String {
        let (mut words, reported_by) = (String::new(), self.feedback.reported_by(caller));
        if to_anyone && !reported_by.is_empty() {
            words += &format!("; its calls to {} are stopped", reported_by.join(", "));
        }
        let is_at_its_address = |subject: &Subject| {
            matches!(subject, Subject::Contact(..))
                && subjects.iter().any(|own| own.source() == subject.source())
        };
        if let Some((subject, block)) =
            self.detection.blocks.iter().find(|(subject, _)| is_at_its_address(subject))
        {
            words += &format!(
                ", but calls from {} whose Contact is {} are",
                subject.source(),
                block.name
            );
        }
        words
    }
}
