//! Cutting, joining, shifting and capturing any bytes.

use std::io;
use std::ops::{ControlFlow, Range};

use rmm_edit::{Composer, Cue, Event, Excerpt, Selection, Splicer, StreamPreamble};
use rmm_packet::{Attributes, Channels, Checksum, Clock, Draft, Moment, Packet, WalkInput};
use rmm_stream::{PacketFaultInjector, Retimer, StreamFaults, TimeEvent};

use crate::codecs::with_checksums;

#[derive(Clone)]
struct MemoryFile<'a>(&'a [u8]);

impl WalkInput for MemoryFile<'_> {
    fn read(&mut self, buf: &mut [u8], offset: u64) -> io::Result<Vec<Range<u64>>> {
        buf.copy_from_slice(&self.0[offset as usize..][..buf.len()]);
        Ok(Vec::new())
    }
}

fn assert_is_packets(file: &[u8]) {
    assert_eq!(Packet::all(file).map(|it| it.bytes().len()).sum::<usize>(), file.len());
}

/// Uses the input as a recording, as a capture file, and as a typed time. Its last byte selects the options.
pub fn edits(input: &[u8]) {
    rmm_pcap::read(input, |_| ControlFlow::Continue(())).ok();
    let file = with_checksums(input);
    let choice = input.last().copied().unwrap_or(0);
    let moment = String::from_utf8_lossy(input).parse().unwrap_or(Moment::After(i64::from(choice) << 18));
    let size = file.len() as u64;
    if let Ok(Some(cue)) = Cue::at_time(&MemoryFile(&file), size, moment) {
        assert!(cue.offset < size);
    }
    if let Ok(Some(cue)) = Cue::at_offset(&MemoryFile(&file), size, size * u64::from(choice) / 256) {
        assert!(cue.offset < size);
    }
    compose(&file, choice);
    shift(&file, choice);
    cut(&file, choice, moment);
}

fn compose(file: &[u8], choice: u8) {
    let mut preamble = StreamPreamble::default();
    let mut out = Vec::new();
    let packets_before_start = usize::from(choice % 4);
    for packet in Packet::all(file).take(packets_before_start) {
        preamble.take(packet);
    }
    let mut composer = Composer::new(preamble, true);
    for packet in Packet::all(file).skip(packets_before_start) {
        composer.take(packet, &mut out);
        if choice > 127 {
            composer.mark(Event { text: "mark".into(), counter: None }, &mut out);
        }
    }
    composer.finish(&mut out);
    assert_is_packets(&out);
}

fn shift(file: &[u8], choice: u8) {
    let mut retimer = Retimer::default();
    let mut fault_injector = PacketFaultInjector::default();
    let mut faults = StreamFaults::default();
    let mut out = Vec::new();
    retimer.counter = i64::from(choice) << 40;
    retimer.time = i64::from(choice.cast_signed()) << 55;
    faults.time_event = [TimeEvent::Midnight, TimeEvent::NewYear, TimeEvent::LeapSecond][usize::from(choice % 3)];
    faults.time_events = 1;
    faults.bad_checksum_percent = 50.0;
    for packet in Packet::all(file) {
        fault_injector.take(packet, &faults);
        let mut draft = Draft::of(packet, &mut out);
        retimer.apply(&mut draft);
        assert_eq!(draft.packet().checksum() == Checksum::Wrong, packet.checksum() == Checksum::Wrong);
    }
    assert_is_packets(&out);
}

fn cut(file: &[u8], choice: u8, moment: Moment) -> Option<()> {
    let first = Packet::all(file).find_map(|it| Some((it, Clock::starting_with(it)?)))?;
    let removed = 2 + u16::from(choice % 2);
    let channels = Channels::AllBut([removed].into());
    let mut out = Vec::new();
    let selection = Selection { from: (choice > 127).then_some(moment), to: None, channels, keeps_user_defined: false };
    let mut excerpt = Excerpt::new(selection, first, Splicer::for_file(), jiff::civil::DateTime::ZERO).ok()?;
    for packet in Packet::all(file) {
        excerpt.take(packet, &mut out).ok()?;
    }
    excerpt.finish(&mut out).ok()?;
    assert_is_packets(&out);
    let setup = Packet::first(&out).unwrap();
    assert!(setup.is_setup());
    let text = &setup.body()[4..];
    assert!(rmm_packet::tmats::is_xml(text) || Attributes::parse(text).is_original == Some(false));
    assert!(Packet::all(&out).all(|it| it.is_setup() || it.header.stamp.channel != removed));
    Some(())
}
