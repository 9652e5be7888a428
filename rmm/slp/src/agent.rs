//! Answering requests. No I/O happens here.

use std::net::{IpAddr, SocketAddr};

use rmm_net::TELNET_PORT;

use crate::predicate::{self, Attribute};
use crate::wire::{Error, Header, MULTICAST, Reader, Writer, function, list_items};

pub(crate) const SERVICE_TYPE: &str = "service:RMM:IRIG106";
const TYPE_WITH_AUTHORITY: &str = "service:RMM.RCC:IRIG106";
/// The service types to register. A directory agent knows only registered types, so each spelling that we answer is
/// here. A spelling that ends in a colon is left out, since its URL would be that of the same spelling without the
/// colon.
pub(crate) const REGISTERED_TYPES: [&str; 4] =
    [SERVICE_TYPE, "service:RMM:IRIG 106", TYPE_WITH_AUTHORITY, "service:RMM.RCC:IRIG 106"];
const AGENT_TYPE: &str = "service:service-agent";
/// How long a URL is valid, in seconds. This is the RFC's default.
pub(crate) const LIFETIME: u16 = 10_800;
const ALL_AUTHORITIES: usize = 0xFFFF;

/// The service that is advertised (table 10-10). With an empty `serial` there are no attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    pub product: String,
    pub serial: String,
    /// The medium's size in bytes.
    pub capacity: u64,
    pub telnet_port: u16,
    pub scopes: Vec<String>,
}

struct Reply {
    function: u8,
    body: Writer,
    /// Whether the reply holds any results. A multicast request gets no empty reply.
    has_results: bool,
}

/// The service type to put in the URL when a host requests `asked`, or `None` if we do not offer that type.
fn url_service_type(asked: &str) -> Option<String> {
    let asked = asked.trim();
    let asked = asked.strip_suffix(':').unwrap_or(asked);
    let lower = asked.to_ascii_lowercase();
    match ["service:rmm.rcc", "service:rmm"].into_iter().find_map(|start| lower.strip_prefix(start))? {
        "" => Some(format!("{asked}:IRIG106")),
        ":irig106" | ":irig 106" => Some(asked.to_owned()),
        _ => None,
    }
}

impl Service {
    pub(crate) fn url(&self, service_type: &str, local_address: IpAddr) -> String {
        let location = SocketAddr::new(local_address, self.telnet_port).to_string();
        format!("{service_type}://{}", location.strip_suffix(&format!(":{TELNET_PORT}")).unwrap_or(&location))
    }

    fn attributes(&self) -> Vec<Attribute> {
        if self.serial.is_empty() {
            return Vec::new();
        }
        let gigabytes = self.capacity.div_ceil(1_000_000_000);
        vec![("Product", self.product.clone()), ("SerialNo", self.serial.clone()), ("Capacity", gigabytes.to_string())]
    }

    /// Formats the attributes that match any of `tags`, or all attributes if `tags` is empty.
    pub(crate) fn attribute_list(&self, tags: &str) -> String {
        let is_asked = |name| {
            list_items(tags).next().is_none()
                || list_items(tags).any(|tag| predicate::matches_pattern(tag, name) == Ok(true))
        };
        let asked = self.attributes().into_iter().filter(|(name, _)| is_asked(name));
        asked.map(|(name, value)| format!("({name}={})", predicate::escaped(&value))).collect::<Vec<_>>().join(",")
    }

    /// Our scopes that are in `list`.
    pub(crate) fn shared_scopes(&self, list: &str) -> String {
        let shared =
            self.scopes.iter().filter(|scope| list_items(list).any(|listed| listed.eq_ignore_ascii_case(scope)));
        shared.map(String::as_str).collect::<Vec<_>>().join(",")
    }

    fn check_scopes(&self, list: &str) -> Result<(), Error> {
        if self.shared_scopes(list).is_empty() { Err(Error::Scope) } else { Ok(()) }
    }

    /// The reply to `message`, if it gets one. `local_address` is the address at which its sender reaches us.
    pub(crate) fn answer(&self, message: &[u8], local_address: IpAddr, came_by_multicast: bool) -> Option<Vec<u8>> {
        let (header, body) = Header::parse(message)?;
        // An error reply has all its fields, left empty, so that every reader can parse it.
        let (reply_function, empty_fields) = match header.function {
            function::SERVICE_REQUEST => (function::SERVICE_REPLY, 2),
            function::ATTRIBUTE_REQUEST => (function::ATTRIBUTE_REPLY, 3),
            function::TYPE_REQUEST => (function::TYPE_REPLY, 2),
            function::REGISTRATION | function::DEREGISTRATION => (function::ACKNOWLEDGEMENT, 0),
            _ => return None,
        };
        let Reply { function, body, has_results } =
            match body.and_then(|body| self.build_reply(header.function, body, local_address)) {
                Ok(reply) => reply?,
                Err(error) => {
                    tracing::debug!("an SLP request is refused: {error}");
                    let body = Writer::default().number(2, error.code().into()).number(empty_fields, 0);
                    Reply { function: reply_function, body, has_results: false }
                }
            };
        let is_multicast = came_by_multicast || header.flags & MULTICAST != 0;
        (has_results || !is_multicast).then(|| Header { function, flags: 0, ..header }.emit(body))
    }

    /// The reply to a request, or `None` if we are among the previous responders.
    fn build_reply(&self, function: u8, mut body: Reader<'_>, local_address: IpAddr) -> Result<Option<Reply>, Error> {
        if matches!(function, function::REGISTRATION | function::DEREGISTRATION) {
            return Err(Error::MessageNotSupported);
        }
        if list_items(body.string("previous responder list")?).any(|responder| responder.parse() == Ok(local_address)) {
            return Ok(None);
        }
        if function == function::TYPE_REQUEST {
            return self.type_reply(body).map(Some);
        }
        let type_or_url = body.string("service type or URL")?;
        let scopes = body.string("scope list")?;
        let predicate_or_tags = body.string("predicate or tag list")?;
        if !body.string("SPI")?.is_empty() {
            return Err(Error::AuthenticationUnknown);
        }
        if type_or_url.is_empty() {
            return Err(Error::Parse("service type or URL"));
        }
        let is_for_agents = function == function::SERVICE_REQUEST && type_or_url.eq_ignore_ascii_case(AGENT_TYPE);
        // Asking for agents is how a host learns their scopes, so it need name none (8.6).
        if !(is_for_agents && scopes.is_empty()) {
            self.check_scopes(scopes)?;
        }
        let success = Writer::default().number(2, 0);
        Ok(Some(if function == function::ATTRIBUTE_REQUEST {
            let service_type = url_service_type(type_or_url.split("://").next().unwrap_or_default());
            let is_our_service = service_type.is_some_and(|kind| {
                !type_or_url.contains("://") || self.url(&kind, local_address).eq_ignore_ascii_case(type_or_url)
            });
            let list = if is_our_service { self.attribute_list(predicate_or_tags) } else { String::new() };
            Reply {
                function: function::ATTRIBUTE_REPLY,
                body: success.string(&list).no_auth_blocks(),
                has_results: !list.is_empty(),
            }
        } else if is_for_agents && predicate::selects(predicate_or_tags, &[("service-type", SERVICE_TYPE.into())])? {
            let advert =
                Writer::default().string(&format!("{AGENT_TYPE}://{local_address}")).string(&self.scopes.join(","));
            let body = advert.string(&format!("(service-type={SERVICE_TYPE})")).no_auth_blocks();
            Reply { function: function::SA_ADVERT, body, has_results: true }
        } else if predicate::selects(predicate_or_tags, &self.attributes())?
            && let Some(kind) = url_service_type(type_or_url)
        {
            let body = success.number(2, 1).url_entry(&self.url(&kind, local_address), LIFETIME);
            Reply { function: function::SERVICE_REPLY, body, has_results: true }
        } else {
            Reply { function: function::SERVICE_REPLY, body: success.number(2, 0), has_results: false }
        }))
    }

    fn type_reply(&self, mut body: Reader<'_>) -> Result<Reply, Error> {
        let list = match body.number(2, "naming authority")? {
            0 | ALL_AUTHORITIES => SERVICE_TYPE,
            length if body.text(length, "naming authority")?.eq_ignore_ascii_case("RCC") => TYPE_WITH_AUTHORITY,
            _ => "",
        };
        self.check_scopes(body.string("scope list")?)?;
        let body = Writer::default().number(2, 0).string(list);
        Ok(Reply { function: function::TYPE_REPLY, body, has_results: !list.is_empty() })
    }
}
