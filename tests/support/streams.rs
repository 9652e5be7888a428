//! Packets and datagrams, built here by the standard's figures and not by the code under test.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::{Scratch, Server, Telnet, noise, wait_until};

/// `at` is the counter in milliseconds, and `body` a multiple of four bytes.
pub fn packet(channel: u16, data_type: u8, at: u64, body: &[u8]) -> Vec<u8> {
    let (length, counter) = (body.len() as u32, (at * 10_000).to_le_bytes());
    let lengths = [24 + length, length].map(u32::to_le_bytes).concat();
    let mut bytes =
        [&[0x25, 0xEB][..], &channel.to_le_bytes(), &lengths, &[3, at as u8, 0, data_type], &counter[..6]].concat();
    let sum = bytes.as_chunks().0.iter().fold(0u16, |sum, word| sum.wrapping_add(u16::from_le_bytes(*word)));
    bytes.extend(sum.to_le_bytes());
    [&bytes, body].concat()
}

pub fn setup_packet(text: &str) -> Vec<u8> {
    packet(0, 0x01, 0, format!("\x07\0\0\0{text:<0$}", text.len().next_multiple_of(4)).as_bytes())
}

pub fn data_packet(channel: u16, at: u64, length: usize) -> Vec<u8> {
    packet(channel, 0x09, at, &noise(at + 1, length))
}

/// A setup record, then a packet of `length` bytes every `step` milliseconds, on channels 1 to 3 in turn.
pub fn flight(count: u64, step: u64, length: usize) -> Vec<Vec<u8>> {
    let data = (0..count).map(|n| data_packet(1 + n as u16 % 3, n * step, length));
    [setup_packet("G\\106:17;")].into_iter().chain(data).collect()
}

/// Walks a file's packets, up to the last whole one.
pub fn whole_packets(mut bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    while let Some(length) = bytes.get(4..8).map(|it| u32::from_le_bytes(it.try_into().unwrap()) as usize)
        && let Some((packet, rest)) = bytes.split_at_checked(length)
    {
        assert_eq!(packet[..2], [0x25, 0xEB]);
        packets.push(packet.to_vec());
        bytes = rest;
    }
    packets
}

/// Format 1, with segments of 1,000 bytes.
pub fn format_1(packets: &[Vec<u8>], first: u32) -> Vec<Vec<u8>> {
    let pieces = packets.iter().flat_map(|packet| {
        packet.chunks(1000).zip((0u32..).step_by(1000)).map(|(piece, offset)| match packet.len() {
            ..=1000 => (0x01, piece.to_vec()),
            _ => (0x11, [&packet[2..4], &[packet[13], 0], &offset.to_le_bytes(), piece].concat()),
        })
    });
    let number = |n: u32| first.wrapping_add(n) << 8;
    pieces.zip(0..).map(|((kind, rest), n)| [&(number(n) | kind).to_le_bytes()[..], &rest].concat()).collect()
}

pub fn udp() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
    socket
}

/// In small bursts, each taken before the next, so that no buffer on the way overflows.
pub fn send_datagrams<'a>(server: &Server, from: &UdpSocket, datagrams: impl IntoIterator<Item = &'a Vec<u8>>) {
    let (mut telnet, to): (_, SocketAddr) = (server.telnet(), server.at("stream"));
    let mut total = telnet.count("DATAGRAMS");
    for burst in datagrams.into_iter().collect::<Vec<_>>().chunks(50) {
        burst.iter().for_each(|datagram| _ = from.send_to(datagram, to).unwrap());
        total += burst.len() as u64;
        wait_until("the datagrams are in", || telnet.count("DATAGRAMS") == total);
    }
}

impl Telnet {
    /// One line of `.STREAM`.
    pub fn count(&mut self, name: &str) -> u64 {
        self.ask(".STREAM").lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
    }

    pub fn wait_for_state(&mut self, code: &str) {
        wait_until(&format!("state {code}"), || self.ask(".STATUS")[2..4] == *code);
    }
}

impl Server {
    pub fn file(&self, name: &str) -> Vec<u8> {
        self.ftp().fetch(&format!("RETR {name}"))
    }
}

impl Scratch {
    /// With `v.img`, which has these files.
    pub fn with_files(size: &str, files: &[(&str, &[u8])]) -> Self {
        let scratch = Self::new();
        files.iter().for_each(|(name, bytes)| scratch.write(name, bytes));
        scratch
            .rmm(["image", "create", "v.img", "--size", size].into_iter().chain(files.iter().map(|file| file.0)))
            .ok();
        scratch
    }
}

/// Has `player` play `name` at full speed to `recorder`, in a UDP format or else over TCP, and returns
/// what that has recorded.
pub fn dub(player: &Server, recorder: &Server, name: &str, format: Option<u8>) -> Vec<u8> {
    let (mut playing, mut recording, to) = (player.telnet(), recorder.telnet(), recorder.at("stream"));
    let (to, copy) = (format!("{} {}", to.ip(), to.port()), format!("{name}-{}", format.unwrap_or(0)));
    let (start, stop) = match format {
        Some(format) => (format!(".PUBLISH START {to} FORMAT {format} ALL"), ".PUBLISH STOP ALL"),
        None => (format!(".PUBLISH_TCP START {to}"), ".PUBLISH_TCP STOP"),
    };
    let expected = recording.count("PACKETS") + whole_packets(&player.file(name)).len() as u64;
    recording.expect(&[(&format!(".RECORD {copy}"), "")]);
    playing.expect(&[(&start, ""), (&format!(".PLAY {name} FULL"), "")]);
    playing.wait_for_state("01");
    playing.expect(&[(stop, "")]);
    wait_until("every packet is in", || recording.count("PACKETS") == expected);
    recording.expect(&[(".STOP", "")]);
    recorder.file(&copy)
}
