//! Reads the bodies of NOTIFYs: PIDF (RFC 3863) and dialog-info (RFC 4235).

use super::Dialog;
use crate::CallInfo;
use crate::sip::Uri;
use roxmltree::{Document, Node};
use std::net::IpAddr;

fn parse(body: &[u8]) -> Option<Document<'_>> {
    Document::parse(str::from_utf8(body).ok()?.trim()).ok()
}

fn named<'a, 'b>(within: Node<'a, 'b>, name: &'static str) -> impl Iterator<Item = Node<'a, 'b>> {
    within.descendants().filter(move |node| node.tag_name().name() == name)
}

/// Whether any tuple is open, and the addresses of those that are.
pub fn presence(body: &[u8]) -> (bool, Vec<IpAddr>) {
    let Some(document) = parse(body) else {
        return (false, Vec::new());
    };
    let is_open = |tuple: &Node<'_, '_>| {
        named(*tuple, "basic").any(|basic| basic.text().map(str::trim) == Some("open"))
    };
    let open: Vec<Node<'_, '_>> = named(document.root(), "tuple").filter(is_open).collect();
    let contacts = open.iter().flat_map(|tuple| named(*tuple, "contact"));
    (!open.is_empty(), contacts.filter_map(|contact| Uri::parse(contact.text()?)?.ip()).collect())
}

/// A NOTIFY with no document comes from a server that nothing publishes to, and says nothing.
pub fn dialog(body: &[u8], call_info: &CallInfo) -> Dialog {
    let Some(document) =
        parse(body).filter(|parsed| parsed.root_element().tag_name().name() == "dialog-info")
    else {
        return Dialog::Unsupported;
    };
    let is_live = |dialog: &Node<'_, '_>| {
        named(*dialog, "state").all(|state| state.text().map(str::trim) != Some("terminated"))
    };
    let live: Vec<Node<'_, '_>> = named(document.root(), "dialog").filter(is_live).collect();
    let is_this_call = |dialog: &Node<'_, '_>| {
        dialog.attribute("call-id") == Some(call_info.call_id.as_str())
            && dialog.attribute("local-tag").is_none_or(|tag| tag == call_info.from_tag)
            && dialog.attribute("direction") != Some("recipient")
    };
    if live.iter().any(is_this_call) {
        Dialog::Confirmed
    } else if live.iter().any(|dialog| !dialog.has_attribute("call-id")) {
        // It may show a stranger that there is a call, and not which.
        Dialog::Unsupported
    } else {
        Dialog::Denied
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_live_call_confirms() {
        for (dialogs, expected) in [
            (
                "<dialog call-id='1' local-tag='a'><state>proceeding</state></dialog>",
                Dialog::Confirmed,
            ),
            (
                "<dialog call-id='1' local-tag='b'><state>proceeding</state></dialog>",
                Dialog::Denied,
            ),
            ("<dialog call-id='1'><state>terminated</state></dialog>", Dialog::Denied),
            ("<dialog call-id='2'><state>confirmed</state></dialog>", Dialog::Denied),
            ("", Dialog::Denied),
            ("<dialog id='x'><state>confirmed</state></dialog>", Dialog::Unsupported),
            ("<dialog", Dialog::Unsupported),
        ] {
            let body = format!(
                "<dialog-info xmlns='urn:ietf:params:xml:ns:dialog-info'>{dialogs}</dialog-info>"
            );
            assert_eq!(dialog(body.as_bytes(), &CallInfo::example()), expected, "{dialogs}");
        }
    }

    #[test]
    fn a_closed_tuple_names_no_equipment() {
        let tuple = |state, host| {
            format!(
                "<tuple><status><basic>{state}</basic></status><contact>sip:a@{host}</contact></tuple>"
            )
        };
        let body = format!(
            "<presence>{}{}{}</presence>",
            tuple("closed", "192.0.2.1"),
            tuple("open", "192.0.2.2"),
            tuple("open", "a.example")
        );
        assert_eq!(presence(body.as_bytes()), (true, vec!["192.0.2.2".parse().unwrap()]));
    }
}
