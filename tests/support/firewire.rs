//! A host's node on the virtual bus, written from docs/reference/wires.md. ORBs and status blocks are the
//! tests' own hexadecimal text.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use super::PATIENCE;

pub const ROM: u64 = 0xFFFF_F000_0400;
/// Where Linux has its status FIFO: the start of high memory.
const FIFO: u64 = 0x1_0000_0000;

pub fn unhex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// The bytes as hexadecimal text, with a space between quadlets.
pub fn quadlets(bytes: &[u8]) -> String {
    bytes.chunks(4).map(hex::encode).collect::<Vec<_>>().join(" ")
}

pub struct Node {
    pub stream: UnixStream,
    pub id: u16,
    pub generation: u32,
    eui: u8,
    /// The host's memory, from address 0. A request past its end gets an address error.
    pub memory: Vec<u8>,
    statuses: VecDeque<String>,
    /// The offset and length of each write that the module has made to memory, and of each read.
    pub writes: Vec<(usize, usize)>,
    pub reads: Vec<(usize, usize)>,
    pub management_agent: u64,
    pub agent: u64,
    pub login: u16,
    label: u32,
}

impl Node {
    /// Joins the bus. The node's EUI-64 is eight times the byte `eui`.
    pub fn attach(path: PathBuf, eui: u8) -> Self {
        let stream = UnixStream::connect(path).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut node = Self {
            stream,
            id: 0,
            generation: 0,
            eui,
            memory: vec![0; 4 << 20],
            statuses: VecDeque::new(),
            writes: Vec::new(),
            reads: Vec::new(),
            management_agent: 0,
            agent: 0,
            login: 0,
            label: 0,
        };
        node.await_reset();
        let rom = node.read(ROM, 1024).unwrap();
        let entry = rom.chunks(4).skip(5).find(|entry| entry[..2] == [0x54, 0]).unwrap();
        node.management_agent = 0xFFFF_F000_0000 + 4 * u64::from(u16::from_be_bytes([entry[2], entry[3]]));
        node
    }

    pub fn send(&mut self, [kind, rcode]: [u8; 2], label: u32, length: usize, offset: u64, data: &[u8]) {
        let words = [label, self.generation, length as u32].map(u32::to_be_bytes).concat();
        self.stream.write_all(&[&[kind, rcode, 0, 0][..], &words, &offset.to_be_bytes(), data].concat()).unwrap();
    }

    /// Takes one frame, and answers it if it is a request. Gives its kind, its rcode and its data.
    pub fn step(&mut self) -> (u8, u8, Vec<u8>) {
        let mut header = [0; 24];
        self.stream.read_exact(&mut header).unwrap();
        let word = |at: usize| u32::from_be_bytes(header[at..at + 4].try_into().unwrap());
        let kind = header[0];
        let label = word(4);
        let length = word(12) as usize;
        let offset = u64::from(word(16)) << 32 | u64::from(word(20));
        let mut data = vec![0; if matches!(kind, 0 | 1 | 6 | 7) { length } else { 0 }];
        self.stream.read_exact(&mut data).unwrap();
        let at = offset as usize;
        let fits = at + length <= self.memory.len();
        match kind {
            0xF0 => {
                self.id = word(0) as u16;
                self.generation = word(8);
            }
            1 if offset == FIFO => {
                self.statuses.push_back(quadlets(&data));
                self.send([2, 0], label, 0, 0, &[]);
            }
            0 | 1 if fits => {
                self.memory[at..at + length].copy_from_slice(&data);
                self.writes.push((at, length));
                self.send([2, 0], label, 0, 0, &[]);
            }
            4 if [ROM + 12, ROM + 16].contains(&offset) => self.send([6, 0], label, 4, 0, &[self.eui; 4]),
            4 | 5 if fits => {
                self.reads.push((at, length));
                let bytes = self.memory[at..at + length].to_vec();
                self.send([kind + 2, 0], label, length, 0, &bytes);
            }
            0 | 1 | 4 | 5 => self.send([if kind < 4 { 2 } else { kind + 2 }, 7], label, 0, 0, &[]),
            _ => {}
        }
        (kind, header[1], data)
    }

    pub fn await_reset(&mut self) {
        while self.step().0 != 0xF0 {}
    }

    pub fn reset_bus(&mut self) {
        self.send([0xF0, 0], 0, 0, 0, &[]);
        self.await_reset();
    }

    fn transact(&mut self, kind: u8, offset: u64, length: usize, data: &[u8]) -> Result<Vec<u8>, u8> {
        self.label += 1;
        self.send([kind + u8::from(length != 4), 0], self.label, length, offset, data);
        loop {
            if let (2 | 6 | 7, rcode, data) = self.step() {
                return if rcode == 0 { Ok(data) } else { Err(rcode) };
            }
        }
    }

    pub fn read(&mut self, offset: u64, length: usize) -> Result<Vec<u8>, u8> {
        self.transact(4, offset, length, &[])
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), u8> {
        self.transact(0, offset, data.len(), data)?;
        Ok(())
    }

    /// Writes hexadecimal text to memory. In it, `NNNN` stands for our node ID, and `LLLL` for our login ID.
    pub fn put(&mut self, at: usize, text: &str) {
        let bytes =
            unhex(&text.replace("NNNN", &format!("{:04x}", self.id)).replace("LLLL", &format!("{:04x}", self.login)));
        self.memory[at..at + bytes.len()].copy_from_slice(&bytes);
    }

    pub fn status(&mut self) -> String {
        while self.statuses.is_empty() {
            self.step();
        }
        self.statuses.pop_front().unwrap()
    }

    /// Runs a management ORB with this fifth quadlet, built as Linux does: at 100h, with its response at 200h.
    pub fn manage(&mut self, quadlet: &str) -> String {
        self.manage_with(&format!("00000000 00000000 00000000 00000200 {quadlet} 00000010 00000001 00000000"))
    }

    pub fn manage_with(&mut self, orb: &str) -> String {
        self.put(0x100, orb);
        self.write(self.management_agent, &unhex("00000000 00000100")).unwrap();
        self.status()
    }

    /// Logs in with this fifth quadlet, and resets the fetch agent as Linux does.
    #[track_caller]
    pub fn log_in(&mut self, quadlet: &str) {
        assert_eq!(self.manage(quadlet), "41000000 00000100");
        self.login = u16::from_be_bytes([self.memory[0x202], self.memory[0x203]]);
        self.agent = u64::from_be_bytes(self.memory[0x204..0x20C].try_into().unwrap()) & 0xFFFF_FFFF_FFFF;
        self.reset_agent();
    }

    pub fn reset_agent(&mut self) {
        self.write(self.agent + 4, &[0; 4]).unwrap();
    }

    pub fn ring(&mut self) {
        self.write(self.agent + 0x10, &[0; 4]).unwrap();
    }

    pub fn agent_state(&mut self) -> u8 {
        self.read(self.agent, 4).unwrap()[3]
    }

    pub fn point_to(&mut self, at: u64) {
        self.write(self.agent + 8, &at.to_be_bytes()).unwrap();
    }

    /// Runs a command block ORB at 1000h. After a status with the dead bit, resets the agent.
    pub fn run(&mut self, orb: &str) -> String {
        self.writes.clear();
        self.reads.clear();
        self.put(0x1000, &"00".repeat(36));
        self.put(0x1000, orb);
        self.point_to(0x1000);
        let status = self.status();
        if unhex(&status)[0] & 8 != 0 {
            assert_eq!(self.agent_state(), 3);
            self.reset_agent();
        }
        status
    }
}
