//! Keyed hashing of text, and the keys of every table.
//!
//! The hash is multilinear: each 32 bits of input are multiplied by a secret 64-bit factor of their
//! own. Two inputs chosen without the secret collide with a probability of at most 2⁻³², however
//! they are chosen, at two multiplications a word. Being linear, a hash must never be shown to a
//! caller.

use crate::address::Address;
use crate::identity::Identity;
use crate::packet::UdpHeader;
use bytemuck::{Pod, Zeroable};

/// The words of text that get factors of their own. Later words share them.
const TEXT_WORDS: usize = 64;

/// The random factors.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Secret {
    text: [[u64; 2]; TEXT_WORDS],
    fields: [[u64; 2]; 3],
    kind: u64,
    /// The secret is stored, and so keeps its size.
    _unused: [u64; 15],
    tags: [u64; 3],
}

/// Names an entry in a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Key(pub u64);

/// What a key stands for.
#[derive(Clone, Copy, Debug)]
pub enum KeyKind {
    /// The operator's entry for one identity.
    Listed(Identity),
    /// The operator's entry for the numbers that begin with these digits.
    Prefix(Identity),
    /// The operator's entry for a domain, by [`Secret::domain`].
    Domain(u64),
    /// The operator's entry for an address range, or a declared trunk.
    Range {
        network: Address,
        length: u8,
    },
    /// A called number or address with a meaning of its own.
    Destination(Identity),
    /// An identity at an address.
    Caller(Identity, Address),
    /// A Contact at an address.
    Contact(Identity, Address),
    Source(Address),
    /// A source whose blocked calls came in a form that the kernel cannot read.
    Evader(Address),
    /// A source that has brought nothing but blocked calls over TCP.
    CutOff(Address),
    /// A datagram that was dropped unread, and that the daemon found honest.
    Cleared(UdpHeader, Address),
    /// The kind and the words of an `Exemption`.
    Exemption(u64, [u64; 3]),
    /// A caller who was sent on to voicemail under another Call-ID.
    Deposit(Identity),
    /// The call with this Call-ID that came in.
    CallIn(u64),
    /// The call with this Call-ID that went out.
    CallOut(u64),
    /// A port that a phone has named for the media of a call.
    Media(Address, u16),
    /// A user part that a trunk puts in From for all of its callers.
    Account(u64, Address),
    /// A number in To, whose call from a source had another Request-URI.
    Retargeted(Identity, Address),
    /// A prefix among a customer's own numbers, or among those that it may not ring.
    OfCustomer {
        customer: u32,
        is_barred: bool,
        prefix: Identity,
    },
    /// A caller whose call the gateway has sent to a customer, which may forward it.
    SentTo(Identity, Address),
    /// The thousand-block of a number, as it comes from one source.
    NumberBlock(Identity, Address),
    /// The gateway has taken a call under one of the site's own numbers with no password.
    TakesGuests,
    /// One half of the set of policies that name a callee or a prefix, or that a callee has been given.
    PoliciesOf {
        callee: Identity,
        half: u64,
        is_assigned: bool,
    },
    /// A list entry that holds only for a callee, or only from a source. Either may be zero for any.
    Scoped {
        entry: Key,
        callee: Identity,
        source: Key,
    },
    /// The operator's entry for a STIR/SHAKEN signer, by [`Secret::domain`].
    Signer(u64),
    /// The signer whose PASSporTs' header ends so is in good standing at a source. With zero, some signer is.
    GoodSigner(u64, Address),
    /// But not the `origid` with which their claims end so.
    DoubtfulOrigid(u64),
    /// A source that has lately sent a call whose signature spoke against it.
    DoubtfulSignatures(Address),
    /// A listed address whose packets are being dropped.
    Dropped(Address),
    /// An emergency call from an address, by the hash of its Call-ID. With zero, any.
    EmergencyFrom(Address, u64),
    /// A number that nobody honest rings.
    Trap(Identity),
    /// A caller, when it rings one callee. With [`Identity::NONE`], any.
    ToCallee {
        caller: Identity,
        callee: Identity,
    },
}

/// The upper half is in both products, which only gives it another random factor, and saves a mask.
#[inline(always)]
const fn weigh(factors: [u64; 2], word: u64) -> u64 {
    factors[0].wrapping_mul(word).wrapping_add(factors[1].wrapping_mul(word >> 32))
}

impl Secret {
    /// The share of a text's hash that comes from the word at `index`.
    #[inline(always)]
    pub fn text(&self, index: usize, word: u64) -> u64 {
        weigh(self.text[index % TEXT_WORDS], word)
    }

    /// The same for a named identity. Those are stored, so this sum must never change.
    #[inline(always)]
    pub fn name(&self, index: usize, word: u64) -> u64 {
        let [lower, upper] = self.text[index % TEXT_WORDS];
        lower.wrapping_mul(word & 0xffff_ffff).wrapping_add(upper.wrapping_mul(word >> 32))
    }

    /// Hashes a domain in lower case, a word at a time.
    pub fn domain(&self, name: &[u8]) -> u64 {
        name.chunks(8).enumerate().fold(0, |sum, (index, bytes)| {
            let word = bytes.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
            sum.wrapping_add(self.text(index, word))
        })
    }

    /// The To tag of our own answers in a call: eight letters, the first lowest. They hold 32 bits of
    /// a mix that is not linear and has secrets of its own.
    #[inline(always)]
    pub const fn tag(&self, call: u64) -> u64 {
        let once: u64 = (call ^ self.tags[0]).wrapping_mul(self.tags[1] | 1);
        let twice: u64 = (once ^ once >> 29).wrapping_mul(self.tags[2] | 1);
        ((twice ^ twice >> 36) & 0x0f0f_0f0f_0f0f_0f0f) + u64::from_le_bytes([b'a'; 8])
    }

    #[inline(always)]
    pub fn key(&self, key_kind: KeyKind) -> Key {
        let (kind, fields): (u64, [u64; 3]) = match key_kind {
            KeyKind::Listed(identity) => (1, [identity.0, 0, 0]),
            KeyKind::Prefix(digits) => (2, [digits.0, 0, 0]),
            KeyKind::Domain(hash) => (3, [hash, 0, 0]),
            KeyKind::Range { network, length } => (4, [length.into(), network.high, network.low]),
            KeyKind::Destination(identity) => (5, [identity.0, 0, 0]),
            KeyKind::Caller(identity, at) => (6, [identity.0, at.high, at.low]),
            KeyKind::Contact(identity, at) => (7, [identity.0, at.high, at.low]),
            KeyKind::Source(at) => (8, [0, at.high, at.low]),
            KeyKind::Exemption(kind, words) => (64 + kind, words),
            KeyKind::Deposit(identity) => (10, [identity.0, 0, 0]),
            KeyKind::CallIn(call_id) => (11, [call_id, 0, 0]),
            KeyKind::CallOut(call_id) => (12, [call_id, 0, 0]),
            KeyKind::Evader(at) => (13, [0, at.high, at.low]),
            KeyKind::CutOff(at) => (14, [0, at.high, at.low]),
            KeyKind::Cleared(udp, at) => (15, [udp.0, at.high, at.low]),
            KeyKind::Media(at, port) => (16, [port.into(), at.high, at.low]),
            KeyKind::Account(user, at) => (19, [user, at.high, at.low]),
            KeyKind::Retargeted(to, at) => (20, [to.0, at.high, at.low]),
            KeyKind::OfCustomer { customer, is_barred, prefix } => {
                (17, [prefix.0, customer.into(), is_barred.into()])
            }
            KeyKind::SentTo(caller, at) => (18, [caller.0, at.high, at.low]),
            KeyKind::NumberBlock(block, at) => (23, [block.0, at.high, at.low]),
            KeyKind::PoliciesOf { callee, half, is_assigned } => {
                (24, [callee.0, half, is_assigned.into()])
            }
            KeyKind::Scoped { entry, callee, source } => (25, [entry.0, callee.0, source.0]),
            KeyKind::Signer(hash) => (26, [hash, 0, 0]),
            KeyKind::GoodSigner(hash, at) => (27, [hash, at.high, at.low]),
            KeyKind::DoubtfulOrigid(hash) => (28, [hash, 0, 0]),
            KeyKind::DoubtfulSignatures(at) => (29, [0, at.high, at.low]),
            KeyKind::Dropped(at) => (30, [0, at.high, at.low]),
            KeyKind::EmergencyFrom(at, call_id) => (31, [call_id, at.high, at.low]),
            KeyKind::TakesGuests => (9, [0; 3]),
            KeyKind::Trap(identity) => (21, [identity.0, 0, 0]),
            KeyKind::ToCallee { caller, callee } => (22, [caller.0, callee.0, 0]),
        };
        // The kind is one more input of the hash, with a factor of its own.
        let sum = self
            .kind
            .wrapping_mul(kind)
            .wrapping_add(weigh(self.fields[0], fields[0]))
            // Of an IPv4 address, this is the half that is zero.
            .wrapping_add(if fields[1] == 0 { 0 } else { weigh(self.fields[1], fields[1]) })
            .wrapping_add(weigh(self.fields[2], fields[2]));
        // Consecutive numbers give evenly spaced sums, which would crowd some buckets.
        Key((sum ^ sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}

impl Key {
    /// Spreads keys evenly over `0..count`.
    #[inline(always)]
    pub const fn among(self, count: u32) -> u32 {
        (((self.0 >> 32) * count as u64) >> 32) as u32
    }
}
