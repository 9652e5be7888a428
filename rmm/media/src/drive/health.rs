//! A drive's health, from smartctl's JSON. smartctl knows the formats of many drives and bridges.

use std::io::{self, Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::Value;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_OUTPUT_BYTES: u64 = 1 << 20;

/// A drive's SMART values. Each is `None` where the drive does not report it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DriveHealth {
    /// The drive's own overall judgement.
    pub passed: Option<bool>,
    /// Sectors that the drive has replaced. No overwrite reaches the replaced sectors.
    pub reallocated_sectors: Option<u64>,
    pub pending_sectors: Option<u64>,
    pub media_errors: Option<u64>,
    pub spare_percent: Option<u64>,
    pub power_on_hours: Option<u64>,
    /// How often the drive has been switched on.
    #[doc(hidden)]
    pub power_cycles: Option<u64>,
    /// Why there is no value at all.
    pub unavailable: Option<String>,
}

impl DriveHealth {
    pub(super) fn of(device: &Path) -> Self {
        let mut result = run_smartctl("smartctl", device);
        if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            // A user's PATH often lacks the folder where it is installed.
            result = run_smartctl("/usr/sbin/smartctl", device);
        }
        match result {
            Ok(output) => Self::parse(&output),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Self::unavailable_because("smartctl is not installed".into())
            }
            Err(error) => Self::unavailable_because(format!("smartctl failed: {error}")),
        }
    }

    fn unavailable_because(why: String) -> Self {
        Self { unavailable: Some(why), ..Self::default() }
    }

    fn parse(output: &Value) -> Self {
        let number = |path: &str| output.pointer(path)?.as_u64();
        let attribute = |id: u64| {
            let table = output.pointer("/ata_smart_attributes/table")?.as_array()?;
            let raw = &table.iter().find(|row| row["id"] == id)?["raw"];
            // Some drives pack several numbers into the value. The text begins with the relevant number.
            raw["string"].as_str().and_then(|text| text.split(' ').next()?.parse().ok()).or(raw["value"].as_u64())
        };
        let health = Self {
            passed: output["smart_status"]["passed"].as_bool(),
            reallocated_sectors: attribute(5).or(number("/scsi_grown_defect_list")),
            pending_sectors: attribute(197),
            media_errors: number("/nvme_smart_health_information_log/media_errors"),
            spare_percent: number("/nvme_smart_health_information_log/available_spare"),
            power_on_hours: number("/power_on_time/hours"),
            power_cycles: number("/power_cycle_count"),
            unavailable: None,
        };
        if health != Self::default() {
            return health;
        }
        let message = output.pointer("/smartctl/messages/0/string").and_then(Value::as_str);
        Self::unavailable_because(format!("smartctl: {:.200}", message.unwrap_or("the drive tells nothing")))
    }
}

/// Runs smartctl. Its exit code has a bit for each complaint about the drive, so only its output counts.
fn run_smartctl(program: &str, device: &Path) -> io::Result<Value> {
    let mut output = tempfile::tempfile()?;
    let mut command = Command::new(program);
    command.args(["--json", "--health", "--attributes"]).arg(device);
    let mut child = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(Stdio::null()).spawn()?;
    let started = Instant::now();
    while child.try_wait()?.is_none() {
        if started.elapsed() > TIMEOUT {
            // A smartctl that hangs in the kernel ends only with its command, so another thread waits for it.
            child.kill()?;
            std::thread::spawn(move || child.wait());
            return Err(io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    output.rewind()?;
    Ok(serde_json::from_reader(io::BufReader::new(output.take(MAX_OUTPUT_BYTES)))?)
}

impl std::fmt::Display for DriveHealth {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = [
            ("reallocated sectors", self.reallocated_sectors),
            ("pending sectors", self.pending_sectors),
            ("media errors", self.media_errors),
            ("percent of spare left", self.spare_percent),
            ("hours", self.power_on_hours),
        ];
        let mut parts = Vec::new();
        if let Some(passed) = self.passed {
            parts.push(if passed { "good" } else { "FAILING" }.to_owned());
        }
        for (name, count) in counts {
            if let Some(count) = count {
                parts.push(format!("{count} {name}"));
            }
        }
        if let Some(why) = &self.unavailable {
            parts.push(format!("unknown ({why})"));
        }
        f.write_str(&parts.join(", "))
    }
}
