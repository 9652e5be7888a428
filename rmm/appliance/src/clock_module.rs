//! Clock modules on an I2C bus. A board cannot find one by itself, so the kernel is told of it before the service starts.
//! The kernel then takes its time from the module, if that is the machine's first hardware clock.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fmt, fs};

use anyhow::{Context, bail};
use serde::Deserialize;

const DEVICES: &str = "/sys/bus/i2c/devices";
static CHIPS: [Chip; 8] = [
    Chip { name: "ds1307", kernel_name: "ds1307", address: 0x68 },
    Chip { name: "ds3231", kernel_name: "ds3231", address: 0x68 },
    Chip { name: "mcp7940", kernel_name: "mcp7940x", address: 0x6F },
    Chip { name: "pcf2127", kernel_name: "pcf2127", address: 0x51 },
    Chip { name: "pcf2129", kernel_name: "pcf2129", address: 0x51 },
    Chip { name: "pcf85063", kernel_name: "pcf85063a", address: 0x51 },
    Chip { name: "pcf8523", kernel_name: "pcf8523", address: 0x68 },
    Chip { name: "pcf8563", kernel_name: "pcf8563", address: 0x51 },
];
/// The device tree's names for the bus on pins 3 and 5 of a Raspberry Pi: up to the Pi 4, on a Pi 5, and on a Pi 5 under
/// Raspberry Pi OS.
const HEADER_BUSES: [&str; 3] = ["i2c@7e804000", "i2c@40074000", "i2c@74000"];
/// How long udev may take to load the driver of a bus or of a chip.
const DRIVER_TIMEOUT: Duration = Duration::from_secs(15);

struct Chip {
    /// Its name in the settings.
    name: &'static str,
    kernel_name: &'static str,
    address: u8,
}

/// A kind of clock chip.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct ClockChip(&'static Chip);

impl TryFrom<String> for ClockChip {
    type Error = String;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match CHIPS.iter().find(|chip| chip.name.eq_ignore_ascii_case(text.trim())) {
            Some(chip) => Ok(Self(chip)),
            None => Err(format!(
                "expected the chip of a clock module: {}",
                CHIPS.each_ref().map(|chip| chip.name).join(", ")
            )),
        }
    }
}

#[derive(Clone, Copy)]
pub struct ClockModule {
    pub chip: ClockChip,
    /// The number of its bus. `None` for the one on a Raspberry Pi's header.
    pub bus: Option<u32>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum ModuleState {
    NoBus,
    /// The kernel has not been told of it, or no such chip has answered.
    NotAttached,
    /// It is new, or its battery is empty.
    HasNoTime,
    HasTime,
}

impl fmt::Display for ClockModule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the clock module {}", self.chip.0.name)
    }
}

impl ClockModule {
    pub fn state(&self) -> ModuleState {
        self.state_in(Path::new(DEVICES))
    }

    /// Tells the kernel of the module, unless it knows it. This requires root.
    pub fn attach(&self) -> anyhow::Result<()> {
        self.attach_in(Path::new(DEVICES), DRIVER_TIMEOUT)
    }

    fn state_in(&self, devices: &Path) -> ModuleState {
        let Some(bus) = self.find_bus(devices) else { return ModuleState::NoBus };
        let Some(clock) = self.find_clock(devices, bus) else { return ModuleState::NotAttached };
        if rmm_rtc::has_hardware_clock_time(&clock) { ModuleState::HasTime } else { ModuleState::HasNoTime }
    }

    fn attach_in(&self, devices: &Path, timeout: Duration) -> anyhow::Result<()> {
        let bus =
            wait_for(timeout, || self.find_bus(devices)).with_context(|| format!("there is no bus for {self}"))?;
        if self.find_clock(devices, bus).is_some() {
            return Ok(());
        }
        let Chip { kernel_name, address, .. } = self.chip.0;
        let tell_bus = |file: &str, text: String| {
            let path = devices.join(format!("i2c-{bus}/{file}"));
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
        };
        tell_bus("new_device", format!("{kernel_name} {address:#x}"))?;
        if wait_for(timeout, || self.find_clock(devices, bus)).is_none() {
            // The address is given up, so that the next start can try another chip there.
            tell_bus("delete_device", format!("{address:#x}"))?;
            bail!("{self} does not answer on the I2C bus {bus}");
        }
        Ok(())
    }

    fn find_bus(&self, devices: &Path) -> Option<u32> {
        for entry in fs::read_dir(devices).ok()?.flatten() {
            let name = entry.file_name();
            let Some(Ok(number)) = name.to_string_lossy().strip_prefix("i2c-").map(str::parse) else { continue };
            let node = fs::read_link(entry.path().join("of_node")).unwrap_or_default();
            let is_it = match self.bus {
                Some(wanted) => number == wanted,
                None => HEADER_BUSES.iter().any(|name| node.ends_with(name)),
            };
            if is_it {
                return Some(number);
            }
        }
        None
    }

    /// The folder of the hardware clock that the chip's driver has made.
    fn find_clock(&self, devices: &Path, bus: u32) -> Option<PathBuf> {
        let clocks = devices.join(format!("{bus}-{:04x}/rtc", self.chip.0.address));
        Some(fs::read_dir(clocks).ok()?.next()?.ok()?.path())
    }
}

fn wait_for<T>(timeout: Duration, find: impl Fn() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + timeout;
    loop {
        let found = find();
        if found.is_some() || Instant::now() >= deadline {
            return found;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn the_headers_bus_is_told_of_the_chip_and_a_chip_that_is_silent_is_given_up() {
        let folder = tempfile::tempdir().unwrap();
        let devices = folder.path();
        let add_bus = |name: &str, node: &str| {
            fs::create_dir(devices.join(name)).unwrap();
            std::os::unix::fs::symlink(node, devices.join(name).join("of_node")).unwrap();
        };
        let read = |path: &str| fs::read_to_string(devices.join(path)).unwrap();
        let module = ClockModule { chip: "MCP7940".to_owned().try_into().unwrap(), bus: None };
        add_bus("i2c-1", "../base/soc/i2c@7e805000");
        assert_eq!(module.state_in(devices), ModuleState::NoBus);
        assert_eq!(ClockModule { bus: Some(1), ..module }.state_in(devices), ModuleState::NotAttached);

        add_bus("i2c-3", "../base/soc/i2c@7e804000");
        let error = module.attach_in(devices, Duration::ZERO).unwrap_err();
        assert_eq!(error.to_string(), "the clock module mcp7940 does not answer on the I2C bus 3");
        assert_eq!([read("i2c-3/new_device"), read("i2c-3/delete_device")], ["mcp7940x 0x6f", "0x6f"]);

        fs::create_dir_all(devices.join("3-006f/rtc/rtc0")).unwrap();
        module.attach_in(devices, Duration::ZERO).unwrap();
        for (seconds, state) in [("946684800", ModuleState::HasNoTime), ("1800000000", ModuleState::HasTime)] {
            fs::write(devices.join("3-006f/rtc/rtc0/since_epoch"), seconds).unwrap();
            assert_eq!(module.state_in(devices), state);
        }
    }
}
