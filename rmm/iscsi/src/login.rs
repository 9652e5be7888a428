//! The login phase (RFC 7143, 6.3), as a state machine with no I/O.

use std::collections::HashMap;

use rmm_device::{Device, Dialect};
use rmm_journal::{Host, Part, Rule};
use rmm_wire::chap::Credentials;
use rmm_wire::iscsi::{CONTINUE, DEFAULT_SEGMENT, Digests, Field, Header, Pdu, opcode};

use crate::PORTAL_GROUP;
use crate::chap::Authentication;
use crate::input::FramingError;
use crate::keys::{Answer, Parameters, TARGET_MAX_SEGMENT, choose};
use crate::output::window_size;
use crate::text::{Pairs, TextExchange};

const TRANSIT: u8 = 0x80;
const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;
const MAX_NAME: usize = 223;
/// The first StatSN in the dialect `iscsi-high-stat-sn`.
const HIGH_STAT_SN: u32 = u32::MAX - 3;
/// Keys that say who is logging in to what. They get no answer.
const IDENTITY_KEYS: [&str; 3] = ["InitiatorName", "TargetName", "SessionType"];

/// Why a login fails. Each has its status class and detail (11.13.5).
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    Authentication(&'static str),
    #[error("there is no target {0:?}")]
    NotFound(String),
    #[error("the host needs protocol version {0} or later, and we have version 0")]
    Version(u8),
    #[error("the session has its one connection already")]
    TooManyConnections,
    #[error("the key {0} is missing")]
    Missing(&'static str),
    #[error("there is no session type {0:?}")]
    SessionType(String),
    #[error("there is no session with this TSIH")]
    NoSession,
    #[error("a PDU with opcode {0:#04x} came before the login was complete")]
    NotLogin(u8),
}

impl Refusal {
    /// The rule that the host broke, or `None` if it broke none or the breach has been reported already.
    pub fn rule(&self) -> Option<Rule> {
        match self {
            Self::NotFound(_) => Some(Rule::ISCSI_TARGET_NAME),
            Self::Malformed(_) | Self::Missing(_) | Self::SessionType(_) | Self::NotLogin(_) => {
                Some(Rule::ISCSI_PROTOCOL)
            }
            Self::Authentication(_) | Self::Version(_) | Self::TooManyConnections | Self::NoSession => None,
        }
    }

    fn status(&self) -> [u8; 2] {
        let detail = match self {
            Self::Malformed(_) => 0x00,
            Self::Authentication(_) => 0x01,
            Self::NotFound(_) => 0x03,
            Self::Version(_) => 0x05,
            Self::TooManyConnections => 0x06,
            Self::Missing(_) => 0x07,
            Self::SessionType(_) => 0x09,
            Self::NoSession => 0x0A,
            Self::NotLogin(_) => 0x0B,
        };
        [0x02, detail]
    }
}

/// The identity and the parameters that a login has established.
pub(crate) struct Session {
    pub initiator: String,
    pub isid: [u8; 6],
    /// The TSIH that the host sent: 0 for a new session.
    pub handle: u16,
    pub connection_id: u16,
    pub is_discovery: bool,
    pub parameters: Parameters,
    pub cmd_sn: u32,
    pub max_cmd_sn: u32,
    pub stat_sn: u32,
}

pub(crate) enum Step {
    Reply(Vec<u8>),
    /// The login has succeeded. [`Login::accept`] builds the last reply.
    Complete(Session),
}

pub(crate) struct Login<'a> {
    target_name: &'a str,
    host: &'a Host,
    device: &'a Device,
    authentication: Authentication<'a>,
    request: Header,
    /// The current stage, or `None` before the first request.
    stage: Option<u8>,
    /// Whether a request of the operational stage has come.
    has_begun_operational_stage: bool,
    stat_sn: u32,
    /// The size of the command window. It is chosen once, since MaxCmdSN may never go back.
    window: u32,
    text: TextExchange,
    /// The keys that we know and the host has sent.
    offers: HashMap<String, String>,
    /// The values with which we have answered those keys.
    answers: HashMap<String, String>,
    parameters: Parameters,
}

impl<'a> Login<'a> {
    pub fn new(target_name: &'a str, chap: Option<&'a Credentials>, host: &'a Host, device: &'a Device) -> Self {
        Self {
            host,
            device,
            authentication: chap.map_or(Authentication::NotNeeded, Authentication::Needed),
            target_name,
            request: Header::new(opcode::LOGIN, 0, 0),
            stage: None,
            has_begun_operational_stage: false,
            stat_sn: 0,
            window: window_size(device),
            text: TextExchange::default(),
            offers: HashMap::new(),
            answers: HashMap::new(),
            parameters: Parameters { strictness: device.settings.strictness(), ..Parameters::default() },
        }
    }

    pub fn step(&mut self, pdu: &Pdu<'_>) -> Result<Step, Refusal> {
        let stage = self.check_header(pdu.header)?;
        let pairs = self.text.receive(pdu.data, pdu.header.has(CONTINUE));
        if let Some(pairs) = pairs.map_err(|error| Refusal::Malformed(error.to_string()))? {
            self.negotiate(pairs, stage)?;
        }
        let stays_in_stage = stage == OPERATIONAL
            && !self.has_begun_operational_stage
            && self.device.simulated().has_dialect(Dialect::IscsiLongerLogin);
        self.has_begun_operational_stage = stage == OPERATIONAL;
        let flags = stage << 2;
        let next = pdu.header.flags() & 0x03;
        Ok(if self.text.answer_length() > DEFAULT_SEGMENT as usize {
            Step::Reply(self.reply(flags | CONTINUE, |header| header))
        } else if !pdu.header.has(TRANSIT) || !self.authentication.is_complete() || stays_in_stage {
            Step::Reply(self.reply(flags, |header| header))
        } else if next == FULL_FEATURE {
            Step::Complete(self.session())
        } else {
            self.stage = Some(next);
            Step::Reply(self.reply(flags | TRANSIT | next, |header| header))
        })
    }

    /// Checks a request's header, and returns its stage.
    fn check_header(&mut self, header: Header) -> Result<u8, Refusal> {
        let previous = std::mem::replace(&mut self.request, header);
        if header.opcode() != opcode::LOGIN {
            return Err(Refusal::NotLogin(header.opcode()));
        }
        if header.0[3] != 0 {
            return Err(Refusal::Version(header.0[3]));
        }
        let stage = header.flags() >> 2 & 0x03;
        let next = header.flags() & 0x03;
        let malformed = |reason: &str| Err(Refusal::Malformed(reason.into()));
        if stage > OPERATIONAL || self.stage.is_some_and(|current| current != stage) {
            return malformed("CSG is not the current stage");
        }
        if header.has(TRANSIT) && (header.has(CONTINUE) || next <= stage || next == 2) {
            return malformed("the T bit is set with the C bit, or NSG is no later stage");
        }
        if self.stage.replace(stage).is_none() {
            let begins_high = self.device.simulated().has_dialect(Dialect::IscsiHighStatSn);
            self.stat_sn = if begins_high { HIGH_STAT_SN } else { header.get(Field::EXP_STAT_SN) };
            if stage == SECURITY && self.authentication.is_complete() {
                self.host.deviates(Rule::ISCSI_SECURITY_STAGE, "the host entered SecurityNegotiation");
                if self.parameters.strictness.enforces(Rule::ISCSI_SECURITY_STAGE) {
                    return Err(Refusal::Authentication("10.9.3.3.1.b forbids SecurityNegotiation"));
                }
            }
        } else if header.lun() != previous.lun() {
            return malformed("ISID or TSIH changed during the login");
        }
        Ok(stage)
    }

    fn negotiate(&mut self, mut pairs: Pairs, stage: u8) -> Result<(), Refusal> {
        let is_first = self.offers.is_empty();
        if stage != SECURITY && !self.authentication.is_complete() {
            return Err(Refusal::Authentication("the host skipped SecurityNegotiation, and we require CHAP"));
        }
        self.authentication.step(&mut pairs, &mut self.text)?;
        // MaxBurstLength caps FirstBurstLength, in whichever order they come.
        pairs.sort_by_key(|(key, _)| key == "FirstBurstLength");
        for (key, offer) in pairs {
            if ["HeaderDigest", "DataDigest"].contains(&key.as_str()) && choose(&offer, &["None"]).is_none() {
                self.host.deviates(Rule::ISCSI_DIGEST, format_args!("{key} is offered without None"));
            }
            let answer = match key.as_str() {
                // This is the host's answer to one of our declarations.
                _ if ["NotUnderstood", "Irrelevant", "Reject"].contains(&offer.as_str()) => {
                    continue;
                }
                key if IDENTITY_KEYS.contains(&key) && (is_first || self.offers.contains_key(key)) => Answer::Nothing,
                "SessionType" if offer == "Normal" => Answer::Nothing,
                key if IDENTITY_KEYS.contains(&key) => Answer::Reject,

                key => self.parameters.negotiate(key, &offer),
            };
            let repeats_our_answer = self.answers.get(&key) == Some(&offer);
            if let Answer::Value(value) = &answer {
                self.answers.insert(key.clone(), value.to_string());
            }
            if let Some(value) = answer.text() {
                self.text.answer(&key, value);
            }
            // Some hosts repeat their keys in each stage. That is harmless while the values stay. In a second round,
            // libiscsi repeats them with the values that we have answered.
            if matches!(answer, Answer::Nothing | Answer::Value(_))
                && self.offers.insert(key.clone(), offer.clone()).is_some_and(|earlier| earlier != offer)
                && !repeats_our_answer
            {
                return Err(Refusal::Malformed(format!("the key {key} was sent twice, with different values")));
            }
        }
        if is_first {
            self.check_identity()?;
        }
        if stage == OPERATIONAL
            && !self.parameters.strictness.has(Part::Iscsi)
            && self.parameters.target_max_segment != TARGET_MAX_SEGMENT
        {
            self.parameters.target_max_segment = TARGET_MAX_SEGMENT;
            self.text.answer("MaxRecvDataSegmentLength", TARGET_MAX_SEGMENT);
        }
        Ok(())
    }

    fn offer(&self, key: &str) -> Option<&str> {
        self.offers.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn check_identity(&mut self) -> Result<(), Refusal> {
        let shortened = |text: &str| text.chars().take(MAX_NAME).collect();
        if self.offer("InitiatorName").ok_or(Refusal::Missing("InitiatorName"))?.len() > MAX_NAME {
            return Err(Refusal::Malformed(format!("InitiatorName is longer than {MAX_NAME} bytes")));
        }
        match (self.offer("SessionType").unwrap_or("Normal"), self.offer("TargetName")) {
            ("Discovery", None) => return Ok(()),
            ("Normal", None) => return Err(Refusal::Missing("TargetName")),
            ("Normal" | "Discovery", Some(name)) if name.eq_ignore_ascii_case(self.target_name) => {}
            ("Normal" | "Discovery", Some(name))
                if names_our_target(name, self.target_name)
                    && !self.parameters.strictness.enforces(Rule::ISCSI_TARGET_NAME) =>
            {
                self.host.deviates(Rule::ISCSI_TARGET_NAME, "the naming authority is org.tsc, not org.tscc");
            }
            ("Normal" | "Discovery", Some(name)) => return Err(Refusal::NotFound(shortened(name))),
            (other, _) => return Err(Refusal::SessionType(shortened(other))),
        }
        self.text.answer("TargetPortalGroupTag", PORTAL_GROUP);
        Ok(())
    }

    fn session(&self) -> Session {
        Session {
            initiator: self.offer("InitiatorName").unwrap_or_default().to_ascii_lowercase(),
            isid: self.request.bytes(8),
            handle: u16::from_be_bytes(self.request.bytes(14)),
            connection_id: self.request.connection_id(),
            is_discovery: self.offer("SessionType") == Some("Discovery"),
            parameters: self.parameters,
            cmd_sn: self.request.get(Field::CMD_SN),
            max_cmd_sn: self.max_cmd_sn(),
            // The last reply is still to come.
            stat_sn: self.stat_sn.wrapping_add(1),
        }
    }

    fn max_cmd_sn(&self) -> u32 {
        self.request.get(Field::CMD_SN).wrapping_add(self.window - 1)
    }

    pub fn accept(&mut self, handle: u16) -> Vec<u8> {
        self.reply(self.request.flags() & (TRANSIT | 0x0F), |header| header.with_bytes(14, &handle.to_be_bytes()))
    }

    /// The refusal for a PDU that could not be read.
    pub fn malformed(&mut self, error: &FramingError) -> Refusal {
        if let FramingError::TooLong { header, .. } = error {
            self.request = *header;
        }
        Refusal::Malformed(error.to_string())
    }

    pub fn refuse(&mut self, refusal: &Refusal) -> Vec<u8> {
        self.text = TextExchange::default();
        self.reply(0, |header| header.with_bytes(36, &refusal.status()))
    }

    fn reply(&mut self, flags: u8, finish: impl FnOnce(Header) -> Header) -> Vec<u8> {
        let cmd_sn = self.request.get(Field::CMD_SN);
        let header = Header::new(opcode::LOGIN_RESPONSE, flags, self.request.task_tag())
            .with_lun(self.request.lun())
            .with(Field::STAT_SN, self.stat_sn)
            .with(Field::EXP_CMD_SN, cmd_sn)
            .with(Field::MAX_CMD_SN, self.max_cmd_sn());
        self.stat_sn = self.stat_sn.wrapping_add(1);
        let mut bytes = Vec::new();
        finish(header).emit(&self.text.take_answer(DEFAULT_SEGMENT as usize), Digests::default(), &mut bytes);
        bytes
    }
}

/// Whether `requested` names our target. Case does not count, and the naming authority may be spelled `org.tscc`.
pub(crate) fn names_our_target(requested: &str, target_name: &str) -> bool {
    requested.to_ascii_lowercase().replacen(".org.tscc:", ".org.tsc:", 1).eq_ignore_ascii_case(target_name)
}
