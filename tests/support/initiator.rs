//! A bare iSCSI initiator. Offsets are those of RFC 7143, section 11.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Endpoint, connect};

#[derive(Clone, Debug)]
pub struct Pdu {
    pub header: [u8; 48],
    pub data: Vec<u8>,
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8) -> Self {
        Self { header: [0; 48], data: Vec::new() }.put(0, &[opcode, flags])
    }

    pub fn put(mut self, at: usize, bytes: &[u8]) -> Self {
        self.header[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn set(self, at: usize, value: u32) -> Self {
        self.put(at, &value.to_be_bytes())
    }

    pub fn carrying(self, data: &[u8]) -> Self {
        Self { data: data.to_vec(), ..self }
    }

    pub fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.header[at..at + 4].try_into().unwrap())
    }

    pub fn keys(&self) -> HashMap<String, String> {
        let pairs = str::from_utf8(&self.data).unwrap().split_terminator('\0');
        pairs.map(|pair| pair.split_once('=').unwrap()).map(|(key, value)| (key.into(), value.into())).collect()
    }

    /// A login response's status class and detail.
    pub fn login_status(&self) -> [u8; 2] {
        assert_eq!(self.header[0], 0x23);
        [self.header[36], self.header[37]]
    }
}

/// How a command ended.
#[derive(Debug, Default)]
pub struct Status {
    pub status: u8,
    pub data: Vec<u8>,
    pub sense: Vec<u8>,
    /// The residual count, which is negative for an underflow.
    pub residual: i64,
    /// Every PDU that the command brought.
    pub pdus: Vec<Pdu>,
}

impl Status {
    #[track_caller]
    pub fn good(self) -> Vec<u8> {
        assert_eq!(self.status, 0, "sense {:02x?}", self.sense);
        self.data
    }

    /// The sense key, code and qualifier of a CHECK CONDITION.
    #[track_caller]
    pub fn check(&self) -> [u8; 3] {
        assert_eq!(self.status, 2);
        [self.sense[2], self.sense[12], self.sense[13]]
    }
}

pub fn read_10(block: u32, count: u16) -> Vec<u8> {
    [&[0x28, 0][..], &block.to_be_bytes(), &[0], &count.to_be_bytes(), &[0]].concat()
}

pub fn write_10(block: u32, count: u16) -> Vec<u8> {
    [&[0x2A], &read_10(block, count)[1..]].concat()
}

pub struct Initiator {
    pub stream: TcpStream,
    pub isid: u32,
    pub cmd_sn: u32,
    pub exp_stat_sn: u32,
    pub lun: u8,
    /// Whether PDUs carry header and data digests.
    pub digests: bool,
    tag: u32,
}

impl Initiator {
    pub fn connect(to: impl Endpoint) -> Self {
        static ISID: AtomicU32 = AtomicU32::new(1);
        let isid = ISID.fetch_add(1, Ordering::Relaxed);
        // CmdSN starts close to its wrap, so that every longer test crosses it.
        Self { stream: connect(to), isid, cmd_sn: u32::MAX - 3, exp_stat_sn: 0, lun: 0, digests: false, tag: 0 }
    }

    pub fn ready(to: impl Endpoint, iqn: &str, keys: &[&str]) -> Self {
        let mut initiator = Self::connect(to);
        assert_eq!(initiator.log_in(iqn, keys).login_status(), [0, 0]);
        initiator.digests = keys.contains(&"DataDigest=CRC32C");
        assert_eq!(initiator.run(&[0; 6]).check(), [6, 0x29, 0]);
        initiator
    }

    pub fn login_pdu(&self, flags: u8, keys: &[&str]) -> Pdu {
        let text: String = keys.iter().map(|key| format!("{key}\0")).collect();
        Pdu::new(0x43, flags).put(8, &[0x80, 0]).set(10, self.isid).set(24, self.cmd_sn).carrying(text.as_bytes())
    }

    pub fn login_step(&mut self, flags: u8, keys: &[&str]) -> Pdu {
        self.exchange(self.login_pdu(flags, keys))
    }

    /// Logs in as 10.9.3.3.1.b asks: straight from the operational stage.
    pub fn log_in(&mut self, iqn: &str, keys: &[&str]) -> Pdu {
        let target = format!("TargetName={iqn}");
        self.login_step(0x87, &[&["InitiatorName=iqn.2024-01.example:host", &target], keys].concat())
    }

    pub fn encode(&self, pdu: Pdu) -> Vec<u8> {
        let length = pdu.data.len();
        let Pdu { header, mut data } = pdu.set(4, length as u32).set(28, self.exp_stat_sn);
        data.resize(length.next_multiple_of(4), 0);
        let digest = |bytes: &[u8]| crc32c::crc32c(bytes).to_le_bytes()[..self.digest_length(bytes.len())].to_vec();
        [&header[..], &digest(&header), &data, &digest(&data)].concat()
    }

    fn digest_length(&self, covered: usize) -> usize {
        if self.digests && covered > 0 { 4 } else { 0 }
    }

    pub fn send(&mut self, pdu: Pdu) {
        self.stream.write_all(&self.encode(pdu)).unwrap();
    }

    fn segment(&mut self, length: usize) -> Vec<u8> {
        let padded = length.next_multiple_of(4);
        let mut bytes = vec![0; padded + self.digest_length(length)];
        self.stream.read_exact(&mut bytes).unwrap();
        if bytes.len() > padded {
            assert_eq!(bytes[padded..], crc32c::crc32c(&bytes[..padded]).to_le_bytes());
        }
        bytes.truncate(length);
        bytes
    }

    pub fn receive(&mut self) -> Pdu {
        let mut pdu = Pdu { header: self.segment(48).try_into().unwrap(), data: Vec::new() };
        pdu.data = self.segment(pdu.word(4) as usize);
        let has_status = match pdu.header[0] {
            0x20 => pdu.word(16) != u32::MAX,
            0x25 => pdu.header[1] & 1 == 1,
            opcode => opcode != 0x31,
        };
        if has_status {
            assert_eq!(pdu.word(24), self.exp_stat_sn, "StatSN");
            self.exp_stat_sn = self.exp_stat_sn.wrapping_add(1);
        }
        pdu
    }

    pub fn exchange(&mut self, pdu: Pdu) -> Pdu {
        self.send(pdu);
        self.receive()
    }

    /// A request with a new task tag, that takes a CmdSN unless it is immediate.
    pub fn request(&mut self, opcode: u8, flags: u8) -> Pdu {
        self.tag += 1;
        let pdu = Pdu::new(opcode, flags).put(9, &[self.lun]).set(16, self.tag).set(24, self.cmd_sn);
        self.cmd_sn = self.cmd_sn.wrapping_add((opcode & 0x40 == 0).into());
        pdu
    }

    pub fn command(&mut self, flags: u8, cdb: &[u8], expected: usize) -> Pdu {
        self.request(0x01, flags).set(20, expected as u32).put(32, cdb)
    }

    /// Sends a command, and returns its task tag.
    pub fn begin(&mut self, flags: u8, cdb: &[u8], expected: usize, immediate: &[u8]) -> u32 {
        let command = self.command(flags, cdb, expected).carrying(immediate);
        self.send(command);
        self.tag
    }

    /// Sends `data[range]` as one sequence of Data-Out PDUs.
    pub fn data_out(&mut self, tag: u32, transfer_tag: u32, data: &[u8], range: std::ops::Range<usize>) {
        for (number, start) in range.clone().step_by(8192).enumerate() {
            let end = range.end.min(start + 8192);
            let pdu = Pdu::new(0x05, if end == range.end { 0x80 } else { 0 }).put(9, &[self.lun]).set(16, tag);
            self.send(
                pdu.set(20, transfer_tag).set(36, number as u32).set(40, start as u32).carrying(&data[start..end]),
            );
        }
    }

    pub fn answer_ping(&mut self, ping: &Pdu) {
        self.send(Pdu::new(0x40, 0x80).set(16, u32::MAX).set(20, ping.word(20)).set(24, self.cmd_sn));
    }

    /// Follows a command to its status, answering pings, and R2Ts from `data`.
    pub fn finish(&mut self, tag: u32, data: &[u8]) -> Status {
        let mut result = Status::default();
        loop {
            let pdu = self.receive();
            let opcode = pdu.header[0];
            let flags = pdu.header[1];
            if opcode == 0x20 {
                self.answer_ping(&pdu);
                continue;
            }
            assert_eq!(pdu.word(16), tag, "{:02x?}", pdu.header);
            let offset = pdu.word(40) as usize;
            match opcode {
                0x31 => self.data_out(tag, pdu.word(20), data, offset..offset + pdu.word(44) as usize),
                0x25 => {
                    assert_eq!((pdu.word(36) as usize, offset), (result.pdus.len(), result.data.len()));
                    result.data.extend_from_slice(&pdu.data);
                }
                _ => result.sense = pdu.data.get(2..).unwrap_or_default().to_vec(),
            }
            result.status = pdu.header[3];
            result.residual = i64::from(pdu.word(44)) * (i64::from(flags >> 2 & 1) - i64::from(flags >> 1 & 1));
            result.pdus.push(pdu);
            if opcode == 0x21 || (opcode == 0x25 && flags & 1 == 1) {
                return result;
            }
        }
    }

    /// Runs a command that transfers no data.
    pub fn run(&mut self, cdb: &[u8]) -> Status {
        let tag = self.begin(0x81, cdb, 0, &[]);
        self.finish(tag, &[])
    }

    pub fn read(&mut self, cdb: &[u8], expected: usize) -> Status {
        let tag = self.begin(0xC1, cdb, expected, &[]);
        self.finish(tag, &[])
    }

    pub fn write(&mut self, cdb: &[u8], data: &[u8]) -> Status {
        let tag = self.begin(0xA1, cdb, data.len(), &[]);
        self.finish(tag, data)
    }

    #[track_caller]
    pub fn read_blocks(&mut self, block: u32, count: u16) -> Vec<u8> {
        self.read(&read_10(block, count), usize::from(count) * 512).good()
    }

    #[track_caller]
    pub fn write_blocks(&mut self, block: u32, data: &[u8]) {
        self.write(&write_10(block, (data.len() / 512) as u16), data).good();
    }

    #[track_caller]
    pub fn ping(&mut self) {
        let ping = self.request(0x40, 0x80).set(20, u32::MAX).carrying(b"ping!");
        let pong = self.exchange(ping);
        assert_eq!((pong.header[0], pong.word(16), &pong.data[..]), (0x20, self.tag, &b"ping!"[..]));
    }

    /// Sends a task management request.
    pub fn manage(&mut self, function: u8, task: u32) {
        let request = self.request(0x42, 0x80 | function).set(20, task).set(32, self.cmd_sn.wrapping_sub(1));
        self.send(request);
    }

    /// The response code of the task management response that comes next.
    pub fn managed(&mut self) -> u8 {
        let response = self.receive();
        assert_eq!(response.header[0], 0x22);
        response.header[2]
    }

    /// Sends bytes to LUN 1 with a SEND command.
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.lun = 1;
        let [_, high, middle, low] = (bytes.len() as u32).to_be_bytes();
        self.write(&[0x0A, 0, high, middle, low, 0], bytes).good();
    }

    /// Takes up to `length` bytes from LUN 1 with a RECEIVE command.
    pub fn receive_bytes(&mut self, length: u32) -> Vec<u8> {
        self.lun = 1;
        let [_, high, middle, low] = length.to_be_bytes();
        self.read(&[0x08, 0, high, middle, low, 0], length as usize).good()
    }

    /// Sends a dot command over LUN 1, and returns its whole reply.
    pub fn ask(&mut self, command: &str) -> String {
        self.send_bytes(format!("{command}\r\n\0").as_bytes());
        let reply = String::from_utf8(self.receive_bytes(65_536)).unwrap();
        self.lun = 0;
        reply
    }
}
