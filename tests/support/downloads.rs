//! Downloading a whole volume with clients that we did not write.

use std::fs;

use super::{Scratch, Server, Sums};

fn make_empty_folder(scratch: &Scratch, folder: &str) {
    let _ = fs::remove_dir_all(scratch.path(folder));
    fs::create_dir(scratch.path(folder)).unwrap();
}

pub fn by_curl(scratch: &Scratch, server: &Server) -> Sums {
    make_empty_folder(scratch, "curl");
    for name in scratch.run("curl", ["-sS", "--list-only", &server.ftp_url("")]).ok().stdout.lines() {
        scratch.run("curl", ["-sS", "-o", &format!("curl/{name}"), &server.ftp_url(name)]).ok();
    }
    scratch.sums("curl")
}

pub fn by_lftp(scratch: &Scratch, server: &Server) -> Sums {
    make_empty_folder(scratch, "lftp");
    let script = format!("set net:max-retries 1; open {}; mirror --parallel=3 / lftp", server.ftp_url(""));
    scratch.run("lftp", ["--norc", "-c", &script]).ok();
    scratch.sums("lftp")
}

/// Copies LUN 0 through qemu-img and libiscsi, and returns the copy's name.
pub fn by_qemu(scratch: &Scratch, server: &Server) -> &'static str {
    scratch.run("qemu-img", ["convert", "-f", "raw", "-O", "raw", &server.iscsi_url(0), "copy.img"]).ok();
    "copy.img"
}
