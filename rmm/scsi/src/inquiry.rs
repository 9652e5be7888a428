//! INQUIRY and REPORT LUNS, which identify the logical units.

use std::sync::atomic::Ordering::Relaxed;

use rmm_device::Identity;
use rmm_journal::{Part, Rule};
use sha2::{Digest, Sha256};

use crate::operations::{Command, PlanResult};
use crate::{Lun, Plan, Sense, write};

const SPC_4: [u8; 2] = [0x04, 0x60];
const SBC_3: [u8; 2] = [0x04, 0xC0];

pub(crate) fn inquiry(command: &Command<'_>) -> PlanResult {
    let cdb = command.cdb;
    let lun = command.request.lun;
    let device_type = match lun {
        Lun::Disk => 0x00,
        Lun::Processor => 0x03,
        Lun::Absent => 0x7F,
    };
    let code = cdb.0[2];
    let wants_vital_product_data = cdb.flag(1, 0x01);
    if wants_vital_product_data {
        let body = vpd_page(command, code).ok_or(Sense::invalid_field(2))?;
        return Ok(Plan::data([&[device_type, code][..], &(body.len() as u16).to_be_bytes(), &body].concat()));
    }
    if code != 0 {
        return Err(Sense::invalid_field(2).into());
    }
    Ok(Plan::data(standard_data(command, device_type)))
}

fn standard_data(command: &Command<'_>, device_type: u8) -> Vec<u8> {
    const LENGTH: usize = 74;
    const REMOVABLE: u8 = 0x80;
    const RESPONSE_FORMAT: u8 = 0x02;
    const COMMAND_QUEUING: u8 = 0x02;
    let nexus = command.nexus;
    let id = command.nexus.target.device.identity();
    let version = if nexus.strictness.has(Part::Scsi) { 0 } else { nexus.target.settings.version };
    if version == 0 && command.cdb.number(3..5).min(command.request.data_in) > 2 {
        nexus.history.knows_version_0.store(true, Relaxed);
    }
    let is_disk = command.request.lun == Lun::Disk;
    let removable = if is_disk { REMOVABLE } else { 0 };
    let mut data = vec![device_type, removable, version, RESPONSE_FORMAT, LENGTH as u8 - 5, 0, 0, COMMAND_QUEUING];
    let revision = id.firmware.rsplit_once('.').map_or(id.firmware, |(major_minor, _)| major_minor);
    data.extend(format!("{:8}{:16}{revision:4.4}", id.vendor, id.product).bytes());
    data.resize(58, 0);
    if version >= 6 {
        data.extend(SPC_4);
        data.extend(if is_disk { SBC_3 } else { [0; 2] });
    }
    data.resize(LENGTH, 0);
    data
}

/// A vital product data page, without its header.
fn vpd_page(command: &Command<'_>, code: u8) -> Option<Vec<u8>> {
    let id = command.nexus.target.device.identity();
    let lun = command.request.lun;
    Some(match (code, lun) {
        (0x00, Lun::Disk) if !command.nexus.strictness.enforces(Rule::SCSI_OPTION) => {
            vec![0x00, 0x80, 0x83, 0xB0, 0xB1]
        }
        (0x00, Lun::Disk | Lun::Processor) => vec![0x00, 0x80, 0x83],
        (0x00, Lun::Absent) => vec![0x00],
        (0x80, Lun::Disk | Lun::Processor) => unit_serial(id, lun).into_bytes(),
        (0x83, Lun::Disk | Lun::Processor) => designators(id, lun),
        // Block limits. Transfers are streamed, so only WRITE SAME has a limit.
        (0xB0, Lun::Disk) => {
            let mut body = vec![0; 60];
            let limit = command.nexus.target.device.media.block_size().blocks_in(write::MAX_WRITE_SAME);
            body[32..40].copy_from_slice(&limit.to_be_bytes());
            body
        }
        // Block device characteristics: a medium that does not rotate.
        (0xB1, Lun::Disk) => [&[0, 1][..], &[0; 58]].concat(),
        _ => return None,
    })
}

fn unit_serial(id: &Identity, lun: Lun) -> String {
    format!("{}{}", id.serial, if lun == Lun::Processor { "-CTL" } else { "" })
}

/// The designators of page 83h: a locally assigned NAA name, and the T10 vendor identification that it is hashed from.
fn designators(id: &Identity, lun: Lun) -> Vec<u8> {
    let name = format!("{:8}{:16}{}", id.vendor, id.product, unit_serial(id, lun));
    let mut naa = Sha256::digest(&name)[..8].to_vec();
    naa[0] = 0x30 | naa[0] & 0x0F;
    [&[0x01, 0x03, 0, 8][..], &naa, &[0x02, 0x01, 0, name.len() as u8], name.as_bytes()].concat()
}

pub(crate) fn report_luns(command: &Command<'_>) -> PlanResult {
    let disk = command.nexus.disk_number();
    let numbers: &[u8] = match command.cdb.0[2] {
        0x00 | 0x02 if command.nexus.unit(Lun::Processor) == Lun::Absent => &[disk],
        0x00 | 0x02 => &[disk, 1],
        // The host asks for well-known units only, and we have none.
        0x01 => &[],
        _ => return Err(Sense::invalid_field(2).into()),
    };
    let mut data = vec![0, 0, 0, 8 * numbers.len() as u8, 0, 0, 0, 0];
    data.extend(numbers.iter().flat_map(|&number| [0, number, 0, 0, 0, 0, 0, 0]));
    Ok(Plan::data(data))
}
