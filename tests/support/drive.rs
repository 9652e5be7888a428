//! A loop device that passes for a drive: `tests/tools/drive.c` answers its commands, and a folder
//! stands in for its part of sysfs.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;

use super::{LoopDevice, RMM, Ran, Scratch};

pub struct FakeDrive<'a> {
    scratch: &'a Scratch,
    pub disk: LoopDevice,
    variables: Vec<(String, String)>,
}

impl<'a> FakeDrive<'a> {
    /// Shows the first `sectors` of `image`. `settings` are the stand-in's variables, as `A=1 B=2`, and
    /// `USB=VID:PID` puts it behind a bridge that shows the serial number `BRIDGE`, and the
    /// release number `BCD`.
    pub fn new(scratch: &'a Scratch, image: &str, sectors: u64, settings: &str) -> Self {
        let disk = LoopDevice::attach(scratch, image, &["--sizelimit", &(sectors * 512).to_string()]);
        let variables: Vec<(String, String)> =
            settings.split(' ').filter_map(|it| it.split_once('=')).map(|(a, b)| (a.into(), b.into())).collect();
        let value = |name: &str| variables.iter().find(|(it, _)| it == name).map(|(_, value)| &**value);
        let port = format!("devices/{}", &disk.0[5..]);
        let number = fs::metadata(&disk.0).unwrap().rdev();
        let _ = fs::remove_dir_all(scratch.path(&port));
        fs::create_dir_all(scratch.path("block")).unwrap();
        fs::create_dir_all(scratch.path(&format!("{port}/sdz/device"))).unwrap();
        let link = scratch.path(&format!("block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number)));
        let _ = fs::remove_file(&link);
        symlink(scratch.path(&format!("{port}/sdz")), link).unwrap();
        let files: Vec<(&str, &[u8])> = match value("USB").and_then(|id| id.split_once(':')) {
            Some((vendor, product)) => {
                vec![("idVendor", vendor.as_bytes()), ("idProduct", product.as_bytes()), ("serial", b"BRIDGE")]
            }
            None if value("DRIVE") == Some("sas") => {
                vec![
                    ("sdz/device/serial", b"SAS1"),
                    ("sdz/device/vendor", b"ACME"),
                    ("sdz/device/vpd_pg83", b"\0\x83\0\x0C\x61\x93\0\x08PORTPORT"),
                ]
            }
            None => vec![("sdz/device/serial", value("SERIAL").unwrap_or("S1").as_bytes())],
        };
        if let Some(release) = value("BCD") {
            scratch.write(&format!("{port}/bcdDevice"), release);
        }
        for (name, contents) in files {
            scratch.write(&format!("{port}/{name}"), contents);
        }
        if !scratch.path("drive-stand-in.so").exists() {
            scratch.stand_in("drive");
        }
        Self { scratch, disk, variables }
    }

    /// Runs the shell command `line`, in which `DISK` stands for the device.
    pub fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line))
    }

    /// Like [`Self::run`], but the caller starts the command.
    pub fn command(&self, line: &str) -> Command {
        let line = line.replace("DISK", &self.disk.0).replacen("rmm", RMM, 1);
        let script = format!("mount --bind block /sys/dev/block && LD_PRELOAD=$PWD/drive-stand-in.so {line}");
        let mut command = self.scratch.command("timeout");
        command.args(["300", "unshare", "--mount", "sh", "-c", &script]).envs(self.variables.clone());
        command
    }

    /// The commands that the drive has received since the last call, each of them once.
    pub fn commands(&self) -> BTreeSet<String> {
        let log = fs::read_to_string(self.scratch.path("drive.log")).unwrap_or_default();
        self.scratch.write("drive.log", "");
        log.lines().map(str::to_owned).collect()
    }
}
