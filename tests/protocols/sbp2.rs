//! The SBP-2 target, with literal ORBs and status blocks. The ORBs are laid out as Linux's
//! initiator builds them: a null `next_ORB`, notify set, S800 and a payload of 4096 bytes.

use std::io::Write;

use ieee1212_config_rom::{ConfigRom, DescriptorData, DescriptorLeaf, Entry, EntryData, Eui64Leaf};

use crate::support::firewire::{Node, ROM, quadlets, unhex};
use crate::support::*;

const GOOD: &str = "41000000 00001000";
const MANAGED: &str = "41000000 00000100";
const DENIED: &str = "41040000 00000100";
const ILLEGAL: &str = "69ff0000 00001000";
const TEST_UNIT_READY: &str = "80000000 00000000 00000000 00000000 83a00000";
const POWER_ON: &str = "4d000000 00001000 02062900 00000000 00000000 00000000";
/// Notify, and four seconds to reconnect.
const SHARED: &str = "80200000";
const EXCLUSIVE: &str = "90200000";

pub struct Rig {
    pub server: Server,
    pub scratch: Scratch,
    pub socket: &'static str,
}

impl Rig {
    pub fn virtual_bus(scratch: Scratch, arguments: &[&str]) -> Self {
        Self {
            server: Server::start(&scratch, &[&["v.img", "--sbp2", "bus"], arguments].concat()),
            scratch,
            socket: "bus",
        }
    }

    /// A module that uses Linux's FireWire interface, with the stand-in in the kernel's place.
    pub fn controller(scratch: Scratch) -> Self {
        for name in ["fw0", "fw1", "fw2"] {
            std::os::unix::fs::symlink("/dev/null", scratch.path(name)).unwrap();
        }
        let environment = [("LD_PRELOAD", &*scratch.stand_in("firewire"))];
        Self {
            server: Server::with_environment(&scratch, &["v.img", "--sbp2", "./fw0"], &environment),
            scratch,
            socket: "wire",
        }
    }

    fn new() -> Self {
        Self::virtual_bus(Scratch::with_volume(), &[])
    }

    pub fn node(&self, eui: u8) -> Node {
        Node::attach(self.scratch.path(self.socket), eui)
    }

    /// A node that is logged in to the disk, with no unit attention pending.
    fn host(&self, eui: u8, login: &str) -> Node {
        let mut node = self.node(eui);
        node.log_in(login);
        assert_eq!(node.run(TEST_UNIT_READY), POWER_ON);
        node
    }
}

#[test]
#[ignore = "needs Python"]
fn a_parser_that_we_did_not_write_reads_the_configuration_rom() {
    let rig = Rig::new();
    let mut node = rig.node(1);
    let bytes: Vec<u8> = (0..256).flat_map(|n| node.read(ROM + 4 * n, 4).unwrap()).collect();
    let rom = ConfigRom::try_from(&bytes[..]).unwrap();
    assert_eq!(quadlets(&rom.bus_info[..8]), "31333934 00ffb223");
    fn show(entry: &Entry<'_>) -> String {
        let value = match (&entry.data, DescriptorLeaf::try_from(entry), Eui64Leaf::try_from(entry)) {
            (EntryData::Immediate(value), ..) => format!("{value:06x}"),
            (EntryData::CsrOffset(offset), ..) => format!("{offset:x}"),
            (EntryData::Directory(entries), ..) => {
                format!("[{}]", entries.iter().map(show).collect::<Vec<_>>().join(" "))
            }
            (_, Ok(DescriptorLeaf { data: DescriptorData::Textual(leaf), .. }), _) => leaf.text.into(),
            (.., eui) => format!("{:016x}", eui.unwrap().0),
        };
        format!("{:?}={value}", entry.key)
    }
    let eui = hex::encode(&rom.bus_info[8..]);
    let expected = format!(
        "Vendor={} Descriptor=RMM Model=0c4010 Descriptor=SoftRMM NodeCapabilities=0083c0 Unit=[SpecifierId=00609e Version=010483 \
        Reserved(56)=00609e Reserved(57)=0104d8 Reserved(59)=000000 Reserved(60)=000001 DependentInfo=fffff0010000 \
        Reserved(58)=001408 Reserved(61)=000007 DependentInfo=400000 DependentInfo=430001 Model=0c4010 Descriptor=SoftRMM Eui64={eui}]",
        &eui[..6]
    );
    assert_eq!(rom.root.iter().map(show).collect::<Vec<_>>().join(" "), expected);
    // That parser passes over the CRCs. Over a block and its CRC together, Python's comes to zero.
    let script = "import sys, binascii; rom = bytes.fromhex(sys.argv[1]).rstrip(b'\\0') + bytes(3)\n\
        while rom[1]: end = 4 + 4 * rom[1]; print(binascii.crc_hqx(rom[4:end] + rom[2:4], 0), end=''); rom = rom[end:]";
    assert_eq!(rig.scratch.run("python3", ["-c", script, &hex::encode(&bytes)]).ok().stdout, "0000000");
}

/// What Linux does from finding the unit to reading and writing it, and over a bus reset.
fn linux_session(rig: &Rig) {
    let mut node = rig.node(1);
    let image = rig.scratch.read("v.img");
    node.log_in(EXCLUSIVE);
    let response = quadlets(&node.memory[0x200..0x210]);
    assert!(response.starts_with("00100001 ffc") && response.ends_with("20 00000003"), "{response}");
    assert_eq!(node.agent_state(), 0);
    assert_eq!(node.run("80000000 00000000 NNNN0000 00010000 8ba00024 12000000 24000000"), GOOD);
    assert_eq!(quadlets(&node.memory[0x10000..0x10008]), "00800602 45000002");
    assert_eq!(&node.memory[0x10008..0x1000B], &b"RMM"[..]);
    assert_eq!(node.agent_state(), 2);
    assert_eq!(node.read(node.agent + 8, 8), Ok(unhex("00000000 00001000")));
    assert_eq!(node.run(TEST_UNIT_READY), POWER_ON);
    assert_eq!(node.run(TEST_UNIT_READY), GOOD);
    assert_eq!(node.run("80000000 00000000 NNNN0000 00010000 8ba00008 25000000"), GOOD);
    assert_eq!(quadlets(&node.memory[0x10000..0x10008]), "00007fff 00000200");

    // READ(10) of 140 blocks, to three segments of an unrestricted page table.
    node.put(0x2000, "fffc0000 00100000 00060000 00030001 17fe0000 00020002");
    assert_eq!(node.run("80000000 00000000 NNNN0000 00002000 8ba80003 28000000 00020000 8c000000"), GOOD);
    let gathered =
        [&node.memory[0x100000..0x10FFFC], &node.memory[0x30001..0x30007], &node.memory[0x20002..0x21800]].concat();
    assert!(gathered == image[1024..1024 + 140 * 512]);
    assert_eq!(node.writes[14..], [(0x10E000, 4096), (0x10F000, 4092), (0x30001, 6), (0x20002, 4096), (0x21002, 2046)]);
    // WRITE(16) of those back to block 20000, whose CDB is longer than the ORB that is fetched.
    assert_eq!(node.run("80000000 00000000 NNNN0000 00002000 83a80003 8a000000 00000000 4e200000 008c0000"), GOOD);
    assert!(rig.scratch.read("v.img")[20_000 * 512..][..gathered.len()] == gathered);
    let past_the_end = node.run("80000000 00000000 NNNN0000 00010000 8ba00200 28000000 80000000 01000000");
    assert_eq!(past_the_end, "4d000000 00001000 02052100 00000000 00000000 00000000");

    for _ in 0..4 {
        node.reset_bus();
        assert_eq!(node.write(node.agent + 8, &[0; 8]), Err(6));
        assert_eq!(node.manage("8003LLLL"), MANAGED);
        assert_eq!(node.agent_state(), 0);
        assert_eq!(node.run(TEST_UNIT_READY), GOOD);
    }
    assert_eq!(node.manage("8007LLLL"), MANAGED);
    assert_eq!(node.manage("8007LLLL"), "410a0000 00000100");
    assert_eq!(node.read(node.agent, 4), Err(7));
}

#[test]
fn a_session_like_linuxs_gets_literal_statuses() {
    linux_session(&Rig::new());
}

#[test]
#[ignore = "needs a C compiler and the kernel's headers"]
fn the_same_session_runs_through_the_kernels_interface_to_a_stand_in() {
    let rig = Rig::controller(Scratch::with_volume());
    linux_session(&rig);
    rig.server.api().faults(serde_json::json!({ "drop_after_bytes": 1_500_000 }));
    assert_eq!(
        rig.scratch.rmm(["download", "sbp2:wire", "out", "--keep-names", "--json"]).ok().json()["reconnections"],
        0
    );
    assert!(rig.scratch.read("out/run 2.b") == rig.scratch.read("run 2.b"));
    assert_eq!(rig.server.api().get("/api/faults")["drop_count"], 0);
    let mut other = rig.scratch.command(RMM);
    other
        .args(["serve", "--sbp2", "./fw2"])
        .args(FREE_PORTS)
        .env("LD_PRELOAD", rig.scratch.path("firewire-stand-in.so"));
    Ran::of(&mut other).fails(1, "it is another node");
}

#[test]
fn transfers_split_at_the_payload_and_at_pages() {
    let rig = Rig::new();
    let mut node = rig.host(1, SHARED);
    let image = rig.scratch.read("v.img");
    // S100 with 512 bytes, into a direct buffer with pages of 1 KiB.
    assert_eq!(node.run("80000000 00000000 NNNN0000 00010300 88720600 28000000 00020000 03000000"), GOOD);
    assert_eq!(node.writes, [(0x10300, 256), (0x10400, 512), (0x10600, 512), (0x10800, 256)]);
    assert!(node.memory[0x10300..0x10900] == image[1024..2560]);
    // S400 with 2048 bytes, through a normalized page table with pages of 4 KiB.
    node.put(0x2000, "01000000 00050f00 10000000 00040000 03000000 00060000");
    let normalized = "80000000 00000000 NNNN0000 00002000 8a9c0003 28000000 00020000 0a000000";
    assert_eq!(node.run(normalized), GOOD);
    assert_eq!(node.writes, [(0x50F00, 256), (0x40000, 2048), (0x40800, 2048), (0x60000, 768)]);
    assert!(node.memory[0x60000..0x60300] == image[1024 + 4352..1024 + 5120]);
    node.put(0x2000, "01000000 00050e00");
    assert_eq!(node.run(normalized), ILLEGAL);
    assert_eq!(node.writes.len(), 0);
    // The longest page table, read in parts of the payload.
    node.put(0x2000, &"02000000 00100000".repeat(4097));
    assert_eq!(node.run("80000000 00000000 NNNN0000 00002000 8ba81000 28000000 00000010 00000000"), GOOD);
    assert_eq!(node.reads.len(), 9);
    assert_eq!(node.writes.len(), 4096);
    assert_eq!(node.run("80000000 00000000 NNNN0000 00002000 8ba81001 28000000 00000010 00000000"), ILLEGAL);
    assert_eq!(node.reads.len(), 1);
    assert_eq!(node.writes.len(), 0);
}

#[test]
fn a_chain_runs_in_order_goes_on_at_the_doorbell_and_stops_at_an_error() {
    let rig = Rig::new();
    let mut node = rig.host(1, SHARED);
    node.put(0x3000, "00000000 00003020 00000000 00000000 83a00000");
    node.put(0x3020, "00000000 00003040 NNNN0000 00010000 0ba00008 25000000");
    node.put(0x3040, "80000000 00000000 00000000 00000000 e0000000");
    node.point_to(0x3000);
    assert_eq!(node.status(), "01000000 00003000");
    assert_eq!(node.status(), "410b0000 00003040");
    assert_eq!(quadlets(&node.memory[0x10000..0x10004]), "00007fff");
    assert_eq!(node.agent_state(), 2);
    node.ring();
    wait_until("it finds nothing new", || node.agent_state() == 2);

    // A ring of two ORBs, which the host fills again and again with the same command.
    for (tail, next) in [(0x3040, 0x3000), (0x3000, 0x3040)].repeat(3) {
        node.put(next, TEST_UNIT_READY);
        node.put(tail, &format!("{next:016x}"));
        node.ring();
        assert_eq!(node.status(), format!("41000000 {next:08x}"));
    }
    node.put(0x3000, "00000000 00003020 00000000 00000000 03a00000 ff000000");
    node.put(0x3020, "80000000 00000000 00000000 00000000 83a00000 04000000");
    node.point_to(0x3000);
    assert_eq!(node.status(), "0d000000 00003000 02052000 00000000 00000000 00000000");
    node.ring();
    node.point_to(0x3020);
    assert_eq!(node.agent_state(), 3);
    assert_eq!(rig.server.ftp().text("NLST").lines().count(), 2);
}

#[test]
fn a_bad_orb_gets_its_status_and_harms_no_other_login() {
    let rig = Rig::new();
    let mut node = rig.host(1, SHARED);
    let mut other = rig.host(2, SHARED);
    let before = rig.scratch.read("v.img");
    node.put(0x2000, "00000000 00010000");
    for (orb, expected) in [
        ("80000000 00000000 00000000 00000000 a3a00000", "49010000 00001000"),
        ("80000000 00000000 NNNN0000 00010000 8fa00200 28000000 00000000 01000000", ILLEGAL),
        ("80000000 00000000 NNNN0000 00010000 88a00200 28000000 00000000 01000000", ILLEGAL),
        ("80000000 00000000 ffc20000 00010000 8ba00200 28000000 00000000 01000000", ILLEGAL),
        ("80000000 00000000 NNNNffff ffffff00 8ba00200 28000000 00000000 01000000", ILLEGAL),
        ("80000000 00000000 NNNN0000 00002000 8ba80001 28000000 00000000 01000000", ILLEGAL),
        ("80000000 00000000 NNNN0000 00010000 83a00200 2a000000 00010000 02000000", ILLEGAL),
        ("80000000 00000000 NNNN0000 00010000 83a00200 28000000 00010000 01000000", ILLEGAL),
        // An address error on the buffer, and on the page table.
        ("80000000 00000000 NNNN0000 7f000000 83a00200 2a000000 00010000 01000000", "594f0000 00001000"),
        ("80000000 00000000 NNNN0000 7f000000 8ba80001 28000000 00010000 01000000", "598f0000 00001000"),
        (
            "80000000 00000000 NNNN0000 00010000 8ba00200 28010000 00010000 01000000",
            "4d000000 00001000 02052400 00000000 00000000 00c00001",
        ),
    ] {
        assert_eq!(node.run(orb), expected, "{orb}");
        assert_eq!(other.run(TEST_UNIT_READY), GOOD);
    }
    node.point_to(0x7F00_0000);
    assert_eq!(node.status(), "590f0000 7f000000");
    node.reset_agent();
    node.put(0x3000, "00000000 00003020 00000000 00000000 83a00000");
    node.put(0x3020, "00000000 00003000 00000000 00000000 83a00000");
    node.point_to(0x3000);
    assert_eq!(node.status(), "01000000 00003000");
    assert_eq!(node.status(), "01000000 00003020");
    assert_eq!(node.status(), "29ff0000 00003000");
    assert_eq!(node.agent_state(), 3);
    assert_eq!(node.write(other.agent + 4, &[0; 4]), Err(6));
    assert_eq!(node.write(node.agent + 8, &[0; 4]), Err(6));

    // Nor does a host that stops answering in the middle of a login, or one that loses the framing.
    let mut silent = rig.node(3);
    silent.send([1, 0], 1, 8, silent.management_agent, &unhex("00000000 00000100"));
    node.stream.write_all(&[0x77; 24]).unwrap();
    assert!(is_closed(&mut node.stream));
    rig.host(4, SHARED);
    assert_eq!(other.run(TEST_UNIT_READY), GOOD);
    assert_has(&rig.server.log(), "deviation from 10.9.3.1: the chain of ORBs loops");
    assert!(rig.scratch.read("v.img") == before);
}

#[test]
fn logins_are_shared_or_exclusive_and_can_be_listed() {
    let rig = Rig::new();
    let mut first = rig.host(0x11, SHARED);
    let mut second = rig.node(0x22);
    assert_eq!(first.manage(SHARED), DENIED);
    assert_eq!(second.manage(EXCLUSIVE), DENIED);
    assert_eq!(second.manage("80200002"), "41050000 00000100");
    assert_eq!(second.manage("80040000"), "41010000 00000100");
    assert_eq!(second.manage("00200000"), "61ff0000 00000100");
    second.login = first.login;
    for orb in ["8007LLLL", "8003LLLL", "800cLLLL", "800fLLLL"] {
        assert_eq!(second.manage(orb), DENIED, "{orb}");
    }
    second.log_in("90200001");
    assert_eq!(first.manage("80200001"), DENIED);
    second.log_in(SHARED);
    assert_eq!(first.manage_with("00000000 00000000 00000000 00000200 80010000 00000100 00000001 00000000"), MANAGED);
    assert_eq!(
        quadlets(&first.memory[0x200..0x220]),
        "001c0010 ffc10001 11111111 11111111 ffc20003 22222222 22222222 00000000"
    );

    let mut crowd: Vec<_> = (3..18).map(|eui| rig.node(0x40 + eui)).collect();
    let statuses: Vec<_> = crowd.iter_mut().map(|node| node.manage(SHARED)).collect();
    assert_eq!(statuses, [&[MANAGED; 14][..], &["41080000 00000100"]].concat());
}

#[test]
fn a_login_waits_out_a_bus_reset_for_its_own_host_and_no_longer() {
    let rig = Rig::new();
    let mut owner = rig.host(0x11, "90300000");
    let mut other = rig.node(0x22);
    let stale = owner.generation;
    other.reset_bus();
    owner.await_reset();
    other.login = owner.login;
    assert_eq!(other.manage("8003LLLL"), DENIED);
    assert_eq!(other.manage(SHARED), DENIED);
    assert_eq!(other.manage("80010000"), MANAGED);
    let waiting = quadlets(&other.memory[0x200..0x210]);
    assert!(waiting.starts_with("00100010 ffff000") && waiting.ends_with(" 11111111 11111111"), "{waiting}");
    owner.generation = stale;
    assert_eq!(owner.read(ROM, 4), Err(0x13));

    // It comes back at another node ID.
    let mut moved = rig.node(0x11);
    moved.login = owner.login;
    moved.agent = owner.agent;
    assert_eq!(moved.manage("8003LLLL"), MANAGED);
    assert_eq!(moved.run(TEST_UNIT_READY), GOOD);
    assert_eq!(moved.manage("8007LLLL"), MANAGED);
    moved.log_in("90000000");
    moved.reset_bus();
    other.await_reset();
    wait_until("its second is over", || other.manage(SHARED) == MANAGED);
    assert_eq!(moved.manage("8003LLLL"), "410a0000 00000100");
}

#[test]
#[ignore = "needs curl"]
fn task_management_stops_agents_and_tasks() {
    let rig = Rig::new();
    let mut node = rig.host(1, SHARED);
    let mut other = rig.host(2, SHARED);
    let reserve = "80000000 00000000 00000000 00000000 83a00000 16000000";
    assert_eq!(other.run(reserve), GOOD);
    assert_eq!(node.run(TEST_UNIT_READY), "4a000000 00001000 18000000");
    assert_eq!(node.manage("800cLLLL"), MANAGED);
    assert_eq!(node.agent_state(), 3);
    assert_eq!(other.agent_state(), 2);
    assert_eq!(node.manage("800eLLLL"), MANAGED);
    assert_eq!(other.agent_state(), 3);
    node.reset_agent();
    assert_eq!(node.run(TEST_UNIT_READY), "4d000000 00001000 02062903 00000000 00000000 00000000");
    assert_eq!(node.run(TEST_UNIT_READY), GOOD);
    assert_eq!(node.manage("800fLLLL"), MANAGED);
    node.reset_agent();
    assert_eq!(node.run(TEST_UNIT_READY), POWER_ON);

    let api = rig.server.api();
    api.faults(serde_json::json!({ "busy_count": 1, "blocks": [{ "id": 1, "fault": "unreadable" }] }));
    assert_eq!(node.run(TEST_UNIT_READY), "4a000000 00001000 08000000");
    let unreadable = node.run("80000000 00000000 NNNN0000 00010000 8ba00400 28000000 00ff0000 02000000");
    assert_eq!(unreadable, "4d000000 00001000 02831100 00000100 00000000 00000000");
    // At 1,000 bytes a second this read would take a minute.
    api.faults(serde_json::json!({ "rate_limit": 8000 }));
    node.put(0x1000, "80000000 00000000 NNNN0000 00010000 8ba0f000 28000000 00000000 78000000");
    node.point_to(0x1000);
    wait_until("it is fetched", || node.agent_state() == 2);
    let mut statuses =
        [node.manage_with("00000000 00001000 00000000 00000000 800bLLLL 00000000 00000001 00000000"), node.status()];
    statuses.sort();
    assert_eq!(statuses, [MANAGED, "410c0000 00001000"]);
}

#[test]
fn the_clock_is_set_at_the_doorbell_of_the_second_send() {
    let rig = Rig::new();
    let mut node = rig.node(1);
    node.log_in("80200001");
    let mut tail = 0x3000;
    node.put(tail, TEST_UNIT_READY);
    node.point_to(0x3000);
    node.status();
    // SEND of `text`, or RECEIVE if there is none, chained to the last ORB.
    let mut chain = |text: &str| {
        node.memory[0x10000..0x10100].fill(0);
        node.put(0x10000, &hex::encode(text));
        let (control, cdb) = if text.is_empty() {
            (0x8ba0_0100, 0x0800_0001_0000)
        } else {
            (0x83a0_0000 + text.len(), 0x0a00_0000_0000 + (text.len() << 8))
        };
        node.put(tail + 32, &format!("80000000 00000000 NNNN0000 00010000 {control:08x} {cdb:012x}"));
        node.put(tail, &format!("{:016x}", tail + 32));
        tail += 32;
        let before = jiff::Timestamp::now();
        node.ring();
        let after = jiff::Timestamp::now();
        assert_eq!(node.status(), format!("41000000 {tail:08x}"));
        (before, after, String::from_utf8_lossy(&node.memory[0x10000..0x10100]).trim_end_matches('\0').to_owned())
    };
    // When the module's clock showed noon, by the machine's.
    let noon_at = || {
        let offset = rig.scratch.json("v.img.state/module.json")["clock_offset_ns"].as_i64().unwrap();
        "2002-01-01T12:00:00Z".parse::<jiff::Timestamp>().unwrap() - jiff::SignedDuration::from_nanos(offset)
    };
    let millisecond = jiff::SignedDuration::from_millis(1);
    rig.server.telnet().ask(".DATE 2002-06-01");
    chain(".TIME 001-12:00:00.000\r\n\0");
    std::thread::sleep(std::time::Duration::from_millis(300));
    let (before, after, _) = chain(".TIME\r\n\0");
    assert!((before - millisecond..after + 20 * millisecond).contains(&noon_at()), "{before} {} {after}", noon_at());
    assert_eq!(chain("").2, "TIME 001-12:00:00.000\r\n*");

    // A host that has fetched the reply is not following that procedure, and only reads the time.
    chain(".TIME 001-12:00:00.000\r\n\0");
    chain("");
    let set = noon_at();
    chain(".TIME\r\n\0");
    chain(".TIME\r\n\0");
    assert_eq!(noon_at(), set);
}
