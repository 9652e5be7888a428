//! The forms that all routes share: errors as `{"error": "..."}`, and extractors that reject requests in that form.

use std::error::Error as _;
use std::fmt::Display;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Query, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use rmm_device::Error;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A failed request's HTTP status and error message.
pub(crate) struct ApiError(pub StatusCode, pub String);

/// The result of a route's handler.
pub(crate) type ApiResult<T> = Result<T, ApiError>;

#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Error")]
pub(crate) struct ErrorBody {
    error: String,
}

#[derive(Deserialize, JsonSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Nothing {}

/// The reply 202, to a request whose work has only begun.
pub(crate) struct Accepted<T>(pub T);

impl<T: Serialize> IntoResponse for Accepted<T> {
    fn into_response(self) -> Response {
        (StatusCode::ACCEPTED, Json(self.0)).into_response()
    }
}

impl ApiError {
    pub fn bad_request(cause: impl Display) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.to_string())
    }

    pub fn conflict(cause: impl Display) -> Self {
        Self(StatusCode::CONFLICT, cause.to_string())
    }

    pub fn not_found(what: &str) -> Self {
        Self(StatusCode::NOT_FOUND, format!("there is no such {what}"))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(ErrorBody { error: self.1 })).into_response()
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Refused(_) | Error::Overwritten | Error::Volume(_) => StatusCode::CONFLICT,
            // A reset or a recording has ended an upload.
            Error::Io(ref cause) if cause.kind() == std::io::ErrorKind::ConnectionAborted => StatusCode::CONFLICT,
            Error::NoSuchFile => StatusCode::NOT_FOUND,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.to_string())
    }
}

impl From<std::io::Error> for ApiError {
    fn from(error: std::io::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<rmm_faults::Error> for ApiError {
    fn from(error: rmm_faults::Error) -> Self {
        match error {
            rmm_faults::Error::Io(error) => error.into(),
            error => Self::bad_request(error),
        }
    }
}

/// Extracts a JSON object of up to 2 MiB from the body. Content-Type is ignored, since `curl -d` sends a different one.
pub(crate) struct JsonBody<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> ApiResult<Self> {
        let bytes = tokio::time::timeout(rmm_wire::STALL_TIMEOUT, Bytes::from_request(request, state))
            .await
            .map_err(|_| ApiError(StatusCode::REQUEST_TIMEOUT, "the body did not come".into()))?
            .map_err(|rejection| ApiError(rejection.status(), rejection.body_text()))?;
        let text = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&bytes).trim_ascii_start();
        if !text.starts_with(b"{") {
            return Err(ApiError::bad_request("the body must be a JSON object"));
        }
        parse_json(text).map(Self).map_err(ApiError::bad_request)
    }
}

/// Parses `text`. The error begins with the field that is wrong, and gives a place in the text only if it is no JSON.
fn parse_json<T: DeserializeOwned>(text: &[u8]) -> Result<T, String> {
    let not_json = |error: &serde_json::Error| format!("the body is no JSON: {error}");
    let mut deserializer = serde_json::Deserializer::from_slice(text);
    let value = serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
        let cause = error.inner();
        if !cause.is_data() {
            return not_json(cause);
        }
        let place = format!(" at line {} column {}", cause.line(), cause.column());
        error.to_string().trim_end_matches(&place).to_owned()
    })?;
    deserializer.end().map_err(|error| not_json(&error))?;
    Ok(value)
}

/// Extracts the query string's parameters.
pub(crate) struct QueryParameters<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for QueryParameters<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(it)| Self(it))
            .map_err(|rejection| ApiError::bad_request(rejection.source().unwrap_or(&rejection)))
    }
}
