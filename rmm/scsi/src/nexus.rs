//! The target, one host's view of it, and the checks that come before every command.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use rmm_device::{Device, Dialect, Epoch, RemovalLock, Writer};
use rmm_journal::{Host, Rule, Strictness};
use rmm_media::Lba;

use crate::cdb::Cdb;
use crate::conformance::SessionHistory;
use crate::operations::{self, Command, Precedence};
use crate::processor::Processor;
use crate::{Failure, Plan, Sense};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lun {
    Disk,
    Processor,
    Absent,
}

impl Lun {
    /// LUNs 32 and 33 are aliases of 0 and 1 (10.4.3.1).
    pub fn from_number(number: u16) -> Self {
        match number {
            0 | 32 => Self::Disk,
            1 | 33 => Self::Processor,
            _ => Self::Absent,
        }
    }

    /// Decodes the eight-byte LUN field of SAM, in peripheral or flat addressing.
    pub fn from_field(field: [u8; 8]) -> Self {
        match field {
            [0x00 | 0x40, number, 0, 0, 0, 0, 0, 0] => Self::from_number(number.into()),
            _ => Self::Absent,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The VERSION byte of INQUIRY. 10.4.1.2 allows 0.
    pub version: u8,
    /// Logs every CDB.
    pub trace: bool,
    pub commands: rmm_command::Settings,
}

impl Default for Settings {
    fn default() -> Self {
        Self { version: 0x06, trace: false, commands: rmm_command::Settings::default() }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub lun: Lun,
    pub cdb: [u8; 16],
    /// The sizes of the host's buffers, which may disagree with the CDB.
    pub data_in: u64,
    pub data_out: u64,
    pub arrived: Instant,
}

/// The SCSI target. It holds the state that all hosts share, over every transport.
pub struct Target {
    pub(crate) device: Arc<Device>,
    pub(crate) settings: Settings,
    next_nexus: AtomicU64,
    has_login_attention: AtomicBool,
    pub(crate) shared: Mutex<SharedState>,
}

#[derive(Default)]
pub(crate) struct SharedState {
    /// The nexus that has reserved the disk.
    pub reservation: Option<u64>,
    /// The SWP bit of the control mode page.
    pub is_write_protected: bool,
    pub removal_locks: HashMap<u64, RemovalLock>,
    /// The pending unit attentions of the disk and of the processor, for each nexus.
    attentions: HashMap<u64, [Option<Sense>; 2]>,
}

impl SharedState {
    /// Raises a unit attention for every host but `except`. An attention that is already pending is kept.
    pub fn raise_attention(&mut self, lun: Lun, attention: Sense, except: Option<u64>) {
        let others = self.attentions.iter_mut().filter(|(id, _)| Some(**id) != except);
        for pending in others.filter_map(|(_, units)| units.get_mut(lun as usize)) {
            pending.get_or_insert(attention);
        }
    }
}

impl Target {
    pub fn new(device: Arc<Device>, settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            device,
            settings,
            next_nexus: AtomicU64::new(0),
            has_login_attention: AtomicBool::new(true),
            shared: Mutex::default(),
        })
    }

    /// Sets whether a new session's first command gets a unit attention, as SAM asks. Some libraries fail on one.
    pub fn set_login_attention(&self, is_on: bool) {
        self.has_login_attention.store(is_on, Ordering::Relaxed);
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.device
    }

    pub fn connect(self: &Arc<Self>) -> Nexus {
        self.connect_as(Host::default())
    }

    /// Opens a nexus whose commands appear in the transcript as those of `host`.
    pub fn connect_as(self: &Arc<Self>, host: Host) -> Nexus {
        let id = self.next_nexus.fetch_add(1, Ordering::Relaxed);
        // A reset attention is always in the fixed format, so the descriptor dialect begins with MEDIUM CHANGED.
        let first = if self.has_descriptor_sense(&host) { Sense::MEDIUM_CHANGED } else { Sense::POWER_ON_OR_RESET };
        // The processor keeps no state between sessions, so it needs no reset attention.
        let attention = self.has_login_attention.load(Ordering::Relaxed).then_some(first);
        self.shared.lock().attentions.insert(id, [attention, None]);
        let view =
            MediaView { epoch: self.device.media.epoch(), next_block: None, interrupted_at: None, is_ejected: false };
        let processor = Processor::new(self.device.clone(), self.settings.commands, host.clone());
        Nexus {
            id,
            strictness: self.device.settings.strictness().on(host.service()),
            history: SessionHistory::default(),
            is_read_only: false,
            host,
            target: self.clone(),
            writer: self.device.media.writer(),
            view: Arc::new(Mutex::new(view)),
            processor: Arc::new(Mutex::new(processor)),
        }
    }

    /// Resets a logical unit. The transport must have aborted the unit's commands.
    pub fn reset_unit(&self, lun: Lun) {
        self.reset(lun, Sense::UNIT_RESET);
    }

    fn has_descriptor_sense(&self, host: &Host) -> bool {
        self.device.simulated().has_dialect(Dialect::ScsiDescriptorSense) && host.service() == "iscsi"
    }

    /// Resets the target, with both of its units.
    pub fn reset_all(&self) {
        self.reset(Lun::Disk, Sense::POWER_ON_OR_RESET);
        self.reset(Lun::Processor, Sense::POWER_ON_OR_RESET);
    }

    fn reset(&self, lun: Lun, attention: Sense) {
        let mut shared = self.shared.lock();
        if lun == Lun::Disk {
            shared.reservation = None;
            shared.removal_locks.clear();
            shared.is_write_protected = false;
        }
        shared.raise_attention(lun, attention, None);
    }
}

/// The state of the media as one host last saw it.
pub(crate) struct MediaView {
    pub epoch: Epoch,
    /// The block after the host's last read.
    pub next_block: Option<Lba>,
    /// The block at which the host would resume a download that an erase has interrupted.
    pub interrupted_at: Option<Lba>,
    /// Whether a read-only host has ejected the disk. That affects no other host.
    pub is_ejected: bool,
}

/// One host's session with the target. Dropping it ends its reservation and its removal lock.
pub struct Nexus {
    pub(crate) id: u64,
    pub(crate) host: Host,
    pub(crate) strictness: Strictness,
    pub(crate) history: SessionHistory,
    /// Whether the host is barred from changing the disk. See [`crate::Sessions::read_only`].
    pub(crate) is_read_only: bool,
    pub(crate) target: Arc<Target>,
    pub(crate) writer: Writer,
    pub(crate) view: Arc<Mutex<MediaView>>,
    pub(crate) processor: Arc<Mutex<Processor>>,
}

impl Nexus {
    pub fn target(&self) -> &Arc<Target> {
        &self.target
    }

    /// Returns `lun`, or `Absent` if the unit is hidden from this host. Dot commands over iSCSI are optional
    /// (10.4.3.1.b).
    pub fn unit(&self, lun: Lun) -> Lun {
        let is_hidden = || self.host.service() == "iscsi" && self.strictness.enforces(Rule::SCSI_LUN);
        if lun == Lun::Processor && (self.is_read_only || is_hidden()) { Lun::Absent } else { lun }
    }

    pub(crate) fn has_dialect(&self, dialect: Dialect) -> bool {
        self.target.device.simulated().has_dialect(dialect)
    }

    pub(crate) fn has_descriptor_sense(&self) -> bool {
        self.target.has_descriptor_sense(&self.host)
    }

    /// The disk's number in REPORT LUNS. It is 32 in the dialect `scsi-lun-32`, and LUN 0 is then absent.
    #[doc(hidden)]
    pub fn disk_number(&self) -> u8 {
        if self.has_dialect(Dialect::ScsiLun32) && self.host.service() == "iscsi" { 32 } else { 0 }
    }

    /// The unit that the eight-byte LUN `field` names for this host.
    #[doc(hidden)]
    pub fn decode_lun(&self, field: [u8; 8]) -> Lun {
        if field[1] == 0 && self.disk_number() != 0 { Lun::Absent } else { Lun::from_field(field) }
    }

    /// Raises a reset unit attention for this host, even if login attentions are turned off.
    pub(crate) fn raise_reset_attention(&self) {
        self.target.shared.lock().attentions.insert(self.id, [Some(Sense::POWER_ON_OR_RESET), None]);
    }

    /// Turns on setting the time by two SENDs, for a transport whose requests arrive with a doorbell. The time that one
    /// SEND sets then applies from the arrival of the next SEND, if that one asks for the time and no RECEIVE came
    /// between.
    pub fn set_time_at_doorbell(&self) {
        self.processor.lock().sets_time_at_doorbell = true;
    }

    /// Checks a command, and returns the plan for carrying it out. Plan a unit's commands in order of arrival, each
    /// after the previous one has ended. Never waits.
    pub fn plan(&self, request: &Request) -> Plan {
        let plan = self.check_and_plan(request).unwrap_or_else(|failure| Plan::Done(Err(failure)));
        if self.target.settings.trace {
            let cdb = hex::encode(&request.cdb[..Cdb(&request.cdb).length()]);
            match &plan {
                Plan::Done(Err(failure)) => {
                    tracing::info!("CDB {cdb} for {:?}: {failure:02X?}", request.lun)
                }
                _ => tracing::info!("CDB {cdb} for {:?}", request.lun),
            }
        }
        plan
    }

    fn check_and_plan(&self, request: &Request) -> Result<Plan, Failure> {
        let refusal = self.check_conformance(request);
        let request = &Request { lun: self.unit(request.lun), ..*request };
        let cdb = Cdb(&request.cdb);
        if self.target.device.simulated().is_busy() {
            return Err(Failure::Busy);
        }
        if let Some(refusal) = refusal {
            return Err(refusal.into());
        }
        let operation = operations::find(request.lun, cdb);
        let precedence = operation.map_or(Precedence::Normal, |operation| operation.precedence);
        if precedence != Precedence::Always {
            if request.lun == Lun::Absent {
                return Err(Sense::NO_SUCH_UNIT.into());
            }
            if let Some(attention) = self.take_attention(request.lun) {
                return Err(attention.into());
            }
        }
        let operation = operation?;
        let is_reserved = || self.target.shared.lock().reservation.is_some_and(|holder| holder != self.id);
        if request.lun == Lun::Disk && precedence == Precedence::Normal && is_reserved() {
            return Err(Failure::ReservationConflict);
        }
        operation.run(&Command { nexus: self, request, cdb })
    }

    pub(crate) fn take_attention(&self, lun: Lun) -> Option<Sense> {
        let pending = self.target.shared.lock().attentions.get_mut(&self.id)?.get_mut(lun as usize)?.take();
        if lun == Lun::Processor {
            if pending.is_some() {
                // A reset drops the pending reply. Nothing else holds this lock between commands.
                self.processor.lock().reset();
            }
            return pending;
        }
        // A change of media is reported only once the media is available again.
        let current_epoch = self.target.device.media.disk().map(|disk| disk.epoch());
        let mut view = self.view.lock();
        let Ok(current_epoch) = current_epoch else { return pending };
        if current_epoch == view.epoch {
            return pending;
        }
        if current_epoch.erased_since(view.epoch) {
            view.interrupted_at = view.next_block.take();
        }
        view.epoch = current_epoch;
        view.is_ejected = false;
        pending.or(Some(Sense::MEDIUM_CHANGED))
    }
}

impl Drop for Nexus {
    fn drop(&mut self) {
        let mut shared = self.target.shared.lock();
        if shared.reservation == Some(self.id) {
            shared.reservation = None;
        }
        shared.removal_locks.remove(&self.id);
        shared.attentions.remove(&self.id);
    }
}
