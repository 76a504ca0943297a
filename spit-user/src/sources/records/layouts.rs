//! The exports that are known. Each is one definition.

use super::field::Field;
use KnownBy::{Header, Shape};

pub struct Layout {
    pub name: &'static str,
    pub known_by: KnownBy,
    /// Where a heading means something else than it usually does. An empty one is no column.
    pub columns: &'static [(Field, &'static str)],
    pub rows: Rows,
}

pub enum KnownBy {
    /// Its header has all of these.
    Header(&'static str),
    /// It has no header, and would have this one.
    Shape(&'static str),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rows {
    /// Each is a call, and a failure is the number's.
    Calls,
    /// A call may leave many, and a failure is as likely the PBX's own.
    Legs,
}

const fn pbx(name: &'static str, known_by: KnownBy) -> Layout {
    Layout { name, known_by, columns: &[], rows: Rows::Legs }
}

/// The first that fits is taken.
pub const KNOWN: &[Layout] = &[
    pbx(
        "Asterisk's Master.csv",
        Shape(
            "accountcode src dst dcontext clid channel dstchannel lastapp lastdata start answer end duration \
             billsec disposition amaflags uniqueid",
        ),
    ),
    pbx(
        "Asterisk's cdr-custom Master.csv",
        Shape(
            "clid src dst dcontext channel dstchannel lastapp lastdata start answer end duration billsec \
             disposition amaflags accountcode uniqueid",
        ),
    ),
    pbx(
        "Asterisk's cdr table",
        Shape(
            "calldate clid src dst dcontext channel dstchannel lastapp lastdata duration billsec disposition \
             amaflags accountcode uniqueid",
        ),
    ),
    Layout {
        columns: &[(Field::Extension, "accountcode")],
        ..pbx(
            "FreeSWITCH's Master.csv",
            Shape(
                "calleridname calleridnumber destinationnumber context startstamp answerstamp endstamp duration \
                 billsec hangupcause uuid bleguuid accountcode",
            ),
        )
    },
    Layout {
        columns: &[(Field::Talk, "")],
        ..pbx(
            "3CX's CDR log",
            Shape(
                "historyid callid - timestart timeanswered timeend reasonterminated fromno tono fromdn todn dialno",
            ),
        )
    },
    pbx("FreePBX's export", Header("dcontext did cnum")),
    Layout {
        columns: &[(Field::Direction, "userfield")],
        ..pbx("Grandstream's CDR API", Header("acctid channelext"))
    },
    Layout {
        columns: &[(Field::Direction, "userfield"), (Field::Length, "calltime")],
        ..pbx("Grandstream's export", Header("sourcechannel talktime"))
    },
    pbx("Asterisk's cdr table", Header("src dst billsec")),
    pbx("FusionPBX's export", Header("xmlcdruuid")),
    pbx("FreeSWITCH's records", Header("calleridnumber hangupcause")),
    Layout {
        columns: &[(Field::HangUpBy, "reason")],
        ..pbx("Yeastar's export", Header("callfrom callto reason"))
    },
    pbx("Yeastar's export", Header("billable calltype")),
    pbx("Yeastar's export", Header("callfrom callto")),
    pbx("3CX's call log", Header("calltime ringing talking")),
    Layout {
        columns: &[(Field::Talk, "")],
        ..pbx("3CX's CDR log", Header("timestart reasonterminated"))
    },
    Layout {
        columns: &[(Field::Method, "method")],
        ..pbx("Kamailio's acc table", Header("method callid sipcode"))
    },
    Layout {
        columns: &[
            (Field::Caller, "sourceparticipantphonenumber"),
            (Field::Extension, "sourcednnumber"),
            (Field::Callee, "destinationparticipantphonenumber"),
            (Field::CalleeExtension, "destinationdnnumber"),
            (Field::Direction, "sourceentitytype"),
            (Field::Application, "destinationentitytype"),
            (Field::HangUpBy, "terminationreason"),
        ],
        ..pbx("3CX's cdroutput table", Header("cdrstartedat sourcednnumber"))
    },
    Layout {
        columns: &[(Field::Caller, "source"), (Field::Source, "")],
        ..pbx("Issabel's report", Header("source destination srcchannel"))
    },
    pbx("Cisco's CUCM records", Header("datetimeorigination callingpartynumber")),
    Layout {
        name: "Kamailio's cdrs table",
        known_by: Header("srcusername callstarttime"),
        ..PLAIN
    },
    pbx("Twilio's export", Header("sid direction")),
];

/// Any other file with a header.
pub const PLAIN: Layout =
    Layout { name: "plain call records", known_by: Header(""), columns: &[], rows: Rows::Calls };
