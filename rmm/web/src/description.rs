//! The API's description in OpenAPI 3.1, which is made from the types that the routes' handlers take and return.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::handler::Handler;
use axum::http::{HeaderMap, Method, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter};
use axum::{Extension, Json};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use crate::failure::{Accepted, ErrorBody, JsonBody, QueryParameters};
use crate::state::{MaybeWebSocket, StateChange};
use crate::{ApiResult, Panel};

const SCHEMAS: &str = "/components/schemas";
const ERRORS: &str = "400 bad request, 401 no token, 403 foreign Host or origin, 404 no such thing, 409 the media is \
    not available or has changed, 411 an upload with no length, 413 a body past 2 MiB, 416 a range past the end.";

/// One operation of the API.
pub(crate) struct Route {
    method: Method,
    pub path: &'static str,
    pub id: &'static str,
    pub handler: MethodRouter<Arc<Panel>>,
    pub is_public: bool,
    summary: &'static str,
    /// The parameters that the handler's types do not tell.
    parameters: Vec<Value>,
    /// The types of content of a reply that is not described by the handler's type.
    content_types: &'static [&'static str],
    other_success: Option<(u16, &'static str)>,
    describe_handler: fn(&mut Value, &mut Schemas),
}

impl Route {
    pub fn new<H, T: 'static, Inputs>(method: Method, path: &'static str, id: &'static str, handler: H) -> Self
    where
        H: Handler<T, Arc<Panel>> + Signature<Inputs>,
    {
        let filter = MethodFilter::try_from(method.clone()).unwrap_or(MethodFilter::GET);
        Self {
            method,
            path,
            id,
            handler: axum::routing::on(filter, handler),
            is_public: false,
            summary: "",
            parameters: Vec::new(),
            content_types: &[],
            other_success: None,
            describe_handler: H::describe,
        }
    }

    pub fn get<H, T: 'static, Inputs>(path: &'static str, id: &'static str, handler: H) -> Self
    where
        H: Handler<T, Arc<Panel>> + Signature<Inputs>,
    {
        Self::new(Method::GET, path, id, handler)
    }

    pub fn post<H, T: 'static, Inputs>(path: &'static str, id: &'static str, handler: H) -> Self
    where
        H: Handler<T, Arc<Panel>> + Signature<Inputs>,
    {
        Self::new(Method::POST, path, id, handler)
    }

    pub fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    pub fn public(self) -> Self {
        Self { is_public: true, ..self }
    }

    pub fn gives(self, content_types: &'static [&'static str]) -> Self {
        Self { content_types, ..self }
    }

    /// Names a second status of success, with the same content.
    pub fn also_gives(self, status: u16, description: &'static str) -> Self {
        Self { other_success: Some((status, description)), ..self }
    }

    pub fn path_parameter(mut self, name: &str, description: &str) -> Self {
        self.parameters.push(parameter(name, "path", json!({ "description": description, "type": "string" })));
        self
    }

    pub fn header(mut self, name: &str, description: &str) -> Self {
        self.parameters.push(parameter(name, "header", json!({ "description": description, "type": "string" })));
        self
    }

    fn describe(&self, schemas: &mut Schemas) -> Value {
        let mut operation = json!({ "operationId": self.id, "summary": self.summary });
        if self.is_public {
            operation["security"] = json!([]);
        }
        for parameter in &self.parameters {
            add_parameter(&mut operation, parameter.clone());
        }
        (self.describe_handler)(&mut operation, schemas);
        if !self.content_types.is_empty() {
            let content: Map<_, _> = self.content_types.iter().map(|it| (it.to_string(), json!({}))).collect();
            operation["responses"]["200"] = json!({ "description": "OK", "content": content });
            if let Some((status, description)) = self.other_success {
                operation["responses"][status.to_string()] = json!({ "description": description, "content": content });
            }
        }
        operation["responses"]["default"] = json!({ "$ref": "#/components/responses/Error" });
        operation
    }
}

fn parameter(name: &str, place: &str, mut schema: Value) -> Value {
    let description = schema.as_object_mut().and_then(|it| it.shift_remove("description")).unwrap_or("".into());
    // A parameter is left out, and is never null.
    if schema["type"].is_array() {
        schema["type"] = schema["type"][0].take();
    }
    json!({ "name": name, "in": place, "required": place == "path", "description": description, "schema": schema })
}

fn add_parameter(operation: &mut Value, parameter: Value) {
    match &mut operation["parameters"] {
        Value::Array(list) => list.push(parameter),
        none => *none = json!([parameter]),
    }
}

/// The named schemas. A type may have one form in a request and another in a reply, so a request's schema stands whole
/// under one name, and refers to no other.
pub(crate) struct Schemas {
    replies: SchemaGenerator,
    requests: Map<String, Value>,
}

impl Schemas {
    fn new() -> Self {
        let settings = SchemaSettings::draft2020_12().for_serialize().with(|it| it.definitions_path = SCHEMAS.into());
        Self { replies: settings.into_generator(), requests: Map::new() }
    }

    fn whole_request<T: JsonSchema>() -> Value {
        let settings = SchemaSettings::draft2020_12().for_deserialize().with(|it| it.inline_subschemas = true);
        settings.into_generator().subschema_for::<T>().to_value()
    }

    fn request<T: JsonSchema>(&mut self) -> Value {
        self.requests.insert(T::schema_name().into(), Self::whole_request::<T>());
        json!({ "application/json": { "schema": { "$ref": format!("#{SCHEMAS}/{}", T::schema_name()) } } })
    }

    fn reply<T: JsonSchema>(&mut self) -> Value {
        json!({ "application/json": { "schema": self.replies.subschema_for::<T>() } })
    }
}

/// An argument or the result of a handler, which adds itself to the description of the handler's operation.
pub(crate) trait Described {
    fn describe(_operation: &mut Value, _schemas: &mut Schemas) {}
}

impl<T> Described for State<T> {}
impl<T> Described for Extension<T> {}
impl<T> Described for Path<T> {}
impl Described for HeaderMap {}
impl Described for MaybeWebSocket {}
impl Described for Response {}

impl Described for Body {
    fn describe(operation: &mut Value, _: &mut Schemas) {
        operation["requestBody"] = json!({ "required": true, "content": { "application/octet-stream": {} } });
    }
}

impl<T: JsonSchema> Described for JsonBody<T> {
    fn describe(operation: &mut Value, schemas: &mut Schemas) {
        operation["requestBody"] = json!({ "required": true, "content": schemas.request::<T>() });
    }
}

impl<T: JsonSchema> Described for QueryParameters<T> {
    fn describe(operation: &mut Value, _: &mut Schemas) {
        let Value::Object(fields) = Schemas::whole_request::<T>()["properties"].take() else { return };
        // The token is among the security schemes.
        for (name, schema) in fields.into_iter().filter(|(name, _)| name != "token") {
            add_parameter(operation, parameter(&name, "query", schema));
        }
    }
}

impl<T: JsonSchema> Described for Json<T> {
    fn describe(operation: &mut Value, schemas: &mut Schemas) {
        operation["responses"]["200"] = json!({ "description": "OK", "content": schemas.reply::<T>() });
    }
}

impl<T: JsonSchema> Described for Accepted<T> {
    fn describe(operation: &mut Value, schemas: &mut Schemas) {
        operation["responses"]["202"] = json!({ "description": "It has begun", "content": schemas.reply::<T>() });
    }
}

impl<T: Described> Described for ApiResult<T> {
    fn describe(operation: &mut Value, schemas: &mut Schemas) {
        T::describe(operation, schemas);
    }
}

/// A handler whose arguments and result are all [`Described`].
pub(crate) trait Signature<Inputs> {
    fn describe(operation: &mut Value, schemas: &mut Schemas);
}

macro_rules! signature {
    ($($input:ident),*) => {
        impl<H, R, $($input: Described),*> Signature<($($input,)*)> for H
        where
            H: Fn($($input),*) -> R,
            R: Future<Output: Described>,
        {
            fn describe(operation: &mut Value, schemas: &mut Schemas) {
                $($input::describe(operation, schemas);)*
                R::Output::describe(operation, schemas);
            }
        }
    };
}

signature!();
signature!(A);
signature!(A, B);
signature!(A, B, C);
signature!(A, B, C, D);
signature!(A, B, C, D, E);

fn description() -> Value {
    let mut schemas = Schemas::new();
    let mut paths = json!({});
    for route in crate::routes::all() {
        paths[route.path][route.method.as_str().to_ascii_lowercase()] = route.describe(&mut schemas);
    }
    let error = json!({ "description": ERRORS, "content": schemas.reply::<ErrorBody>() });
    schemas.reply::<StateChange>();
    let mut named = schemas.replies.take_definitions(true);
    named.extend(schemas.requests);
    named.sort_keys();
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "rmm",
            "version": "1",
            "description": "The API of one module. Fields are added, and never changed or removed.",
        },
        "security": [{ "bearer": [] }, { "link": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": {
                "bearer": { "type": "http", "scheme": "bearer" },
                "link": { "type": "apiKey", "in": "query", "name": "token" },
            },
            "responses": { "Error": error },
            "schemas": named,
        },
    })
}

fn text() -> String {
    format!("{:#}\n", description())
}

pub(crate) async fn serve() -> Response {
    ([(header::CONTENT_TYPE, "application/json")], text()).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_is_what_the_types_give() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi.json");
        if std::env::var_os("RMM_WRITE_MANUAL").is_some() {
            std::fs::write(path, text()).unwrap();
        }
        let is_current = std::fs::read_to_string(path).unwrap() == text();
        assert!(is_current, "write it again with `RMM_WRITE_MANUAL=1 cargo test -p rmm-web`");
    }

    #[test]
    fn every_route_says_what_it_does_and_gives() {
        let mut schemas = Schemas::new();
        for route in crate::routes::all() {
            let operation = route.describe(&mut schemas);
            assert!(!route.summary.is_empty() && operation["responses"].as_object().unwrap().len() > 1, "{operation}");
        }
        // No name stands for both a request and a reply, but for the empty object.
        let mut shared = schemas.requests.keys().filter(|name| schemas.replies.definitions().contains_key(*name));
        assert_eq!(shared.find(|name| *name != "Nothing"), None);
    }
}
