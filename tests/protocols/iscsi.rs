//! The iSCSI protocol, on the wire.

use std::io::Write;

use crate::support::*;

const NAME: &str = "InitiatorName=iqn.2024-01.example:host";
const NO_TAG: u32 = u32::MAX;

fn serve() -> (Scratch, Server) {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    (scratch, server)
}

fn text(host: &mut Initiator, flags: u8, tag: u32, text: &str) -> Pdu {
    let request = host.request(0x04, flags).set(20, tag).carrying(text.as_bytes());
    host.exchange(request)
}

fn discovery(server: &Server, keys: &[&str]) -> Initiator {
    let mut host = Initiator::connect(server.port("iscsi"));
    assert_eq!(host.login_step(0x87, &[&[NAME, "SessionType=Discovery"], keys].concat()).login_status(), [0, 0]);
    host
}

#[test]
fn the_portal_group_is_in_the_first_response_and_matches_send_targets() {
    let (_scratch, server) = serve();
    let targets = text(&mut discovery(&server, &[]), 0x80, NO_TAG, "SendTargets=All\0").keys();
    assert_eq!(targets["TargetName"], server.iqn());
    assert_eq!(targets["TargetAddress"], format!("127.0.0.1:{},1", server.port("iscsi")));

    let mut host = Initiator::connect(server.port("iscsi"));
    let first = host.login_step(0x81, &[NAME, &format!("TargetName={}", server.iqn()), "AuthMethod=CHAP,None"]);
    assert_eq!((first.header[1], &first.header[14..16]), (0x81, &[0, 0][..]));
    assert_eq!(first.data, b"AuthMethod=None\0TargetPortalGroupTag=1\0");
    let last = host.login_step(0x87, &["ErrorRecoveryLevel=2", "X-odd=1"]);
    assert_eq!(last.data, b"ErrorRecoveryLevel=0\0X-odd=NotUnderstood\0MaxRecvDataSegmentLength=262144\0");
    assert!(last.header[1] == 0x87 && last.header[14..16] != [0, 0]);
    assert_has(&server.log(), "deviation from 10.9.3.3.1.b");
    host.ping();

    let direct = Initiator::connect(server.port("iscsi")).log_in(server.iqn(), &[]);
    assert_eq!(direct.keys()["TargetPortalGroupTag"], "1");
}

#[test]
fn the_target_name_is_taken_in_any_case_and_as_tscc() {
    let (_scratch, server) = serve();
    for name in [server.iqn().to_lowercase(), server.iqn().replace("org.tsc", "org.tscc")] {
        assert_eq!(Initiator::connect(server.port("iscsi")).log_in(&name, &[]).login_status(), [0, 0]);
    }
}

#[test]
fn a_refused_login_gets_a_status_and_a_logged_reason() {
    let (_scratch, server) = serve();
    let target = format!("TargetName={}", server.iqn());
    let template = Initiator::connect(server.port("iscsi"));
    let login = |flags, keys: &[&str]| template.login_pdu(flags, keys);
    let cases = [
        (login(0x87, &[NAME, "TargetName=iqn.x\nforged"]), 0x03, r#"there is no target "iqn.x\nforged""#),
        (login(0x87, &[&target]), 0x07, "InitiatorName is missing"),
        (login(0x87, &[NAME]), 0x07, "TargetName is missing"),
        (login(0x81, &[NAME, &target, "AuthMethod=CHAP"]), 0x01, "insists on authentication"),
        (login(0x87, &[NAME, "SessionType=Odd"]), 0x09, "no session type"),
        (login(0x87, &[NAME, &target]).put(2, &[2, 1]), 0x05, "protocol version 1"),
        (login(0x87, &[NAME, &target]).put(14, &[9, 9]), 0x0A, "no session with this TSIH"),
        (login(0x87, &[NAME, "nonsense"]), 0x00, "is not key=value"),
        (login(0x84, &[NAME, &target]), 0x00, "NSG is no later stage"),
        (login(0x87, &[NAME, &target, "MaxBurstLength=512", "MaxBurstLength=1024"]), 0x00, "sent twice"),
        (Pdu::new(0x01, 0x81), 0x0B, "before the login was complete"),
    ];
    for (request, detail, reason) in cases {
        let mut host = Initiator::connect(server.port("iscsi"));
        assert_eq!(host.exchange(request).login_status(), [2, detail], "{reason}");
        assert!(is_closed(&mut host.stream));
        server.wait_for_log(reason);
    }
}

#[test]
fn login_text_may_span_pdus() {
    let (_scratch, server) = serve();
    let mut host = Initiator::connect(server.port("iscsi"));
    let empty = host.exchange(host.login_pdu(0x44, &[]).carrying(b"InitiatorName=iqn.2024-01.example:host\0Target"));
    assert_eq!(empty.header[1], 0x04);
    assert_eq!(empty.data.len(), 0);
    assert_eq!(host.login_step(0x87, &[&format!("Name={}", server.iqn())]).login_status(), [0, 0]);
    host.ping();
}

#[test]
fn what_was_negotiated_holds_in_discovery_too() {
    let (_scratch, server) = serve();
    let mut host = discovery(&server, &["HeaderDigest=CRC32C", "DataDigest=CRC32C", "MaxRecvDataSegmentLength=512"]);
    host.digests = true;
    let unknown: String = (0..30).map(|n| format!("X-key{n}=1\0")).collect();
    let first = text(&mut host, 0x80, NO_TAG, &format!("{unknown}SendTargets=All\0"));
    assert_eq!(first.header[1], 0x40);
    assert_eq!(first.data.len(), 512);
    let last = text(&mut host, 0x80, first.word(20), "");
    assert_eq!(last.header[1], 0x80);
    assert_eq!(last.word(20), NO_TAG);
    assert_eq!(last.clone().carrying(&[first.data, last.data].concat()).keys()["TargetName"], server.iqn());
    let command = host.command(0xC1, &read_10(0, 1), 512);
    assert_eq!(host.exchange(command).header[..3], [0x3F, 0x80, 0x04]);
}

#[test]
fn with_no_keys_the_defaults_of_the_rfc_hold() {
    let (scratch, server) = serve();
    let mut host = server.iscsi_with(&[]);
    let read = host.read(&read_10(0, 2048), 1 << 20);
    assert!(read.pdus.iter().all(|pdu| pdu.data.len() == 8192) && read.data == scratch.read("v.img")[..1 << 20]);
    let data = noise(3, 600 << 10);
    let tag = host.begin(0xA1, &write_10(9000, 1200), data.len(), &data[..8192]);
    let asked: Vec<_> =
        host.finish(tag, &data).pdus.iter().map(|pdu| (pdu.header[0], pdu.word(36), pdu.word(44))).collect();
    assert_eq!(asked, [(0x31, 0, 262_144), (0x31, 1, 262_144), (0x31, 2, 81_920), (0x21, 3, 0)]);
    assert!(host.read_blocks(9000, 1200) == data);
}

#[test]
fn data_in_sequences_end_at_max_burst_length() {
    let (scratch, server) = serve();
    // The first is copied, and the second goes by sendfile.
    for (segment, burst) in [(1000, 2560), (50_000, 131_072)] {
        let keys = [format!("MaxRecvDataSegmentLength={segment}"), format!("MaxBurstLength={burst}")];
        let read = server.iscsi_with(&[&keys[0], &keys[1]]).read(&read_10(0, 6000), 3_072_000);
        let mut in_sequence = 0;
        for pdu in &read.pdus {
            in_sequence += pdu.data.len();
            assert!(pdu.data.len() <= segment && in_sequence <= burst);
            let is_final = pdu.header[1] & 0x80 != 0;
            if is_final {
                in_sequence = 0;
            }
        }
        assert!(in_sequence == 0 && read.good() == scratch.read("v.img")[..3_072_000]);
    }
}

#[test]
fn immediate_data_count_toward_first_burst_length() {
    let (_scratch, server) = serve();
    let mut host = server.iscsi_with(&["InitialR2T=No", "FirstBurstLength=4096"]);
    let data = noise(4, 10_240);
    let tag = host.begin(0x21, &write_10(9000, 20), data.len(), &data[..1024]);
    host.data_out(tag, NO_TAG, &data, 1024..4096);
    let status = host.finish(tag, &data);
    assert_eq!(status.pdus[0].word(40), 4096);
    assert_eq!(status.pdus[0].word(44), 6144);
    assert_eq!(status.status, 0);

    let tag = host.begin(0x21, &write_10(9000, 20), data.len(), &[0; 1024]);
    host.data_out(tag, NO_TAG, &[0; 5120], 1024..5120);
    assert_eq!(host.finish(tag, &data).check(), [0x0B, 0x0C, 0x0C]);
    assert_eq!(host.read_blocks(9000, 20), data);
}

#[test]
fn data_out_that_breaks_the_rules_fails_its_command_and_writes_nothing() {
    let (_scratch, server) = serve();
    let mut host = server.iscsi_with(&["ImmediateData=No"]);
    let tag = host.begin(0xA1, &write_10(9000, 1), 512, &[1; 512]);
    assert_eq!(host.finish(tag, &[]).check(), [0x0B, 0x0C, 0x0C]);
    for (data_sn, offset, length, sense) in
        [(1, 0, 1024, [0x47, 5]), (0, 512, 1024, [0x47, 5]), (0, 0, 512, [0x0C, 0x0D])]
    {
        let tag = host.begin(0xA1, &write_10(9000, 2), 1024, &[]);
        let data_out = Pdu::new(0x05, 0x80).set(16, tag).set(20, host.receive().word(20));
        host.send(data_out.set(36, data_sn).set(40, offset).carrying(&vec![1; length]));
        assert_eq!(host.finish(tag, &[]).check()[1..], sense);
    }
    assert_eq!(host.read_blocks(9000, 2), [0; 1024]);
}

#[test]
fn digests_protect_both_directions() {
    let (_scratch, server) = serve();
    let session = || server.iscsi_with(&["HeaderDigest=CRC32C", "DataDigest=CRC32C", "MaxRecvDataSegmentLength=65536"]);
    let mut host = session();
    host.write_blocks(9000, &noise(5, 1 << 20));
    assert!(host.read_blocks(9000, 2048) == noise(5, 1 << 20));
    for flipped in [40, 100] {
        let mut host = session();
        let command = host.command(0xA1, &write_10(20_000, 1), 512).carrying(&[1; 512]);
        let mut bytes = host.encode(command);
        bytes[flipped] ^= 1;
        host.stream.write_all(&bytes).unwrap();
        if flipped > 52 {
            assert_eq!(host.receive().header[..3], [0x3F, 0x80, 0x02]);
        }
        assert!(is_closed(&mut host.stream));
    }
    assert_eq!(host.read_blocks(20_000, 1), [0; 512]);
}

#[test]
fn queued_commands_take_effect_in_order() {
    let (_scratch, server) = serve();
    let mut host = server.iscsi();
    let data = |n: u64| noise(n, 128 << 10);
    host.write_blocks(9000, &data(0));
    // Each read is large enough for sendfile, and the write behind it changes the same pages.
    let mut tags = Vec::new();
    for n in 1..=8 {
        let read = host.begin(0xC1, &read_10(9000, 256), 128 << 10, &[]);
        let write = host.begin(0xA1, &write_10(9000, 256), 128 << 10, &[]);
        tags.push((n, read, write));
    }
    for (n, read, write) in tags {
        assert!(host.finish(read, &[]).good() == data(n - 1), "read {n}");
        host.finish(write, &data(n)).good();
    }
}

#[test]
fn a_write_waits_for_the_host_to_take_an_earlier_read_of_its_blocks() {
    let (_scratch, server) = serve();
    let mut host = server.iscsi();
    let old = host.read_blocks(200, 128);
    let read = host.begin(0xC1, &read_10(200, 128), 65_536, &[]);
    host.stream.peek(&mut [0]).unwrap();
    let write = host.begin(0xA1, &write_10(200, 128), 65_536, &[9; 65_536]);
    // Leaves the read's pages in our socket until the target asks whether we have them.
    let mut queued = vec![0; 48 + 65_536 + 48];
    wait_until("a third PDU follows", || host.stream.peek(&mut queued).unwrap() == queued.len());
    assert_eq!(queued[48 + 65_536], 0x20, "a ping, not the write's status");
    assert!(host.finish(read, &[]).good() == old);
    host.finish(write, &[]).good();
}

#[test]
fn a_reset_of_the_module_discards_a_read_that_a_later_write_could_change() {
    let (_scratch, server) = serve();
    let mut host = server.iscsi();
    host.read_blocks(200, 128);
    host.begin(0xC1, &read_10(200, 128), 65_536, &[]);
    host.stream.peek(&mut [0]).unwrap();
    server.telnet().expect(&[(".RESET", "")]);
    wait_until("the connection is reset", || host.stream.take_error().unwrap().is_some());
}

#[test]
fn commands_outside_the_window_are_ignored() {
    let (_scratch, server) = serve();
    let mut host = server.iscsi();
    let last = host.run(&[0; 6]).pdus.remove(0);
    assert_eq!(last.word(28), host.cmd_sn);
    assert_eq!(last.word(32), host.cmd_sn.wrapping_add(63));
    for cmd_sn in [host.cmd_sn.wrapping_sub(1), host.cmd_sn.wrapping_add(64)] {
        host.send(Pdu::new(0x01, 0x81).set(16, 999).set(24, cmd_sn));
    }
    host.run(&[0; 6]).good();
}

#[test]
fn task_management() {
    let (_scratch, server) = serve();
    let mut host = server.iscsi();
    let mut other = server.iscsi();
    let tag = host.begin(0xA1, &write_10(9000, 1), 512, &[]);
    let request = host.receive();
    for expected in [0, 1] {
        host.manage(1, tag);
        assert_eq!(host.managed(), expected);
    }
    host.data_out(tag, request.word(20), &[1; 512], 0..512);
    assert_eq!(host.read_blocks(9000, 1), [0; 512]);
    for (function, expected) in [(2, 0), (3, 5), (4, 0), (8, 4), (5, 0)] {
        host.manage(function, NO_TAG);
        assert_eq!(host.managed(), expected, "function {function}");
    }
    assert_eq!(host.run(&[0; 6]).check(), [6, 0x29, 3]);
    assert_eq!(other.run(&[0; 6]).check(), [6, 0x29, 3]);
    host.lun = 7;
    host.manage(5, NO_TAG);
    assert_eq!(host.managed(), 2);
    host.manage(7, NO_TAG);
    assert!(host.managed() == 0 && is_closed(&mut host.stream) && is_closed(&mut other.stream));
}

#[test]
fn a_login_with_the_same_name_and_isid_replaces_the_old_session() {
    let (_scratch, server) = serve();
    let mut old = server.iscsi();
    let mut bystander = server.iscsi();
    old.run(&[0x16, 0, 0, 0, 0, 0]).good();
    assert_eq!(bystander.run(&[0; 6]).status, 0x18);
    let mut new = Initiator::connect(server.port("iscsi"));
    new.isid = old.isid;
    assert_eq!(new.log_in(server.iqn(), &[]).login_status(), [0, 0]);
    assert!(is_closed(&mut old.stream));
    bystander.run(&[0; 6]).good();
    let logout = new.request(0x46, 0x80);
    assert_eq!(new.exchange(logout).header[..3], [0x26, 0x80, 0]);
    assert!(is_closed(&mut new.stream));
}

#[test]
fn malformed_pdus_disturb_no_other_session() {
    let (scratch, server) = serve();
    let mut host = server.iscsi();
    let mut bystander = server.iscsi();
    for (opcode, reason) in [(0x1F, 0x05), (0x10, 0x03), (0x43, 0x04)] {
        let reject = host.exchange(Pdu::new(opcode, 0x80));
        assert_eq!((reject.header[0], reject.header[2], reject.data[0]), (0x3F, reason, opcode));
    }
    host.stream.write_all(&Pdu::new(0x40, 0x80).set(4, 0xFF_FFFF).header).unwrap();
    assert_eq!(host.receive().header[..3], [0x3F, 0x80, 0x09]);
    assert!(is_closed(&mut host.stream));

    let before = scratch.read("v.img");
    for seed in 0..100 {
        let mut stream = if seed % 2 == 0 { server.iscsi().stream } else { connect(server.port("iscsi")) };
        let mut bytes = noise(seed, 48 * 40);
        for header in bytes.as_chunks_mut::<48>().0 {
            // Well framed, so that more than the first is read; neither a reset nor a command.
            header[0] = [0x40, 0x43, 0x44, 0x05, 0x46, 0x10][usize::from(header[0]) % 6];
            header[4..8].fill(0);
        }
        let _ = stream.write_all(&bytes);
    }
    assert!(bystander.read_blocks(0, 32_768) == before);
}

#[test]
fn many_sessions_read_at_once() {
    let (scratch, server) = serve();
    let image = scratch.read("v.img");
    let hosts: Vec<_> = (0..64).map(|_| server.iscsi()).collect();
    std::thread::scope(|scope| {
        for (mut host, n) in hosts.into_iter().zip(0..) {
            let expected = &image[n as usize * 512 * 64..][..1 << 20];
            scope.spawn(move || assert!(host.read_blocks(n * 64, 2048) == expected));
        }
    });
}
