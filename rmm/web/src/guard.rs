//! Access control: the Host and origin checks, which keep other web sites out, and the token check.

use std::net::IpAddr;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Deserialize;
use subtle::ConstantTimeEq;

use crate::failure::QueryParameters;
use crate::transport::Addresses;
use crate::{ApiError, Panel, PanelState, page};

const SECURITY_HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", page::CONTENT_SECURITY_POLICY),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

pub(crate) async fn require_host_and_origin(
    State(panel): PanelState,
    Extension(addresses): Extension<Addresses>,
    request: Request,
    next: Next,
) -> Response {
    let opens_page = request.method() == Method::GET && page::VIEWS.contains(&request.uri().path());
    let allowed_names = [&panel.settings.hosts[..], &[crate::local_name(panel.device().identity())]].concat();
    let mut response = match check_host_and_origin(request.headers(), addresses.local, &allowed_names, opens_page) {
        Ok(()) => next.run(request).await,
        Err(why) => ApiError(StatusCode::FORBIDDEN, why.into()).into_response(),
    };
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Checks the Host and origin headers. The Host check defeats DNS rebinding, where Host shows the attacker's name. Any
/// port is accepted, so that tunnels work.
fn check_host_and_origin(
    headers: &HeaderMap,
    local: IpAddr,
    allowed_names: &[String],
    opens_page: bool,
) -> Result<(), &'static str> {
    let host = header_text(headers, "host").unwrap_or_default();
    let is_allowed_host = |name: &str| match name.trim_matches(['[', ']']).parse::<IpAddr>() {
        _ if allowed_names.iter().any(|known| known.eq_ignore_ascii_case(name)) => true,
        Ok(address) => address.to_canonical() == local || (address.is_loopback() && local.is_loopback()),
        Err(_) => name.eq_ignore_ascii_case("localhost") && local.is_loopback(),
    };
    if host.contains('@') || !host.parse::<Authority>().is_ok_and(|host| is_allowed_host(host.host())) {
        return Err(
            "the Host header names another host; use the module's address, or name it with --advertise or in http.hosts",
        );
    }
    let is_same_origin = |origin: &str| origin.split_once("://").is_some_and(|(_, at)| at.eq_ignore_ascii_case(host));
    // A browser sends no Origin for an image or a link. A link to the page itself is harmless.
    let is_cross_site =
        header_text(headers, "sec-fetch-site").is_some_and(|site| !["same-origin", "none"].contains(&site));
    if !header_text(headers, "origin").is_none_or(is_same_origin) || (is_cross_site && !opens_page) {
        return Err("requests from other origins are refused");
    }
    Ok(())
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct TokenParameter {
    token: Option<String>,
}

pub(crate) fn given_token<'a>(headers: &'a HeaderMap, parameters: &'a TokenParameter) -> Option<&'a str> {
    let bearer = header_text(headers, "authorization")
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    bearer.map(|(_, token)| token.trim()).or(parameters.token.as_deref())
}

pub(crate) fn is_token(panel: &Panel, given: Option<&str>) -> bool {
    given.is_some_and(|given| given.as_bytes().ct_eq(panel.settings.token.borrow().as_bytes()).into())
}

pub(crate) async fn require_token(
    State(panel): PanelState,
    QueryParameters(parameters): QueryParameters<TokenParameter>,
    request: Request,
    next: Next,
) -> Response {
    if is_token(&panel, given_token(request.headers(), &parameters)) {
        return next.run(request).await;
    }
    let why = "this needs the token of the start-up link, as `Authorization: Bearer TOKEN`";
    ([(header::WWW_AUTHENTICATE, "Bearer")], ApiError(StatusCode::UNAUTHORIZED, why.into())).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_the_address_that_was_reached_or_a_listed_name() {
        let admits = |host: &str, local: &str| {
            let headers = HeaderMap::from_iter([(header::HOST, host.parse().unwrap())]);
            check_host_and_origin(&headers, local.parse().unwrap(), &["rmm.local".into()], false).is_ok()
        };
        assert!(
            admits("10.9.3.2:8923", "10.9.3.2") && admits("RMM.local", "10.9.3.2") && admits("[::1]:1", "127.0.0.1")
        );
        for foreign in ["10.9.3.3", "localhost", "127.0.0.1", "rmm.local.example", "x@10.9.3.2", ""] {
            assert!(!admits(foreign, "10.9.3.2"), "{foreign}");
        }
    }
}
