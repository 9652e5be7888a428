//! Checks a recording's index: that it is there if it is promised, and that each entry leads where it says (10.6.7.4 of
//! 2009).

use std::collections::VecDeque;
use std::ops::Range;

use rmm_media::Storage;
use rmm_packet::body::{BodyFormat, WORD_LEN};
use rmm_packet::{DataType, Found, HEADER_LEN, Header};

use super::WarningKind;
use super::findings::{Findings, Occurrence, Topic};
use super::place::Place;

/// Enough for the time packets and nodes of a day and a half. An entry for an older packet is checked on the medium.
const MAX_REMEMBERED: usize = 1 << 18;
/// The most bytes from a packet's start to the end of its channel-specific word.
const PACKET_START_LEN: usize = HEADER_LEN + 12 + WORD_LEN;

const MISSING: Topic = Topic::new(WarningKind::Index, "missing").by("10.6.1.a");
const WRONG_NODE_ENTRY: Topic = Topic::new(WarningKind::Index, "node entry");
const WRONG_ROOT_ENTRY: Topic = Topic::new(WarningKind::Index, "root entry");
const UNLISTED: Topic = Topic::new(WarningKind::Index, "a time or event packet has no entry in the index");
const ROOT_TRAILER: Topic = Topic::new(WarningKind::Index, "a root index has filler, or lacks its checksum of 32 bits");

/// What an entry must agree with in the packet that it leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    Node,
    Root,
    Other { channel: u16, data_type: DataType },
}

impl Target {
    fn of(header: &Header, body: &[u8]) -> Self {
        match (header.stamp.data_type, body.get(WORD_LEN - 1)) {
            (DataType::INDEX, Some(0x80..)) => Self::Node,
            (DataType::INDEX, _) => Self::Root,
            (data_type, _) => Self::Other { channel: header.stamp.channel, data_type },
        }
    }
}

/// A time, event or index packet.
struct Remembered {
    place: Place,
    target: Target,
    is_listed: bool,
}

pub(super) struct IndexCheck<'a> {
    medium: &'a dyn Storage,
    /// The file's place on the medium.
    bytes: Range<u64>,
    remembered: VecDeque<Remembered>,
    has_index: bool,
    has_events: bool,
    ends_with_root: bool,
    /// Whether some entries could not be followed, so that a packet may only seem to have none.
    has_lost_entries: bool,
}

impl<'a> IndexCheck<'a> {
    pub fn new(medium: &'a dyn Storage, bytes: Range<u64>) -> Self {
        Self {
            medium,
            bytes,
            remembered: VecDeque::new(),
            has_index: false,
            has_events: false,
            ends_with_root: false,
            has_lost_entries: false,
        }
    }

    /// Takes the next packet, of any type. `is_sound` says that its checksum is not wrong, and its messages fit it.
    #[inline]
    pub fn add(&mut self, found: &Found<'_>, place: Place, is_sound: bool, findings: &mut Findings<'_>) {
        let data_type = found.header.stamp.data_type;
        self.ends_with_root = false;
        if !data_type.is_time() && data_type != DataType::EVENTS && data_type != DataType::INDEX {
            return;
        }
        let target = Target::of(&found.header, found.body());
        if self.remembered.len() == MAX_REMEMBERED {
            self.remembered.pop_front();
        }
        self.remembered.push_back(Remembered { place, target, is_listed: false });
        self.has_events |= data_type == DataType::EVENTS;
        if data_type == DataType::INDEX {
            self.has_index = true;
            self.ends_with_root = target == Target::Root;
            self.has_lost_entries |= !is_sound;
            if is_sound {
                self.check_entries(found, target, Occurrence::at(found.header.stamp.channel, place), findings);
            }
        }
    }

    fn check_entries(&mut self, found: &Found<'_>, kind: Target, here: Occurrence, findings: &mut Findings<'_>) {
        let header = &found.header;
        let body = found.body();
        let Some(format) = BodyFormat::of(DataType::INDEX, body) else { return };
        let has_bare_trailer =
            header.checksum_len() == 4 && header.body_offset() + header.data_length + 4 == header.packet_length;
        if kind == Target::Root && !has_bare_trailer {
            findings.warn(ROOT_TRAILER, here);
        }
        format.each_message(body, |at, entry| {
            let Some((before, &offset)) = entry.split_last_chunk() else { return };
            let offset = u64::from_le_bytes(offset);
            if let Some(&[low, high, data_type, _]) = before.last_chunk()
                && kind == Target::Node
            {
                let channel = u16::from_le_bytes([low, high]);
                let data_type = DataType(data_type);
                if !self.leads_to(offset, here.start.offset, Target::Other { channel, data_type }) {
                    let text = format_args!(
                        "a node index points at byte {offset}, where no packet of {data_type} on channel {channel} begins"
                    );
                    findings.warn_with(WRONG_NODE_ENTRY, here, text);
                }
            } else {
                // A root's last entry leads to the root before it, or to itself.
                let is_last = at + entry.len() == body.len();
                let (target, name) = if is_last { (Target::Root, "root") } else { (Target::Node, "node") };
                if !self.leads_to(offset, here.start.offset, target) {
                    let text = format_args!("a root index points at byte {offset}, where no {name} index begins");
                    findings.warn_with(WRONG_ROOT_ENTRY, here, text);
                }
            }
        });
    }

    /// Whether the packet at `offset` is the `expected` one. The entry itself is at `entry_offset`.
    fn leads_to(&mut self, offset: u64, entry_offset: u64, expected: Target) -> bool {
        let found = match self.remembered.binary_search_by_key(&offset, |it| it.place.offset) {
            Ok(index) => {
                self.remembered[index].is_listed = true;
                Some(self.remembered[index].target)
            }
            Err(_) => self.read_target(offset),
        };
        let is_right = match (found, expected) {
            (Some(Target::Node | Target::Root), Target::Other { data_type, .. }) => data_type == DataType::INDEX,
            _ => found == Some(expected),
        };
        self.has_lost_entries |= !is_right || offset > entry_offset;
        is_right
    }

    fn read_target(&self, offset: u64) -> Option<Target> {
        let start = self.bytes.start.checked_add(offset)?;
        let mut buffer = [0; PACKET_START_LEN];
        let bytes = &mut buffer[..self.bytes.end.checked_sub(start)?.min(PACKET_START_LEN as u64) as usize];
        self.medium.read_at(bytes, start).ok()?;
        let header = Header::parse(bytes.first_chunk()?).ok()?;
        Some(Target::of(&header, bytes.get(header.body_offset() as usize..)?))
    }

    /// Checks that the index is whole. `is_promised` says that a setup record enables it, or enables events.
    pub fn finish(&self, is_promised: bool, end: Place, findings: &mut Findings<'_>) {
        let why = if is_promised {
            "the setup record promises an index"
        } else if self.has_events {
            "events need an index"
        } else if self.has_index {
            "there are index packets"
        } else {
            return;
        };
        findings.judge([WarningKind::Index]);
        if !self.ends_with_root {
            let text = format_args!("{why}, and the file does not end with a root index");
            return findings.warn_apart(MISSING, Occurrence::at(0, end).on_no_channel(), text);
        }
        for packet in self.remembered.iter().filter(|it| !it.is_listed && !self.has_lost_entries) {
            if let Target::Other { channel, .. } = packet.target {
                findings.warn(UNLISTED, Occurrence::at(channel, packet.place));
            }
        }
    }
}
