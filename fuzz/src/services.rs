//! The targets that talk to a module, over its real sockets where it has them.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_command::{Framing, Interpreter};
use rmm_net::Listener;
use rmm_scsi::{Lun, Plan, Request};
use rmm_wire::sbp2::bus::Access;
use rmm_wire::sbp2::frame::{self, Body, Frame, HEADER_LEN};
use rmm_wire::telnet::Decoder;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use crate::messages;
use crate::module::{Module, admission};
use crate::peer::{Peer, QUIET_TIME, read_until_quiet};

const MAX_PARTS: usize = 48;
const MAX_BUS_FRAMES: usize = 300;

/// Runs `client` beside the service. Returns the bytes that it received until it ended or failed.
fn run_with_client(
    module: &Module,
    serve: impl Future,
    client: impl AsyncFnOnce(&mut Vec<u8>) -> io::Result<()>,
) -> Vec<u8> {
    let mut received = Vec::new();
    module.runtime.block_on(async {
        tokio::select! {
            _ = client(&mut received) => {}
            _ = serve => panic!("the service has ended"),
        }
    });
    received
}

fn listen(module: &Module) -> Listener {
    let _runtime = module.runtime.enter();
    module.network.listen(0).unwrap()
}

pub fn iscsi(input: &[u8]) {
    run_iscsi_client(input, QUIET_TIME);
}

fn run_iscsi_client(mut input: &[u8], quiet_time: Duration) -> Vec<u8> {
    let module = Module::new();
    let listener = listen(&module);
    let port = listener.port();
    run_with_client(&module, rmm_iscsi::serve(listener, admission(), module.scsi(), None), async |received| {
        let mut peer = Peer::connect(port, quiet_time).await?;
        for _ in 0..MAX_PARTS {
            let Some(&[.., low, lowest]) = input.first_chunk::<8>() else { break };
            let length = 48 + usize::from(u16::from_be_bytes([low, lowest])).next_multiple_of(4);
            let pdu = input.split_off(..length.min(input.len())).unwrap();
            // A reserved byte lets the fuzzer have several commands under way.
            let waits_for_reply = pdu.get(2) != Some(&1);
            if waits_for_reply {
                received.extend(peer.send_and_receive(pdu).await?);
            } else {
                peer.send(pdu).await?;
            }
        }
        received.extend(peer.send_and_receive(input).await?);
        Ok(())
    })
}

/// Sends the input to the FTP server as commands. Input that asks for active mode runs only in a network namespace,
/// since it would connect to other ports.
pub fn ftp(input: &[u8]) {
    if may_connect(input, &["PORT", "EPRT"]) {
        run_ftp_client(input, QUIET_TIME);
    }
}

/// Sends each line as an FTP command, and returns the bytes received. Each EPSV gets a data connection.
fn run_ftp_client(input: &[u8], quiet_time: Duration) -> Vec<u8> {
    let module = Module::new();
    let listener = listen(&module);
    let device = module.device.clone();
    let port = listener.port();
    run_with_client(
        &module,
        rmm_ftp::Server::new(&device, Default::default()).serve(listener, admission()),
        async |received| {
            let mut peer = Peer::connect(port, quiet_time).await?;
            let mut data = None::<Peer>;
            for line in input.split_inclusive(|&byte| byte == b'\n').take(MAX_PARTS) {
                let reply = String::from_utf8_lossy(&peer.send_and_receive(line).await?).into_owned();
                received.extend(reply.bytes());
                if let Some(port) = reply.strip_prefix("229 ").and_then(|it| it.split('|').nth(3)?.parse().ok()) {
                    data = Some(Peer::connect(port, quiet_time).await?);
                } else if reply.starts_with("150 ")
                    && let Some(mut data) = data.take()
                {
                    if line.starts_with(b"STOR") {
                        data.send(input).await?;
                        data.shut_down_writes().await?;
                    }
                    received.extend(data.receive().await);
                    received.extend(peer.receive().await);
                }
            }
            Ok(())
        },
    )
}

/// Whether the input may run: it has none of the `words` that make the module connect out, or the network is isolated.
/// `scripts/fuzz` sets the variable that says so, within a network namespace of its own.
fn may_connect(input: &[u8], words: &[&str]) -> bool {
    let text = String::from_utf8_lossy(input).to_uppercase();
    std::env::var_os("RMM_FUZZ_IS_ISOLATED").is_some() || !words.iter().any(|word| text.contains(word))
}

pub fn slp(input: &[u8]) {
    run_slp_client(input, QUIET_TIME);
}

fn run_slp_client(input: &[u8], quiet_time: Duration) -> Vec<u8> {
    let module = Module::new();
    let sockets = module.runtime.block_on(async { rmm_slp::Sockets::open(&module.network, 0) }).unwrap();
    let port = sockets.port();
    let stream = with_slp_lengths(input);
    let service = || rmm_slp::Service {
        product: "RMM SoftRMM".into(),
        serial: "1".into(),
        capacity: 65_536,
        telnet_port: 923,
        scopes: vec!["DEFAULT".into()],
    };
    // A directory agent's advertisement would have the module register with the address in it.
    if messages(input).all(|message| message.get(1) != Some(&8)) || std::env::var_os("RMM_FUZZ_IS_ISOLATED").is_some() {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        for message in messages(input).take(8) {
            let _ = socket.send_to(&with_slp_lengths(&with_length_prefix(message)), ("127.0.0.1", port));
        }
    }
    run_with_client(&module, rmm_slp::serve(sockets, admission(), Vec::new(), service), async |received| {
        let mut peer = Peer::connect(port, quiet_time).await?;
        received.extend(peer.send_and_receive(&stream).await?);
        Ok(())
    })
}

fn with_length_prefix(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

/// Joins the messages of `input`, with the length field of each SLP header set correctly.
fn with_slp_lengths(input: &[u8]) -> Vec<u8> {
    let set_length = |message: &[u8]| {
        let mut message = message.to_vec();
        let length = (message.len() as u32).to_be_bytes();
        if let Some(field) = message.get_mut(2..5) {
            field.copy_from_slice(&length[1..]);
        }
        message
    };
    messages(input).flat_map(set_length).collect()
}

/// Decodes the input as Telnet, and runs it as a recorder's dot commands.
pub fn commands(input: &[u8]) {
    let mut text = Vec::new();
    let module = Module::with_profile(true);
    Decoder::default().decode(input, &mut text, &mut Vec::new());
    if !may_connect(&text, &["START"]) {
        return;
    }
    // The recorder's connections need the runtime to be running.
    module.runtime.block_on(async {
        let device = module.device.clone();
        let recorder = module.recorder.clone().unwrap();
        let run = move || {
            let mut interpreter = Interpreter::new(device, Default::default(), Framing::Stream);
            let mut rest = &text[..];
            while let Some(mut reply) = interpreter.next_reply(&mut rest, Instant::now()) {
                let mut bytes = Vec::new();
                assert!(!reply.fill(&mut bytes, 1 << 20).is_ok_and(|has_ended| has_ended && !bytes.ends_with(b"*")));
            }
            recorder.shut_down().unwrap();
        };
        rmm_net::off_thread(run).await.unwrap();
    });
}

/// Runs SCSI commands. Each message is a LUN, the size of the host's buffer in units of 16 bytes, a CDB, and data-out.
pub fn scsi(input: &[u8]) {
    let module = Module::new();
    let nexus = module.scsi().connect();
    for message in messages(input) {
        let Some((&[lun, buffer_units, ref cdb @ ..], data)) = message.split_first_chunk::<18>() else { continue };
        let lun = Lun::from_number(lun.into());
        let data_in = u64::from(buffer_units) * 16;
        let data_out = data.len() as u64;
        if let Plan::Work(mut work) =
            nexus.plan(&Request { lun, cdb: *cdb, data_in, data_out, arrived: Instant::now() })
        {
            let data = &data[..work.wanted().min(data_out) as usize];
            if data.is_empty() || work.take(data).is_ok() {
                while work.step().is_none() && !work.is_waiting() {}
            }
        }
    }
}

/// Serves a TCMU ring for each logical unit, and returns the error that ended each unit, if any. The first message is
/// the start of the shared memory. Each later message is an offset and bytes, which are written there after an answer.
fn serve_ring(input: &[u8]) -> [Option<std::io::Error>; 2] {
    let module = Module::new();
    let target = rmm_scsi::CurrentTarget::new(module.scsi(), Arc::default());
    let sessions = Arc::new(rmm_scsi::Sessions::new(target, "fc", "a host".into()));
    [Lun::Processor, Lun::Disk].map(|lun| {
        let mut changes = messages(input);
        let mut memory = changes.next().unwrap_or_default().to_vec();
        memory.resize(16 << 10, 0);
        let change = |memory: &mut [u8]| {
            if let Some((at, bytes)) = changes.next().and_then(<[u8]>::split_first_chunk) {
                for (old, new) in memory.iter_mut().skip(u16::from_be_bytes(*at).into()).zip(bytes) {
                    *old = *new;
                }
            }
        };
        rmm_tcmu::stand_in::serve(memory, change, (lun, sessions.clone()), module.runtime.handle().clone(), 40).err()
    })
}

pub fn tcmu(input: &[u8]) {
    rmm_tcmu::stand_in::announced_port(input);
    serve_ring(input);
}

/// Acts as an SBP-2 host. The first message is the host's memory from address 0, and the others are its frames. Each
/// frame is sent once the module has fallen quiet.
pub fn sbp2(input: &[u8]) {
    run_sbp2_client(input, QUIET_TIME);
}

fn run_sbp2_client(input: &[u8], quiet_time: Duration) -> Vec<u8> {
    let module = Module::new();
    let mut parts = messages(input);
    let path = module.folder.path().join("bus");
    let mut memory = parts.next().unwrap_or_default().to_vec();
    memory.resize(1 << 16, 0);
    run_with_client(&module, std::future::pending::<()>(), async |received| {
        let _service = rmm_sbp2::Service::start(&path, module.scsi(), Default::default())?;
        let mut stream = UnixStream::connect(&path).await?;
        let mut generation = 0;
        let mut parsed_len = 0;
        // The empty first part sends nothing, and lets the module announce the bus.
        for part in std::iter::once(&[][..]).chain(parts.take(16)) {
            let mut out = part.to_vec();
            if let Some(field) = out.get_mut(8..12) {
                field.copy_from_slice(&u32::to_be_bytes(generation));
            }
            for _ in 0..MAX_BUS_FRAMES {
                stream.write_all(&std::mem::take(&mut out)).await?;
                received.extend(read_until_quiet(quiet_time, |buffer| stream.try_read(buffer)).await);
                while let Some(header) = received[parsed_len..].first_chunk()
                    && let Some(data) = received[parsed_len..].get(HEADER_LEN..frame::length(header).unwrap())
                {
                    let request = Frame::parse(header, data);
                    generation = request.node.generation;
                    parsed_len += HEADER_LEN + data.len();
                    if let Body::Request { offset, access } = request.body {
                        let length = if let Access::Read(length) = access { length } else { 0 };
                        let result = Ok(&memory[usize::from(offset as u16).min(memory.len() - length)..][..length]);
                        Frame { body: Body::Response { to: header[0], result }, ..request }.emit(&mut out);
                    }
                }
                if out.is_empty() {
                    break;
                }
            }
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rings_seeds_are_sound_to_their_end() {
        for name in ["dialogue", "reset"] {
            let seed = std::fs::read(format!("{}/seeds/tcmu/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            assert!(matches!(serve_ring(&seed), [None, None]), "{name}");
        }
    }

    /// If the seeds of a target stopped at the login, the code after the login would never be fuzzed.
    #[test]
    fn the_seeds_get_past_the_login_to_the_data() {
        type RunClient = fn(&[u8], Duration) -> Vec<u8>;
        let cases: [(&str, RunClient, &[&str]); 4] = [
            ("iscsi/session", run_iscsi_client, &["FORTYtwo", "S 01 00 00", "ping"]),
            ("ftp/transfers", run_ftp_client, &["size=2000", "213 "]),
            ("slp/requests", run_slp_client, &["(Product=RMM SoftRMM)", "service:RMM:IRIG106"]),
            ("sbp2/session", run_sbp2_client, &["SoftRMM", "FORTYtwo"]),
        ];
        for (name, client, expected_texts) in cases {
            let seed = std::fs::read(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            // A busy machine needs the longer waits.
            let mut tries =
                [1, 10, 100, 500].map(Duration::from_millis).into_iter().map(|quiet_time| client(&seed, quiet_time));
            let has_all =
                |received: Vec<u8>| expected_texts.iter().all(|mark| String::from_utf8_lossy(&received).contains(mark));
            assert!(tries.any(has_all), "{name}: {}", client(&seed, Duration::from_millis(100)).escape_ascii());
        }
    }
}
