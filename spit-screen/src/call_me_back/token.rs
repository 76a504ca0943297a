//! A call token: a format byte, a random number, an expiry and an Ed25519 signature, in base64.
//!
//! The signature also covers the call, which the token does not repeat. Nor does it name its signer.

use super::keys::{Keyring, Role};
use crate::CallInfo;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jiff::Timestamp;
use ring::signature::{ED25519, UnparsedPublicKey};

const FORMAT: u8 = 1;
const HEAD: usize = 1 + 16 + 8;

fn signed(head: &[u8], call_info: &CallInfo) -> Vec<u8> {
    // A number with no SIP URI has only its canonical form.
    let caller: Option<String> =
        call_info.from.as_ref().map(ToString::to_string).or(call_info.caller.clone());
    let callee: String =
        call_info.target.as_ref().map_or_else(|| call_info.callee[0].clone(), ToString::to_string);
    let call =
        serde_json::json!([caller, callee, call_info.call_id, call_info.from_tag]).to_string();
    [b"spit call token", head, call.as_bytes()].concat()
}

pub fn issue(ring: &Keyring, call_info: &CallInfo, expires: Timestamp) -> String {
    let head: Vec<u8> =
        [&[FORMAT][..], &rand::random::<[u8; 16]>(), &expires.as_second().to_be_bytes()].concat();
    BASE64_URL_SAFE_NO_PAD
        .encode([&head, ring.pair.sign(&signed(&head, call_info)).as_ref()].concat())
}

pub fn verify(
    token: &str,
    ring: &Keyring,
    call_info: &CallInfo,
    now: Timestamp,
) -> Result<(), &'static str> {
    let bytes: Vec<u8> = BASE64_URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
    let (head, signature): (&[u8; HEAD], &[u8]) = bytes
        .split_first_chunk()
        .filter(|(head, _)| head[0] == FORMAT)
        .ok_or("its token is no token")?;
    let message = signed(head, call_info);
    let mut keys = ring.roster.with_role(Role::Authority).flat_map(|member| member.public_keys());
    if !keys.any(|key| UnparsedPublicKey::new(&ED25519, key).verify(&message, signature).is_ok()) {
        return Err("its token is forged, or is another call's");
    }
    let expires = head.last_chunk().map_or(0, |bytes| i64::from_be_bytes(*bytes));
    if now.as_second() > expires { Err("its token has expired") } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::super::keys::Member;
    use super::*;
    use crate::sip::Uri;

    #[test]
    fn a_token_holds_for_one_call_for_a_while_and_only_from_an_authority() {
        let members = [(Role::Authority, "a=h:1"), (Role::Gateway, "g=h:2")]
            .map(|(role, text)| Member::new(role, text).unwrap());
        let rings = Keyring::in_memory(members.into()).unwrap();
        let (call_info, at) =
            (CallInfo::example(), |second| Timestamp::from_second(second).unwrap());
        let token = issue(&rings[0], &call_info, at(100));
        assert_eq!(verify(&token, &rings[1], &call_info, at(100)), Ok(()));
        assert_eq!(verify(&token, &rings[1], &call_info, at(101)), Err("its token has expired"));
        assert!(
            verify(&issue(&rings[1], &call_info, at(100)), &rings[1], &call_info, at(0)).is_err()
        );
        for other in [
            CallInfo { from: Uri::parse("sip:mallory@a.example"), ..call_info.clone() },
            CallInfo { target: Uri::parse("sip:carol@b.example"), ..call_info.clone() },
            CallInfo { call_id: "2".into(), ..call_info.clone() },
            CallInfo { from_tag: "b".into(), ..call_info.clone() },
        ] {
            assert!(verify(&token, &rings[1], &other, at(0)).is_err());
        }
        for place in 0..token.len() {
            let mut changed = token.clone();
            changed
                .replace_range(place..=place, if &token[place..=place] == "A" { "B" } else { "A" });
            assert!(
                verify(&changed, &rings[1], &call_info, at(0)).is_err()
                    && verify(&token[..place], &rings[1], &call_info, at(0)).is_err()
            );
        }
    }
}
