//! Sanitizing and verifying a sealed module, from the host's side.

mod front;
mod honest;
mod liars;

use crate::support::*;

fn sanitize(scratch: &Scratch, address: &str, more: &[&str]) -> Ran {
    let arguments = ["sanitize", address, "--yes", "--station", "station", "--report", "r.json", "--timeout", "20"];
    scratch.rmm([arguments.as_slice(), more].concat())
}

fn verify(scratch: &Scratch, address: &str) -> Ran {
    scratch.rmm(["verify", address, "--station", "station", "--report", "r.json"])
}

/// A folder with the 2 MiB volume `v.img`, which has a flight, and noise in its free space.
fn with_flight() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("secret flight", timed_flight(100, 2).concat());
    scratch.rmm(["image", "create", "v.img", "--size", "2MiB", "secret flight"]).ok();
    scratch.patch("v.img", 1 << 19, &noise(1, 3 << 19));
    scratch
}
