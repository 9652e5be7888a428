//! An SBP-2 initiator on the virtual bus, with one command at a time.

use std::collections::HashMap;
use std::io::{BufReader, Read, Write};
use std::path::Path;
use std::time::Instant;

use rmm_os::sockets::{LocalStream, connect_local};
use rmm_wire::sbp2::bus::{self, Access, CONFIGURATION_ROM, MAX_PAYLOAD, Node, REGISTERS, Rcode, Response};
use rmm_wire::sbp2::frame::{self, Body, Frame, HEADER_LEN, number};
use rmm_wire::sbp2::orb::{self, function, register};
use rmm_wire::sbp2::rom::{SBP_2, key};
use rmm_wire::sbp2::status::Code;

use crate::REPLY_TIMEOUT;
use crate::error::{Error, Result};
use crate::scsi::{Reply, Transport};

// The bus addresses at which the target reads and writes the initiator's buffers.
const ORB: u64 = 0x1_0000;
const PAGE_TABLE: u64 = 0x2_0000;
const STATUS_FIFO: u64 = 0x3_0000;
const DATA: u64 = 0x100_0000;
const PAGE_SEGMENT_LEN: usize = 32 << 10;
const NOTIFY: u32 = 1 << 31;

/// Why an exchange ended early.
enum Interruption {
    BusReset,
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Interruption {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

type Interruptible<T> = std::result::Result<T, Interruption>;

fn target_error(problem: impl std::fmt::Display) -> Error {
    Error::Refused(format!("the SBP-2 target {problem}"))
}

/// Our end of the bus, with the memory that the target reads and writes.
struct BusPort {
    stream: BufReader<LocalStream>,
    /// Responses that are held back until every frame that has arrived is read.
    unsent: Vec<u8>,
    node: Node,
    label: u32,
    /// The start of a configuration ROM, up to the EUI-64.
    rom: Vec<u8>,
    orb: Vec<u8>,
    page_table: Vec<u8>,
    data: Vec<u8>,
    /// How far the target has written into `data`.
    written: usize,
    was_orb_fetched: bool,
    status: Option<Vec<u8>>,
}

impl BusPort {
    /// Reads and handles one frame. Returns it if it is the response to our latest request.
    fn handle_next_frame(&mut self) -> Interruptible<Option<Response>> {
        if self.stream.buffer().is_empty() {
            self.stream.get_mut().write_all(&std::mem::take(&mut self.unsent))?;
        }
        let mut header = [0; HEADER_LEN];
        let mut data = [0; MAX_PAYLOAD];
        self.stream.read_exact(&mut header)?;
        let length =
            frame::length(&header).map_err(|fault| target_error(format_args!("sends a frame in which {fault}")))?;
        let data = &mut data[..length - HEADER_LEN];
        self.stream.read_exact(data)?;
        let frame = Frame::parse(&header, data);
        match frame.body {
            Body::BusReset => {
                self.node = frame.node;
                return Err(Interruption::BusReset);
            }
            Body::Response { result, .. } if frame.label == self.label => return Ok(Some(result.map(<[u8]>::to_vec))),
            Body::Response { .. } => {}
            Body::Request { offset, access } => {
                let response = self.handle_request(offset, access).ok_or(Rcode::ADDRESS);
                frame.emit_response(&header, &response, &mut self.unsent);
            }
        }
        Ok(None)
    }

    fn handle_request(&mut self, offset: u64, access: Access<'_>) -> Option<Vec<u8>> {
        match access {
            Access::Write(status) if offset == STATUS_FIFO && status.len() >= 8 => self.status = Some(status.to_vec()),
            Access::Write(data) => {
                let part = bus::window(self.data.len(), DATA, offset, data.len())?;
                self.written = self.written.max(part.end);
                self.data[part].copy_from_slice(data);
            }
            Access::Read(length) => {
                self.was_orb_fetched |= offset == ORB;
                let regions = [
                    (&self.rom, CONFIGURATION_ROM),
                    (&self.orb, ORB),
                    (&self.page_table, PAGE_TABLE),
                    (&self.data, DATA),
                ];
                return regions
                    .iter()
                    .find_map(|(bytes, base)| Some(bytes[bus::window(bytes.len(), *base, offset, length)?].to_vec()));
            }
        }
        Some(Vec::new())
    }

    fn transact(&mut self, offset: u64, access: Access<'_>) -> Interruptible<Vec<u8>> {
        self.label = self.label.wrapping_add(1);
        Frame { node: self.node, label: self.label, body: Body::Request { offset, access } }.emit(&mut self.unsent);
        loop {
            if let Some(response) = self.handle_next_frame()? {
                return Ok(response
                    .map_err(|rcode| Error::Link(format!("a transaction failed with rcode {:#04x}", rcode.0)))?);
            }
        }
    }

    /// Hands `orb` to the agent whose register is `pointer`, and gives its status block.
    fn run(&mut self, pointer: u64, orb: Vec<u8>) -> Interruptible<Vec<u8>> {
        self.orb = orb;
        self.status = None;
        self.written = 0;
        self.transact(pointer, Access::Write(&ORB.to_be_bytes()))?;
        while self.status.is_none() {
            self.handle_next_frame()?;
        }
        self.stream.get_mut().write_all(&std::mem::take(&mut self.unsent))?;
        Ok(self.status.take().unwrap_or_default())
    }

    /// Where the first SBP-2 unit has its management agent.
    fn find_management_agent(&mut self) -> Interruptible<u64> {
        let rom = self.transact(CONFIGURATION_ROM, Access::Read(1024))?;
        let quadlets: Vec<_> = rom.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
        // Lists the entries of the ROM directory at quadlet `at`, each as its quadlet index, key and value.
        let entries = |at: usize| {
            let count = quadlets.get(at).map_or(0, |header| header >> 16) as usize;
            quadlets
                .iter()
                .enumerate()
                .skip(at + 1)
                .take(count)
                .map(|(place, entry)| (place, (entry >> 24) as u8, entry & 0xFF_FFFF))
        };
        let value = |unit: usize, wanted: u8| entries(unit).find(|&(_, key, _)| key == wanted).map(|(.., value)| value);
        let root = 1 + usize::from(rom.first().copied().unwrap_or(0));
        let units =
            entries(root).filter(|&(_, key, _)| key == key::UNIT).map(|(place, _, distance)| place + distance as usize);
        let agent = units
            .filter(|&unit| value(unit, key::VERSION) == Some(SBP_2))
            .find_map(|unit| value(unit, key::MANAGEMENT_AGENT));
        Ok(REGISTERS + 4 * u64::from(agent.ok_or_else(|| target_error("is not in the configuration ROM"))?))
    }
}

#[derive(Clone, Copy)]
struct Login {
    id: u16,
    agent: u64,
    /// The bus generation in which the login last connected.
    generation: u32,
    is_agent_dead: bool,
}

pub(crate) struct Initiator {
    port: BusPort,
    management_agent: Option<u64>,
    logins: HashMap<u8, Login>,
}

impl Initiator {
    pub fn open(path: &Path) -> Result<Self> {
        let stream = connect_local(path)
            .map_err(|cause| Error::Unreachable(format!("cannot reach the bus {}: {cause}", path.display())))?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
        let eui_high = 0x0200_0000 | rmm_net::random() >> 8;
        let eui_low = rmm_net::random();
        let rom = [0x0404_0000, u32::from_be_bytes(*b"1394"), 0, eui_high, eui_low].map(u32::to_be_bytes).concat();
        let mut port = BusPort {
            stream: BufReader::with_capacity(256 << 10, stream),
            unsent: Vec::new(),
            node: Node::default(),
            label: 0,
            rom,
            orb: Vec::new(),
            page_table: Vec::new(),
            data: Vec::new(),
            written: 0,
            was_orb_fetched: false,
            status: None,
        };
        match port.handle_next_frame() {
            Err(Interruption::BusReset) => Ok(Self { port, management_agent: None, logins: HashMap::new() }),
            Err(Interruption::Failed(error)) => Err(error),
            Ok(_) => Err(target_error("does not begin with a bus reset")),
        }
    }

    /// Runs a management function, and returns its `sbp_status`. Any response is left in the port's data.
    fn run_management_function(&mut self, function: u8, subject: u16) -> Interruptible<u8> {
        const FOUR_SECONDS_TO_RECONNECT: u32 = 2 << 20;
        let agent = match self.management_agent {
            Some(agent) => agent,
            None => self.port.find_management_agent()?,
        };
        self.management_agent = Some(agent);
        self.port.data = vec![0; 16];
        let extra = if function == function::LOGIN { FOUR_SECONDS_TO_RECONNECT } else { 0 };
        let control = u64::from(NOTIFY | extra | u32::from(function) << 16 | u32::from(subject)) << 32 | 16;
        Ok(self.port.run(agent, [0, DATA, control, STATUS_FIFO].map(u64::to_be_bytes).concat())?[1])
    }

    /// Returns a login to `lun` whose agent is ready for an ORB, or `None` if there is no such unit.
    fn ready_login(&mut self, lun: u8) -> Interruptible<Option<Login>> {
        let generation = self.port.node.generation;
        let login = match self.logins.get(&lun).copied() {
            Some(login) if login.generation == generation => login,
            Some(login) if self.run_management_function(function::RECONNECT, login.id)? == 0 => {
                Login { generation, ..login }
            }
            Some(_) => {
                self.logins.remove(&lun);
                return Err(Error::Link("the login did not outlast a bus reset".into()).into());
            }
            None => match self.run_management_function(function::LOGIN, lun.into())? {
                0 => Login {
                    id: number(&self.port.data[2..4]) as u16,
                    agent: orb::offset_in(&self.port.data[4..12]),
                    generation,
                    is_agent_dead: false,
                },
                code if code == Code::UnitNotSupported as u8 => return Ok(None),
                code if code == Code::AccessDenied as u8 => {
                    return Err(Error::Link("another host has the unit for itself".into()).into());
                }
                code => return Err(target_error(format_args!("refuses the login with sbp_status {code}")).into()),
            },
        };
        self.logins.insert(lun, login);
        if login.is_agent_dead {
            self.port.transact(login.agent + register::AGENT_RESET, Access::Write(&[0; 4]))?;
        }
        Ok(Some(login))
    }

    fn try_command(
        &mut self,
        lun: u8,
        login: Login,
        cdb: &[u8],
        data_out: &[u8],
        data_in: usize,
    ) -> Interruptible<Reply> {
        const S800_WITH_4096_BYTES: u32 = 3 << 24 | 10 << 20;
        let port = &mut self.port;
        let length = data_in.max(data_out.len());
        port.data = if data_out.is_empty() { vec![0; data_in] } else { data_out.to_vec() };
        let entry = |start: usize| {
            (((length - start).min(PAGE_SEGMENT_LEN) as u64) << 48 | (DATA + start as u64)).to_be_bytes()
        };
        port.page_table = (0..length).step_by(PAGE_SEGMENT_LEN).flat_map(entry).collect();
        let (descriptor, size) = if length > PAGE_SEGMENT_LEN {
            (PAGE_TABLE, 1 << 19 | length.div_ceil(PAGE_SEGMENT_LEN))
        } else {
            (DATA, length)
        };
        let control = NOTIFY | u32::from(data_in > 0) << 27 | S800_WITH_4096_BYTES | size as u32;
        let pointers = [1 << 63, u64::from(port.node.id) << 48 | descriptor].map(u64::to_be_bytes).concat();
        let mut orb = [&pointers, &control.to_be_bytes()[..], cdb].concat();
        orb.resize(orb::CDB + 16, 0);
        let mut status = port.run(login.agent + register::ORB_POINTER, orb)?;
        self.logins.insert(lun, Login { is_agent_dead: status[0] & 0x08 != 0, ..login });
        match (status[0] >> 4 & 3, status[1]) {
            (0, 0) => status.resize(12, 0),
            (1, code) => {
                return Err(Error::Link(format!("the SBP-2 target reports the transport failure {code:02X}h")).into());
            }
            (response, code) => {
                return Err(
                    target_error(format_args!("refuses the ORB with resp {response}, sbp_status {code:02X}h")).into()
                );
            }
        }
        self.port.data.truncate(self.port.written);
        // The sense is given in descriptor format, which begins with the same three fields as SBP-2's.
        let sense = vec![0x72, status[9] & 0x0F, status[10], status[11]];
        Ok(Reply { status: status[8] & 0x3F, sense, data: std::mem::take(&mut self.port.data) })
    }
}

impl Transport for Initiator {
    /// Runs a command. After a bus reset it is sent again, unless it may have had an effect.
    fn command(&mut self, lun: u8, cdb: &[u8], data_out: &[u8], data_in: usize) -> Result<Reply> {
        const SEND_OR_RECEIVE: [u8; 2] = [0x08, 0x0A];
        let deadline = Instant::now() + REPLY_TIMEOUT;
        while Instant::now() < deadline {
            let login = match self.ready_login(lun) {
                Ok(Some(login)) => login,
                // This is the INQUIRY data of an absent unit.
                Ok(None) => return Ok(Reply { data: vec![0x7F], ..Reply::default() }),
                Err(Interruption::BusReset) => continue,
                Err(Interruption::Failed(error)) => return Err(error),
            };
            self.port.was_orb_fetched = false;
            match self.try_command(lun, login, cdb, data_out, data_in) {
                Ok(reply) => return Ok(reply),
                Err(Interruption::BusReset)
                    if self.port.was_orb_fetched && (SEND_OR_RECEIVE.contains(&cdb[0]) || !data_out.is_empty()) =>
                {
                    return Err(Error::Link(
                        "a bus reset came in the middle of the command, which may have run".into(),
                    ));
                }
                Err(Interruption::BusReset) => {}
                Err(Interruption::Failed(error)) => return Err(error),
            }
        }
        Err(Error::Link("the bus keeps being reset".into()))
    }
}

impl Drop for Initiator {
    /// Logs out. A login that we cannot end runs out by itself.
    fn drop(&mut self) {
        for login in std::mem::take(&mut self.logins).into_values() {
            if self.run_management_function(function::LOGOUT, login.id).is_err() {
                break;
            }
        }
    }
}
