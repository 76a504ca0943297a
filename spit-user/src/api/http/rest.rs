//! Serves the operations as JSON, under `/api/v1`.

use super::description::description;
use super::operations::{Input, OPERATIONS, Operation};
use super::{Refusal, Server, read_body};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, any, get, on};
use serde_json::{Value, json};
use std::sync::Arc;

pub const ROOT: &str = "/api/v1";

fn respond(result: Result<Value, Refusal>) -> Response {
    let (status, body) = match result {
        Ok(value) => (StatusCode::OK, value),
        Err(Refusal(status, error)) => (status, json!({ "error": error })),
    };
    (status, [(header::CONTENT_TYPE, "application/json")], body.to_string() + "\n").into_response()
}

async fn serve(
    server: &Server,
    operation: Option<&Operation>,
    request: Request,
) -> Result<Value, Refusal> {
    let (head, body) = request.into_parts();
    let lacking = || {
        Refusal(
            StatusCode::UNAUTHORIZED,
            "send a token in the header Authorization: Bearer".to_owned(),
        )
    };
    let token = server.tokens.bearer(&head.headers).await?.ok_or_else(lacking)?;
    let unknown = || {
        Refusal(StatusCode::NOT_FOUND, format!("there is no such route: see {ROOT}/openapi.json"))
    };
    let operation: &Operation = operation.ok_or_else(unknown)?;
    operation.admit(&token)?;
    if operation.method == Method::POST {
        operation.run(server, Input::Json(&read_body(body).await?), &token).await
    } else {
        operation.run(server, Input::Fields(head.uri.query().unwrap_or_default()), &token).await
    }
}

pub fn routes() -> Router<Arc<Server>> {
    let handler = |operation: Option<&'static Operation>| {
        move |State(server): State<Arc<Server>>, request: Request| async move {
            respond(serve(&server, operation, request).await)
        }
    };
    let others = Router::new()
        .route(&format!("{ROOT}/openapi.json"), get(|| async { respond(Ok(description())) }))
        .route(&format!("{ROOT}/{{*unknown}}"), any(handler(None)));
    OPERATIONS.iter().fold(others, |routes, operation| {
        let method =
            MethodFilter::try_from(operation.method.clone()).expect("it is a standard method");
        routes.route(&format!("{ROOT}{}", operation.path), on(method, handler(Some(operation))))
    })
}
