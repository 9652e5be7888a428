//! The missions that the module serves (the test pattern, tracks and its volume's files), and who may subscribe.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rmm_device::{Download, Media};
use rmm_journal::Journal;
use rmm_stream::Playback;
use subtle::ConstantTimeEq;

use crate::{ATime, DataType, Feed, Missions, Now, Reason, Rejection, Request, Step, T2, Track, pvl};

/// The test pattern of 11.1.1.
const PATTERN: &[u8] = b"The quick brown fox jumped over the lazy dog's back.";
const PATTERN_INTERVAL: Duration = Duration::from_millis(100);
/// The number of pattern lines: ten minutes' worth. It is limited because the server keeps sending to a vanished client
/// until the mission ends (6.2).
const PATTERN_COUNT: u32 = 6000;

/// A track that is served, with the origin and orientation of its coordinate system (table 13-1).
#[derive(Clone)]
pub struct Offer {
    pub track: Arc<Track>,
    pub origin: [f64; 3],
    pub orientation: [f64; 3],
}

#[derive(Clone, Default)]
pub struct Settings {
    /// The password of each user. If the map is empty, anyone may subscribe.
    pub users: BTreeMap<String, String>,
    /// The track of each mission.
    pub tracks: BTreeMap<String, Offer>,
}

pub(crate) struct ModuleMissions {
    pub media: Arc<Media>,
    pub journal: Arc<Journal>,
    pub settings: Settings,
    pub max_payload: usize,
}

impl Missions for ModuleMissions {
    fn open(&mut self, request: &Request) -> Result<Box<dyn Feed>, Rejection> {
        let Settings { users, tracks } = &self.settings;
        if !users.is_empty() {
            let password = users.get(&request.user).ok_or(Rejection::USER)?;
            if !bool::from(password.as_bytes().ct_eq(request.password.as_bytes())) {
                return Err(Rejection::NOT_AUTHORIZED);
            }
        }
        let track = tracks.get(&request.mission);
        let file = self.media.download(&request.mission).ok();
        let (feed, formats): (Box<dyn Feed>, _) = match (request.data_type, track, file) {
            (DataType::TEST_PATTERN, ..) => (Box::new(TestPattern { sent_lines: 0 }), 1..=1),
            (DataType::TSPI, Some(offer), _) => {
                (Box::new(TrackFeed { offer: offer.clone(), format: request.format, next_sample: 0 }), 1..=4)
            }
            // The standard numbers no telemetry format.
            (DataType::TELEMETRY, _, Some(file)) => {
                let feed = TelemetryFeed {
                    name: request.mission.clone(),
                    journal: self.journal.clone(),
                    disk: file.disk.clone(),
                    playback: Playback::new(file),
                    sent_bytes: 0,
                    reported_skipped_bytes: 0,
                    max_payload: self.max_payload,
                };
                (Box::new(feed), 0..=1)
            }
            (DataType::TSPI | DataType::TELEMETRY, None, None) => return Err(Rejection::MISSION),
            _ => return Err(Rejection::DATA_TYPE),
        };
        if formats.contains(&request.format) { Ok(feed) } else { Err(Rejection::FORMAT) }
    }

    fn note(&mut self, client: SocketAddr, message: std::fmt::Arguments<'_>) {
        tracing::debug!("irig168 {client}: {message}");
        self.journal.note(format_args!("irig168 {client}: {message}"));
    }
}

struct TestPattern {
    /// The count of lines that have been sent.
    sent_lines: u32,
}

impl Feed for TestPattern {
    fn next(&mut self, time: Duration) -> Step {
        if self.sent_lines == PATTERN_COUNT {
            return Step::End(Reason::COMPLETE);
        }
        let due = PATTERN_INTERVAL * self.sent_lines;
        if due > time {
            return Step::Wait(due);
        }
        self.sent_lines += 1;
        Step::Data(PATTERN.into())
    }
}

struct TrackFeed {
    offer: Offer,
    format: u16,
    next_sample: usize,
}

impl Feed for TrackFeed {
    /// Gives the static data of table 8-4.
    fn static_data(&self, request: &Request, now: Now) -> Vec<u8> {
        let Offer { track, origin, orientation } = &self.offer;
        let start = ATime::from(track.start.unwrap_or(now.date.saturating_add(T2).unwrap_or(now.date)));
        let elements =
            request.id_elements() + &pvl::sequence("RTOrigin", *origin) + &pvl::sequence("RTOrientation", *orientation);
        [&start.0.to_be_bytes(), elements.as_bytes()].concat()
    }

    fn next(&mut self, time: Duration) -> Step {
        match self.offer.track.samples.get(self.next_sample) {
            None => Step::End(Reason::COMPLETE),
            Some(sample) if sample.due() > time => Step::Wait(sample.due()),
            Some(sample) => {
                self.next_sample += 1;
                Step::Data(sample.emit(self.format))
            }
        }
    }
}

/// Sends a file with one packet in each PDU. A longer packet is split over several PDUs.
struct TelemetryFeed {
    name: String,
    journal: Arc<Journal>,
    disk: rmm_device::Disk,
    playback: Playback<Download>,
    /// The bytes of the next packet that have been sent.
    sent_bytes: usize,
    /// The skipped non-packet bytes that have been signalled to the client as a loss.
    reported_skipped_bytes: u64,
    max_payload: usize,
}

impl TelemetryFeed {
    /// Ends a mission that was not sent completely. Table 10-2 has no reason code for that.
    fn end_incomplete(&self, why: impl std::fmt::Display) -> Step {
        self.journal.warn(format_args!("irig168: {:?} was not sent whole: {why}", self.name));
        Step::End(Reason::UNKNOWN)
    }
}

impl Feed for TelemetryFeed {
    fn take_loss(&mut self) -> bool {
        let before = self.reported_skipped_bytes;
        self.reported_skipped_bytes = self.playback.passed_over_so_far();
        self.reported_skipped_bytes > before
    }

    fn next(&mut self, time: Duration) -> Step {
        let bytes = match self.playback.peek() {
            // Data that were read ahead must not be sent after an erase.
            _ if self.disk.may_read().is_err() => return Step::End(Reason::SERVER),
            Err(error) => return self.end_incomplete(error),
            Ok(None) => {
                return match self.playback.passed_over() {
                    0 => Step::End(Reason::COMPLETE),
                    bytes => self.end_incomplete(format_args!("{bytes} bytes of it are no whole packets")),
                };
            }
            Ok(Some((_, due))) if due > time => return Step::Wait(due),
            Ok(Some((packet, _))) => &packet.bytes()[self.sent_bytes..],
        };
        let payload = bytes[..bytes.len().min(self.max_payload)].to_vec();
        self.sent_bytes += payload.len();
        if payload.len() == bytes.len() {
            self.sent_bytes = 0;
            self.playback.advance();
        }
        Step::Data(payload)
    }
}
