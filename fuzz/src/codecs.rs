//! The targets that need no module.

use std::io::{self, Cursor};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rmm_irig168::{Client, DataType, Feed, Missions, Now, Pdu, Rejection, Request, Sample, Server, Step, Track};
use rmm_media::{BlockSize, Memory, Storage};
use rmm_packet::{HEADER_LEN, Packet, Survey};
use rmm_stream::{Counts, Playback, Receiver, Sink};
use rmm_volume::{Editor, Name, SavedDirectory, TimeType, Times, Volume};

use crate::messages;

/// Parses the input as a transfer file, and as a small volume from block 1 on.
pub fn directory(input: &[u8]) {
    let transfer = Memory::new(input.to_vec());
    if let Ok(Some(catalog)) = rmm_volume::transfer::read(&transfer) {
        assert!(catalog.files().iter().all(|file| file.bytes.end <= transfer.size()));
    }
    rmm_volume::read_directory_file(&transfer).ok();
    rmm_media::partitions(&transfer);
    if let Ok(saved) = SavedDirectory::parse(input)
        && saved.is_for(&transfer)
    {
        saved.restore(&transfer).unwrap();
    }
    let storage = Memory::new([&[0; 512], input, &[0; 8192]].concat());
    let read_volume = || Volume::read(&storage, rmm_volume::find_block_size(&storage, BlockSize::MIN)?).unwrap();
    let check_files = |volume: &Volume| {
        for file in volume.catalog.files() {
            assert!(file.bytes.end <= storage.size() && file.name.as_str().parse::<Name>().is_ok());
            file.times.closed();
        }
    };
    if let Some(volume) = read_volume() {
        check_files(&volume);
    }
    if rmm_volume::repair(&storage, BlockSize::MIN).is_ok() {
        let volume = read_volume().unwrap();
        check_files(&volume);
        assert!(volume.catalog.clean);
        if let Ok(mut editor) = Editor::open(&storage, volume.catalog.block_size)
            && editor.add(&Name::numbered(u64::MAX), 1, Times::unknown(TimeType::System)).is_ok()
        {
            editor.commit().unwrap();
            assert_eq!(read_volume().unwrap().catalog.files().len(), volume.catalog.files().len() + 1);
        }
    }
}

/// Returns `input` with correct packet header checksums, which a fuzzer would seldom produce.
pub(crate) fn with_checksums(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    for at in (0..input.len().saturating_sub(HEADER_LEN - 1)).filter(|&at| input[at..].starts_with(&[0x25, 0xEB])) {
        let sum = bytes[at..at + 22].as_chunks().0.iter().copied().map(u16::from_le_bytes).fold(0, u16::wrapping_add);
        bytes[at + 22..at + 24].copy_from_slice(&sum.to_le_bytes());
    }
    bytes
}

pub fn packets(input: &[u8]) {
    let file = with_checksums(input);
    let today = jiff::civil::date(2024, 5, 14);
    let survey = Survey::of(Cursor::new(&file), file.len() as u64).unwrap();
    let mut incremental = Survey::default();
    for packet in Packet::all(&file) {
        incremental.add(packet);
    }
    // A survey goes on after damage, and passes over a time packet whose checksum is wrong.
    let is_packets_without_checksums =
        Packet::all(&file).filter(|it| it.header.flags & 3 == 0).map(|it| it.bytes().len()).sum::<usize>()
            == file.len();
    assert!(!is_packets_without_checksums || incremental.span(today) == survey.span(today));
    Survey::of_ends(Cursor::new(&file), file.len() as u64).unwrap().span(today);
    if let Some((created, closed)) = survey.span(today) {
        Times::new(TimeType::TimePacket, created, closed).closed();
    }
    let is_text = rmm_packet::setup::extract(&file[..], file.len() as u64, &mut io::sink()).is_ok();
    assert_eq!(is_text, file.is_empty() || survey.is_only_setup());
    let mut playback = Playback::new(&file[..]);
    let mut latest = Duration::ZERO;
    // A setup packet that claims to be too large is an error.
    while let Ok(Some((_, due))) = playback.peek() {
        assert!(due >= latest);
        latest = due;
        playback.advance();
    }
}

pub fn udp(input: &[u8]) {
    let mut receiver = Receiver::default();
    let mut counts = Counts::default();
    let mut delivered_bytes = 0;
    let mut now = Instant::now();
    let sink = &mut Sink { counts: &mut counts, take: &mut |packet| delivered_bytes += packet.bytes().len() };
    for datagram in messages(&with_checksums(input)) {
        receiver.take(datagram, SocketAddr::from(([127, 0, 0, 1], 1)), now, sink);
        now += Duration::from_millis(if datagram.is_empty() { 600 } else { 10 });
        receiver.tick(now, sink);
    }
    receiver.tick(now + Duration::from_secs(3600), sink);
    assert!(delivered_bytes <= input.len() && receiver.sources() == 0);
}

/// A mission that sends no data, and ends after six seconds.
struct EmptyMission;

impl Feed for EmptyMission {
    fn next(&mut self, time: Duration) -> Step {
        if time.as_secs() < 6 { Step::Wait(Duration::from_secs(6)) } else { Step::End(rmm_irig168::Reason::COMPLETE) }
    }
}

impl Missions for EmptyMission {
    fn open(&mut self, request: &Request) -> Result<Box<dyn Feed>, Rejection> {
        if request.format == 1 { Ok(Box::new(Self)) } else { Err(Rejection::FORMAT) }
    }
}

/// Parses the input as a track, and passes its messages to a client and a server as PDUs.
pub fn irig168(input: &[u8]) {
    if let Ok(track) = Track::parse(&String::from_utf8_lossy(input)) {
        for sample in &track.samples {
            assert_eq!(Sample::parse(&sample.emit(2), 2), Some(*sample));
        }
        if let Some(start) = track.start {
            let _ = rmm_irig168::ATime::from(start);
        }
    }
    let mut now = Now { steady: Duration::ZERO, date: Timestamp::UNIX_EPOCH };
    let request = Request {
        data_type: DataType::TSPI,
        format: 1,
        user: Default::default(),
        password: Default::default(),
        mission: Default::default(),
    };
    let mut client = Client::new(request, now);
    let mut server = Server::new(EmptyMission);
    for datagram in messages(input) {
        if let Some(rmm_irig168::Event::Accepted { reference, .. }) = client.take(datagram, now) {
            reference.time();
        }
        Sample::parse(datagram, datagram.len() as u16);
        server.take(datagram, SocketAddr::from(([127, 0, 0, 1], 1)), now);
        now.steady += Duration::from_millis(1500);
        client.tick(now);
        server.tick(now);
    }
    assert!(client.outbox.iter().chain(server.outbox.iter().map(|it| &it.1)).all(|pdu| Pdu::parse(pdu).is_some()));
}
