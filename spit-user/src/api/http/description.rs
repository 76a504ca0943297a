//! The API in OpenAPI 3.1, from its operations and their types.

use super::operations::{OPERATIONS, Operation};
use super::rest::ROOT;
use axum::http::Method;
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

const REFUSALS: [(&str, &str); 9] = [
    ("400", "A field is missing, unknown or of the wrong type."),
    ("401", "There is no good token."),
    ("403", "The token's role is too low."),
    ("404", "What was named does not exist."),
    ("408", "The body did not come in time."),
    ("413", "The body is too long."),
    ("422", "A value cannot be read or would do harm, such as an identity that is none."),
    ("429", "Too many wrong tokens are being tried."),
    ("503", "The store or the history cannot be used."),
];

fn content(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

/// Each field of an input as a parameter. One that may be null may be left out.
fn parameters(input: &Value) -> Vec<Value> {
    let parameter = |(name, field): (&String, &Value)| {
        let mut schema: Value = field.clone();
        if let Some(kind) = field["type"].get(0) {
            schema["type"] = kind.clone();
        }
        schema.as_object_mut().into_iter().for_each(|all| all.retain(|_, value| !value.is_null()));
        let is_required =
            input["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
        json!({ "name": name, "in": "query", "required": is_required, "schema": schema })
    };
    input["properties"].as_object().into_iter().flatten().map(parameter).collect()
}

fn describe(operation: &Operation, outputs: &mut SchemaGenerator) -> Value {
    let input: Value = (operation.input)(&mut SchemaGenerator::default()).to_value();
    let mut described = json!({
        "operationId": operation.id,
        "summary": operation.summary,
        "description": format!("It takes the role `{}`.", operation.role.name()),
        "responses": { "200": { "description": "It is done.", "content": content((operation.output)(outputs).to_value()) } },
    });
    for (status, meaning) in REFUSALS {
        let schema: Value = json!({ "$ref": "#/components/schemas/Refusal" });
        described["responses"][status] =
            json!({ "description": meaning, "content": content(schema) });
    }
    if operation.method == Method::POST {
        described["requestBody"] = json!({ "required": true, "content": content(input) });
    } else {
        described["parameters"] = parameters(&input).into();
    }
    described
}

pub fn description() -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut outputs =
        settings.with(|it| it.definitions_path = "/components/schemas".into()).into_generator();
    let mut paths = json!({ format!("{ROOT}/openapi.json"): { "get": {
        "operationId": "description",
        "summary": "This description, which needs no token",
        "security": [],
        "responses": { "200": { "description": "It is done.", "content": content(json!({ "type": "object" })) } },
    } } });
    for operation in OPERATIONS.iter() {
        paths[format!("{ROOT}{}", operation.path)][operation.method.as_str().to_lowercase()] =
            describe(operation, &mut outputs);
    }
    let mut schemas: Value = outputs.take_definitions(true).into();
    schemas["Refusal"] = json!({ "type": "object", "required": ["error"], "properties": { "error": { "type": "string" } } });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "spit", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    })
}
