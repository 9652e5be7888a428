//! The host's tools.

mod accidents;
mod copies;
mod download;
mod erasing;
mod logs;
mod probe;
mod tools;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::support::*;

/// Three short flights. Those of another `variant` have the same names, times and sizes, and differ in one word of the
/// first flight's setup record.
fn flights(variant: u8) -> Vec<Vec<u8>> {
    let mut flights: Vec<_> = (100..103).map(|day| timed_flight(day, 3)).collect();
    let text = format!("\x07\0\0\0G\\PN:Trial {variant};G\\106:17;G\\OD:01-02-2013;  ");
    flights[0][0] = summed_packet(0, 0x01, 0, 100 * 100_000, &text.as_bytes()[..text.len() / 4 * 4]);
    flights.iter().map(|packets| packets.concat()).collect()
}

impl Scratch {
    /// Makes the volume `image` with `files`, which get the names 1, 2 and so on.
    fn make_cartridge(&self, image: &str, options: &[&str], files: &[Vec<u8>]) {
        let names: Vec<_> = (1..=files.len()).map(|number| number.to_string()).collect();
        for (name, bytes) in names.iter().zip(files) {
            self.write(name, bytes);
        }
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        self.rmm([&["image", "create", image, "--size", "4MiB"], options, &names].concat()).ok();
    }

    /// The copies of the cartridges in `folder`, without their sums and logs.
    fn copies(&self, folder: &str) -> Vec<Vec<u8>> {
        let cartridges =
            files_in(&self.path(folder)).into_iter().filter(|path| path.is_dir() && !path.ends_with("logs"));
        cartridges.flat_map(|path| self.contents(path.to_str().unwrap())).collect()
    }

    fn logs(&self, folder: &str) -> Vec<PathBuf> {
        files_in(&self.path(folder))
            .into_iter()
            .filter(|path| path.extension().is_some_and(|it| it == "json"))
            .collect()
    }
}

/// Takes the cartridge out, and puts one in with the bytes of `image`.
fn swap_cartridge(api: &Api, served: &Path, image: &[u8]) {
    api.faults(json!({ "pulled": true }));
    overwrite(served, image);
    api.faults(json!({ "pulled": false }));
}

/// Writes into the same file, which the module has open.
fn overwrite(path: &Path, bytes: &[u8]) {
    std::os::unix::fs::FileExt::write_all_at(&fs::File::options().write(true).open(path).unwrap(), bytes, 0).unwrap();
}

fn file_count(server: &Server) -> usize {
    server.telnet().ask(".FILES").lines().count()
}

fn data_ports(server: &Server) -> [u16; 2] {
    [server.port("ftp"), server.port("iscsi")]
}
