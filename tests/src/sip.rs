//! The messages of one call, written by hand.

use std::sync::atomic::{AtomicU32, Ordering};

#[derive(Clone, Debug)]
pub struct Dialog {
    pub id: String,
    /// The value of From, without its tag.
    pub from: String,
    /// The Request-URI, which is also in To.
    pub target: String,
    pub contact: String,
    pub to_tag: String,
    pub via: String,
    /// Whole lines, between Via and From.
    pub early: String,
    /// Whole lines, after Contact.
    pub late: String,
    pub body: String,
}

impl Dialog {
    /// Each party is a user at `example.com`, unless it is a URI.
    pub fn new(caller: &str, callee: &str) -> Self {
        static CALLS: AtomicU32 = AtomicU32::new(1);
        let number = CALLS.fetch_add(1, Ordering::Relaxed);
        let uri = |party: &str| {
            if party.contains(':') { party.to_owned() } else { format!("sip:{party}@example.com") }
        };
        Self {
            id: format!("{number}-{}@phone.example", std::process::id()),
            from: if caller.contains('<') {
                caller.to_owned()
            } else {
                format!("<{}>", uri(caller))
            },
            target: uri(callee),
            contact: "<sip:phone@192.0.2.9:5060>".to_owned(),
            to_tag: format!("callee{number}"),
            via: format!("SIP/2.0/UDP 192.0.2.9:5060;rport;branch=z9hG4bK{number}"),
            early: String::new(),
            late: String::new(),
            body: String::new(),
        }
    }

    #[must_use]
    pub fn with(mut self, header: &str) -> Self {
        self.late += &format!("{header}\r\n");
        self
    }

    /// Puts this many bytes of a header before From.
    #[must_use]
    pub fn padded(self, bytes: usize) -> Self {
        Self { early: format!("Identity: {}\r\n", "x".repeat(bytes)), ..self }
    }

    #[must_use]
    pub fn with_contact(self, contact: &str) -> Self {
        Self { contact: contact.to_owned(), ..self }
    }

    fn message(&self, line: &str, method: &str, [from, to]: [String; 2]) -> String {
        let Self { id, contact, via, early, late, body, .. } = self;
        format!(
            "{line}\r\nVia: {via}\r\nMax-Forwards: 70\r\n{early}From: {from}\r\nTo: {to}\r\nCall-ID: {id}\r\nCSeq: 1 {method}\r\n\
             Contact: {contact}\r\n{late}Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    fn parties(&self) -> [String; 2] {
        [format!("{};tag=caller", self.from), format!("<{}>;tag={}", self.target, self.to_tag)]
    }

    /// A request with no To tag.
    pub fn opening(&self, method: &str) -> String {
        let [from, _] = self.parties();
        self.message(
            &format!("{method} {} SIP/2.0", self.target),
            method,
            [from, format!("<{}>", self.target)],
        )
    }

    pub fn invite(&self) -> String {
        self.opening("INVITE")
    }

    /// From the caller, within the dialog.
    pub fn request(&self, method: &str) -> String {
        self.message(&format!("{method} {} SIP/2.0", self.target), method, self.parties())
    }

    pub fn callee_bye(&self) -> String {
        let [from, to] = self.parties();
        self.message("BYE sip:phone@192.0.2.9 SIP/2.0", "BYE", [to, from])
    }

    pub fn response_to(&self, method: &str, status: u16) -> String {
        self.message(&format!("SIP/2.0 {status} Reason"), method, self.parties())
    }

    pub fn response(&self, status: u16) -> String {
        self.response_to("INVITE", status)
    }
}

/// The value of the first header with this name.
pub fn header<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// A response to `request`, from a phone at `contact`.
pub fn reply(request: &str, status: u16, contact: &str) -> String {
    let mut text = format!("SIP/2.0 {status} Reason\r\n");
    for line in request.lines().take_while(|line| !line.is_empty()) {
        if line.starts_with("To:") && !line.contains("tag=") {
            text += &format!("{line};tag=handset\r\n");
        } else if ["Via:", "From:", "To:", "Call-ID:", "CSeq:", "Record-Route:"]
            .iter()
            .any(|name| line.starts_with(name))
        {
            text += &format!("{line}\r\n");
        }
    }
    text + &format!("Contact: {contact}\r\nContent-Length: 0\r\n\r\n")
}
