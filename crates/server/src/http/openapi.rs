//! The OpenAPI document, made from the route table and the wire types.

use std::collections::BTreeMap;

use schemars::{SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};
use tagward_api::{Code, Problem};
use tagward_store::KeyRole;

use super::route::{Content, Route};

pub(crate) fn document(routes: &[Route]) -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut schemas = settings.into_generator();
    let mut paths: BTreeMap<&str, Map<String, Value>> = BTreeMap::new();
    for route in routes {
        let operation = operation(route, &mut schemas);
        paths.entry(route.address.path).or_default().insert(route.address.method.to_owned(), operation);
    }
    let mut schemas = Value::Object(schemas.take_definitions(true));
    forbid_nulls(&mut schemas);
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "tagward",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "May this session do this operation on this tag? A refusal is a 200 with a verdict.",
            "license": { "name": env!("CARGO_PKG_LICENSE"), "identifier": env!("CARGO_PKG_LICENSE") },
        },
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "key": { "type": "http", "scheme": "bearer" } } },
    })
}

fn operation(route: &Route, schemas: &mut SchemaGenerator) -> Value {
    let parameters = parameters(route, schemas);
    let mut errors = route.errors.to_vec();
    if route.role().is_some() {
        errors.extend([Code::InvalidKey, Code::Forbidden, Code::NotReady, Code::Overloaded, Code::StoreUnavailable]);
    }
    if route.body.is_some() {
        errors.extend([Code::TooLarge, Code::RequestTimeout]);
    }
    if route.body.is_some() || !parameters.is_empty() {
        errors.push(Code::Malformed);
    }
    if route.address.path.contains('{') {
        errors.push(Code::NotFound);
    }
    let mut by_status: BTreeMap<u16, Vec<String>> = BTreeMap::new();
    for problem in errors.into_iter().map(|code| Problem::new(code, "")) {
        by_status.entry(problem.status).or_default().push(format!("`{}`: {}.", problem.code.as_str(), problem.title));
    }
    let problem = Content::of::<Problem>(&["application/problem+json"]);
    let errors = by_status.iter().map(|(status, codes)| (*status, codes.join(" "), Some(&problem)));
    let answers = route.answers.iter().map(|(status, text, body)| (*status, (*text).to_owned(), body.as_ref()));
    let response = |(status, description, body): (u16, String, Option<&Content>)| {
        let content = body.map_or_else(Map::new, |body| content(body, schemas));
        (status.to_string(), json!({ "description": description, "content": content }))
    };
    let responses: Map<String, Value> = answers.chain(errors).map(response).collect();

    let tag = route.role().map_or("open", KeyRole::as_str);
    let security = route.role().map_or_else(|| json!([]), |_| json!([{ "key": [] }]));
    let fields = [
        ("operationId", json!(route.id)),
        ("summary", json!(route.summary)),
        ("tags", json!([tag])),
        ("security", security),
        ("parameters", json!(parameters)),
        ("responses", json!(responses)),
    ];
    let body = route.body.as_ref().map(|body| json!({ "required": true, "content": content(body, schemas) }));
    fields.into_iter().chain(body.map(|body| ("requestBody", body))).collect()
}

fn content(body: &Content, schemas: &mut SchemaGenerator) -> Map<String, Value> {
    let schema = (body.schema)(schemas);
    body.media_types.iter().map(|media_type| ((*media_type).to_owned(), json!({ "schema": schema }))).collect()
}

fn parameters(route: &Route, schemas: &mut SchemaGenerator) -> Vec<Value> {
    let text = json!({ "type": "string", "minLength": 1 });
    let in_path = route.address.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let in_path = in_path.map(|name| {
        let schema = if name == "generation" { json!({ "type": "integer", "minimum": 0 }) } else { text.clone() };
        json!({ "name": name, "in": "path", "required": true, "schema": schema })
    });
    let headers = route.headers.iter();
    let headers =
        headers.map(|(name, about)| json!({ "name": name, "in": "header", "description": about, "schema": text }));
    let mut query = route.query.map(|schema| schema(schemas).to_value()).unwrap_or_default();
    forbid_nulls(&mut query);
    let required =
        |name: &str| query.get("required").and_then(Value::as_array).is_some_and(|all| all.contains(&json!(name)));
    let in_query = query.get("properties").and_then(Value::as_object).into_iter().flatten();
    let in_query = in_query
        .map(|(name, schema)| json!({ "name": name, "in": "query", "required": required(name), "schema": schema }));
    in_path.chain(headers).chain(in_query).collect()
}

/// In a request, which is an object that takes no unknown keys, an optional key is left out and never `null`.
fn forbid_nulls(schema: &mut Value) {
    let Value::Object(object) = schema else { return };
    let strict = object.get("additionalProperties") == Some(&json!(false));
    let properties = object.get_mut("properties").and_then(Value::as_object_mut).filter(|_| strict);
    for property in properties.into_iter().flat_map(Map::values_mut).filter_map(Value::as_object_mut) {
        property.retain(|key, value| key != "default" || !value.is_null());
        for (_, choices) in property.iter_mut().filter(|(key, _)| matches!(key.as_str(), "type" | "anyOf")) {
            let is_null = |choice: &Value| choice == "null" || *choice == json!({ "type": "null" });
            choices.as_array_mut().into_iter().for_each(|choices| choices.retain(|choice| !is_null(choice)));
        }
    }
    object.values_mut().for_each(forbid_nulls);
}
