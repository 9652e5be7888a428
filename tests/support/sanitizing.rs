//! What the sanitizing tests share.

use serde_json::Value;

use super::Scratch;

/// The default size of a physical block.
pub const BLOCK: usize = 128 << 10;
pub const MARKER: &[u8; 16] = b"*CLASSIFIED#0042";

pub fn has_marker(bytes: &[u8]) -> bool {
    bytes.windows(6).any(|window| window == &MARKER[..6])
}

impl Scratch {
    /// A folder with `v.img`, which has the marker all over it.
    pub fn marked(size: usize) -> Self {
        let scratch = Self::new();
        scratch.write("v.img", &MARKER.repeat(size / MARKER.len() + 1)[..size]);
        scratch
    }

    /// Writes `faults.toml`. Each fault is a block, the fault's name, and any more lines for its table.
    pub fn plan(&self, faults: &[(u64, &str, &str)]) {
        let table =
            |(id, fault, more): &(u64, &str, &str)| format!("[[block]]\nid = {id}\nfault = \"{fault}\"\n{more}\n");
        self.write("faults.toml", faults.iter().map(table).collect::<String>());
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Builds `tests/tools/NAME.c`, and returns the value for `LD_PRELOAD`.
    pub fn stand_in(&self, name: &str) -> String {
        let source = super::in_repository(&format!("tests/tools/{name}.c"));
        let library = format!("{name}-stand-in.so");
        self.run("cc", ["-shared", "-fPIC", "-o", &library, &source, "-ldl"]).ok();
        self.path(&library).display().to_string()
    }

    /// Runs `rmm`, and kills it at the write of this number, which it must reach.
    #[track_caller]
    pub fn kill_at_write(&self, write: &str, arguments: &[&str]) {
        let environment = [("LD_PRELOAD", self.stand_in("disk")), ("KILL_AT_WRITE", write.into())];
        assert_eq!(super::Ran::of(self.command(super::RMM).args(arguments).envs(environment)).code, None);
    }
}
