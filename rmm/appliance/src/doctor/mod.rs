//! Diagnoses the problems that keep a module from working, and gives a remedy for each. It changes nothing.
//!
//! The doctor runs the same checks as a starting module, with the same code: [`Requirements`], opening the media and
//! the state folder in `StartSettings::try_start`, and opening the clock and the network port. It takes no lock and
//! opens no listening port, so it cannot detect that another process holds a lock. What it could not check is never "ok".
//!
//! The card image copies the findings to the card whenever they change, so they must hold no values that change often.

mod clock;
mod listeners;
mod media;
mod network;
mod permissions;
mod report;
mod service;
mod state;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rmm_cartridge::state_home::{SYSTEM_STATE_HOME, state_home};
use rmm_jobs::checks::{Obstacle, Requirements};
use rmm_os::user::User;

use crate::{CONFIG, READY_FILE, StartSettings, USER, status};
pub use report::{Finding, Level, Report, Subject};
use service::ReadyFile;

const CONFIG_REMEDY: &str = "Correct the file. The module does not start until then.";

/// The module to examine: the packaged service, or one that the user runs.
pub struct Installation {
    pub config_file: PathBuf,
    /// The user that the module runs as.
    user: User,
}

impl Installation {
    /// A module that the current user runs with `config_file`.
    pub fn for_current_user(config_file: &Path) -> Self {
        Self { config_file: config_file.to_owned(), user: User::Current }
    }

    pub fn service() -> anyhow::Result<Self> {
        let user = User::named(USER)
            .context("the package is not installed; `rmm doctor --config FILE` checks a configuration of your own")?;
        ensure!(rmm_os::process::is_root(), "only root can look at the service; run `sudo rmm doctor`");
        Ok(Self { config_file: std::fs::read_link(CONFIG).unwrap_or(CONFIG.into()), user })
    }

    pub fn is_service(&self) -> bool {
        matches!(self.user, User::Other { .. })
    }
}

/// Runs every check on `installation`. `settings` is the result of loading its configuration.
pub fn examine(installation: &Installation, settings: anyhow::Result<StartSettings>) -> anyhow::Result<Report> {
    let settings = match settings {
        Ok(settings) => settings,
        Err(error) => {
            return Ok(Report::new(Vec::new(), vec![Finding::obstacle(Subject::Settings, error, CONFIG_REMEDY)]));
        }
    };
    let mut findings = check_requirements(installation, &settings.requirements);

    let mut ready_file = None;
    if installation.is_service() {
        let (finding, is_running) = service::check();
        findings.push(finding);
        if is_running {
            ready_file = ReadyFile::read(Path::new(READY_FILE));
        }
    } else if let Some(path) = &settings.ready_file {
        ready_file = ReadyFile::read(path);
    }
    let mut status = None;
    if let Some(panel) = ready_file.as_ref().and_then(ReadyFile::panel_address) {
        match status::fetch(&panel.to_string()) {
            Ok(answer) => status = Some(answer),
            Err(error) => {
                let text = format!("the module does not answer: {error:#}");
                findings.push(Finding::problem(Subject::Service, text, "Start it again."));
            }
        }
    }

    let media = media::check(installation, &settings, status.as_ref());
    findings.extend(media.findings);
    findings.extend(permissions::check(installation, &settings));
    if !findings.iter().any(|it| it.subject == Subject::Permissions && it.level != Level::Ok) {
        let text = format!("{} may use what the settings name", installation.user.name());
        findings.push(Finding::ok(Subject::Permissions, text));
    }
    if !findings.iter().any(|it| it.subject == Subject::Network) {
        findings.extend(network::check(installation, &settings, ready_file.as_ref())?);
    }
    findings.extend(clock::check(installation, &settings, status.is_some()));
    let home = if installation.is_service() { SYSTEM_STATE_HOME.into() } else { state_home()? };
    findings.extend(state::check(settings.media.state_location(&home), &installation.user, media.state_error));

    let mut links = Vec::new();
    if let Some(ready_file) = &ready_file
        && ready_file.panel_address().is_some()
    {
        let configured_token = settings.panel.and_then(|panel| panel.token);
        match configured_token.or_else(|| ready_file.saved_token()) {
            Some(token) => links = ready_file.links(&token),
            None => {
                let remedy = format!("Set `token` under [http] in {}.", installation.config_file.display());
                findings.push(Finding::warning(Subject::Network, "the front panel's token is not saved", remedy));
            }
        }
    }
    Ok(Report::new(links, findings))
}

/// Returns a finding for each unmet requirement, or else a single finding that the configuration is valid.
fn check_requirements(installation: &Installation, requirements: &Requirements) -> Vec<Finding> {
    let file = installation.config_file.display();
    let mut findings = Vec::new();
    for obstacle in requirements.obstacles(&installation.user) {
        findings.push(match &obstacle {
            Obstacle::NamedTwice(_) | Obstacle::Output { .. } => {
                Finding::obstacle(Subject::Settings, obstacle, CONFIG_REMEDY)
            }
            Obstacle::ForeignAddress { .. } => Finding::obstacle(Subject::Network, obstacle, CONFIG_REMEDY),
            Obstacle::Device { device, cause } => {
                let (text, remedy) = permissions::explain_device(installation, &device.path, cause);
                Finding::obstacle(Subject::Permissions, obstacle, remedy).with_text(text)
            }
        });
    }
    if findings.is_empty() {
        let text = if installation.config_file.exists() {
            format!("{file} is valid")
        } else {
            format!("there is no {file}, so the defaults hold")
        };
        findings.push(Finding::ok(Subject::Settings, text));
    }
    findings
}
