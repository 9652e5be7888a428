//! The configuration file, and the flags laid over it.

mod advertise;
mod bench;
mod check;
mod gadget;
mod layers;
mod physical;
mod qualifying;
mod recorder;
mod rules;
mod start;
mod tables;

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;
use rmm_cartridge::is_selector;
use rmm_device::{Label, MIN_TOKEN, Ports, Token};
use rmm_faults::Script;
use rmm_jobs::text_file;
use rmm_journal::{Part, Rule, Strictness};
use rmm_rtc::PtpSource;
use rmm_sanitize::{Method, Particulars};
use rmm_wire::Assignment;
use serde::{Deserialize, Deserializer};

use crate::cli;
use crate::platform::{Fabric, PortName};
pub use advertise::{Advertise, PortRange};
pub use bench::{Bench, FIRST_ADDRESS as FIRST_BENCH_ADDRESS};
pub use check::check_file;
pub use gadget::GadgetMode;
pub use recorder::Profile;
use recorder::load_track;
pub use rmm_sanitize::{Notes, Remark};
pub use rules::Waiver;
use tables::{AllowedNetwork, Clock, Ftp, Http, Identity, Iscsi, Sanitize, Scsi, Slp, Telnet};
pub use tables::{HttpBind, Year};

/// TAI minus UTC in seconds, since 2017.
const PTP_UTC_OFFSET: i32 = 37;
/// The shortest CHAP secret that RFC 7143, 9.2.1 allows.
const MIN_CHAP_SECRET: usize = 12;
/// The most SLP scopes allowed, so that every SLP reply fits in a datagram.
const MAX_SCOPES: usize = 16;
const MAX_CONNECTIONS: usize = 256;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "one_or_more")]
    pub media: Vec<PathBuf>,
    pub profile: Profile,
    pub state: Option<PathBuf>,
    pub faults: Option<PathBuf>,
    pub scenario: Option<PathBuf>,
    pub transcript: Option<PathBuf>,
    pub junit: Option<PathBuf>,
    pub read_only: bool,
    pub protect_directory: bool,
    pub year: Option<Year>,
    #[serde(deserialize_with = "rules::strictness")]
    pub strict: Strictness,
    #[serde(deserialize_with = "rules::waivers")]
    pub waive: Vec<Waiver>,
    pub bind: Option<IpAddr>,
    pub advertise: Option<Advertise>,
    pub interface: Option<String>,
    pub force_interface: bool,
    pub tap: Option<String>,
    pub gadget: Option<GadgetMode>,
    pub sbp2: Option<PathBuf>,
    #[serde(deserialize_with = "fabrics")]
    pub fabric: Vec<Fabric>,
    pub fc_hosts: Vec<PortName>,
    pub gpio: Option<rmm_discretes::Wiring>,
    pub serial: Vec<PathBuf>,
    pub static_address: Option<Assignment>,
    pub link_local: Option<bool>,
    allow: Option<Vec<AllowedNetwork>>,
    pub ready_file: Option<PathBuf>,
    max_connections: Option<NonZeroU16>,
    identity: Identity,
    clock: Clock,
    physical: Option<physical::PhysicalGeometry>,
    sanitize: Sanitize,
    telnet: Telnet,
    ftp: Ftp,
    iscsi: Iscsi,
    pub slp: Slp,
    scsi: Scsi,
    pub http: Http,
    pub stream: recorder::Stream,
    pub irig168: recorder::Irig168,
    /// The module's name in a bench.
    name: Option<Label<32>>,
    /// How many copies of the module a bench has.
    count: Option<NonZeroU16>,
    /// The ports given on the command line. They are kept apart from the file's ports, since `.TCPPORTS` overrides the
    /// file but not the flags.
    #[serde(skip)]
    pub port_flags: Ports<Option<u16>>,
    /// The socket through which the panel sets the machine's clock and shuts it down. Only the service's unit names it.
    #[serde(skip)]
    pub machine_socket: Option<PathBuf>,
    /// The scenario of `rmm qualify` that the module serves in place of `media`.
    #[serde(skip)]
    pub qualifying: Option<Arc<rmm_qualify::LoadedScenario>>,
}

fn one_or_more<'a, D: Deserializer<'a>>(value: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a path, or a list of paths")]
    enum Paths {
        One(PathBuf),
        More(Vec<PathBuf>),
    }
    match Paths::deserialize(value)? {
        Paths::One(path) => Ok(vec![path]),
        // Treating an empty list as unset would serve the demo volume.
        Paths::More(paths) if paths.is_empty() => Err(serde::de::Error::custom("the list is empty")),
        Paths::More(paths) => Ok(paths),
    }
}

fn fabrics<'a, D: Deserializer<'a>>(value: D) -> Result<Vec<Fabric>, D::Error> {
    let texts = match toml::Value::deserialize(value)? {
        toml::Value::Array(texts) => texts,
        one => vec![one],
    };
    texts.into_iter().map(|text| text.try_into().map_err(|error| serde::de::Error::custom(error.message()))).collect()
}

pub fn load_scenario(path: &Path) -> anyhow::Result<Script> {
    let scenario: Script = text_file::read_toml(path)?;
    scenario.check().with_context(|| path.display().to_string())?;
    Ok(scenario)
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let config: Self = text_file::read_toml(path)?;
        config.resolve_standalone(path.parent().unwrap_or(Path::new(""))).with_context(|| path.display().to_string())
    }

    /// Reads a configuration from `text`, whose relative paths start from the working folder.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        toml::from_str::<Self>(text)?.resolve_standalone(Path::new(""))
    }

    /// Validates the configuration of a module that is not part of a bench, and resolves its paths against `folder`.
    fn resolve_standalone(mut self, folder: &Path) -> anyhow::Result<Self> {
        ensure!(self.name.is_none() && self.count.is_none(), "name and count are for the modules of `rmm bench`");
        self.resolve(folder)?;
        Ok(self)
    }

    /// Every path in the configuration, except those of tracks and clocks.
    fn paths_mut(&mut self) -> Vec<&mut PathBuf> {
        let mut paths = Vec::new();
        paths.extend(&mut self.state);
        paths.extend(&mut self.faults);
        paths.extend(&mut self.scenario);
        paths.extend(&mut self.transcript);
        paths.extend(&mut self.junit);
        paths.extend(&mut self.ready_file);
        paths.extend(&mut self.sbp2);
        paths.extend(&mut self.media);
        paths.extend(&mut self.serial);
        paths.extend(&mut self.sanitize.station);
        if let Some(wiring) = &mut self.gpio {
            paths.push(&mut wiring.chip);
        }
        paths
    }

    /// Resolves relative paths against `folder`, checks the rules that involve several keys, and loads the tracks.
    fn resolve(&mut self, folder: &Path) -> anyhow::Result<()> {
        let selectors: Vec<_> = self.media.iter().filter(|name| is_selector(name, folder)).cloned().collect();
        for path in self.paths_mut() {
            if !selectors.contains(path) {
                *path = folder.join(&*path);
            }
        }
        self.check_token()?;
        let network_count = u8::from(self.bind.is_some())
            + u8::from(self.interface.is_some())
            + u8::from(self.tap.is_some())
            + u8::from(self.gadget.is_some());
        ensure!(network_count <= 1, "set only one of bind, interface and tap, or else gadget");
        if let Some(wiring) = &self.gpio {
            wiring.check().map_err(anyhow::Error::msg)?;
        }
        let Iscsi { chap_user, chap_secret, .. } = &self.iscsi;
        ensure!(
            chap_user.is_some() == chap_secret.is_some(),
            "set both iscsi.chap_user and iscsi.chap_secret, or neither"
        );
        ensure!(
            chap_secret.as_ref().is_none_or(|secret| secret.len() >= MIN_CHAP_SECRET),
            "iscsi.chap_secret has at least {MIN_CHAP_SECRET} characters"
        );
        ensure!(self.slp.scopes.len() <= MAX_SCOPES, "slp.scopes has at most {MAX_SCOPES} entries");
        self.media_request().usb_selector().context("media")?;
        self.named_scenario().context("media")?;
        ensure!(self.stream.group.is_none_or(|it| it.is_multicast()), "stream.group is a multicast address");
        self.irig168.load_tracks(folder)
    }

    fn check_token(&self) -> anyhow::Result<()> {
        ensure!(
            self.http.token.as_deref().is_none_or(Token::is_fit),
            "http.token has at least {MIN_TOKEN} characters, and only letters, digits, periods, hyphens and underscores"
        );
        Ok(())
    }

    /// Checks the rules that involve several keys and must wait until the flags have been applied.
    fn check(&self) -> anyhow::Result<()> {
        self.check_token()?;
        self.check_platform()?;
        if let Some(advertise) = &self.advertise {
            advertise.check(self.ftp.passive_ports.as_ref())?;
        }
        ensure!(
            self.clock.bus.is_none() || self.clock.module.is_some(),
            "clock.bus needs clock.module, which names the chip"
        );
        let is_consistent = self.profile == Profile::Recorder || self.stream == recorder::Stream::default();
        ensure!(is_consistent, "only a recorder takes streams; give --profile recorder, or set profile = \"recorder\"");
        Ok(())
    }

    /// Fails if this system lacks something that is asked for. A fabric has been refused already.
    fn check_platform(&self) -> std::io::Result<()> {
        let has_hardware_clock = matches!(self.device_options().clock, rmm_rtc::TimeSource::Hardware(_))
            || matches!(self.ptp(), Some(PtpSource::Hardware { .. }));
        let wishes = [
            (self.interface.is_some(), "managing an interface, with DHCP,"),
            (self.tap.is_some(), "a TAP device"),
            (self.gadget.is_some(), "USB device mode"),
            (self.sbp2.is_some(), "FireWire"),
            (self.gpio.is_some(), "GPIO"),
            (!self.serial.is_empty(), "a serial port"),
            (has_hardware_clock, "reading a hardware clock"),
            (self.clock.module.is_some() || !self.clock.servers.0.is_empty(), "keeping the machine's time"),
        ];
        match wishes.into_iter().find(|(is_wanted, _)| *is_wanted) {
            Some((_, what)) => rmm_os::require_linux(what),
            None => Ok(()),
        }
    }

    pub fn for_module(flags: cli::Module) -> anyhow::Result<Self> {
        let file = match &flags.config {
            Some(path) => Self::load(path)?,
            None => Self::default(),
        };
        Ok(file.with_flags(flags))
    }

    fn with_flags(self, flags: cli::Module) -> Self {
        Self { state: flags.state.or(self.state), faults: flags.faults.or(self.faults), ..self }
    }

    pub fn for_serving(flags: cli::Serve) -> anyhow::Result<Self> {
        let is_strictness_list =
            |word: &&PathBuf| !word.exists() && word.to_string_lossy().parse::<Strictness>().is_ok();
        if !flags.strict.is_empty()
            && let Some(word) = flags.media.iter().find(is_strictness_list)
        {
            bail!("{0} does not exist; to be strict only there, write --strict={0}", word.display());
        }
        let mut file = match flags.module.config.as_ref().zip(flags.defaults.as_ref()) {
            Some((config, defaults)) => Self::load_over(config, defaults)?.with_flags(flags.module),
            None => Self::for_module(flags.module)?,
        };
        if flags.bind.is_some() || flags.interface.is_some() || flags.tap.is_some() || flags.gadget.is_some() {
            file.bind = flags.bind;
            file.interface = flags.interface;
            file.tap = flags.tap;
            file.gadget = flags.gadget;
        }
        file.stream.port = flags.stream_port.or(file.stream.port);
        file.ftp.passive_ports = flags.passive_ports.or(file.ftp.passive_ports);
        if flags.no_login_attention {
            file.scsi.login_attention = Some(false);
        }
        if flags.http_port.is_some() {
            file.http.enabled = Some(true);
        }
        file.waive.extend(flags.waive);
        file.irig168.port = flags.irig168_port.or(file.irig168.port);
        Ok(Self {
            profile: flags.profile.unwrap_or(file.profile),
            serial: if flags.serial.is_empty() { file.serial } else { flags.serial },
            fabric: if flags.fabric.is_empty() { file.fabric } else { flags.fabric },
            media: if flags.media.is_empty() { file.media } else { flags.media },
            read_only: flags.read_only || file.read_only,
            protect_directory: flags.protect_directory || file.protect_directory,
            year: flags.year.year.map(Year).or(file.year),
            sbp2: flags.sbp2.or(file.sbp2),
            strict: flags.strict.into_iter().fold(file.strict, Strictness::and),
            advertise: flags.advertise.or(file.advertise),
            scenario: flags.scenario.or(file.scenario),
            transcript: flags.transcript.or(file.transcript),
            junit: flags.junit.or(file.junit),
            http: Http {
                port: flags.http_port.or(file.http.port),
                token: std::env::var("RMM_HTTP_TOKEN").ok().filter(|it| !it.is_empty()).or(file.http.token),
                ..file.http
            },
            machine_socket: std::env::var_os("RMM_MACHINE_SOCKET").map(PathBuf::from),
            force_interface: flags.force_interface || file.force_interface,
            ready_file: flags.ready_file.or(file.ready_file),
            port_flags: [flags.telnet_port, flags.ftp_port, flags.iscsi_port],
            slp: Slp { port: flags.slp_port.or(file.slp.port), ..file.slp },
            ..file
        })
    }

    /// Sets each port that is not configured to 0, so that a free port is picked.
    pub fn with_free_ports(mut self) -> Self {
        self.telnet.port.get_or_insert(0);
        self.ftp.port.get_or_insert(0);
        self.iscsi.port.get_or_insert(0);
        self.slp.port.get_or_insert(0);
        self.http.port.get_or_insert(0);
        if self.profile == Profile::Recorder {
            self.stream.port.get_or_insert(0);
        }
        self
    }

    /// Whether the module sets up a fabric or the gadget, which the kernel keeps after a kill.
    pub fn uses_configfs(&self) -> bool {
        !self.fabric.is_empty() || self.gadget.is_some()
    }

    /// Whether the module manages its own address.
    pub fn manages_own_address(&self) -> bool {
        self.interface.is_some() || self.tap.is_some() || self.gadget.is_some()
    }

    /// Whether the panel listens only on loopback if `http.bind` is not set. A USB gadget is exempt, since only someone
    /// at the module can use its cable.
    pub fn keeps_panel_local(&self) -> bool {
        self.manages_own_address() && self.gadget.is_none()
    }

    pub fn connection_limit(&self) -> usize {
        self.max_connections.map_or(MAX_CONNECTIONS, |limit| limit.get().into())
    }

    pub fn ports(&self) -> Ports<Option<u16>> {
        [self.telnet.port, self.ftp.port, self.iscsi.port]
    }

    pub fn allow_list(&self) -> Option<Arc<[IpNet]>> {
        self.allow.as_ref().map(|list| list.iter().map(|allowed| allowed.0).collect())
    }

    pub fn scopes(&self) -> Vec<String> {
        let scopes = &self.slp.scopes;
        if scopes.is_empty() { vec!["DEFAULT".into()] } else { scopes.iter().map(Label::to_string).collect() }
    }

    pub fn directory_agents(&self) -> Vec<SocketAddr> {
        self.slp.directory_agents.iter().map(|agent| agent.0).collect()
    }

    pub fn chap(&self) -> Option<rmm_wire::chap::Credentials> {
        Some(rmm_wire::chap::Credentials {
            user: self.iscsi.chap_user.clone()?,
            secret: self.iscsi.chap_secret.clone()?,
        })
    }

    fn ptp(&self) -> Option<PtpSource> {
        match self.clock.ptp.clone()?.0 {
            rmm_rtc::TimeSource::Off => None,
            rmm_rtc::TimeSource::System => Some(PtpSource::System),
            rmm_rtc::TimeSource::Hardware(path) => {
                Some(PtpSource::Hardware { path, utc_offset: self.clock.ptp_utc_offset.unwrap_or(PTP_UTC_OFFSET) })
            }
        }
    }

    /// Whether every part of the module is strict.
    pub fn is_strict(&self) -> bool {
        self.strict.and(Strictness::ALL) == self.strict
    }

    pub fn strictness(&self) -> Strictness {
        self.waive.iter().fold(self.strict, |strictness, waiver| strictness.waiving(waiver.rule))
    }

    pub fn protects_directory(&self) -> bool {
        self.protect_directory || self.strictness().names(Rule::DIRECTORY)
    }

    pub fn has_login_attention(&self) -> bool {
        self.scsi.login_attention != Some(false)
    }

    pub fn device_profile(&self) -> rmm_device::Profile {
        rmm_device::Profile {
            is_strict: self.is_strict(),
            is_recorder: self.profile == Profile::Recorder,
            default_address: self.static_address.unwrap_or_default(),
        }
    }

    pub fn device_options(&self) -> rmm_device::Options {
        // 10.9.1 makes the clock optional.
        let lacks_clock = self.strict.has(Part::Clock) || self.strictness().names(Rule::COMMAND_OPTIONAL);
        let default_clock = if lacks_clock { rmm_rtc::TimeSource::Off } else { rmm_rtc::TimeSource::System };
        rmm_device::Options {
            vendor: self.identity.vendor.clone(),
            product: self.identity.product.clone(),
            serial: self.identity.serial.clone(),
            clock: self.clock.source.clone().map_or(default_clock, |source| source.0),
            ptp: self.ptp(),
            sanitize_method: if self.sanitize.single_pass { Method::SinglePass } else { Method::Appendix10B },
        }
    }

    pub fn particulars(&self) -> Particulars {
        let Sanitize { operator, organization, .. } = self.sanitize.clone();
        let mut particulars = Particulars::default();
        particulars.operator = operator.map(|it| it.0);
        particulars.organization = organization.map(|it| it.0);
        particulars
    }

    pub fn station_folder(&self) -> Option<PathBuf> {
        self.sanitize.station.clone()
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
