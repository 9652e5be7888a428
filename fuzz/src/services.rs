//! The targets that talk to a module, over its real sockets where it has them.

use std::time::{Duration, Instant};

use rmm_command::{Framing, Interpreter};
use rmm_net::Listener;
use rmm_recorder::Recorder;
use rmm_sbp2::bus::Access;
use rmm_sbp2::frame::{self, Body, Frame, HEADER_LEN};
use rmm_scsi::{Lun, Plan, Request};
use rmm_telnet::codec::Decoder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;

use crate::messages;
use crate::module::{Module, admission};

/// For a service that waits for something that the input does not bring.
const PATIENCE: Duration = Duration::from_millis(20);
const MAX_BUS_FRAMES: usize = 300;

/// Sends `input` to the service, and reads until that has hung up.
fn converse(module: &Module, port: u16, input: &[u8], serve: impl Future) {
    module.runtime.block_on(async {
        let talk = async {
            let mut stream = TcpStream::connect(("127.0.0.1", port)).await?;
            // Thousands of connections a second must leave no ports in TIME-WAIT.
            stream.set_zero_linger()?;
            stream.write_all(input).await?;
            stream.shutdown().await?;
            stream.read_to_end(&mut Vec::new()).await
        };
        tokio::select! {
            _ = timeout(PATIENCE, talk) => {}
            _ = serve => panic!("the service has ended"),
        }
    });
}

fn listen(module: &Module) -> Listener {
    let _runtime = module.runtime.enter();
    module.network.listen(0).unwrap()
}

pub fn iscsi(input: &[u8]) {
    let module = Module::new();
    let listener = listen(&module);
    converse(&module, listener.port(), input, rmm_iscsi::serve(listener, admission(), module.scsi(), None));
}

/// Active mode would connect to other ports of this machine.
pub fn ftp(input: &[u8]) {
    if may_connect(input, &["PORT", "EPRT"]) {
        let module = Module::new();
        let (listener, device) = (listen(&module), module.device.clone());
        converse(&module, listener.port(), input, rmm_ftp::serve(listener, admission(), device, Default::default()));
    }
}

/// `scripts/fuzz` sets the variable within a network namespace of its own.
fn may_connect(input: &[u8], words: &[&str]) -> bool {
    let text = String::from_utf8_lossy(input).to_uppercase();
    std::env::var_os("RMM_FUZZ_IS_ISOLATED").is_some() || !words.iter().any(|word| text.contains(word))
}

pub fn slp(input: &[u8]) {
    let module = Module::new();
    let sockets = module.runtime.block_on(async { rmm_slp::Sockets::open(&module.network, 0) }).unwrap();
    let (port, stream) = (sockets.port(), with_slp_lengths(input));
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
        messages(input)
            .take(8)
            .for_each(|message| _ = socket.send_to(&with_slp_lengths(&framed(message)), ("127.0.0.1", port)));
    }
    converse(&module, port, &stream, rmm_slp::serve(sockets, admission(), Vec::new(), service));
}

fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

/// The messages, each with its own length in its header.
fn with_slp_lengths(input: &[u8]) -> Vec<u8> {
    let mend = |message: &[u8]| {
        let mut message = message.to_vec();
        let length = (message.len() as u32).to_be_bytes();
        message.get_mut(2..5).into_iter().for_each(|field| field.copy_from_slice(&length[1..]));
        message
    };
    messages(input).flat_map(mend).collect()
}

/// The input comes over Telnet to a recorder.
pub fn commands(input: &[u8]) {
    let (mut text, module) = (Vec::new(), Module::new());
    Decoder::default().decode(input, &mut text, &mut Vec::new());
    if !may_connect(&text, &["START"]) {
        return;
    }
    // The recorder's connections need the runtime to be running.
    module.runtime.block_on(async {
        let (network, device) = (module.network.clone(), module.device.clone());
        let settings = rmm_recorder::Settings {
            network,
            admission: admission(),
            format: Default::default(),
            on_discrete: Box::new(|| ()),
        };
        let recorder = Recorder::attach(device.clone(), settings);
        let run = move || {
            let (mut interpreter, mut rest) =
                (Interpreter::new(device, Default::default(), Framing::Stream), &text[..]);
            while let Some(mut reply) = interpreter.next_reply(&mut rest, Instant::now()) {
                let mut bytes = Vec::new();
                assert!(!reply.fill(&mut bytes, 1 << 20).is_ok_and(|has_ended| has_ended && !bytes.ends_with(b"*")));
            }
            recorder.shut_down().unwrap();
        };
        rmm_net::off_thread(run).await.unwrap();
    });
}

/// Each message is a LUN, the size of the host's buffer in units of 16 bytes, a CDB, and data-out.
pub fn scsi(input: &[u8]) {
    let module = Module::new();
    let nexus = module.scsi().connect();
    for message in messages(input) {
        let Some((&[lun, room, ref cdb @ ..], data)) = message.split_first_chunk::<18>() else { continue };
        let (lun, data_in, data_out) = (Lun::from_number(lun.into()), u64::from(room) * 16, data.len() as u64);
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

/// The first message is the host's memory from address 0, and the others are its frames. Each is sent
/// once the module has fallen quiet.
pub fn sbp2(input: &[u8]) {
    let (module, mut parts) = (Module::new(), messages(input));
    let (path, mut memory) = (module.folder.path().join("bus"), parts.next().unwrap_or_default().to_vec());
    memory.resize(1 << 16, 0);
    let _ = module.runtime.block_on(async {
        let _service = rmm_sbp2::Service::start(&path, module.scsi(), Default::default())?;
        let (mut stream, mut generation) = (UnixStream::connect(&path).await?, 0);
        for part in [&[][..]].into_iter().chain(parts.take(16)) {
            let mut part = part.to_vec();
            part.get_mut(8..12).into_iter().for_each(|field| field.copy_from_slice(&u32::to_be_bytes(generation)));
            stream.write_all(&part).await?;
            for _ in 0..MAX_BUS_FRAMES {
                let mut header = [0; HEADER_LEN];
                let Ok(read) = timeout(Duration::from_millis(1), stream.read(&mut header[..1])).await else { break };
                stream.read_exact(&mut header[read?..]).await?;
                let mut data = vec![0; frame::length(&header).unwrap() - HEADER_LEN];
                stream.read_exact(&mut data).await?;
                let (request, mut out) = (Frame::parse(&header, &data), Vec::new());
                generation = request.node.generation;
                if let Body::Request { offset, access } = request.body {
                    let length = if let Access::Read(length) = access { length } else { 0 };
                    let result = Ok(&memory[usize::from(offset as u16).min(memory.len() - length)..][..length]);
                    Frame { body: Body::Response { to: header[0], result }, ..request }.emit(&mut out);
                }
                stream.write_all(&out).await?;
            }
        }
        std::io::Result::Ok(())
    });
}
