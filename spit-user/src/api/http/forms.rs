//! Takes the page's forms: logging in and out, a change, and undoing it.

use super::access::{Visitor, is_cross_site};
use super::browse::{html, trouble};
use super::inputs::EntryName;
use super::operations::{Input, OPERATIONS};
use super::{Refusal, Server, read_body};
use crate::api::control::Request as Ask;
use crate::api::pages::View;
use crate::model::lists::{Entry, List};
use crate::model::token::{Token, new_secret};
use crate::text::sentence;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::post;
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use subtle::ConstantTimeEq;

type Fields = BTreeMap<String, String>;

/// An operation's id, and its input.
#[derive(Clone)]
struct Step(String, Fields);

/// What a change has done.
#[derive(Clone, Default, Serialize)]
pub struct Notice {
    words: String,
    is_refusal: bool,
    /// It is shown on one page only.
    #[serde(skip)]
    pub is_shown: bool,
    /// Names the change for its undo, if it has one, so that an older tab cannot undo a later change.
    change: Option<String>,
    #[serde(skip)]
    undo: Vec<Step>,
}

impl Step {
    fn new<const N: usize>(id: &str, fields: [(&str, Option<String>); N]) -> Self {
        let given = fields.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
        Self(id.to_owned(), given.collect())
    }

    fn removing(list: List, identity: String) -> Self {
        Self::new(
            if list == List::Block { "unblock" } else { "disallow" },
            [("identity", Some(identity))],
        )
    }

    fn restoring(list: List, entry: Entry) -> Self {
        let fields = [
            ("identity", Some(entry.text())),
            ("reason", Some(entry.reason)),
            ("expires", entry.expires.map(|time| time.to_string())),
            ("force", Some("true".to_owned())),
        ];
        Self::new(if list == List::Block { "block" } else { "allow" }, fields)
    }

    async fn run(&self, server: &Server, token: &Token) -> Result<Value, Refusal> {
        let operation = OPERATIONS.iter().find(|operation| operation.id == self.0);
        let operation = operation.ok_or_else(|| {
            Refusal(StatusCode::BAD_REQUEST, "there is no such change".to_owned())
        })?;
        let fields: String =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.1).finish();
        operation.run(server, Input::Fields(&fields), token).await
    }
}

/// Changes a list. The undo puts back the entries that were there.
async fn change_list(
    server: &Server,
    token: &Token,
    step: Step,
    list: List,
    adds: bool,
) -> Result<(String, Vec<Step>), Refusal> {
    let field = |name: &str| step.1.get(name).cloned();
    let identity: String = EntryName {
        identity: field("identity").unwrap_or_default(),
        to: field("to"),
        from: field("from"),
    }
    .text();
    let earlier = async |list: List| {
        let entries: Vec<Entry> =
            server.ask(Ask::Entries { list, identity: identity.clone() }, None).await?;
        anyhow::Ok(
            entries.into_iter().map(|entry| Step::restoring(list, entry)).collect::<Vec<Step>>(),
        )
    };
    let mut undo: Vec<Step> = earlier(list).await?;
    // The allowlist beats every block, so the caller's own entry there has to go.
    let allowed: Vec<Step> =
        if adds && list == List::Block { earlier(List::Allow).await? } else { Vec::new() };
    let mut reply: Value = step.run(server, token).await?;
    if !allowed.is_empty() {
        Step::removing(List::Allow, identity.clone()).run(server, token).await?;
        reply = step.run(server, token).await?;
    }
    let shown: &str =
        reply["entry"]["identity"].as_str().or(reply["identity"].as_str()).unwrap_or(&identity);
    let mut words: String = match (adds, list) {
        (true, List::Block) if !allowed.is_empty() => {
            format!("{shown} is blocked, and is off the allowlist.")
        }
        (true, List::Block) => format!("{shown} is blocked."),
        (true, List::Allow) => format!("{shown} is allowed."),
        (false, _) => format!("{shown} is off the {}.", list.name()),
    };
    for warning in reply["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        words += &format!(" {}", sentence(warning));
    }
    if adds && (undo.is_empty() || reply["entry"].is_null()) {
        undo.insert(0, Step::removing(list, identity));
    }
    undo.extend(allowed);
    Ok((words, undo))
}

/// Gives what to say, and the steps that would undo it.
async fn change(
    server: &Server,
    token: &Token,
    step: Step,
) -> Result<(String, Vec<Step>), Refusal> {
    let name: String = step.1.get("caller").or(step.1.get("name")).cloned().unwrap_or_default();
    let (words, inverse): (String, Option<&str>) = match step.0.as_str() {
        "block" => return change_list(server, token, step, List::Block, true).await,
        "allow" => return change_list(server, token, step, List::Allow, true).await,
        "unblock" => return change_list(server, token, step, List::Block, false).await,
        "disallow" => return change_list(server, token, step, List::Allow, false).await,
        // Without a callee, taking one report back would take back everyone's.
        "report" => {
            (format!("{name} is reported."), step.1.contains_key("callee").then_some("unreport"))
        }
        "unreport" if step.1.contains_key("callee") => {
            (format!("The report on {name} is taken back."), Some("report"))
        }
        "unreport" => (format!("All reports on {name} are taken back."), None),
        "resume" => (format!("{name} may call as before."), None),
        _ => ("It is done.".to_owned(), None),
    };
    step.run(server, token).await?;
    Ok((words, inverse.map(|id| Step(id.to_owned(), step.1)).into_iter().collect()))
}

async fn undo(
    server: &Server,
    visitor: &Visitor,
    change: Option<&String>,
) -> Result<(String, Vec<Step>), Refusal> {
    let last = server
        .sessions
        .with_notice(visitor, |notice| notice.take_if(|it| it.change.as_ref() == change));
    let too_late =
        || Refusal(StatusCode::CONFLICT, "only the latest change can be undone".to_owned());
    let last: Notice = last.flatten().filter(|it| it.change.is_some()).ok_or_else(too_late)?;
    for step in &last.undo {
        step.run(server, &visitor.token).await?;
    }
    Ok(("That is undone.".to_owned(), Vec::new()))
}

/// The fields that were filled in, and the way back to the page that the form was on.
async fn read_form(request: Request) -> Result<(HeaderMap, Fields, Redirect), Refusal> {
    let (head, body) = request.into_parts();
    if is_cross_site(&head.headers) {
        return Err(Refusal(
            StatusCode::FORBIDDEN,
            "that form was sent from another site".to_owned(),
        ));
    }
    let body = read_body(body).await?;
    let all = form_urlencoded::parse(&body)
        .map(|(name, value)| (name.into_owned(), value.trim().to_owned()));
    let mut fields: Fields = all.filter(|(_, value)| !value.is_empty()).collect();
    let is_own_page =
        |page: &String| page.bytes().all(|byte| byte.is_ascii_graphic() && !b"/\\".contains(&byte));
    let back: String = fields.remove("back").filter(is_own_page).unwrap_or_default();
    Ok((head.headers, fields, Redirect::to(&format!("./{back}"))))
}

async fn log_in(server: &Server, request: Request) -> Result<Response, Refusal> {
    let (headers, fields, back) = read_form(request).await?;
    let secret: &str = fields.get("token").map_or("", String::as_str);
    if let Err(Refusal(status, words)) = server.tokens.check(secret).await {
        return Ok(html(
            status,
            View::new("login.html", json!({ "refusal": words })).render(json!({})),
        ));
    }
    Ok(([(header::SET_COOKIE, server.sessions.begin(secret, &headers)?)], back).into_response())
}

async fn submit(server: &Server, request: Request) -> Result<Response, Refusal> {
    let (headers, mut fields, back) = read_form(request).await?;
    let visitor = server.sessions.visitor(&headers, &server.tokens);
    let visitor: Visitor = visitor.ok_or_else(|| {
        Refusal(
            StatusCode::UNAUTHORIZED,
            "nothing was changed, since you are not logged in".to_owned(),
        )
    })?;
    if !bool::from(
        fields.remove("csrf").unwrap_or_default().as_bytes().ct_eq(visitor.csrf.as_bytes()),
    ) {
        return Err(Refusal(
            StatusCode::FORBIDDEN,
            "that form is not from this login: load the page again".to_owned(),
        ));
    }
    let done = match fields.remove("do").unwrap_or_default().as_str() {
        "logout" => {
            return Ok(([(header::SET_COOKIE, server.sessions.end(&visitor, &headers))], back)
                .into_response());
        }
        "undo" => undo(server, &visitor, fields.get("change")).await,
        id => change(server, &visitor.token, Step(id.to_owned(), fields)).await,
    };
    let notice: Notice = match done {
        Ok((words, undo)) => Notice {
            words,
            change: (!undo.is_empty()).then(new_secret).transpose()?,
            undo,
            ..Notice::default()
        },
        Err(refusal @ Refusal(StatusCode::FORBIDDEN, _)) => return Err(refusal),
        Err(Refusal(_, words)) => {
            Notice { words: sentence(&words), is_refusal: true, ..Notice::default() }
        }
    };
    server.sessions.with_notice(&visitor, |last| *last = Some(notice));
    Ok(back.into_response())
}

pub fn routes() -> Router<Arc<Server>> {
    type Shared = State<Arc<Server>>;
    Router::new()
        .route(
            "/login",
            post(async |State(server): Shared, request: Request| {
                log_in(&server, request).await.unwrap_or_else(trouble)
            }),
        )
        .route(
            "/change",
            post(async |State(server): Shared, request: Request| {
                submit(&server, request).await.unwrap_or_else(trouble)
            }),
        )
}
