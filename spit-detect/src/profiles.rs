//! The profiles of honest callers and of spammers that a caller's calls are compared with.
//!
//! A profile is a range of habits, not one caller. Each [signal](crate::signals) says what it expects
//! of the profiles that stand out in it. Any other is like its parent.

macro_rules! profiles {
    ($($(#[$doc:meta])* $name:ident: $text:literal, $weight:literal $(, like $parent:ident)?;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum CallerProfile { $($(#[$doc])* $name,)* }

        impl CallerProfile {
            pub const COUNT: usize = [$($text),*].len();

            pub const fn name(self) -> &'static str {
                match self { $(Self::$name => $text,)* }
            }

            /// Its share of the honest callers, or of the spammers.
            pub const fn weight(self) -> f32 {
                match self { $(Self::$name => $weight,)* }
            }

            pub fn parent(self) -> Option<Self> {
                match self { $(Self::$name => None$(.or(Some(Self::$parent)))?,)* }
            }
        }
    };
}

profiles! {
    Person: "a person", 0.836;
    Business: "a business", 0.09, like Person;
    Desk: "an outbound desk", 0.025, like Business;
    Courier: "a courier", 0.012, like Business;
    Redialer: "a redialer", 0.01, like Person;
    /// One number for a whole firm, so that calls overlap and come at any pace.
    Switchboard: "a switchboard", 0.002, like Business;
    /// Staff who are told to let the customer hang up, after a real conversation.
    ServiceDesk: "a service desk", 0.001, like Desk;
    /// Its dialer rings many numbers for each free agent, so most ring out. Whoever answers has a conversation.
    CallCentre: "a call centre", 0.004, like Desk;
    Unusual: "an unusual caller", 0.001, like Person;
    FaxServer: "a fax server", 0.02, like Business;
    /// Whoever answers opens the door and hangs up. This is a large building's, since a small one's soon
    /// rings some flat again.
    DoorPhone: "a door phone", 0.002, like Desk;
    /// It reads out reminders or login codes. Some callees hear them out, and some hang up.
    Notifier: "a notification service", 0.001, like Desk;
    /// It works down a list, gives up early on whoever does not answer, and keeps it short.
    BriskDesk: "a brisk desk", 0.1, like Desk;
    Trunk: "a trunk or an office", 0.99, like Business;
    UnusualTrunk: "an unusual trunk", 0.01, like Business;

    Recording: "a recorded message", 0.16;
    Persistent: "a persistent telemarketer", 0.13, like Recording;
    Hasty: "a hasty telemarketer", 0.13, like Recording;
    VoicemailDrops: "voicemail drops", 0.08, like Recording;
    Referrer: "calls handed on by REFER", 0.05, like Recording;
    OneRing: "one-ring calls", 0.08, like Recording;
    Scan: "a number scan", 0.08, like Recording;
    Repeater: "a dialer that rings each number again", 0.05, like Recording;
    Slow: "a slow dialer", 0.2, like Recording;
    SlowHasty: "a slow, hasty dialer", 0.04, like Recording;
}

use CallerProfile::*;

pub const HONEST: &[CallerProfile] = &[
    Person,
    Business,
    Desk,
    Courier,
    Redialer,
    Switchboard,
    ServiceDesk,
    CallCentre,
    Unusual,
    FaxServer,
];
/// These are so like a recording that they stand in the way of an outside caller's block, but not
/// of suspicion.
pub const MACHINES: &[CallerProfile] = &[DoorPhone, Notifier];
/// The site's own phones may be any of the above, and also these.
pub const OWN_DESKS: &[CallerProfile] = &[BriskDesk];
/// What the first calls of many different callers look like at one honest address.
pub const SHARED: &[CallerProfile] = &[Trunk, UnusualTrunk];
pub const SPAM: &[CallerProfile] = &[
    Recording,
    Persistent,
    Hasty,
    VoicemailDrops,
    Referrer,
    OneRing,
    Scan,
    Repeater,
    Slow,
    SlowHasty,
];
