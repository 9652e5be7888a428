//! Servers that we did not write, on free ports of loopback.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Stdio;

use super::{Background, Scratch, free_ports, wait_until};

/// The FTP server libunftp, which takes any login.
pub struct Libunftp {
    pub url: String,
    _runtime: tokio::runtime::Runtime,
}

impl Libunftp {
    pub fn serve(folder: PathBuf) -> Self {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let [port] = free_ports("127.0.0.1");
        let at = format!("127.0.0.1:{port}");
        let storage = move || unftp_sbe_fs::Filesystem::new(folder.clone()).unwrap();
        runtime.spawn(libunftp::ServerBuilder::new(Box::new(storage)).build().unwrap().listen(at.clone()));
        wait_until("libunftp listens", || TcpStream::connect(&at).is_ok());
        Self { url: format!("ftp://{at}"), _runtime: runtime }
    }
}

/// The iSCSI target tgt, with an image on LUN 1. It needs root.
pub struct Tgt {
    pub url: String,
    _daemon: Background,
}

impl Tgt {
    pub fn serve(scratch: &Scratch, image: &str) -> Self {
        let [port] = free_ports("127.0.0.1");
        let control = (port / 2).to_string();
        let portal = format!("portal=127.0.0.1:{port}");
        let mut command = scratch.command("tgtd");
        command.args(["--foreground", "--control-port", &control, "--iscsi", &portal]).stderr(Stdio::null());
        let daemon = Background(command.spawn().unwrap());
        let admin =
            |options: &str| scratch.run("tgtadm", format!("--control-port {control} --lld iscsi {options}").split(' '));
        wait_until("tgt runs", || admin("--mode target --op show").code == Some(0));
        admin("--tid 1 --mode target --op new --targetname iqn.2024-01.example:tgt").ok();
        admin(&format!(
            "--tid 1 --mode logicalunit --op new --lun 1 --backing-store {}",
            scratch.path(image).display()
        ))
        .ok();
        admin("--tid 1 --mode target --op bind --initiator-address 127.0.0.1").ok();
        Self { url: format!("iscsi://127.0.0.1:{port}"), _daemon: daemon }
    }
}
