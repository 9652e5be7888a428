//! The management agent: logins, reconnects, logouts and task management.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_journal::Rule;
use rmm_scsi::Lun;
use rmm_wire::sbp2::bus::{CONFIGURATION_ROM, Node, Rcode};
use rmm_wire::sbp2::frame::number;
use rmm_wire::sbp2::orb::{self, function};
use rmm_wire::sbp2::status::Code;

use crate::agent::{Agent, State};
use crate::config_rom::MAX_RECONNECT_HOLD;
use crate::logins::{HostLocation, Login, MAX_LOGINS_PER_UNIT};
use crate::memory::HostMemory;
use crate::request_block::Orb;
use crate::status_block::{FailedObject, Status};
use crate::target::{ManagementQueue, Target};

fn transport_failure(rcode: Rcode) -> Status {
    Status::TransportFailure(FailedObject::Other, rcode)
}

/// Carries out the management ORB at `offset` in the memory of `node`.
pub(crate) async fn run(target: Arc<Target>, queue: Arc<ManagementQueue>, node: Node, offset: u64) {
    let memory = HostMemory { target: &target, node };
    let work = async {
        let _running = queue.run_lock.lock().await;
        let orb = Orb(memory.read(offset, orb::LENGTH).await?.try_into().or(Err(Rcode::DATA))?);
        let status =
            ManagementRequest { target: &target, queue: &queue, memory, orb }.run().await.err().unwrap_or(Status::GOOD);
        memory.write(orb.status_fifo(), &status.emit(offset, true, false)).await
    };
    // If the ORB cannot be read or the host cannot be reached, the failure can only be logged.
    if let Some(Err(rcode)) = queue.node_gone.run_until_cancelled(work).await {
        tracing::warn!(
            "sbp2: a management ORB of node {:04X} cannot be read or answered: rcode {:#04x}",
            node.id,
            rcode.0
        );
    }
}

struct ManagementRequest<'a> {
    target: &'a Arc<Target>,
    queue: &'a ManagementQueue,
    memory: HostMemory<'a>,
    orb: Orb,
}

impl ManagementRequest<'_> {
    async fn run(&self) -> Result<(), Status> {
        let result = match self.orb.function() {
            _ if self.orb.format() != 0 => Err(Code::RequestTypeNotSupported.into()),
            _ if !self.orb.notifies() => Err(Status::IllegalRequest("notify is clear in a management ORB")),
            function::LOGIN => self.log_in().await,
            function::QUERY_LOGINS => self.query().await,
            function::RECONNECT => self.reconnect().await,
            function::LOGOUT
            | function::ABORT_TASK
            | function::ABORT_TASK_SET
            | function::UNIT_RESET
            | function::TARGET_RESET => self.log_out_or_manage_tasks().await,
            _ => Err(Code::RequestTypeNotSupported.into()),
        };
        // A refused host has no session, so one is opened just to put the refusal in the transcript.
        if let Err(status) = &result {
            let journal = self.target.scsi.lock().device().journal();
            let host = journal.connect("sbp2", format_args!("node {:04X}", self.memory.node.id));
            host.did(format_args!("management function {:X}h", self.orb.function()), format_args!("{status:?}"));
            match status {
                Status::IllegalRequest(reason) => host.deviates(Rule::SBP2_PROTOCOL, reason),
                Status::Complete(Code::UnitNotSupported) => host.deviates(Rule::SCSI_LUN, "a login to an absent unit"),
                _ => {}
            }
        }
        result
    }

    async fn eui_64(&self) -> Result<u64, Status> {
        let start = CONFIGURATION_ROM + 12;
        let halves = [start..start + 4, start + 4..start + 8];
        Ok(number(&self.memory.gather(&halves).await.map_err(transport_failure)?))
    }

    fn lun(&self) -> Result<Lun, Code> {
        match Lun::from_number(self.orb.lun_or_login_id()) {
            Lun::Absent => Err(Code::UnitNotSupported),
            lun => Ok(lun),
        }
    }

    async fn log_in(&self) -> Result<(), Status> {
        let lun = self.lun()?;
        let (response, capacity) = self.orb.response();
        let is_exclusive = self.orb.is_exclusive();
        if capacity < 12 {
            return Err(Status::IllegalRequest("login_response_length is less than 12"));
        }
        let eui_64 = self.eui_64().await?;
        let scsi = self.target.scsi.lock().clone();
        // A host whose buffer has no room for the hold time assumes one second.
        let seconds =
            if capacity < 16 { 1 } else { self.orb.reconnect_seconds().min(u32::from(MAX_RECONNECT_HOLD) + 1) };
        let make = |id| {
            let host = scsi.device().journal().connect("sbp2", format_args!("{eui_64:016X}"));
            host.did(format_args!("{}login to LUN {}", if is_exclusive { "exclusive " } else { "" }, lun as u8), "ok");
            host.uses(rmm_journal::Part::Sbp2);
            let nexus = scsi.connect_as(host.clone());
            nexus.set_time_at_doorbell();
            Login {
                id,
                eui_64,
                lun,
                is_exclusive,
                reconnect_hold: Duration::from_secs(seconds.into()),
                status_fifo: self.orb.status_fifo(),
                location: Mutex::new(HostLocation::At(self.memory.node)),
                agent: Mutex::new(Agent::new(Instant::now())),
                changed: Default::default(),
                ended: scsi.device().connection_lifetime().child_token(),
                nexus: Some(nexus).into(),
                host,
            }
        };
        let (local_node_id, slot, login) = {
            let mut bus_state = self.target.bus_state.lock();
            self.check_node_present()?;
            let (slot, login) = bus_state.logins.admit(eui_64, lun, is_exclusive, make)?;
            (bus_state.local_node.id, slot, login)
        };
        self.target.spawn(crate::fetch::run(self.target.clone(), login.clone()));
        let length = if capacity < 16 { 12u16 } else { 16 };
        let agent = u64::from(local_node_id) << 48 | self.target.agent_address(slot);
        let answer =
            [&length.to_be_bytes()[..], &login.id.to_be_bytes(), &agent.to_be_bytes(), &(seconds - 1).to_be_bytes()]
                .concat();
        if let Err(rcode) = self.memory.write(response, &answer[..length.into()]).await {
            login.end();
            return Err(transport_failure(rcode));
        }
        Ok(())
    }

    /// Fails if the node has left. Call it with the bus state locked, so that no login gets a node ID that a reset has
    /// just made invalid.
    fn check_node_present(&self) -> Result<(), Status> {
        if self.queue.node_gone.is_cancelled() { Err(transport_failure(Rcode::GENERATION)) } else { Ok(()) }
    }

    async fn query(&self) -> Result<(), Status> {
        let lun = self.lun()?;
        let (response, capacity) = self.orb.response();
        // For a login that waits, the ID field holds the remaining seconds minus one.
        let entry = |login: &Arc<Login>| {
            let (node, id) = match *login.location.lock() {
                HostLocation::At(node) => (node.id, login.id),
                HostLocation::Disconnected { until } => {
                    (0xFFFF, until.saturating_duration_since(Instant::now()).as_secs() as u16)
                }
            };
            [&node.to_be_bytes()[..], &id.to_be_bytes(), &login.eui_64.to_be_bytes()].concat()
        };
        let entries: Vec<u8> =
            self.target.bus_state.lock().logins.all().filter(|login| login.lun == lun).flat_map(entry).collect();
        let mut answer =
            [&(4 + entries.len() as u16).to_be_bytes()[..], &(MAX_LOGINS_PER_UNIT as u16).to_be_bytes(), &entries]
                .concat();
        answer.truncate(capacity);
        if answer.is_empty() { Ok(()) } else { self.memory.write(response, &answer).await.map_err(transport_failure) }
    }

    async fn reconnect(&self) -> Result<(), Status> {
        let eui_64 = self.eui_64().await?;
        let bus_state = self.target.bus_state.lock();
        self.check_node_present()?;
        let login = bus_state.logins.with_id(self.orb.lun_or_login_id())?;
        if login.eui_64 != eui_64 || login.node().is_some_and(|node| node != self.memory.node) {
            return Err(Code::AccessDenied.into());
        }
        *login.location.lock() = HostLocation::At(self.memory.node);
        login.changed.notify_one();
        login.host.did("reconnect", "ok");
        Ok(())
    }

    /// Carries out a logout or a task management function. The request is confirmed only once no command that it
    /// aborted can touch the medium any more.
    async fn log_out_or_manage_tasks(&self) -> Result<(), Status> {
        let function = self.orb.function();
        let scsi = self.target.scsi.lock().clone();
        let (login, affected) = {
            let bus_state = self.target.bus_state.lock();
            let login = bus_state.logins.with_id(self.orb.lun_or_login_id())?;
            let is_affected = |other: &&Arc<Login>| match function {
                function::UNIT_RESET => other.lun == login.lun,
                function::TARGET_RESET => true,
                _ => other.id == login.id,
            };
            (login.clone(), bus_state.logins.all().filter(is_affected).cloned().collect::<Vec<_>>())
        };
        if login.node() != Some(self.memory.node) {
            return Err(Code::AccessDenied.into());
        }
        match function {
            function::LOGOUT => login.end(),
            function::ABORT_TASK => login.agent.lock().abort_task(self.orb.task()),
            _ => {
                for login in &affected {
                    login.halt(State::Dead);
                }
            }
        }
        match function {
            function::UNIT_RESET => scsi.reset_unit(login.lun),
            function::TARGET_RESET => scsi.reset_all(),
            _ => {}
        }
        for login in affected {
            // Taking the lock waits for the login's running command to end.
            let mut nexus = login.nexus.lock().await;
            if function == function::LOGOUT {
                *nexus = None;
            }
        }
        let text = if function == function::LOGOUT {
            "logout".into()
        } else {
            format!("task management function {function:X}h")
        };
        login.host.did(text, "ok");
        Ok(())
    }
}
