//! All that HTTP can ask of the daemon. The API, its description and the page's buttons come from this one
//! table.

use super::inputs::{
    CallSearch, CustomerName, EntryName, ListSearch, NewAssignment, NewEntry, Nothing, Part,
    Period, ReportName, Subscriber, TrafficSearch,
};
use super::{Refusal, Server};
use crate::api::control::replies::{
    Added, AssignmentPage, CallPage, Explanation, Page, Removed, ReportPage, Reported, Resumed,
    Status, TrafficReport,
};
use crate::api::control::{ExplainQuery, Request};
use crate::model::lists::{Assignment, List};
use crate::model::summary::Summary;
use crate::model::token::{Role, Token};
use anyhow::Result;
use axum::http::{Method, StatusCode};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::sync::LazyLock;

#[derive(Clone, Copy)]
pub enum Input<'a> {
    /// A query string, or a form.
    Fields(&'a str),
    Json(&'a [u8]),
}

impl Input<'_> {
    pub fn read<T: DeserializeOwned>(self) -> Result<T, Refusal> {
        let read: Result<T, String> = match self {
            Self::Fields(text) => {
                // A number's + that was not escaped would be read as a space, and the number as a national one.
                serde_urlencoded::from_str(&text.replace("=+", "=%2B"))
                    .map_err(|error| error.to_string())
            }
            Self::Json(bytes) => serde_json::from_slice::<Map<String, Value>>(bytes)
                .and_then(|fields| serde_json::from_value(fields.into()))
                .map_err(|error| error.to_string()),
        };
        read.map_err(|cause| Refusal(StatusCode::BAD_REQUEST, cause))
    }
}

type Translate = Box<dyn Fn(Input<'_>, &Token) -> Result<Request, Refusal> + Send + Sync>;

pub struct Operation {
    pub id: &'static str,
    pub method: Method,
    /// Under `/api/v1`.
    pub path: &'static str,
    pub role: Role,
    pub summary: &'static str,
    pub input: fn(&mut SchemaGenerator) -> Schema,
    pub output: fn(&mut SchemaGenerator) -> Schema,
    translate: Translate,
}

fn operation<In: DeserializeOwned + JsonSchema + 'static, Out: JsonSchema>(
    id: &'static str,
    (method, path): (Method, &'static str),
    role: Role,
    summary: &'static str,
    request: fn(In, &Token) -> Result<Request>,
) -> Operation {
    let translate: Translate = Box::new(move |input, token| Ok(request(input.read()?, token)?));
    let (input, output) = (In::json_schema, SchemaGenerator::subschema_for::<Out>);
    Operation { id, method, path, role, summary, input, output, translate }
}

pub static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    use Role::{Admin, Lists, View};
    let [get, post, delete] = [Method::GET, Method::POST, Method::DELETE]
        .map(|method| move |path| (method.clone(), path));
    vec![
        operation::<Nothing, Status>(
            "status",
            get("/status"),
            View,
            "What is protected, with counts, tables and alarms",
            |_, _| Ok(Request::Status),
        ),
        operation::<Period, Summary>(
            "summary",
            get("/summary"),
            View,
            "How many calls rang, how many were kept away, and why",
            |it, _| it.summary(),
        ),
        operation::<CallSearch, CallPage>(
            "calls",
            get("/calls"),
            View,
            "Incoming calls, the latest first",
            |it, _| it.request(),
        ),
        operation::<ExplainQuery, Explanation>(
            "explain",
            get("/explain"),
            View,
            "What a caller's call would get, and why",
            |it, _| Ok(Request::Explain(it)),
        ),
        operation::<TrafficSearch, TrafficReport>(
            "traffic",
            get("/traffic"),
            View,
            "The calls and the alerts of each customer, trunk and signer",
            |it, _| it.request(),
        ),
        operation::<CustomerName, Resumed>(
            "resume",
            post("/resume"),
            Admin,
            "Lift what an alert has brought on a customer",
            |it, _| Ok(Request::Resume { name: it.name }),
        ),
        operation::<ListSearch, Page>(
            "blocklist",
            get("/block"),
            View,
            "The blocklist, after the detectors' blocks and the reports",
            |it, _| it.request(List::Block),
        ),
        operation::<NewEntry, Added>(
            "block",
            post("/block"),
            Lists,
            "Add an entry to the blocklist, or change it",
            |it, token| it.request(List::Block, token),
        ),
        operation::<EntryName, Removed>(
            "unblock",
            delete("/block"),
            Lists,
            "Remove an entry, with its caller's reports and learned blocks",
            |it, _| Ok(Request::Remove { list: List::Block, identity: it.text() }),
        ),
        operation::<ListSearch, Page>(
            "allowlist",
            get("/allow"),
            View,
            "The allowlist",
            |it, _| it.request(List::Allow),
        ),
        operation::<NewEntry, Added>(
            "allow",
            post("/allow"),
            Lists,
            "Add an entry to the allowlist, or change it",
            |it, token| it.request(List::Allow, token),
        ),
        operation::<EntryName, Removed>(
            "disallow",
            delete("/allow"),
            Lists,
            "Remove an entry from the allowlist",
            |it, _| Ok(Request::Remove { list: List::Allow, identity: it.text() }),
        ),
        operation::<Part, ReportPage>(
            "reports",
            get("/reports"),
            View,
            "Subscribers' reports, the latest first",
            |it, _| Ok(Request::Reports(it.paging())),
        ),
        operation::<ReportName, Reported>(
            "report",
            post("/reports"),
            Lists,
            "Say that a call was spam",
            |it, _| it.request(false),
        ),
        operation::<ReportName, Reported>(
            "unreport",
            delete("/reports"),
            Lists,
            "Take back a report",
            |it, _| it.request(true),
        ),
        operation::<Part, AssignmentPage>(
            "policies",
            get("/policies"),
            View,
            "The subscribers that have been given a policy",
            |it, _| Ok(Request::Assignments(it.paging())),
        ),
        operation::<NewAssignment, Assignment>(
            "assign",
            post("/policies"),
            Admin,
            "Give a subscriber a policy",
            |it, _| it.request(),
        ),
        operation::<Subscriber, Assignment>(
            "unassign",
            delete("/policies"),
            Admin,
            "Take a subscriber's policy away",
            |it, _| Ok(Request::Assign(Assignment { callee: it.callee, policy: None })),
        ),
    ]
});

impl Operation {
    pub fn admit(&self, Token { name, role, .. }: &Token) -> Result<(), Refusal> {
        let words = || {
            format!(
                "this takes the role {}, and the token {name} has {}",
                self.role.name(),
                role.name()
            )
        };
        (*role >= self.role).then_some(()).ok_or_else(|| Refusal(StatusCode::FORBIDDEN, words()))
    }

    pub async fn run(
        &self,
        server: &Server,
        input: Input<'_>,
        token: &Token,
    ) -> Result<Value, Refusal> {
        self.admit(token)?;
        Ok(server.ask((self.translate)(input, token)?, Some(token)).await?)
    }
}
