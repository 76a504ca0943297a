//! What a column of call records can hold, and the headings under which PBXs and providers write it.

use anyhow::{Context, Result};
use std::str::FromStr;

macro_rules! fields {
    ($($(#[$doc:meta])* $field:ident $name:literal: $headings:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Field { $($(#[$doc])* $field,)* }

        impl Field {
            pub const ALL: &[Self] = &[$(Self::$field),*];

            /// As in `--column`.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$field => $name,)* }
            }

            /// As [`heading`](crate::text::table::heading) gives them, the best first.
            pub fn headings(self) -> impl Iterator<Item = &'static str> {
                match self { $(Self::$field => $headings,)* }.split_whitespace()
            }
        }
    };
}

fields! {
    Start "timestamp": "timestamp startepoch start startstamp starttime timestart callstarttime callstart datetimeorigination cdrstartedat startedat calldate calltime datetime setuptime time date";
    /// Where the date has a column of its own.
    TimeOfDay "time_of_day": "";
    Answer "answer": "answer answerstamp answertime timeanswered answeredat cdransweredat connecttime datetimeconnect";
    End "end": "end endstamp endtime timeend endedat cdrendedat disconnecttime datetimedisconnect";
    Caller "caller": "caller src calleridnumber callernumber callfrom from fromno callingnumber callingpartynumber srcuser srcusername callerid cli ani";
    Callee "callee": "callee dst destinationnumber calleenumber callto to tono callednumber originalcalledpartynumber calledpartynumber dstouser dstousername dstuser dstusername cld dnis destination";
    /// The number that was dialled, where `Callee` is where the PBX sent the call.
    Dialled "did": "did ddi didddi didnumber ddinumber sourceparticipanttrunkdid callerdestination dialno";
    /// Where there is `billsec`, `duration` includes the ringing.
    Talk "duration": "billsec billable talktime talkduration talking billingduration duration durationseconds durations";
    /// From the start to the end.
    Length "length": "duration callduration totals";
    Ringing "ringing": "ringing ringduration";
    Status "status": "status disposition callstatus sipcode";
    /// One of FreeSWITCH's many hang-up causes.
    Cause "cause": "hangupcause";
    /// Q.850's cause at each side, or zero at the side that did not clear the call.
    CallerCause "caller_cause": "origcausevalue";
    CalleeCause "callee_cause": "destcausevalue";
    HangUpBy "hangup_by": "hangupby siphangupdisposition reasonterminated";
    Source "source": "source srcip buyer";
    Direction "direction": "direction calltype communicationtype";
    Context "context": "dcontext context";
    Channel "channel": "channel sourcechannel srcchannel";
    PeerChannel "peer_channel": "dstchannel destchannel destinationchannel";
    /// Asterisk's last application, and its arguments.
    Application "application": "lastapp";
    Arguments "arguments": "lastdata";
    /// The phone that made an outgoing call.
    Extension "extension": "extension cnum channelext";
    /// The phone that was rung, where the callee is empty for those.
    CalleeExtension "callee_extension": "";
    /// The same in every row of one call.
    CallId "call_id": "linkedid session callid parentcallsid callhistoryid globalcallidcallid";
    /// A leg's own id, and that of the leg that it was bridged to.
    LegId "leg_id": "uniqueid xmlcdruuid uuid sid";
    PeerLegId "peer_leg_id": "bleguuid bridgeuuid";
    /// `b` for a leg that the PBX made.
    Leg "leg": "leg";
    /// Of a SIP transaction, where each has a row.
    Method "method": "";
}

/// `--column FIELD=HEADER`.
#[derive(Clone, Debug)]
pub struct Column {
    pub field: Field,
    pub header: String,
}

impl FromStr for Column {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, header) =
            text.split_once('=').context("write FIELD=HEADER, such as caller=ANI")?;
        let name = name.trim().to_lowercase().replace('-', "_");
        let field =
            Field::ALL.iter().copied().find(|field| field.name() == name).with_context(|| {
                format!(
                    "the fields are {}",
                    Field::ALL.iter().map(|field| field.name()).collect::<Vec<_>>().join(", ")
                )
            })?;
        Ok(Self { field, header: header.trim().to_owned() })
    }
}
