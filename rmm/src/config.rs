//! The configuration file, and the flags laid over it.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use rmm_device::Label;
use rmm_media::Geometry;
use rmm_sanitize::Method;
use serde::Deserialize;

use crate::{cli, text_file};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub media: Option<PathBuf>,
    pub state: Option<PathBuf>,
    pub faults: Option<PathBuf>,
    pub read_only: bool,
    pub bind: Option<IpAddr>,
    pub ready_file: Option<PathBuf>,
    pub max_connections: Option<NonZeroU16>,
    identity: Identity,
    clock: Clock,
    pub physical: Option<Geometry>,
    sanitize: Sanitize,
    pub telnet: Telnet,
    pub ftp: Ftp,
    pub iscsi: Iscsi,
    scsi: Scsi,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Identity {
    vendor: Option<Label<8>>,
    product: Option<Label<16>>,
    serial: Option<Label<32>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Clock {
    source: ClockSource,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Sanitize {
    single_pass: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "String")]
struct ClockSource(rmm_rtc::Source);

impl TryFrom<String> for ClockSource {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Ok(Self(match text.to_ascii_lowercase().as_str() {
            "system" => rmm_rtc::Source::System,
            "off" => rmm_rtc::Source::Off,
            _ if text.starts_with('/') => rmm_rtc::Source::Hardware(text.into()),
            _ => return Err("expected \"system\", \"off\" or a device such as \"/dev/rtc0\""),
        }))
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Telnet {
    pub port: Option<u16>,
    prompt_newline: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ftp {
    pub port: Option<u16>,
    user: Option<String>,
    password: Option<String>,
    anonymous: bool,
    passive_ports: Option<PortRange>,
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "[u16; 2]")]
struct PortRange(RangeInclusive<u16>);

impl TryFrom<[u16; 2]> for PortRange {
    type Error = &'static str;

    fn try_from([first, last]: [u16; 2]) -> Result<Self, Self::Error> {
        (0 < first && first <= last).then_some(Self(first..=last)).ok_or("expected [first, last], from 1 up")
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Iscsi {
    pub port: Option<u16>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Scsi {
    version: Option<u8>,
    trace: bool,
}

impl Config {
    /// Relative paths in the file are taken from the file's own folder.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let mut config: Self = text_file::read_toml(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        for path in
            [&mut config.media, &mut config.state, &mut config.faults, &mut config.ready_file].into_iter().flatten()
        {
            *path = folder.join(&*path);
        }
        Ok(config)
    }

    pub fn for_module(flags: cli::Module) -> anyhow::Result<Self> {
        let file = flags.config.as_deref().map(Self::load).transpose()?.unwrap_or_default();
        Ok(Self { state: flags.state.or(file.state), faults: flags.faults.or(file.faults), ..file })
    }

    pub fn for_serving(flags: cli::Serve) -> anyhow::Result<Self> {
        let file = Self::for_module(flags.module)?;
        Ok(Self {
            media: flags.media.or(file.media),
            read_only: flags.read_only || file.read_only,
            bind: flags.bind.or(file.bind),
            ready_file: flags.ready_file.or(file.ready_file),
            telnet: Telnet { port: flags.telnet_port.or(file.telnet.port), ..file.telnet },
            ftp: Ftp { port: flags.ftp_port.or(file.ftp.port), ..file.ftp },
            iscsi: Iscsi { port: flags.iscsi_port.or(file.iscsi.port) },
            ..file
        })
    }

    pub fn device_options(&self) -> rmm_device::Options {
        rmm_device::Options {
            vendor: self.identity.vendor.clone(),
            product: self.identity.product.clone(),
            serial: self.identity.serial.clone(),
            clock: self.clock.source.0.clone(),
            sanitize_method: if self.sanitize.single_pass { Method::SinglePass } else { Method::Appendix10B },
        }
    }

    pub fn telnet_settings(&self) -> rmm_command::Settings {
        rmm_command::Settings { prompt_newline: self.telnet.prompt_newline }
    }

    pub fn ftp_settings(&self) -> rmm_ftp::Settings {
        let standard = rmm_ftp::Settings::default();
        rmm_ftp::Settings {
            user: self.ftp.user.clone().unwrap_or(standard.user),
            password: self.ftp.password.clone().unwrap_or(standard.password),
            anonymous: self.ftp.anonymous,
            passive_ports: self.ftp.passive_ports.as_ref().map(|range| range.0.clone()),
        }
    }

    pub fn scsi_settings(&self) -> rmm_scsi::Settings {
        let standard = rmm_scsi::Settings::default();
        rmm_scsi::Settings {
            version: self.scsi.version.unwrap_or(standard.version),
            trace: self.scsi.trace,
            ..standard
        }
    }
}
