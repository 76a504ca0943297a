//! Serves the pages and the metrics. Nothing is changed from here.

use super::access::Visitor;
use super::operations::Input;
use super::{Refusal, Server, is_meant_for_us};
use crate::api::control::replies::{CallPage, Page as Entries, ReportPage, Status};
use crate::api::control::{CallQuery, ListQuery, Paging, Request, TrafficQuery};
use crate::api::metrics;
use crate::api::pages::{self, View};
use crate::model::lists::List;
use crate::model::summary::Summary;
use crate::model::token::Role;
use crate::model::traffic::HOUR;
use crate::text::time_of;
use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde_json::{Value, json};
use spit_common::time::Time;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;

/// Without a token, an answer is served again for this long, so that nobody can keep the daemon busy.
const FRESH: Duration = Duration::from_secs(1);
/// The least time between two such answers that are not the same.
const PAUSE: Duration = Duration::from_millis(200);
const ON_FIRST_PAGE: usize = 12;
const ON_A_PAGE: usize = 50;
/// A search of a long list takes several requests, and then offers to go on.
const MOST_REQUESTS: usize = 40;

#[derive(Clone, Copy, PartialEq)]
enum Page {
    Today,
    Calls,
    List(List),
    Reports,
    Traffic,
    Details,
    Explain,
    Metrics,
}

const PAGES: [(&str, Page); 9] = [
    ("/", Page::Today),
    ("/calls", Page::Calls),
    ("/blocked", Page::List(List::Block)),
    ("/allowed", Page::List(List::Allow)),
    ("/reports", Page::Reports),
    ("/traffic", Page::Traffic),
    ("/details", Page::Details),
    ("/explain", Page::Explain),
    ("/metrics", Page::Metrics),
];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Query {
    search: Option<String>,
    kept_away: bool,
    after: Option<String>,
    name: Option<String>,
}

/// One page's last answer without a token: when it was made, what it was asked, and its body.
type Cache = Mutex<Option<(Instant, String, String)>>;

pub fn html(status: StatusCode, body: Result<String>) -> Response {
    match body {
        Ok(body) => (status, Html(body)).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n")).into_response(),
    }
}

pub fn trouble(Refusal(status, words): Refusal) -> Response {
    let template: &str =
        if status == StatusCode::UNAUTHORIZED { "login.html" } else { "trouble.html" };
    html(status, View::new(template, json!({ "refusal": words })).render(json!({})))
}

impl Server {
    /// With what the lists say of each caller. It is null if no calls are kept.
    async fn calls(&self, query: &Query, limit: usize) -> Result<Value> {
        let search = CallQuery {
            search: query.search.clone(),
            kept_away: query.kept_away,
            ..CallQuery::default()
        };
        let page = self
            .ask(Request::CallPage(search, Paging { after: query.after.clone(), limit }), None)
            .await;
        let page: CallPage = match page {
            Err(error) if error.is::<crate::model::NotFound>() => return Ok(Value::Null),
            page => page?,
        };
        let callers: Vec<String> = page.calls.iter().map(|call| call.caller.clone()).collect();
        let standings: Value = self.ask(Request::Standings(callers), None).await?;
        Ok(json!({ "calls": page.calls, "next": page.next, "standings": standings }))
    }

    async fn entries(&self, list: List, query: &Query, limit: usize) -> Result<Entries> {
        let mut page = Entries { entries: Vec::new(), next: query.after.clone() };
        for _ in 0..MOST_REQUESTS {
            let paging = Paging { after: page.next.take(), limit: limit - page.entries.len() };
            let more: Entries = self
                .ask(Request::List(ListQuery { list, search: query.search.clone(), paging }), None)
                .await?;
            page.entries.extend(more.entries);
            page.next = more.next;
            if page.next.is_none() || page.entries.len() >= limit {
                break;
            }
        }
        Ok(page)
    }

    /// What cannot be read is left out, since this page says what is wrong.
    async fn today(&self) -> Result<View> {
        let midnight =
            Timestamp::now().to_zoned_datetime(TimeZone::system()).start_of_day()?.timestamp();
        let status: Status = self.ask(Request::Status, None).await?;
        let summary: Option<Summary> =
            self.ask(Request::Summary { since: time_of(midnight) }, None).await.ok();
        let log: Option<Value> = self.calls(&Query::default(), ON_FIRST_PAGE).await.ok();
        let blocks: Option<Entries> =
            self.entries(List::Block, &Query::default(), ON_FIRST_PAGE).await.ok();
        Ok(View::new(
            "today.html",
            json!({ "status": status, "summary": summary, "log": log, "blocks": blocks }),
        ))
    }

    /// One source is shown over a week, and all of them over a day.
    async fn traffic(&self, Query { name, after, .. }: Query) -> Result<View> {
        let (hour, hours) =
            (time_of(Timestamp::now()).as_secs() / HOUR, if name.is_some() { 7 * 24 } else { 24 });
        let (since, paging) = (
            Time::from_secs(hour.saturating_sub(hours) * HOUR),
            Some(Paging { after, limit: ON_A_PAGE }),
        );
        pages::traffic(
            &self.ask(Request::Traffic(TrafficQuery { name, since, paging }), None).await?,
        )
    }

    /// `around` is what every page is told.
    async fn body(&self, page: Page, uri: &Uri, mut around: Value) -> Result<String, Refusal> {
        let fields = Input::Fields(uri.query().unwrap_or_default());
        let mut query: Query = fields.read()?;
        query.search = query.search.filter(|text| !text.trim().is_empty());
        around["here"] = uri.path_and_query().map_or("", |whole| &whole.as_str()[1..]).into();
        around["path"] = uri.path()[1..].into();
        around["query"] =
            json!({ "search": query.search, "kept_away": query.kept_away, "after": query.after });
        let view: View = match page {
            Page::Metrics => return Ok(metrics::render(&self.ask(Request::Status, None).await?)?),
            Page::Today => self.today().await?,
            Page::Calls => {
                View::new("calls.html", json!({ "log": self.calls(&query, ON_A_PAGE).await? }))
            }
            Page::List(list) => View::new(
                "list.html",
                json!({ "list": list, "page": self.entries(list, &query, ON_A_PAGE).await? }),
            ),
            Page::Reports => {
                let page: ReportPage = self
                    .ask(Request::Reports(Paging { after: query.after, limit: ON_A_PAGE }), None)
                    .await?;
                View::new("reports.html", json!({ "page": page }))
            }
            Page::Traffic => self.traffic(query).await?,
            Page::Details => pages::details(&self.ask(Request::Overview, None).await?)?,
            Page::Explain => {
                let explanation = self.ask(Request::Explain(fields.read()?), None).await?;
                let mut view: View = pages::explanation(&explanation);
                view.context["standings"] =
                    self.ask(Request::Standings(vec![explanation.identity]), None).await?;
                view
            }
        };
        Ok(view.render(around)?)
    }

    async fn body_for_anyone(
        &self,
        page: Page,
        uri: &Uri,
        cache: &Cache,
    ) -> Result<String, Refusal> {
        let (mut cached, question) = (cache.lock().await, uri.to_string());
        match &*cached {
            Some((made, asked, body)) if *asked == question && made.elapsed() < FRESH => {
                return Ok(body.clone());
            }
            Some((made, ..)) => tokio::time::sleep(PAUSE.saturating_sub(made.elapsed())).await,
            None => {}
        }
        *cached = Some((Instant::now(), String::new(), String::new()));
        let body: String = self.body(page, uri, json!({})).await?;
        Ok(cached.insert((Instant::now(), question, body)).2.clone())
    }

    fn around(&self, visitor: &Visitor) -> Value {
        let notice = self.sessions.with_notice(visitor, |notice| {
            notice
                .as_mut()
                .and_then(|it| (!std::mem::replace(&mut it.is_shown, true)).then(|| it.clone()))
        });
        let Visitor { token, csrf, .. } = visitor;
        json!({
            "visitor": token.name,
            "csrf": csrf,
            "may_change": token.role >= Role::Lists,
            "may_resume": token.role >= Role::Admin,
            "notice": notice.flatten(),
        })
    }

    async fn show(
        &self,
        page: Page,
        uri: &Uri,
        headers: &HeaderMap,
        cache: &Cache,
    ) -> Result<Response, Refusal> {
        // Off loopback, the whole history and the address book are never open to all.
        let is_private =
            matches!(page, Page::Calls | Page::List(_) | Page::Reports | Page::Traffic);
        let is_closed: bool = self.needs_login || is_private && !self.on_loopback;
        let body: String = match self.sessions.visitor(headers, &self.tokens) {
            Some(visitor) => self.body(page, uri, self.around(&visitor)).await?,
            None if is_closed && self.tokens.bearer(headers).await?.is_some() => {
                self.body(page, uri, json!({})).await?
            }
            None if is_closed => {
                return Ok(login(
                    StatusCode::UNAUTHORIZED,
                    uri.path_and_query().map(|whole| &whole.as_str()[1..]),
                ));
            }
            None if self.on_loopback && !is_meant_for_us(headers) => {
                return Err(Refusal(
                    StatusCode::FORBIDDEN,
                    "ask for localhost or for an address, or log in".to_owned(),
                ));
            }
            None => self.body_for_anyone(page, uri, cache).await?,
        };
        let kind: &str = if page == Page::Metrics {
            prometheus::TEXT_FORMAT
        } else {
            "text/html; charset=utf-8"
        };
        Ok(([(header::CONTENT_TYPE, kind)], body).into_response())
    }
}

fn login(status: StatusCode, back: Option<&str>) -> Response {
    html(status, View::new("login.html", json!({ "back": back })).render(json!({})))
}

pub fn routes() -> Router<Arc<Server>> {
    let form = get(async |uri: Uri| {
        let mut fields = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        login(
            StatusCode::OK,
            fields.find(|(name, _)| name == "back").map(|(_, page)| page).as_deref(),
        )
    });
    PAGES.into_iter().fold(Router::new().route("/login", form), |routes, (path, page)| {
        let cache: Arc<Cache> = Arc::default();
        let show = move |State(server): State<Arc<Server>>, uri: Uri, headers: HeaderMap| async move {
            server.show(page, &uri, &headers, &cache).await.unwrap_or_else(trouble)
        };
        routes.route(path, get(show))
    })
}
