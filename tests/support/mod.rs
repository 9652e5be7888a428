//! What the tests share. The clients here are written from the standards, with literal bytes, and
//! use none of the product's code.

mod api;
mod browser;
mod capture;
mod downloads;
mod drive;
pub mod firewire;
mod flights;
mod ftp;
mod held_disk;
mod initiator;
mod junit;
mod lab;
mod mount;
mod peers;
mod relay;
mod sanitizing;
mod server;
pub mod slp;
mod streams;
mod telnet;
mod terminal;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::Read;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use sha2::{Digest, Sha256};

pub use api::{Api, Response};
pub use browser::Browser;
pub use capture::Capture;
pub use downloads::{by_curl, by_lftp, by_qemu};
pub use drive::FakeDrive;
pub use flights::*;
pub use ftp::Ftp;
pub use held_disk::HeldDisk;
pub use initiator::{Initiator, Pdu, read_10, write_10};
pub use junit::Junit;
pub use lab::{Background, Lab, Stack};
pub use mount::Mount;
pub use peers::{Libunftp, Tgt};
pub use relay::Relay;
pub use sanitizing::{BLOCK, MARKER, has_marker};
pub use server::{FREE_PORTS, Server};
pub use streams::*;
pub use telnet::Telnet;
pub use terminal::Terminal;

pub const RMM: &str = env!("CARGO_BIN_EXE_rmm");
/// The time limit of every wait. It is so long that only a hang reaches it.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// SHA-256 by file name.
pub type Sums = BTreeMap<String, String>;

/// A scratch folder that commands run in.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A folder with `v.img`, 16 MiB, that holds the files `a` and `run 2.b`.
    pub fn with_volume() -> Self {
        let scratch = Self::new();
        scratch.write("a", noise(1, 100_000));
        scratch.write("run 2.b", noise(2, 3_000_001));
        scratch.rmm(["image", "create", "v.img", "--size", "16MiB", "--name", "FLIGHT 042", "a", "run 2.b"]).ok();
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn patch(&self, name: &str, offset: u64, bytes: &[u8]) {
        fs::File::options().write(true).open(self.path(name)).unwrap().write_all_at(bytes, offset).unwrap();
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        // A module with no state folder of its own must not write to the user's real one.
        command.current_dir(self.0.path()).env("XDG_STATE_HOME", self.path("home"));
        command
    }

    pub fn run(&self, program: &str, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Ran {
        Ran::of(self.command("timeout").args(["300", program]).args(arguments))
    }

    pub fn rmm(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Ran {
        self.run(RMM, arguments)
    }

    /// The sums of the files in a folder of this one.
    pub fn sums(&self, folder: &str) -> Sums {
        sums(&files_in(&self.path(folder)))
    }

    /// The sums of the files that `rmm image extract` finds on a volume.
    pub fn extracted(&self, image: &str) -> Sums {
        let _ = fs::remove_dir_all(self.path("extracted"));
        self.rmm(["image", "extract", image, "extracted", "--keep-names"]);
        self.sums("extracted")
    }
}

/// The exit code and the output of a command that has ended.
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        assert_has(&format!("{}{}", self.stdout, self.stderr), message);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {}{}", self.stdout, self.stderr))
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Where to connect: an address, or a port on loopback.
pub trait Endpoint {
    fn address(self) -> SocketAddr;
}

impl Endpoint for u16 {
    fn address(self) -> SocketAddr {
        ([127, 0, 0, 1], self).into()
    }
}

impl Endpoint for SocketAddr {
    fn address(self) -> SocketAddr {
        self
    }
}

pub fn connect(to: impl Endpoint) -> TcpStream {
    let stream = TcpStream::connect_timeout(&to.address(), PATIENCE).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Whether the peer closes or resets the connection without sending anything more.
pub fn is_closed(stream: &mut impl Read) -> bool {
    match stream.read(&mut [0]) {
        Ok(count) => count == 0,
        Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
    }
}

/// Bytes that differ at every offset and for every seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(length + 8);
    let mut state = seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1;
    while bytes.len() < length {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}

/// Different ports of `address` that were free a moment ago.
pub fn free_ports<const N: usize>(address: &str) -> [u16; N] {
    // All are held at once, so that none is given twice.
    let listeners: [TcpListener; N] = std::array::from_fn(|_| TcpListener::bind((address, 0)).unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port())
}

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

pub fn sums(files: &[PathBuf]) -> Sums {
    let name = |path: &Path| path.file_name().unwrap().to_string_lossy().into_owned();
    files.iter().map(|path| (name(path), sha256(&fs::read(path).unwrap()))).collect()
}

/// A file of the repository, by its path from the top.
pub fn in_repository(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}

/// A loop device over a file of the test's own, detached when dropped.
pub struct LoopDevice(pub String);

impl LoopDevice {
    pub fn attach(scratch: &Scratch, image: &str, options: &[&str]) -> Self {
        Self(scratch.run("losetup", [&["--find", "--show", image], options].concat()).ok().stdout.trim().to_owned())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        Ran::of(Command::new("losetup").args(["--detach", &self.0]));
    }
}
