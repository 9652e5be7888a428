//! SLPv2 messages, laid out as in RFC 2608.

use std::net::{SocketAddr, UdpSocket};

use super::PATIENCE;

/// The strings, each after its 16-bit length.
pub fn strings(texts: &[&str]) -> Vec<u8> {
    texts.iter().flat_map(|text| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()).collect()
}

/// A message with the XID 0x1234 and the language "en".
pub fn message(function: u8, flags: u8, body: &[u8]) -> Vec<u8> {
    [
        &[2, function][..],
        &(16 + body.len() as u32).to_be_bytes()[1..],
        &[flags, 0, 0, 0, 0, 0x12, 0x34, 0, 2],
        b"en",
        body,
    ]
    .concat()
}

pub fn service_request(flags: u8, responders: &str, service_type: &str, predicate: &str) -> Vec<u8> {
    message(1, flags, &strings(&[responders, service_type, "default", predicate, ""]))
}

pub fn service_reply(url: &str) -> Vec<u8> {
    message(2, 0, &[&[0, 0, 0, 1, 0, 0x2A, 0x30][..], &strings(&[url]), &[0]].concat())
}

pub fn da_advert(url: &str) -> Vec<u8> {
    message(8, 0, &[&[0, 0, 0, 0, 0, 9][..], &strings(&[url, "OTHER,DEFAULT", "", ""]), &[0]].concat())
}

pub struct Udp(pub UdpSocket);

impl Udp {
    pub fn bind(address: &str) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn receive(&self) -> (Vec<u8>, SocketAddr) {
        let mut buffer = [0; 2000];
        let (length, from) = self.0.recv_from(&mut buffer).unwrap();
        (buffer[..length].to_vec(), from)
    }

    pub fn ask(&self, message: &[u8], to: SocketAddr) -> Vec<u8> {
        self.0.send_to(message, to).unwrap();
        self.receive().0
    }
}
