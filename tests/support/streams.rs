//! Packets and datagrams, built here by the standard's figures and not by the code under test.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::{Scratch, Server, Telnet, connect, noise, summed_packet, time_packet, wait_until};

/// A packet with no data checksum. `at` is the counter in milliseconds, and `body` a multiple of four bytes.
pub fn packet(channel: u16, data_type: u8, at: u64, body: &[u8]) -> Vec<u8> {
    let length = body.len() as u32;
    let counter = (at * 10_000).to_le_bytes();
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
    let mut packets = vec![setup_packet("G\\106:17;")];
    for n in 0..count {
        packets.push(data_packet(1 + n as u16 % 3, n * step, length));
    }
    packets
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

/// The packets as datagrams of Format 1, numbered from `first`, with segments of 1,000 bytes.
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

/// Sends to the recorder in small bursts, each taken before the next, so that no buffer on the way overflows.
pub fn send_datagrams<'a>(server: &Server, from: &UdpSocket, datagrams: impl IntoIterator<Item = &'a Vec<u8>>) {
    let mut telnet = server.telnet();
    let to: SocketAddr = server.at("stream");
    let mut total = telnet.count("DATAGRAMS");
    for burst in datagrams.into_iter().collect::<Vec<_>>().chunks(50) {
        for datagram in burst {
            from.send_to(datagram, to).unwrap();
        }
        total += burst.len() as u64;
        wait_until("the datagrams are in", || telnet.count("DATAGRAMS") == total);
    }
}

impl Telnet {
    /// The number on the line of `.STREAM` that has this name.
    pub fn count(&mut self, name: &str) -> u64 {
        self.ask(".STREAM").lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
    }

    /// The lines of `.STREAM BYTES` that are not 0, on one line.
    pub fn bytes(&mut self) -> String {
        self.ask(".STREAM BYTES").lines().filter(|line| !line.ends_with(" 0")).collect::<Vec<_>>().join(", ")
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
    /// A folder with the volume `v.img`, which has these files.
    pub fn with_files(size: &str, files: &[(&str, &[u8])]) -> Self {
        let scratch = Self::new();
        for (name, bytes) in files {
            scratch.write(name, bytes);
        }
        scratch
            .rmm(["image", "create", "v.img", "--size", size].into_iter().chain(files.iter().map(|file| file.0)))
            .ok();
        scratch
    }
}

/// Has `player` play `name` at full speed to `recorder`, in a UDP format or else over TCP, and returns
/// what that has recorded.
pub fn dub(player: &Server, recorder: &Server, name: &str, format: Option<u8>) -> Vec<u8> {
    let mut playing = player.telnet();
    let mut recording = recorder.telnet();
    let to = recorder.at("stream");
    let to = format!("{} {}", to.ip(), to.port());
    let copy = format!("{name}-{}", format.unwrap_or(0));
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

/// Records `packets`, sent over TCP, and returns the file.
pub fn record(server: &Server, name: &str, packets: &[Vec<u8>]) -> Vec<u8> {
    let mut telnet = server.telnet();
    telnet.expect(&[(&format!(".RECORD {name}"), "")]);
    send_packets(server, packets);
    telnet.expect(&[(".STOP", "")]);
    server.file(name)
}

/// The socket's address and port, as `.PUBLISH` takes them.
pub fn place(socket: &UdpSocket) -> String {
    format!("127.0.0.1 {}", socket.local_addr().unwrap().port())
}

/// The next datagram of Format 1, which has one whole packet.
pub fn next_packet(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 2000];
    let length = socket.recv(&mut buffer).unwrap();
    assert_eq!(buffer[0], 0x01);
    buffer[4..length].to_vec()
}

pub fn has_nothing(socket: &UdpSocket) -> bool {
    socket.set_nonblocking(true).unwrap();
    let is_empty = socket.peek(&mut [0]).is_err();
    socket.set_nonblocking(false).unwrap();
    is_empty
}

/// Sends packets over TCP, and returns once the recorder has them.
pub fn send_packets(server: &Server, packets: &[Vec<u8>]) {
    let mut telnet = server.telnet();
    let expected = telnet.count("PACKETS") + packets.len() as u64;
    connect(server.at("stream")).write_all(&packets.concat()).unwrap();
    wait_until("the packets are in", || telnet.count("PACKETS") == expected);
}

/// Each packet's data type.
pub fn types(file: &[u8]) -> Vec<u8> {
    whole_packets(file).iter().map(|packet| packet[15]).collect()
}

pub fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// A flight like `timed_flight`, whose packets each fit a datagram and are on channels 2 and 3 in turn.
pub fn small_flight(seconds: u64) -> Vec<Vec<u8>> {
    let text = b"\x07\0\0\0G\\106:17;R-1\\RI3:Y;R-1\\TK1-1:2;R-1\\CHE-1:T;R-1\\TK1-2:3;R-1\\CHE-2:T;R-1\\IDX\\E:T;   ";
    let mut packets = vec![summed_packet(0, 0x01, 0, 0, &text[..text.len() / 4 * 4])];
    for n in 0..10 * seconds {
        if n % 10 == 0 {
            packets.push(time_packet((n / 10) as u8, 100 * n, 100, 36_000 + n / 10));
        }
        packets.push(summed_packet(2 + n as u16 % 2, 0x21, (n / 2) as u8, 100 * n, &noise(n + 1, 400)));
    }
    packets
}

impl Scratch {
    /// A folder with the file `a.ch10`, which has these packets.
    pub fn with_recording(packets: &[Vec<u8>]) -> Self {
        let scratch = Self::new();
        scratch.write("a.ch10", packets.concat());
        scratch
    }

    /// The kinds of the faults that `rmm inspect` finds in these bytes.
    pub fn faults_in(&self, file: &[u8]) -> Vec<String> {
        self.kinds_in(file, "faults")
    }

    /// Likewise the kinds of the warnings.
    pub fn warnings_in(&self, file: &[u8]) -> Vec<String> {
        self.kinds_in(file, "warnings")
    }

    fn kinds_in(&self, file: &[u8], list: &str) -> Vec<String> {
        self.write("inspected.ch10", file);
        let found = self.rmm(["inspect", "inspected.ch10", "--json"]).json();
        found[list].as_array().unwrap().iter().map(|finding| finding["kind"].as_str().unwrap().into()).collect()
    }
}

/// A recorder with these files on its volume, which publishes all channels to a socket in Format 1.
pub fn publishing(files: &[(&str, &[u8])]) -> (Scratch, Server, Telnet, UdpSocket) {
    let scratch = Scratch::with_files("8MiB", files);
    let socket = udp();
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    telnet.expect(&[(&format!(".PUBLISH START {} FORMAT 1 ALL", place(&socket)), "")]);
    (scratch, server, telnet, socket)
}

/// Takes every datagram that waits in the socket.
pub fn waiting_datagrams(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut buffer = [0; 2000];
    let mut datagrams = Vec::new();
    while !has_nothing(socket) {
        let length = socket.recv(&mut buffer).unwrap();
        datagrams.push(buffer[..length].to_vec());
    }
    datagrams
}
