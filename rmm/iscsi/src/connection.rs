//! The full feature phase: a connection's main loop, and every request but the SCSI commands.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use rmm_device::Borrower;
use rmm_journal::Rule;
use rmm_net::Stream;
use rmm_scsi::Lun;
use rmm_wire::iscsi::{CONTINUE, FINAL, Field, Header, NO_TAG, Pdu, opcode, precedes};

use crate::busy_poll::BusyPoll;
use crate::input::{FramingError, Input};
use crate::keys::Answer;
use crate::login::{Session, names_our_target};
use crate::output::{Output, WINDOW};
use crate::registry::Registration;
use crate::tasks::{AdvanceResult, Tasks};
use crate::text::TextExchange;
use crate::{PORTAL_GROUP, Portal};

/// The limit on immediate requests, which do not count against the command window.
const MAX_IMMEDIATE: usize = 8;
/// The transfer tag of an unfinished text exchange. Only one exchange runs at a time.
const TEXT_TAG: u32 = 1;

/// The reason codes of a Reject PDU (11.17.1).
#[derive(Clone, Copy, Debug)]
enum Reject {
    DataDigestError = 0x02,
    Snack = 0x03,
    ProtocolError = 0x04,
    CommandNotSupported = 0x05,
    TooManyImmediateCommands = 0x06,
    TaskInProgress = 0x07,
    InvalidField = 0x09,
}

/// The response codes of task management (11.6.1).
#[derive(Clone, Copy, Debug)]
enum ManagementResponse {
    Complete = 0,
    NoSuchTask = 1,
    NoSuchUnit = 2,
    NoReassignment = 4,
    NotSupported = 5,
}

/// A request that ends the session. Its response goes out once the session has released its resources.
enum Ending {
    Logout(Header),
    ColdReset(Header),
}

pub(crate) struct Connection<'a> {
    stream: &'a Stream,
    portal: &'a Portal,
    session: &'a Session,
    borrower: Arc<Borrower>,
    output: Output<'a>,
    tasks: Tasks,
    text: TextExchange,
    /// Task management responses that wait for an aborted command to finish its I/O on the medium.
    deferred_responses: Vec<Header>,
}

impl<'a> Connection<'a> {
    pub fn new(stream: &'a Stream, portal: &'a Portal, session: &'a Session) -> Self {
        let borrower = Arc::new(Borrower::default());
        Self {
            stream,
            portal,
            session,
            output: Output::new(stream, portal.target.device(), session, borrower.clone()),
            borrower,
            tasks: Tasks::new(portal.target.connect_as(stream.host().clone())),
            text: TextExchange::default(),
            deferred_responses: Vec::new(),
        }
    }

    pub async fn run(mut self, mut input: Input, registration: &Registration) -> io::Result<()> {
        if !self.session.is_discovery {
            tracing::info!("{:?} logged in", self.session.initiator);
        }
        input.digests = self.session.parameters.digests;
        input.max_segment = self.session.parameters.target_max_segment as usize;
        let stream = self.stream;
        let borrower = self.borrower.clone();
        let loan_overruled = async {
            loop {
                borrower.overruled.notified().await;
                if stream.has_backlog() {
                    return io::Error::other("the host stopped reading data that another has since overwritten");
                }
            }
        };
        let result = tokio::select! {
            biased;
            error = loan_overruled => Err(error),
            () = registration.stop.cancelled() => Ok(None),
            result = self.serve(&mut input) => result,
        };
        self.tasks.close().await;
        if let Some(ending) = result? {
            let (Ending::Logout(response) | Ending::ColdReset(response)) = ending;
            self.output.respond(response, &[]);
            self.output.flush().await?;
            self.output.is_closing_cleanly = true;
            if matches!(ending, Ending::ColdReset(_)) {
                self.portal.sessions.stop_all();
            }
        }
        Ok(())
    }

    /// Serves requests until one ends the session. Returns `None` if the host hung up.
    async fn serve(&mut self, input: &mut Input) -> io::Result<Option<Ending>> {
        let mut busy_poll = BusyPoll::default();
        loop {
            let arrived = Instant::now();
            loop {
                let pdu = match input.next() {
                    Ok(Some(pdu)) => pdu,
                    Ok(None) => break,
                    Err(error) => return Err(self.report_framing_error(error).await),
                };
                if let Some(ending) = self.handle_pdu(&pdu, arrived) {
                    return Ok(Some(ending));
                }
                if self.output.is_full() {
                    self.output.flush().await?;
                }
            }
            if !self.tasks.has_aborted_work() {
                for response in self.deferred_responses.drain(..) {
                    self.output.respond(response, &[]);
                }
            }
            let AdvanceResult { sent, has_more_work } = self.tasks.advance(&mut self.output).await?;
            self.output.flush().await?;
            if has_more_work {
                tokio::task::yield_now().await;
            }
            if sent > 0 && self.tasks.count() == 0 {
                busy_poll.note_idle(sent, Instant::now());
            }
            tokio::select! {
                biased;
                () = self.borrower.recalled.notified() => self.output.recall_loans(),
                result = self.tasks.wait_for_thread() => result?,
                is_open = busy_poll.read(input, self.stream) => if !is_open? { return Ok(None) },
                () = self.output.wait_to_reopen_window() => self.output.reopen_window(self.tasks.count()),
                () = std::future::ready(()), if has_more_work => {}
            }
        }
    }

    /// Reports a framing error, which ends the connection. At error recovery level 0 the host starts a new session.
    async fn report_framing_error(&mut self, error: FramingError) -> io::Error {
        match &error {
            FramingError::HeaderDigest => self.stream.host().deviates(Rule::ISCSI_PROTOCOL, &error),
            FramingError::DataDigest(header) => self.reject(header, Reject::DataDigestError),
            FramingError::TooLong { header, .. } => self.reject(header, Reject::InvalidField),
        }
        self.output.flush().await.err().unwrap_or_else(|| io::Error::other(error))
    }

    fn reject(&mut self, request: &Header, reason: Reject) {
        let detail = format!("a PDU with opcode {:#04x} is rejected: {reason:?}", request.opcode());
        self.stream.host().deviates(Rule::ISCSI_PROTOCOL, detail);
        self.output.respond(Header::new(opcode::REJECT, FINAL, NO_TAG).with_bytes(2, &[reason as u8]), &request.0);
    }

    fn handle_pdu(&mut self, pdu: &Pdu<'_>, arrived: Instant) -> Option<Ending> {
        use opcode::{COMMAND, LOGOUT, NOP_OUT, TASK_MANAGEMENT, TEXT};
        let header = &pdu.header;
        self.output.acknowledge(header);
        let is_numbered = match header.opcode() {
            NOP_OUT => header.task_tag() != NO_TAG,
            code => [COMMAND, TASK_MANAGEMENT, TEXT, LOGOUT].contains(&code),
        };
        if is_numbered {
            self.stream.begin_reply();
        }
        if is_numbered && !self.output.accept_cmd_sn(header) {
            self.stream.host().deviates(Rule::ISCSI_PROTOCOL, "a CmdSN is outside the window");
            return None;
        }
        self.output.open_window(self.tasks.count() + usize::from(header.opcode() == COMMAND));
        match self.dispatch(pdu, arrived) {
            Ok(ending) => ending,
            Err(reason) => {
                self.reject(header, reason);
                None
            }
        }
    }

    fn dispatch(&mut self, pdu: &Pdu<'_>, arrived: Instant) -> Result<Option<Ending>, Reject> {
        use opcode::{COMMAND, DATA_OUT, LOGIN, LOGOUT, NOP_OUT, SNACK, TASK_MANAGEMENT, TEXT};
        match pdu.header.opcode() {
            COMMAND | TASK_MANAGEMENT | DATA_OUT if self.session.is_discovery => return Err(Reject::ProtocolError),
            COMMAND => self.queue_command(pdu, arrived)?,
            DATA_OUT => self.tasks.receive(pdu),
            NOP_OUT => self.answer_ping(pdu),
            TASK_MANAGEMENT => return self.manage_tasks(&pdu.header),
            TEXT => self.handle_text_request(pdu)?,
            LOGOUT => return self.log_out(&pdu.header),
            SNACK => return Err(Reject::Snack),
            LOGIN => return Err(Reject::ProtocolError),
            _ => return Err(Reject::CommandNotSupported),
        }
        Ok(None)
    }

    fn queue_command(&mut self, pdu: &Pdu<'_>, arrived: Instant) -> Result<(), Reject> {
        let tag = pdu.header.task_tag();
        if tag == NO_TAG {
            return Err(Reject::InvalidField);
        }
        if self.tasks.has(tag) {
            return Err(Reject::TaskInProgress);
        }
        if pdu.header.is_immediate() && self.tasks.count() >= WINDOW as usize + MAX_IMMEDIATE {
            return Err(Reject::TooManyImmediateCommands);
        }
        self.tasks.add(pdu, &self.output, arrived);
        Ok(())
    }

    fn answer_ping(&mut self, ping: &Pdu<'_>) {
        if ping.header.task_tag() != NO_TAG {
            let header = Header::new(opcode::NOP_IN, FINAL, ping.header.task_tag()).with(Field::TRANSFER_TAG, NO_TAG);
            let length = ping.data.len().min(self.output.parameters.host_max_segment as usize);
            self.output.respond(header.with_lun(ping.header.lun()), &ping.data[..length]);
        }
    }

    fn manage_tasks(&mut self, request: &Header) -> Result<Option<Ending>, Reject> {
        const ABORT_TASK: u8 = 1;
        const ABORT_TASK_SET: u8 = 2;
        const CLEAR_TASK_SET: u8 = 4;
        const UNIT_RESET: u8 = 5;
        const WARM_RESET: u8 = 6;
        const COLD_RESET: u8 = 7;
        const REASSIGN: u8 = 8;
        if self.deferred_responses.len() >= MAX_IMMEDIATE {
            return Err(Reject::TooManyImmediateCommands);
        }
        let function = request.flags() & 0x7F;
        let lun = self.tasks.nexus.unit(self.tasks.nexus.decode_lun(request.lun()));
        let outcome = match function {
            ABORT_TASK..=UNIT_RESET if lun == Lun::Absent => ManagementResponse::NoSuchUnit,
            ABORT_TASK => {
                // A command that has not come yet counts as aborted (11.5.1).
                let referenced = request.get(Field::REF_CMD_SN);
                let is_still_expected =
                    self.output.is_in_window(referenced) && precedes(referenced, request.get(Field::CMD_SN));
                let found = self.tasks.abort(|_, tag| tag == request.get(Field::REFERENCED_TAG));
                if found || is_still_expected { ManagementResponse::Complete } else { ManagementResponse::NoSuchTask }
            }
            ABORT_TASK_SET | CLEAR_TASK_SET | UNIT_RESET => {
                self.tasks.abort(|unit, _| unit == lun);
                if function == UNIT_RESET {
                    self.portal.target.reset_unit(lun);
                }
                ManagementResponse::Complete
            }
            WARM_RESET | COLD_RESET => {
                self.tasks.abort(|_, _| true);
                self.portal.target.reset_all();
                ManagementResponse::Complete
            }
            REASSIGN => ManagementResponse::NoReassignment,
            _ => ManagementResponse::NotSupported,
        };
        self.stream.host().did(format_args!("task management function {function}"), format_args!("{outcome:?}"));
        self.output.open_window(self.tasks.count());
        let response =
            Header::new(opcode::TASK_MANAGEMENT_RESPONSE, FINAL, request.task_tag()).with_bytes(2, &[outcome as u8]);
        if function == COLD_RESET {
            tracing::info!("cold reset: every session ends");
            return Ok(Some(Ending::ColdReset(response)));
        }
        self.deferred_responses.push(response);
        Ok(None)
    }

    fn handle_text_request(&mut self, pdu: &Pdu<'_>) -> Result<(), Reject> {
        let request = &pdu.header;
        match request.get(Field::TRANSFER_TAG) {
            NO_TAG => self.text = TextExchange::default(),
            TEXT_TAG => {}
            _ => return Err(Reject::InvalidField),
        }
        let pairs = self.text.receive(pdu.data, request.has(CONTINUE)).map_err(|error| {
            tracing::warn!("{error}");
            Reject::ProtocolError
        })?;
        for (key, value) in pairs.unwrap_or_default() {
            self.answer_key(&key, &value);
        }
        let answer = self.text.take_answer(self.output.parameters.host_max_segment as usize);
        let (flags, tag) = match self.text.answer_length() {
            0 if request.has(FINAL) => (FINAL, NO_TAG),
            0 => (0, TEXT_TAG),
            _ => (CONTINUE, TEXT_TAG),
        };
        let header = Header::new(opcode::TEXT_RESPONSE, flags, request.task_tag()).with(Field::TRANSFER_TAG, tag);
        self.output.respond(header, &answer);
        Ok(())
    }

    fn answer_key(&mut self, key: &str, value: &str) {
        let name = &self.portal.name;
        let answer = match key {
            "SendTargets" => {
                self.stream.host().did(format_args!("SendTargets={value}"), "ok");
                if ["All", ""].contains(&value) || names_our_target(value, name) {
                    self.text.answer("TargetName", name);
                    let local_address = self.stream.local();
                    let advertised = self.portal.target.device().settings.advertised();
                    let port = advertised.and_then(|it| it.ports[2]).unwrap_or(local_address.port());
                    let address =
                        std::net::SocketAddr::new(advertised.map_or(local_address.ip(), |it| it.address), port);
                    self.text.answer("TargetAddress", format_args!("{address},{PORTAL_GROUP}"));
                }
                Answer::Nothing
            }
            "MaxRecvDataSegmentLength" | "InitiatorAlias" => self.output.parameters.negotiate(key, value),
            _ => {
                // The other keys that we know belong to the login. They are tried on a copy, to change nothing.
                let mut copy = self.output.parameters;
                match copy.negotiate(key, value) {
                    Answer::NotUnderstood => Answer::NotUnderstood,
                    _ => Answer::Reject,
                }
            }
        };
        if let Some(value) = answer.text() {
            self.text.answer(key, value);
        }
    }

    fn log_out(&mut self, request: &Header) -> Result<Option<Ending>, Reject> {
        let response =
            |code: u8| Header::new(opcode::LOGOUT_RESPONSE, FINAL, request.task_tag()).with_bytes(2, &[code]);
        match request.flags() & 0x7F {
            1 if request.connection_id() != self.session.connection_id => self.output.respond(response(1), &[]),
            0 | 1 => {
                self.stream.host().did("logout", "ok");
                return Ok(Some(Ending::Logout(response(0))));
            }
            // Connection recovery is not supported.
            2 => self.output.respond(response(2), &[]),
            _ => return Err(Reject::InvalidField),
        }
        Ok(None)
    }
}
