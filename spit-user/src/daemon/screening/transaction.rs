//! One INVITE transaction that the daemon holds in the gateway's name: inputs in, and actions out.
//!
//! A provisional response stops the caller's retransmissions. From then on it is the daemon that repeats
//! its refusal until the ACK, or the INVITE that it lets in until the gateway responds.

use spit_common::classify::lifetime;
use spit_common::time::Time;
use spit_screen::sip::redirect::Reply;
use std::time::Duration;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// RFC 3261's timers allow this many retransmissions. A source that may be forged gets few.
const RETRANSMISSIONS: u8 = 10;
const UNPROVEN_RETRANSMISSIONS: u8 = 2;

pub enum Input {
    /// Screening has begun, and the caller is told so.
    Wait(Reply),
    Refuse(Reply),
    /// With the INVITE as it is to be let in.
    Release(Vec<u8>),
    /// The caller has retransmitted it.
    Invite,
    Cancel,
    Ack,
    /// The timer has fired.
    Timer {
        gateway_has_responded: bool,
    },
}

#[derive(Debug, PartialEq)]
pub enum Output {
    Respond(Reply),
    LetIn(Vec<u8>),
    StopScreening,
    /// The kernel is to hand over the rest of the transaction until then.
    HoldUntil(Time),
    /// The caller has acknowledged a refusal with this status.
    Acknowledged(u16),
}

enum State {
    /// No response has been sent.
    New,
    Proceeding(Reply),
    Refused(Reply),
    Confirmed,
    Released(Vec<u8>),
}

struct Timer {
    due: Time,
    interval: Duration,
    left: u8,
}

pub struct Transaction {
    state: State,
    timer: Option<Timer>,
    is_source_proven: bool,
    /// How many more of the caller's own retransmissions get a reaction.
    echoes: u8,
    until: Time,
}

impl Transaction {
    pub fn new(is_source_proven: bool, now: Time) -> Self {
        Self {
            state: State::New,
            timer: None,
            is_source_proven,
            echoes: RETRANSMISSIONS,
            until: now + lifetime::RINGING,
        }
    }

    /// Whether it has yet to be refused or released.
    pub const fn is_open(&self) -> bool {
        matches!(self.state, State::New | State::Proceeding(_))
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.timer.as_ref().is_some_and(|timer| timer.due <= now)
    }

    pub fn is_over(&self, now: Time) -> bool {
        !self.is_open() && self.until <= now
    }

    /// The bytes that it holds.
    pub fn size(&self) -> usize {
        if let State::Released(invite) = &self.state { invite.len() } else { 0 }
    }

    pub fn handle(&mut self, input: Input, now: Time) -> Vec<Output> {
        match (input, &self.state) {
            (Input::Wait(reply), State::New) => {
                self.state = State::Proceeding(reply);
                self.last_word()
            }
            (Input::Refuse(reply), _) if self.is_open() => {
                self.conclude(State::Refused(reply), now)
            }
            (Input::Release(invite), _) if self.is_open() => {
                self.conclude(State::Released(invite), now)
            }
            (Input::Cancel, State::Proceeding(_)) => {
                self.conclude(State::Refused(Reply::status(487, "Request Terminated")), now)
            }
            (Input::Invite, _) if self.echoes > 0 => {
                self.echoes -= 1;
                self.last_word()
            }
            (Input::Ack, &State::Refused(Reply { status: (status, _), .. })) => {
                (self.state, self.timer) = (State::Confirmed, None);
                vec![Output::Acknowledged(status)]
            }
            (Input::Timer { gateway_has_responded: true }, State::Released(_)) => {
                self.timer = None;
                Vec::new()
            }
            (Input::Timer { .. }, _) => {
                self.timer = self.timer.take().filter(|timer| timer.left > 1).map(|timer| {
                    let interval = (2 * timer.interval).min(T2);
                    Timer { due: now + interval, interval, left: timer.left - 1 }
                });
                self.last_word()
            }
            _ => Vec::new(),
        }
    }

    fn last_word(&self) -> Vec<Output> {
        match &self.state {
            State::Proceeding(reply) | State::Refused(reply) => {
                vec![Output::Respond(reply.clone())]
            }
            State::Released(invite) => vec![Output::LetIn(invite.clone())],
            State::New | State::Confirmed => Vec::new(),
        }
    }

    fn conclude(&mut self, state: State, now: Time) -> Vec<Output> {
        let (mut outputs, is_refused) = (Vec::new(), matches!(state, State::Refused(_)));
        if let State::Proceeding(_) = std::mem::replace(&mut self.state, state) {
            let left = if is_refused && !self.is_source_proven {
                UNPROVEN_RETRANSMISSIONS
            } else {
                RETRANSMISSIONS
            };
            self.timer = Some(Timer { due: now + T1, interval: T1, left });
            outputs.push(Output::StopScreening);
        }
        self.until = now + lifetime::CLOSED;
        outputs.extend(is_refused.then_some(Output::HoldUntil(self.until)));
        outputs.extend(self.last_word());
        outputs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time::from_secs(1000);

    fn waiting(is_source_proven: bool) -> Transaction {
        let mut transaction = Transaction::new(is_source_proven, START);
        let trying = Reply::status(100, "Trying");
        assert_eq!(
            transaction.handle(Input::Wait(trying.clone()), START),
            [Output::Respond(trying)]
        );
        transaction
    }

    /// The milliseconds at which it sends something again.
    fn retransmissions(transaction: &mut Transaction, gateway_responds_at: u64) -> Vec<u64> {
        let sends = |after: &u64| {
            let (now, gateway_has_responded) =
                (START + Duration::from_millis(*after), *after >= gateway_responds_at);
            transaction.is_due(now)
                && !transaction.handle(Input::Timer { gateway_has_responded }, now).is_empty()
        };
        (0..60_000).step_by(100).filter(sends).collect()
    }

    #[test]
    fn a_refusal_is_repeated_twice_to_a_source_that_may_be_forged_and_until_the_ack_to_others() {
        for (is_proven, count) in [(false, 2), (true, 10)] {
            let mut transaction = waiting(is_proven);
            transaction.handle(Input::Refuse(Reply::status(434, "")), START);
            let times = retransmissions(&mut transaction, 0);
            assert_eq!((&times[..2], times.len()), (&[500, 1500][..], count));
            assert_eq!(transaction.handle(Input::Ack, START), [Output::Acknowledged(434)]);
            assert_eq!(transaction.handle(Input::Invite, START), []);
        }
    }

    #[test]
    fn a_released_invite_is_repeated_until_the_gateway_responds() {
        let mut transaction = waiting(false);
        assert_eq!(
            transaction.handle(Input::Release(vec![1]), START),
            [Output::StopScreening, Output::LetIn(vec![1])]
        );
        assert_eq!(retransmissions(&mut transaction, 4000), [500, 1500, 3500]);
    }

    #[test]
    fn a_cancelled_call_is_never_let_in() {
        let mut transaction = waiting(false);
        let outputs = transaction.handle(Input::Cancel, START);
        assert!(
            matches!(&outputs[..], [Output::StopScreening, Output::HoldUntil(_), Output::Respond(reply)] if reply.status.0 == 487)
        );
        assert_eq!(transaction.handle(Input::Release(vec![1]), START), []);
        assert!(transaction.is_over(START + lifetime::CLOSED));
    }
}
