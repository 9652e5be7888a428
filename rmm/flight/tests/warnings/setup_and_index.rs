//! A recording against its setup record, and against its index.

use crate::made::*;

fn with(more: &str) -> Vec<String> {
    warnings(&flight(&format!("{SETUP}{more}")))
}

#[test]
fn channels_are_compared_with_either_form_of_the_setup_record() {
    assert_eq!(with(r"R-1\CDT-2:UARTIN;R-1\TK1-3:3;R-1\CHE-3:F;"), NONE);
    assert_eq!(with(r"R-1\TK1-3:7;"), ["absent-channel 7 0-10 x1"]);
    assert_eq!(with(r"R-1\CDT-2:PCMIN;"), ["channel-type 2 0-9.9 x100"]);
    for setup in [SETUP.replace("CHE-2:T", "CHE-2:F"), SETUP.replace("TK1-2:2", "TK1-2:0")] {
        assert_eq!(warnings(&flight(&setup)), ["undeclared-channel 2 0-9.9 x100"]);
    }
    let track = |id, kind| {
        format!(
            "<r:Data><r:TrackNumberOrChannelID>{id}</r:TrackNumberOrChannelID><r:ChannelDataType>{kind} Input</r:ChannelDataType></r:Data>"
        )
    };
    let xml = format!(
        "<T><DateAndTimeOfCopy>2023-05-15T08:00:00</DateAndTimeOfCopy>{}{}{}</T>",
        track(1, "IRIG Time"),
        track(2, "PCM"),
        track(3, "UART")
    );
    let mut packets = flight(&xml);
    assert_eq!(warnings(&packets)[0], "setup - 0-0 x1", "it is not flagged as XML");
    packets[0].body[1] = 2;
    assert_eq!(warnings(&packets), ["absent-channel 3 0-10 x1", "channel-type 2 0-9.9 x100"]);
}

#[test]
fn a_record_that_is_no_tmats_or_too_large_is_one_warning() {
    let kinds = |setup: &str| inspect(&flight(setup)).warnings.iter().map(|it| it.kind.name()).collect::<Vec<_>>();
    assert_eq!(kinds("somebody's notes"), ["setup"]);
    assert_eq!(kinds(&format!(r"R-1\TK1-9:9;G\COM:{};{SETUP}", "x".repeat(8 << 20))), ["setup"]);
    assert_eq!(with(r"R-1\N:3;"), ["setup - 0-0 x1"]);
}

#[test]
fn a_record_may_be_split_anywhere_or_come_twice() {
    for parts in [[&SETUP[..51], &SETUP[51..]], [SETUP, SETUP]] {
        let mut packets = flight(&format!("{}\0\0", parts[0]));
        packets.insert(1, Made::setup(parts[1]));
        assert_eq!(warnings(&packets), NONE);
    }
}

fn offset_of(packets: &[Made], index: usize) -> u64 {
    packets[..index].iter().map(Made::len).sum()
}

/// Ends `packets` with a node that lists those for which `is_listed` holds, and a root. `spoil` may change the entries'
/// offsets: those of the node, then that of the node itself, and last that of the root.
fn indexed(mut packets: Vec<Made>, is_listed: impl Fn(&Made) -> bool, spoil: impl Fn(&mut [u64])) -> Vec<Made> {
    let listed: Vec<_> = (0..packets.len()).filter(|&index| is_listed(&packets[index])).collect();
    let node_offset = offset_of(&packets, packets.len());
    let mut offsets: Vec<_> = listed.iter().map(|&index| offset_of(&packets, index)).collect();
    offsets.extend([node_offset, node_offset + 28 + 20 * listed.len() as u64]);
    spoil(&mut offsets);
    let mut entries = Vec::new();
    for (&index, offset) in listed.iter().zip(&offsets) {
        let Made { channel, data_type, .. } = packets[index];
        entries.extend([&[0; 8][..], &channel.to_le_bytes(), &[data_type, 0], &offset.to_le_bytes()].concat());
    }
    packets.push(Made::new(0, 0x03, 0, 1 << 31 | listed.len() as u32, &entries));
    let root = offsets[listed.len()..].iter().flat_map(|offset| [[0; 8], offset.to_le_bytes()]).collect::<Vec<_>>();
    packets.push(Made { flags: 3, ..Made::new(0, 0x03, 0, 2, root.as_flattened()) });
    packets
}

#[test]
fn an_index_must_be_there_and_lead_where_it_says() {
    let promised = || flight(&format!(r"{SETUP}R-1\IDX\E:T;"));
    let all = |packet: &Made| packet.channel != 0;
    assert_eq!(warnings(&promised()), ["index - 10-10 x1"]);
    assert_eq!(with(r"R-1\EV\E:T;"), ["index - 10-10 x1"]);
    assert_eq!(warnings(&indexed(promised(), all, |_| {})), NONE);
    let spoilings: [fn(&mut [u64]); 6] = [
        |offsets| offsets[1] += 4,
        |offsets| offsets[1] = u64::MAX,
        |offsets| offsets[1] = offsets[0],
        |offsets| offsets[0] = offsets[1],
        |offsets| offsets[111] = offsets[112],
        |offsets| offsets[112] = offsets[111],
    ];
    for spoil in spoilings {
        assert_eq!(warnings(&indexed(promised(), all, spoil)), ["index 0 10-10 x1"]);
    }
    assert_eq!(warnings(&indexed(promised(), |it| it.channel == 1 && it.at < 9000, |_| {})), ["index 1 9-10 x2"]);
    let mut packets = indexed(promised(), all, |_| {});
    packets.last_mut().unwrap().flags = 0;
    assert_eq!(warnings(&packets), ["index 0 10-10 x1"]);
    packets.pop();
    assert_eq!(warnings(&packets), ["index - 10-10 x1"]);
}

#[test]
fn an_event_must_be_defined_and_indexed() {
    let with_event = |number: u8| {
        let mut packets = flight(&format!(r"{SETUP}R-1\EV\N:2;"));
        packets.push(Made::new(0, 0x02, 10_000, 1, &[0, 0, 0, 0, 0, 0, 0, 0, number, 0, 0, 0x10]));
        packets
    };
    let with_index = |number| warnings(&indexed(with_event(number), |it| it.channel == 1 || it.data_type == 2, |_| {}));
    assert_eq!(with_index(1), NONE);
    assert_eq!(with_index(2), ["event 0 10-10 x1"]);
    assert_eq!(warnings(&with_event(1)), ["index - 10-10 x1"]);
}
