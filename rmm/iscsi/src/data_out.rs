//! One command's data-out: immediate, unsolicited, and solicited by R2T (RFC 7143, 4.2.5.2).

use rmm_scsi::{Sense, WRITE_CHUNK};
use rmm_wire::iscsi::{FINAL, Field, Header, NO_TAG, Pdu, opcode};

use crate::keys::Parameters;

// The sense codes of 11.4.7.2.
const UNEXPECTED_UNSOLICITED_DATA: Sense = Sense::aborted(0x0C, 0x0C);
const INCORRECT_AMOUNT_OF_DATA: Sense = Sense::aborted(0x0C, 0x0D);
const PROTOCOL_SERVICE_CRC_ERROR: Sense = Sense::aborted(0x47, 0x05);

/// A sequence of Data-Out PDUs that the host has not finished sending.
struct Sequence {
    transfer_tag: u32,
    end: u32,
    data_sn: u32,
}

#[derive(Default)]
pub(crate) struct DataOut {
    /// The bytes that have arrived and have not been taken yet.
    buffer: Vec<u8>,
    received: u32,
    sequence: Option<Sequence>,
    r2t_count: u32,
    /// The sense that the command fails with after a protocol error. No more data are then accepted.
    pub fault: Option<Sense>,
    /// A description of the host's error, if there is a `fault`.
    pub fault_reason: &'static str,
}

impl DataOut {
    /// Starts with the command's immediate data. `offered` is the size of the host's data-out buffer.
    pub fn new(command: &Pdu<'_>, offered: u32, parameters: &Parameters) -> Self {
        let mut data_out = Self::default();
        let max_unsolicited = offered.min(parameters.first_burst);
        let immediate = command.data.len() as u32;
        if immediate > max_unsolicited || (immediate > 0 && !parameters.immediate_data) {
            data_out.fail(UNEXPECTED_UNSOLICITED_DATA, "immediate data beyond what was negotiated");
        } else {
            data_out.append(command.data);
        }
        if !command.header.has(FINAL) && immediate < max_unsolicited {
            if parameters.initial_r2t {
                data_out.fail(UNEXPECTED_UNSOLICITED_DATA, "the F bit is clear, and InitialR2T is Yes");
            } else {
                data_out.sequence = Some(Sequence { transfer_tag: NO_TAG, end: max_unsolicited, data_sn: 0 });
            }
        }
        data_out
    }

    fn fail(&mut self, sense: Sense, fault_reason: &'static str) {
        if self.fault.is_none() {
            self.fault = Some(sense);
            self.fault_reason = fault_reason;
        }
    }

    fn append(&mut self, data: &[u8]) {
        self.buffer.extend_from_slice(data);
        self.received += data.len() as u32;
    }

    pub fn receive(&mut self, pdu: &Pdu<'_>) {
        let header = &pdu.header;
        let tag = header.get(Field::TRANSFER_TAG);
        let Some(sequence) = self.sequence.as_mut().filter(|sequence| sequence.transfer_tag == tag) else {
            return self.fail(UNEXPECTED_UNSOLICITED_DATA, "a Data-Out that no R2T or setting allows");
        };
        let in_order = header.get(Field::DATA_SN) == sequence.data_sn && header.get(Field::OFFSET) == self.received;
        let left = sequence.end - self.received;
        let length = pdu.data.len() as u32;
        sequence.data_sn = sequence.data_sn.wrapping_add(1);
        if !in_order {
            self.fail(PROTOCOL_SERVICE_CRC_ERROR, "DataSN or Buffer Offset is out of order");
        } else if length > left && tag == NO_TAG {
            self.fail(UNEXPECTED_UNSOLICITED_DATA, "unsolicited data beyond FirstBurstLength");
        } else if length > left || (header.has(FINAL) && length < left && tag != NO_TAG) {
            self.fail(INCORRECT_AMOUNT_OF_DATA, "the data are not what the R2T asked for");
        } else if self.fault.is_none() {
            self.append(pdu.data);
        }
        if header.has(FINAL) || length >= left {
            self.sequence = None;
        }
    }

    /// Whether the host still has data to send in a sequence. The command must not end before they arrive (11.4.2).
    pub fn is_sequence_open(&self) -> bool {
        self.sequence.is_some()
    }

    /// The R2T to send now, if the first `total` bytes are wanted and there is room for more.
    pub fn solicit(&mut self, command: &Header, total: u32, max_burst: u32) -> Option<Header> {
        let room = WRITE_CHUNK.saturating_sub(self.buffer.len()) as u32;
        let length = total.saturating_sub(self.received).min(room).min(max_burst);
        if length == 0 || self.is_sequence_open() || self.fault.is_some() {
            return None;
        }
        self.buffer.reserve_exact(length as usize);
        // The task tag is unique, so the transfer tag need only be unique within the task.
        let transfer_tag = self.r2t_count;
        self.sequence = Some(Sequence { transfer_tag, end: self.received + length, data_sn: 0 });
        self.r2t_count += 1;
        let request = Header::new(opcode::READY_TO_TRANSFER, FINAL, command.task_tag())
            .with_lun(command.lun())
            .with(Field::TRANSFER_TAG, transfer_tag)
            .with(Field::DATA_SN, transfer_tag)
            .with(Field::OFFSET, self.received)
            .with(Field::DESIRED_LENGTH, length);
        Some(request)
    }

    /// Removes the next chunk of the first `total` bytes, once all of the chunk has arrived. Also returns whether it is
    /// the last.
    pub fn take(&mut self, total: u32) -> Option<(Vec<u8>, bool)> {
        let left = total.saturating_sub(self.received - self.buffer.len() as u32) as usize;
        let length = left.min(WRITE_CHUNK);
        if self.buffer.len() < length {
            return None;
        }
        let rest = self.buffer.split_off(length);
        Some((std::mem::replace(&mut self.buffer, rest), length == left))
    }

    /// The number of R2Ts sent so far.
    pub fn r2t_count(&self) -> u32 {
        self.r2t_count
    }
}
