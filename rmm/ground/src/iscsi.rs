//! An iSCSI initiator that asks for nothing but the RFC's defaults and larger data segments, with
//! one command at a time.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use rmm_wire::chap::Credentials;
use rmm_wire::iscsi::{
    CONTINUE, DEFAULT_SEGMENT, Digests, FINAL, Field, HAS_STATUS, HEADER_LEN, Header, IMMEDIATE, NO_TAG, READS, WRITES,
    opcode,
};

use crate::error::{Error, Result};
use crate::scsi::{Reply, Transport};
use crate::{Endpoint, printable};

const INITIATOR_NAME: &str = "iqn.2017-10.invalid.rmm:ground";
const MAX_RECV_SEGMENT: usize = 256 << 10;
const MAX_TEXT: usize = 64 << 10;
const MAX_LOGIN_STEPS: usize = 16;

pub(crate) type Keys = Vec<(String, String)>;

pub(crate) fn values<'a>(keys: &'a Keys, wanted: &str) -> impl Iterator<Item = &'a str> {
    keys.iter().filter(move |(key, _)| key == wanted).map(|(_, value)| value.as_str())
}

fn target_error(problem: impl std::fmt::Display) -> Error {
    Error::Refused(format!("the iSCSI target {problem}"))
}

pub(crate) struct Session {
    stream: BufReader<TcpStream>,
    /// The ISID, and room for the TSIH.
    identity: [u8; 8],
    tag: u32,
    cmd_sn: u32,
    exp_stat_sn: u32,
    is_logged_in: bool,
    /// Whether the target's last PDU left no room for a command (RFC 7143, 4.2.2.1).
    is_window_closed: bool,
    /// The keys that the target sent during the login.
    pub keys: Keys,
    /// The longest data segment that has come so far.
    pub longest_segment: usize,
    /// The longest Data-In sequence that has come so far.
    pub longest_burst: usize,
}

impl Session {
    /// Opens a session with the target that the path names, or else with the portal's RMM or its only target.
    pub fn open(at: &Endpoint) -> Result<Self> {
        let name = match at.path.first() {
            Some(name) => name.clone(),
            None => {
                let found = Self::discover(at)?;
                let all = values(&found, "TargetName");
                let is_rmm = |name: &&str| name.to_ascii_uppercase().contains("RMM:CH10");
                let (modules, others): (Vec<_>, Vec<_>) = all.partition(is_rmm);
                match (&modules[..], &others[..]) {
                    ([name], _) | ([], [name]) => (*name).to_owned(),
                    _ => {
                        let names = printable(&[modules, others].concat().join(", "));
                        return Err(Error::Refused(format!(
                            "{at} has the targets [{names}]; name one, as iscsi://{at}/NAME"
                        )));
                    }
                }
            }
        };
        Self::log_in(at, &[format!("TargetName={name}")], &[format!("MaxRecvDataSegmentLength={MAX_RECV_SEGMENT}")])
    }

    /// Runs a discovery session, and returns the answer to SendTargets.
    pub fn discover(at: &Endpoint) -> Result<Keys> {
        let mut session = Self::log_in(at, &["SessionType=Discovery".into()], &[])?;
        let mut request = session.new_request(opcode::TEXT, FINAL)?;
        let mut request_text = &b"SendTargets=All\0"[..];
        let mut text = Vec::new();
        let mut transfer_tag = NO_TAG;
        loop {
            session.send(request.with(Field::TRANSFER_TAG, transfer_tag), std::mem::take(&mut request_text))?;
            let (reply, data) = session.receive(&[opcode::TEXT_RESPONSE])?;
            text.extend(&data);
            if reply.has(FINAL) {
                return Ok(parse_keys(&text));
            }
            if text.len() > MAX_TEXT || data.is_empty() {
                return Err(target_error("sends a list of targets with no end"));
            }
            request = session.with_next_cmd_sn(request)?;
            transfer_tag = reply.get(Field::TRANSFER_TAG);
        }
    }

    /// Logs in. It skips SecurityNegotiation (10.9.3.3.1.b), unless `at` has a login for CHAP.
    pub fn log_in(at: &Endpoint, identity: &[String], operational: &[String]) -> Result<Self> {
        let [a, b, c, d] = rmm_net::random().to_be_bytes();
        let mut session = Self {
            stream: BufReader::new(at.connect("iSCSI", rmm_net::ISCSI_PORT)?),
            identity: [0x80, a, b, c, 0, d, 0, 0],
            tag: 0,
            cmd_sn: 0,
            exp_stat_sn: 0,
            is_logged_in: false,
            is_window_closed: false,
            keys: Vec::new(),
            longest_segment: 0,
            longest_burst: 0,
        };
        let mut offers = [&[format!("InitiatorName={INITIATOR_NAME}")], identity].concat();
        if let Some((user, secret)) = at.login.clone() {
            offers.push("AuthMethod=CHAP".into());
            session.login_step(0x00, &std::mem::take(&mut offers))?;
            session.login_step(0x00, &["CHAP_A=5".into()])?;
            let credentials = Credentials { user, secret };
            let key_value = |key| values(&session.keys, key).next().unwrap_or_default();
            let response = credentials
                .answer(key_value("CHAP_I"), key_value("CHAP_C"))
                .ok_or_else(|| target_error("sends no CHAP challenge"))?;
            session.login_step(0x81, &[format!("CHAP_N={}", credentials.user), format!("CHAP_R={response}")])?;
        }
        offers.extend_from_slice(operational);
        for _ in 0..MAX_LOGIN_STEPS {
            if session.login_step(0x87, &std::mem::take(&mut offers))?.flags() & 0x83 == 0x83 {
                session.is_logged_in = true;
                return Ok(session);
            }
        }
        Err(target_error("never ends the login"))
    }

    fn login_step(&mut self, flags: u8, offers: &[String]) -> Result<Header> {
        let request = Header::new(IMMEDIATE | opcode::LOGIN, flags, 0).with_lun(self.identity);
        self.send(request, offers.iter().map(|offer| format!("{offer}\0")).collect::<String>().as_bytes())?;
        let mut text = Vec::new();
        for _ in 0..MAX_LOGIN_STEPS {
            let (reply, data) = self.receive(&[opcode::LOGIN_RESPONSE])?;
            let why = match reply.bytes(36) {
                [0, _] => {
                    text.extend(data);
                    if reply.has(CONTINUE) {
                        self.send(request.with_bytes(1, &[flags & 0x0C]), &[])?;
                        continue;
                    }
                    self.keys.extend(parse_keys(&text));
                    return Ok(reply);
                }
                [1, _] => "redirects to another address".into(),
                [2, 1] => "wants another login; give iscsi://USER:SECRET@HOST for CHAP".into(),
                [2, 3] => "has no such name".into(),
                [class, detail] => format!("refuses the login with status {class:02X}{detail:02X}h"),
            };
            return Err(target_error(why));
        }
        Err(target_error("never ends its text"))
    }

    /// Numbers `request`, once the target's command window has room for it.
    fn with_next_cmd_sn(&mut self, request: Header) -> Result<Header> {
        if self.is_window_closed {
            self.receive(&[])?;
        }
        self.cmd_sn = self.cmd_sn.wrapping_add(1);
        Ok(request.with(Field::CMD_SN, self.cmd_sn.wrapping_sub(1)))
    }

    fn new_request(&mut self, code: u8, flags: u8) -> Result<Header> {
        self.tag = (self.tag + 1) % NO_TAG;
        self.with_next_cmd_sn(Header::new(code, flags, self.tag))
    }

    fn send(&mut self, header: Header, data: &[u8]) -> Result<()> {
        let mut bytes = Vec::new();
        header.with(Field::EXP_STAT_SN, self.exp_stat_sn).emit(data, Digests::default(), &mut bytes);
        Ok(self.stream.get_mut().write_all(&bytes)?)
    }

    /// The next PDU, which must be of an `expected` kind. Pings are answered on the way. If no kind is expected, it is
    /// the PDU that opens the command window.
    fn receive(&mut self, expected: &[u8]) -> Result<(Header, Vec<u8>)> {
        let mut data = Vec::new();
        let header = self.receive_onto(expected, &mut data)?;
        Ok((header, data))
    }

    /// Like [`Self::receive`], but appends the PDU's data to `data`.
    fn receive_onto(&mut self, expected: &[u8], data: &mut Vec<u8>) -> Result<Header> {
        let before = data.len();
        const ASYNCHRONOUS_MESSAGE: u8 = 0x32;
        let deadline = std::time::Instant::now() + 4 * crate::REPLY_TIMEOUT;
        while std::time::Instant::now() < deadline {
            let mut header = Header([0; HEADER_LEN]);
            self.stream.read_exact(&mut header.0)?;
            let code = header.opcode();
            let length = header.data_length();
            if !expected.contains(&code) && ![opcode::NOP_IN, ASYNCHRONOUS_MESSAGE].contains(&code)
                || length > MAX_RECV_SEGMENT
            {
                return Err(target_error(format_args!(
                    "sends an unexpected PDU, with opcode {code:02X}h and {length} bytes"
                )));
            }
            self.stream.read_exact(&mut vec![0; header.extra_length()])?;
            data.truncate(before);
            if self.stream.by_ref().take(length as u64).read_to_end(data)? < length {
                return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
            }
            self.stream.read_exact(&mut [0; 3][..length.next_multiple_of(4) - length])?;
            self.longest_segment = self.longest_segment.max(length);
            if ![opcode::NOP_IN, opcode::READY_TO_TRANSFER].contains(&code)
                && (code != opcode::DATA_IN || header.has(HAS_STATUS))
            {
                self.exp_stat_sn = header.get(Field::STAT_SN).wrapping_add(1);
            }
            self.is_window_closed = header.get(Field::MAX_CMD_SN).wrapping_add(1) == header.get(Field::EXP_CMD_SN);
            match (code, header.get(Field::TRANSFER_TAG)) {
                (opcode::NOP_IN, NO_TAG) | (ASYNCHRONOUS_MESSAGE, _) => {}
                (opcode::NOP_IN, tag) => {
                    let pong = Header::new(IMMEDIATE | opcode::NOP_OUT, FINAL, NO_TAG).with_lun(header.lun());
                    self.send(pong.with(Field::TRANSFER_TAG, tag).with(Field::CMD_SN, self.cmd_sn), &[])?;
                }
                _ => return Ok(header),
            }
            if expected.is_empty() && !self.is_window_closed {
                return Ok(header);
            }
        }
        Err(target_error("sends only pings"))
    }

    fn send_data(&mut self, request: &Header, data: &[u8]) -> Result<()> {
        let start = request.get(Field::OFFSET) as usize;
        let length = request.get(Field::DESIRED_LENGTH) as usize;
        let wanted = data
            .get(start..)
            .and_then(|rest| rest.get(..length))
            .ok_or_else(|| target_error("asks for data that we lack"))?;
        for (number, part) in wanted.chunks(DEFAULT_SEGMENT as usize).enumerate() {
            let offset = number * DEFAULT_SEGMENT as usize;
            let header = Header::new(opcode::DATA_OUT, if offset + part.len() == length { FINAL } else { 0 }, self.tag)
                .with_lun(request.lun())
                .with(Field::TRANSFER_TAG, request.get(Field::TRANSFER_TAG))
                .with(Field::DATA_SN, number as u32)
                .with(Field::OFFSET, (start + offset) as u32);
            self.send(header, part)?;
        }
        Ok(())
    }

    fn exchange(&mut self, lun: u8, cdb: &[u8], data_out: &[u8], data_in: usize) -> Result<Reply> {
        const SIMPLE: u8 = 0x01;
        let direction = if data_in > 0 { READS } else { 0 } | if data_out.is_empty() { 0 } else { WRITES };
        let command =
            self.new_request(opcode::COMMAND, FINAL | SIMPLE | direction)?.with_bytes(9, &[lun]).with_bytes(32, cdb);
        self.send(command.with(Field::EXPECTED_LENGTH, data_in.max(data_out.len()) as u32), &[])?;
        let mut reply = Reply { data: Vec::with_capacity(data_in), ..Reply::default() };
        let mut sequence_start = 0;
        loop {
            let before = reply.data.len();
            let header =
                self.receive_onto(&[opcode::DATA_IN, opcode::READY_TO_TRANSFER, opcode::RESPONSE], &mut reply.data)?;
            let data = reply.data.split_off(if header.opcode() == opcode::DATA_IN { reply.data.len() } else { before });
            reply.status = header.0[3];
            if header.task_tag() != self.tag {
                return Err(target_error("answers a command that we did not send"));
            }
            match header.opcode() {
                opcode::READY_TO_TRANSFER => self.send_data(&header, data_out)?,
                opcode::RESPONSE if header.0[2] != 0 => {
                    return Err(Error::Link("the iSCSI target reports a failure".into()));
                }
                opcode::RESPONSE => return Ok(Reply { sense: data.get(2..).unwrap_or_default().to_vec(), ..reply }),
                _ if header.get(Field::OFFSET) as usize != before || reply.data.len() > data_in => {
                    return Err(target_error("sends data out of order, or too much"));
                }
                _ => {
                    self.longest_burst = self.longest_burst.max(reply.data.len() - sequence_start);
                    if header.has(FINAL) {
                        sequence_start = reply.data.len();
                    }
                    if header.has(HAS_STATUS) {
                        return Ok(reply);
                    }
                }
            }
        }
    }
}

impl Transport for Session {
    fn command(&mut self, lun: u8, cdb: &[u8], data_out: &[u8], data_in: usize) -> Result<Reply> {
        let result = self.exchange(lun, cdb, data_out, data_in);
        if result.is_err() {
            self.is_logged_in = false;
        }
        result
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // The session ends either way.
        if self.is_logged_in
            && let Ok(logout) = self.new_request(opcode::LOGOUT, FINAL)
            && self.send(logout, &[]).is_ok()
        {
            let _ = self.receive(&[opcode::LOGOUT_RESPONSE]);
        }
    }
}

fn parse_keys(text: &[u8]) -> Keys {
    let text = String::from_utf8_lossy(text);
    text.split('\0').filter_map(|pair| pair.split_once('=')).map(|(key, value)| (key.into(), value.into())).collect()
}
