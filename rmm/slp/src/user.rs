//! A user agent's requests, and reading their replies.

use std::net::IpAddr;

use crate::MAX_DATAGRAM;
pub use crate::compat::*;
use crate::wire::{Header, MULTICAST, Reader, Writer, function, list_items};

/// The spellings of table 10-10. The abstract types should find all, but the table is easy to misread.
pub const SERVICE_TYPES: [&str; 4] = ["service:RMM", "service:RMM.RCC", "service:RMM:IRIG106", "service:RMM:IRIG 106"];

/// The fields that a user agent's requests share, and by which it knows their replies.
#[derive(Clone, Copy)]
pub struct UserAgent<'a> {
    pub xid: u16,
    pub scopes: &'a str,
}

impl UserAgent<'_> {
    fn request(self, function: u8, flags: u16, responders: &str, subject: &str) -> Vec<u8> {
        let body = Writer::default().string(responders).string(subject).string(self.scopes).string("").string("");
        Header { function, flags, xid: self.xid, language: "en" }.emit(body)
    }

    pub fn service_request(self, service_type: &str) -> Vec<u8> {
        self.request(function::SERVICE_REQUEST, 0, "", service_type)
    }

    /// Builds a multicast service request. It lists as many of `responders` as fit, so that they do not answer again
    /// (6.3).
    pub fn multicast_request(self, service_type: &str, responders: &[IpAddr]) -> Vec<u8> {
        let mut room = MAX_DATAGRAM.saturating_sub(self.service_request(service_type).len());
        let mut list = Vec::new();
        for responder in responders {
            let name = responder.to_string();
            let Some(left) = room.checked_sub(name.len() + 1) else { break };
            room = left;
            list.push(name);
        }
        self.request(function::SERVICE_REQUEST, MULTICAST, &list.join(","), service_type)
    }

    pub fn attribute_request(self, url: &str) -> Vec<u8> {
        self.request(function::ATTRIBUTE_REQUEST, 0, "", url)
    }

    /// The body after the error code, if `message` answers our request and reports no error.
    fn body(self, message: &[u8], function: u8) -> Option<Reader<'_>> {
        let (header, body) = Header::parse(message)?;
        if header.function != function || header.xid != self.xid {
            return None;
        }
        let mut body = body.ok()?;
        (body.number(2, "error code") == Ok(0)).then_some(body)
    }

    /// The URLs of a service reply.
    pub fn urls(self, message: &[u8]) -> Option<Vec<String>> {
        let mut body = self.body(message, function::SERVICE_REPLY)?;
        let count = body.number(2, "count").ok()?;
        let mut urls = Vec::new();
        for _ in 0..count {
            body.number(3, "lifetime").ok()?;
            urls.push(body.string("URL").ok()?.to_owned());
            for _ in 0..body.number(1, "count of authentication blocks").ok()? {
                let length = body.number(4, "authentication block").ok()? & 0xFFFF;
                body.bytes(length.checked_sub(4)?, "authentication block").ok()?;
            }
        }
        Some(urls)
    }

    /// The tags and values of an attribute reply.
    pub fn attributes(self, message: &[u8]) -> Option<Vec<(String, String)>> {
        let list = self.body(message, function::ATTRIBUTE_REPLY)?.string("attribute list").ok()?;
        let pairs = list_items(list).filter_map(|item| item.strip_prefix('(')?.trim_end_matches(')').split_once('='));
        Some(pairs.map(|(tag, value)| (tag.trim().to_owned(), unescaped(value.trim()))).collect())
    }
}

fn unescaped(value: &str) -> String {
    let mut parts = value.split('\\');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        if let Some((digits, rest)) = part.split_at_checked(2)
            && let Ok(code) = u8::from_str_radix(digits, 16)
        {
            text.push(code.into());
            text.push_str(rest);
        } else {
            text.push('\\');
            text.push_str(part);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const USER_AGENT: UserAgent<'_> = UserAgent { xid: 0x1234, scopes: "DEFAULT" };

    #[test]
    fn replies_are_read_past_authentication_blocks_and_escapes() {
        let reply =
            b"\x02\x02\0\0\x28\0\0\0\0\0\x12\x34\0\x02en\0\0\0\x02\0\0\x05\0\x01a\x01\0\x02\0\x06xx\0\0\x05\0\x01b\0";
        assert_eq!(USER_AGENT.urls(reply).unwrap(), ["a", "b"]);
        assert_eq!(UserAgent { xid: 1, ..USER_AGENT }.urls(reply), None);
        let reply = b"\x02\x07\0\0\x21\0\0\0\0\0\x12\x34\0\x02en\0\0\0\x0C(P=a\\28b),kw\0";
        assert_eq!(USER_AGENT.attributes(reply).unwrap(), [("P".to_owned(), "a(b".to_owned())]);
    }

    #[test]
    fn a_long_list_of_responders_is_cut_to_fit() {
        assert!(
            (1380..=1400).contains(&USER_AGENT.multicast_request("service:RMM", &[[10, 20, 30, 40].into(); 500]).len())
        );
    }
}
