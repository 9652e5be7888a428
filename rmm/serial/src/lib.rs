//! Dot commands on serial ports, at 38400 8N1 (10.7).
//!
//! Each port has its own thread and interpreter. Status replies go to every port (10.7.1), between that port's own
//! replies.

#![cfg(unix)]

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_command::{Interpreter, Reply, Settings};
use rmm_device::Device;
use rmm_wire::STALL_TIMEOUT;
use rustix::termios::{ControlModes, OptionalActions, tcgetattr, tcsetattr};
use serial2::SerialPort;

const BAUD_RATE: u32 = 38_400;
/// How long a read waits for a command before the port forwards queued status replies.
const READ_TIMEOUT: Duration = Duration::from_millis(20);
/// How long a write may block before the rest of the reply is dropped. Only an unread pseudo-terminal takes so long.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const REOPEN_DELAY: Duration = Duration::from_secs(1);
const CHUNK_SIZE: usize = 1024;
const MAX_QUEUED_STATUSES: usize = 64;

/// The serial ports of one module. They are served until this is dropped.
pub struct Ports {
    device: Box<dyn Fn() -> Arc<Device> + Send + Sync>,
    settings: Settings,
    status_queues: Mutex<Vec<(PathBuf, SyncSender<Vec<u8>>)>>,
}

impl Ports {
    /// Creates an empty set of ports. `device` returns the module that is being served now.
    pub fn new(device: impl Fn() -> Arc<Device> + Send + Sync + 'static, settings: Settings) -> Arc<Self> {
        Arc::new(Self { device: Box::new(device), settings, status_queues: Mutex::default() })
    }

    /// Serves the port at `path`. If it goes away later, as a USB adapter may, it is opened again when it is back.
    pub fn serve(self: &Arc<Self>, path: &Path) -> io::Result<()> {
        let path = path.to_owned();
        let mut status_queues = self.status_queues.lock();
        if status_queues.iter().any(|(other, _)| other.canonicalize().ok() == path.canonicalize().ok()) {
            return Err(io::Error::other("it is named twice"));
        }
        let port = open_serial_port(&path)?;
        let (sender, status_queue) = mpsc::sync_channel(MAX_QUEUED_STATUSES);
        status_queues.push((path.clone(), sender));
        let worker = PortWorker { ports: Arc::downgrade(self), path, status_queue };
        std::thread::Builder::new().name("serial".into()).spawn(move || worker.run(port))?;
        Ok(())
    }

    /// Sends an unsolicited status to every port (10.7.6).
    pub fn announce(&self) {
        let mut reply = rmm_command::unasked_status(&(self.device)(), self.settings);
        let mut bytes = Vec::new();
        if reply.fill(&mut bytes, CHUNK_SIZE).is_ok() {
            self.broadcast(&bytes, None);
        }
    }

    fn broadcast(&self, status: &[u8], except: Option<&Path>) {
        for (_, status_queue) in self.status_queues.lock().iter().filter(|(path, _)| Some(&**path) != except) {
            // A port whose queue is full is far behind, and has no use for one more status.
            let _ = status_queue.try_send(status.to_vec());
        }
    }
}

fn open_serial_port(path: &Path) -> io::Result<SerialPort> {
    let mut port = SerialPort::open(path, BAUD_RATE)?;
    // serial2 gives the rate as a custom one, which stty cannot show, and leaves it to the port
    // whether a three-wire line without a carrier is hung up.
    let mut termios = tcgetattr(&port)?;
    termios.set_speed(BAUD_RATE)?;
    termios.control_modes |= ControlModes::CLOCAL | ControlModes::CREAD;
    tcsetattr(&port, OptionalActions::Now, &termios)?;
    port.set_read_timeout(READ_TIMEOUT)?;
    port.set_write_timeout(WRITE_TIMEOUT)?;
    Ok(port)
}

struct PortWorker {
    ports: Weak<Ports>,
    path: PathBuf,
    status_queue: Receiver<Vec<u8>>,
}

impl PortWorker {
    fn run(self, port: SerialPort) {
        let mut port = Some(port);
        while self.ports.strong_count() > 0 {
            if let Some(open_port) = &port
                && let Err(error) = self.answer_commands(open_port)
            {
                tracing::warn!("{}: {error}; it is opened again when it can be", self.path.display());
                port = None;
            }
            if port.is_none() {
                std::thread::sleep(REOPEN_DELAY);
                // Statuses that were queued while the port was closed are dropped.
                while self.status_queue.try_recv().is_ok() {}
                port = open_serial_port(&self.path).ok();
            }
        }
    }

    /// Answers commands until the module is replaced.
    fn answer_commands(&self, port: &SerialPort) -> io::Result<()> {
        let Some((device, settings)) = self.ports.upgrade().map(|it| ((it.device)(), it.settings)) else {
            return Ok(());
        };
        let mut interpreter = Interpreter::for_terminal(device.clone(), settings);
        let mut buffer = [0; CHUNK_SIZE];
        interpreter.report_to(device.journal().connect("serial", self.path.display()));
        write(port, settings.prompt())?;
        let mut last_input_at = Instant::now();
        loop {
            let count = match port.read(&mut buffer) {
                Ok(0) => return Err(io::Error::other("the line has hung up")),
                Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted) => 0,
                count => count?,
            };
            let Some(ports) = self.ports.upgrade().filter(|it| Arc::ptr_eq(&(it.device)(), &device)) else {
                return Ok(());
            };
            for status in self.status_queue.try_iter() {
                write(port, &status)?;
            }
            let mut input = &buffer[..count];
            let arrived = Instant::now();
            if count > 0 {
                last_input_at = arrived;
            } else if interpreter.is_owed_data() && arrived - last_input_at > STALL_TIMEOUT {
                tracing::warn!("{}: the rest of the text or block has not come", self.path.display());
                interpreter.give_up_data();
                write(port, &[b"E 05\r\n", settings.prompt()].concat())?;
            }
            while let Some(reply) = interpreter.next_reply(&mut input, arrived) {
                self.send(reply, port, &ports)?;
            }
        }
    }

    fn send(&self, mut reply: Reply, port: &SerialPort, ports: &Ports) -> io::Result<()> {
        loop {
            let mut bytes = Vec::new();
            let Ok(has_ended) = reply.fill(&mut bytes, CHUNK_SIZE) else {
                write(port, &[b"\r\nE 05\r\n", ports.settings.prompt()].concat())?;
                return Ok(());
            };
            if reply.is_status() {
                ports.broadcast(&bytes, Some(&self.path));
            }
            if !write(port, &bytes)? || has_ended {
                return Ok(());
            }
        }
    }
}

/// Writes `bytes`, and returns whether the port took them in time. If not, its unsent output is discarded.
fn write(port: &SerialPort, bytes: &[u8]) -> io::Result<bool> {
    match port.write_all(bytes) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::TimedOut => {
            port.discard_output_buffer()?;
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
