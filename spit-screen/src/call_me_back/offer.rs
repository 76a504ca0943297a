//! Asks a callee, at an ordinary phone, whether it wants a call.

use super::policy::Style;
use crate::sip::invite::quotable;
use crate::sip::{Agent, Mailbox, OutgoingRequest, Uri, header};
use anyhow::{Context, Result};
use rsipstack::sip::{Header, Method, Request, Response, SipMessage};
use rsipstack::transaction::transaction::Transaction;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio::time::timeout;

/// Longer users and hosts are cut, so that a name cannot hold an advertisement.
const SHOWN_USER: usize = 32;
const SHOWN_HOST: usize = 48;
/// After answering a ring, the callee has this long to press a key.
const KEYPAD: Duration = Duration::from_secs(2);
/// For the response to a BYE or a CANCEL.
const FAREWELL: Duration = Duration::from_secs(4);
const KEY_EVENTS: u8 = 101;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    No,
    Once,
    ForGood,
}

pub struct Offer {
    pub caller: String,
    pub callee: Uri,
    /// The SIP server or the phone.
    pub door: SocketAddr,
    pub style: Style,
}

fn shown(caller: &str) -> String {
    let plain = |character: char| {
        if character.is_ascii_alphanumeric() || "+-._@[]:".contains(character) {
            character
        } else {
            '?'
        }
    };
    let caller: String = caller.chars().map(plain).collect();
    let (user, host) = caller.split_at(caller.rfind('@').unwrap_or(caller.len()));
    let user = if user.len() > SHOWN_USER {
        format!("{}...", &user[..SHOWN_USER])
    } else {
        user.to_owned()
    };
    if host.len() > SHOWN_HOST {
        format!("{user}@...{}", &host[host.len() - SHOWN_HOST..])
    } else {
        user + host
    }
}

/// `None` for anything else, such as a phone's note that its user is typing.
fn reply(request: &Request) -> Option<Answer> {
    let text: String = String::from_utf8_lossy(&request.body).to_lowercase();
    match (request.method, text.trim_matches(|character: char| !character.is_alphanumeric())) {
        (Method::Invite, _) | (Method::Message, "yes" | "y" | "ok" | "1") => Some(Answer::Once),
        (Method::Message, "always" | "2") => Some(Answer::ForGood),
        (Method::Message, "no" | "n" | "3") => Some(Answer::No),
        _ => None,
    }
}

/// A key of RFC 4733 or of SIP INFO. Hanging up is as good as 1.
async fn key(mailbox: &mut Mailbox, media: &UdpSocket) -> u8 {
    let mut packet: [u8; 16] = [0; 16];
    loop {
        tokio::select! {
            Ok(16) = media.recv(&mut packet) => if packet[1] & 0x7f == KEY_EVENTS {
                return packet[12];
            },
            Some(request) = mailbox.requests.recv() => {
                return request.body.iter().find(|byte| byte.is_ascii_digit()).map_or(1, |digit| digit - b'0');
            }
        }
    }
}

impl Offer {
    /// `None` if the phone takes no texts.
    async fn text(&self, agent: &Agent) -> Result<Option<Answer>> {
        let mut mailbox = agent.mailbox(self.door)?;
        let letter: OutgoingRequest<'_> = OutgoingRequest {
            method: "MESSAGE",
            target: self.callee.to_string(),
            name: "Call me back",
            headers: "Content-Type: text/plain\r\n",
            body: &format!("{} is calling. Reply yes, always or no.", shown(&self.caller)),
            to: None,
        };
        match mailbox
            .ask(&letter, self.door)
            .await
            .map_or(0, |response| response.status_code.code())
        {
            200..300 => {}
            405 | 415 | 488 | 501 | 606 => return Ok(None),
            _ => return Ok(Some(Answer::No)),
        }
        loop {
            if let Some(answer) =
                reply(&mailbox.requests.recv().await.context("the agent has stopped")?)
            {
                return Ok(Some(answer));
            }
        }
    }

    async fn hang_up(&self, mailbox: &Mailbox, answer: &Response) {
        let recorded = answer.headers.iter().filter(|header| header.name() == "Record-Route");
        let routes: Vec<&str> = recorded.flat_map(|header| header.value().split(',')).collect();
        let contact = header(&answer.headers, "Contact");
        let direct = Uri::parse(contact).and_then(|uri| uri.socket()).filter(|_| routes.is_empty());
        let headers: String =
            routes.iter().rev().map(|route| format!("Route: {}\r\n", route.trim())).collect();
        let target = contact
            .rsplit('<')
            .next()
            .and_then(|rest| rest.split('>').next())
            .unwrap_or(contact)
            .to_owned();
        let letter = OutgoingRequest {
            method: "BYE",
            target,
            to: Some(header(&answer.headers, "To")),
            headers: &headers,
            ..OutgoingRequest::default()
        };
        let _ = timeout(FAREWELL, mailbox.ask(&letter, direct.unwrap_or(self.door))).await;
    }

    async fn cancel(&self, mailbox: &Mailbox, invite: &mut Transaction) -> Option<Response> {
        let mut cancel: Request =
            Request { method: Method::Cancel, body: Vec::new(), ..invite.original.clone() };
        cancel
            .headers
            .retain(|header| !matches!(header.name(), "CSeq" | "Contact" | "Content-Type"));
        cancel.headers.push(Header::CSeq("1 CANCEL".into()));
        // RFC 3261, 9.1: a CANCEL must not overtake its INVITE.
        if invite.last_response.is_none()
            && let SipMessage::Response(response) = invite.receive().await?
            && response.status_code.code() >= 200
        {
            return Some(response);
        }
        let mut cancel: Transaction = mailbox.send(cancel, self.door).await.ok()?;
        tokio::join!(Mailbox::final_response(&mut cancel), Mailbox::final_response(invite)).1
    }

    /// Answering accepts, and the call is then ended so that the real one can ring.
    async fn ring(&self, agent: &Agent, asker: &mut oneshot::Sender<Answer>) -> Result<Answer> {
        let mut mailbox = agent.mailbox(self.door)?;
        let media: UdpSocket = UdpSocket::bind((mailbox.local, 0)).await?;
        let (place, port) = (
            format!("IN IP{} {}", if mailbox.local.is_ipv4() { 4 } else { 6 }, mailbox.local),
            media.local_addr()?.port(),
        );
        let letter: OutgoingRequest<'_> = OutgoingRequest {
            method: "INVITE",
            target: self.callee.to_string(),
            name: &quotable(&format!("Call me back: {}", shown(&self.caller))),
            headers: "Content-Type: application/sdp\r\n",
            body: &format!(
                "v=0\r\no=- 1 1 {place}\r\ns=-\r\nc={place}\r\nt=0 0\r\nm=audio {port} RTP/AVP 0 8 {KEY_EVENTS}\r\n\
                 a=rtpmap:{KEY_EVENTS} telephone-event/8000\r\n"
            ),
            to: None,
        };
        let mut invite: Transaction = mailbox.send(mailbox.compose(&letter)?, self.door).await?;
        let response: Option<Response> = tokio::select! {
            response = Mailbox::final_response(&mut invite) => response,
            () = asker.closed() => timeout(FAREWELL, self.cancel(&mailbox, &mut invite)).await.ok().flatten(),
        };
        let Some(answer) = response.filter(|response| response.status_code.code() < 300) else {
            return Ok(Answer::No);
        };
        let pressed: u8 = timeout(KEYPAD, key(&mut mailbox, &media)).await.unwrap_or(1);
        self.hang_up(&mailbox, &answer).await;
        Ok(match pressed {
            2 => Answer::ForGood,
            3 => Answer::No,
            _ => Answer::Once,
        })
    }

    /// Dropping the future withdraws the offer.
    pub async fn make(self, agent: Agent) -> Answer {
        if self.style == Style::Message
            && let Some(answer) = self.text(&agent).await.unwrap_or(Some(Answer::No))
        {
            return answer;
        }
        // A ring must be cancelled even when nobody waits for it any more.
        let (mut asker, answer) = oneshot::channel::<Answer>();
        tokio::spawn(async move {
            let answer: Answer = self.ring(&agent, &mut asker).await.unwrap_or(Answer::No);
            let _ = asker.send(answer);
        });
        answer.await.unwrap_or(Answer::No)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identity_cannot_carry_a_message() {
        assert_eq!(shown("+13125550199"), "+13125550199");
        assert_eq!(shown("buy now\r\n\"é@a.example"), "buy?now????@a.example");
        let long = shown(&format!("{}@{}.a.example", "u".repeat(100), "h".repeat(100)));
        assert!(long.len() < 90 && long.ends_with(".a.example"), "{long}");
    }
}
