//! A running `rmm serve`.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::Value;

use super::{Api, Ftp, Initiator, RMM, Scratch, Telnet, wait_until};

pub const FREE_PORTS: [&str; 10] =
    ["--http-port", "0", "--slp-port", "0", "--telnet-port", "0", "--ftp-port", "0", "--iscsi-port", "0"];

pub struct Server {
    child: Child,
    log: PathBuf,
    ready_file: PathBuf,
    pub ready: Value,
}

impl Server {
    pub fn start(scratch: &Scratch, arguments: &[&str]) -> Self {
        Self::with_environment(scratch, arguments, &[])
    }

    /// Serves `v.img` with this configuration.
    pub fn configured(scratch: &Scratch, toml: &str) -> Self {
        scratch.write("rmm.toml", toml);
        Self::start(scratch, &["v.img", "--config", "rmm.toml"])
    }

    pub fn recorder(scratch: &Scratch, arguments: &[&str]) -> Self {
        Self::start(scratch, &[arguments, &["--profile", "recorder", "--stream-port", "0"]].concat())
    }

    pub fn with_environment(scratch: &Scratch, arguments: &[&str], environment: &[(&str, &str)]) -> Self {
        let mut command = scratch.command(RMM);
        command.arg("serve").args(FREE_PORTS).args(arguments).envs(environment.iter().copied());
        Self::spawn(scratch, command)
    }

    /// `command` must end up as `rmm serve` in the same process.
    pub fn spawn(scratch: &Scratch, mut command: Command) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let ready = scratch.path(&format!("ready{number}.json"));
        let log = scratch.path(&format!("log{number}"));
        let out = File::create(&log).unwrap();
        command.arg("--ready-file").arg(&ready).env("TMPDIR", scratch.path(""));
        let child = command.stdout(out.try_clone().unwrap()).stderr(out).spawn().unwrap();
        let mut server = Self { child, log, ready_file: ready.clone(), ready: Value::Null };
        wait_until("the server is ready", || {
            assert!(server.child.try_wait().unwrap().is_none(), "the server ended");
            ready.exists()
        });
        server.ready = server.ready_now();
        server
    }

    pub fn port(&self, service: &str) -> u16 {
        self.ready[service].as_u64().unwrap() as u16
    }

    pub fn at(&self, service: &str) -> SocketAddr {
        SocketAddr::new(self.ready["address"].as_str().unwrap().parse().unwrap(), self.port(service))
    }

    pub fn ready_now(&self) -> Value {
        serde_json::from_slice(&fs::read(&self.ready_file).unwrap()).unwrap()
    }

    pub fn iqn(&self) -> &str {
        self.ready["iqn"].as_str().unwrap()
    }

    pub fn ftp_url(&self, name: &str) -> String {
        format!("ftp://IRIG%3ACH10:RMM%3AFTP@{}/{}", self.at("ftp"), name.replace(' ', "%20"))
    }

    pub fn iscsi_url(&self, lun: u8) -> String {
        format!("iscsi://{}/{}/{lun}", self.at("iscsi"), self.iqn())
    }

    /// The module's address, as `rmm command`, `rmm download` and `rmm probe` take it.
    pub fn host(&self) -> String {
        self.at("telnet").to_string()
    }

    pub fn api(&self) -> Api {
        Api::of(&self.ready)
    }

    pub fn telnet(&self) -> Telnet {
        Telnet::connect(self.at("telnet"))
    }

    /// A session that is logged in.
    pub fn ftp(&self) -> Ftp {
        Ftp::logged_in(self.at("ftp"))
    }

    /// A session with the usual keys and no unit attention pending.
    pub fn iscsi(&self) -> Initiator {
        self.iscsi_with(&["MaxRecvDataSegmentLength=262144", "InitialR2T=No"])
    }

    pub fn iscsi_with(&self, keys: &[&str]) -> Initiator {
        Initiator::ready(self.at("iscsi"), self.iqn(), keys)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn wait_for_log(&self, text: &str) {
        wait_until(text, || self.log().contains(text));
    }

    /// Sends the signal, waits for the end, and returns the exit code.
    pub fn stop(self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.wait()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until every thread stands still. SIGCONT lets them go on.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        waitid(WaitId::Pid(Pid::from_child(&self.child)), WaitIdOptions::STOPPED).unwrap();
    }

    pub fn wait(mut self) -> Option<i32> {
        wait_until("the server ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("The server's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
