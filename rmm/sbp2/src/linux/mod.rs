//! A real controller, through Linux's `/dev/fw*`. It has been run only against a stand-in.
//!
//! The controller's own device takes hosts' requests to our registers. Our requests to a host go through that host's
//! device, which is found among the other `/dev/fw*` files by its node ID.

mod abi;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rmm_net::Shaper;
use rmm_wire::sbp2::bus::{Access, MAX_PAYLOAD, Node, REGISTERS, Rcode, tcode};
use rmm_wire::sbp2::rom::key;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::config_rom;
use crate::link::{Bus, Request};
use crate::target::{REGISTER_SPACE, Target};
use abi::Event;

/// The addresses that a directory entry can point to, above the registers that IEEE 1394 reserves.
const REGION: std::ops::Range<u64> = REGISTERS + 0x1_0000..REGISTERS + 0x400_0000;
/// The codes of the two lock requests whose response is as long as the request. Other locks' responses are half as
/// long.
const FETCH_ADD: u8 = 0x13;
const LITTLE_ADD: u8 = 0x14;
/// The pause between searches for a host's device. After a reset, a host may send requests before the kernel has
/// created or updated that device.
const SEARCH_PAUSE: Duration = Duration::from_millis(50);
const STOP_CHECK_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

type Peer = (Arc<File>, Node);

struct Controller {
    path: PathBuf,
    card: u32,
    /// The controller's own device, or `None` once we have left the bus.
    local_device: Mutex<Option<Arc<File>>>,
    /// The other nodes' devices, each with its latest node ID and generation.
    peers: Arc<Mutex<HashMap<PathBuf, Peer>>>,
    target: OnceLock<Weak<Target>>,
}

fn open(path: &Path) -> io::Result<(File, abi::Info)> {
    let device = File::options().read(true).write(true).open(path)?;
    let info = abi::info(&device).map_err(|cause| io::Error::other(format!("it is no FireWire device: {cause}")))?;
    Ok((device, info))
}

pub(crate) fn start(path: &Path, scsi: Arc<rmm_scsi::Target>, shaper: Arc<Shaper>) -> io::Result<Arc<Target>> {
    let (device, info) = open(path)?;
    if !info.is_local {
        return Err(io::Error::other(
            "it is another node; name the one whose /sys/bus/firewire/devices/*/is_local is 1",
        ));
    }
    let base = abi::allocate(&device, REGION, REGISTER_SPACE as u32)?;
    let device = Arc::new(device);
    abi::add_directory(&device, key::UNIT, &config_rom::unit_directory(scsi.device().identity(), base))?;
    let controller = Arc::new(Controller {
        path: path.to_owned(),
        card: info.card,
        local_device: Mutex::new(Some(device.clone())),
        peers: Arc::default(),
        target: OnceLock::new(),
    });
    let target = Target::new(controller.clone(), info.node, base, scsi, shaper);
    controller.target.get_or_init(|| Arc::downgrade(&target));
    let thread_target = target.clone();
    std::thread::Builder::new().name("firewire".into()).spawn(move || {
        if let Err(error) =
            for_each_event(&device, &thread_target, |event| handle_local_event(&device, &thread_target, event))
        {
            tracing::error!("sbp2: the controller has gone: {error}");
            thread_target.bus_reset(Node::default());
        }
    })?;
    Ok(target)
}

/// Passes each of the device's events to `on_event`, until the target stops. A read of such a device always blocks, so
/// this needs a thread of its own.
fn for_each_event(mut device: &File, target: &Target, mut on_event: impl FnMut(Event<'_>)) -> io::Result<()> {
    let mut buffer = vec![0; 2 * MAX_PAYLOAD];
    while !target.stop.is_cancelled() {
        match poll(&mut [PollFd::new(&device, PollFlags::IN)], Some(&STOP_CHECK_INTERVAL)) {
            Ok(0) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
            Ok(_) => {
                let length = device.read(&mut buffer)?;
                if length == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                if let Some(event) = Event::parse(&buffer[..length]) {
                    on_event(event);
                }
            }
        }
    }
    Ok(())
}

fn handle_local_event(device: &File, target: &Arc<Target>, event: Event<'_>) {
    // A request of the new generation can arrive before the event that reports the reset. A generation has eight bits.
    let reset_if_newer = |local_node: Node| {
        let current = target.bus_state.lock().local_node.generation;
        if (local_node.generation.wrapping_sub(current) as i8) > 0 {
            target.bus_reset(local_node);
        }
    };
    match event {
        Event::BusReset(local_node) => reset_if_newer(local_node),
        Event::Request { handle, tcode, offset, from, to, data } => {
            reset_if_newer(Node { id: to, ..from });
            let (response, length) = match tcode {
                tcode::WRITE_QUADLET | tcode::WRITE_BLOCK => (target.answer(from, offset, Access::Write(data)), 0),
                tcode::READ_QUADLET | tcode::READ_BLOCK => {
                    (target.answer(from, offset, Access::Read(data.len())), data.len())
                }
                FETCH_ADD | LITTLE_ADD => (Err(Rcode::TYPE), data.len()),
                _ => (Err(Rcode::TYPE), data.len() / 2),
            };
            // The kernel wants the full length even of a refusal.
            let (rcode, data) = match response {
                Ok(data) => (0, data),
                Err(rcode) => (rcode.0, vec![0; length]),
            };
            if let Err(error) = abi::send_response(device, handle, rcode, &data) {
                tracing::warn!("sbp2: cannot respond: {error}");
            }
        }
        Event::Response { .. } => {}
    }
}

impl Controller {
    fn device_of(&self, node: Node) -> Option<Arc<File>> {
        self.peers.lock().values().find(|(_, peer)| *peer == node).map(|(device, _)| device.clone())
    }

    /// The device of `node`. If none is known, this searches once for new ones.
    fn find_device(&self, node: Node, target: &Arc<Target>) -> Option<Arc<File>> {
        if let Some(device) = self.device_of(node) {
            return Some(device);
        }
        self.open_new_devices(target).ok()?;
        self.device_of(node)
    }

    /// Opens the other nodes' devices that are new. Those that we may not open are skipped.
    fn open_new_devices(&self, target: &Arc<Target>) -> io::Result<()> {
        let is_node = |name: &str| name.strip_prefix("fw").is_some_and(|number| number.parse::<u32>().is_ok());
        let mut peers = self.peers.lock();
        for entry in std::fs::read_dir(std::path::absolute(&self.path)?.parent().unwrap_or(Path::new("/")))?.flatten() {
            let path = entry.path();
            if !is_node(&entry.file_name().to_string_lossy())
                || peers.contains_key(&path)
                || path.file_name() == self.path.file_name()
            {
                continue;
            }
            match open(&path) {
                Ok((device, info)) if info.card == self.card && !info.is_local => {
                    let device = Arc::new(device);
                    let shared_peers = self.peers.clone();
                    let target = target.clone();
                    peers.insert(path.clone(), (device.clone(), info.node));
                    let mut id = info.node.id;
                    std::thread::Builder::new().name("firewire".into()).spawn(move || {
                        // An error means that the node has left the bus.
                        let _ = for_each_event(&device, &target, |event| match event {
                            Event::BusReset(node) => {
                                id = node.id;
                                shared_peers.lock().insert(path.clone(), (device.clone(), node));
                            }
                            Event::Response { label, rcode, data } => {
                                let response = if rcode == 0 { Ok(data.to_vec()) } else { Err(Rcode(rcode)) };
                                target.outstanding.complete(id, label, response);
                            }
                            Event::Request { .. } => {}
                        });
                        shared_peers.lock().remove(&path);
                    })?;
                }
                Ok(_) => {}
                Err(error) => tracing::debug!("sbp2: {}: {error}", path.display()),
            }
        }
        Ok(())
    }
}

impl Bus for Controller {
    /// Returns a small number, since all of a controller's traffic shares 64 transaction labels.
    fn max_in_flight(&self) -> usize {
        8
    }

    /// Sends the requests, after searching for the node's device until it appears. Only the caller's time limit ends
    /// that search.
    fn send<'a>(&'a self, to: Node, requests: &'a [Request<'a>]) -> BoxFuture<'a, Result<(), Rcode>> {
        Box::pin(async move {
            let target = self.target.get().and_then(Weak::upgrade).ok_or(Rcode::NO_ACK)?;
            loop {
                if let Some(device) = self.find_device(to, &target) {
                    for &request in requests {
                        abi::send_request(&device, to.generation, request).or(Err(Rcode::NO_ACK))?;
                    }
                    return Ok(());
                }
                tokio::time::sleep(SEARCH_PAUSE).await;
            }
        })
    }

    fn reset(&self) {
        if let Some(device) = &*self.local_device.lock()
            && let Err(error) = abi::reset_bus(device)
        {
            tracing::warn!("sbp2: cannot reset the bus: {error}");
        }
    }

    fn close(&self) {
        self.local_device.lock().take();
    }
}
