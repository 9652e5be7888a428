//! `rmm doctor`: what keeps the module from working, and what to do about it. It changes nothing.
//!
//! The card image copies its text to the card whenever that changes, so nothing in it changes by the minute.

mod machine;
mod media;
mod user;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use rmm_cartridge::state_home::state_home;
use serde::{Deserialize, Serialize};

use super::{CONFIG, DEFAULTS, READY_FILE, SERVICE, STATE, USER, system};
use crate::config::Config;
use crate::output::{self, Verdict};
use crate::{cli, health};
use user::User;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// The module works, with a drawback.
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    subject: &'static str,
    level: Level,
    text: String,
    remedy: Option<String>,
}

/// The findings so far.
#[derive(Default)]
struct Chart {
    subject: &'static str,
    findings: Vec<Finding>,
}

impl Chart {
    fn on(&mut self, subject: &'static str) -> &mut Self {
        self.subject = subject;
        self
    }

    fn add(&mut self, level: Level, text: impl ToString, remedy: Option<String>) {
        self.findings.push(Finding { subject: self.subject, level, text: text.to_string(), remedy });
    }

    fn ok(&mut self, text: impl ToString) {
        self.add(Level::Ok, text, None);
    }

    fn warn(&mut self, text: impl ToString, remedy: impl ToString) {
        self.add(Level::Warning, text, Some(remedy.to_string()));
    }

    fn fail(&mut self, text: impl ToString, remedy: impl ToString) {
        self.add(Level::Problem, text, Some(remedy.to_string()));
    }
}

/// The module that is examined.
struct Patient {
    config: Config,
    /// Of its configuration.
    file: PathBuf,
    user: User,
    /// Where its disks' state folders are.
    state_home: PathBuf,
    /// `None` unless it runs.
    ready: Option<Ready>,
}

/// What we use of a ready file.
#[derive(Deserialize)]
struct Ready {
    address: IpAddr,
    link_local: Option<IpAddr>,
    http: Option<u16>,
    http_address: Option<IpAddr>,
    token_file: Option<PathBuf>,
    mdns: Option<String>,
}

impl Ready {
    fn panel(&self) -> Option<SocketAddr> {
        self.http_address.zip(self.http).map(SocketAddr::from)
    }
}

fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_str(&crate::text_file::read(path).ok()?).ok()
}

#[derive(Serialize)]
struct Report {
    ok: bool,
    /// With the token.
    links: Vec<String>,
    findings: Vec<Finding>,
}

pub fn run(arguments: &cli::Doctor) -> anyhow::Result<Verdict> {
    let mut chart = Chart::default();
    let mut links = Vec::new();
    if let Some(patient) = admit(arguments.config.as_deref(), &mut chart)? {
        let status = patient.ready.as_ref().and_then(Ready::panel).map(|at| health::ask(&at.to_string()));
        if let Some(Err(error)) = &status {
            chart.on("service").fail(format!("the module does not answer: {error:#}"), "Start it again.");
        }
        media::check(&patient, status.and_then(Result::ok).as_ref(), chart.on("disks"));
        media::check_permissions(&patient, chart.on("permissions"));
        machine::check_network(&patient, chart.on("network"));
        machine::check_clock(&patient, chart.on("clock"));
        machine::check_state(&patient, chart.on("state"));
        links = links_of(&patient, chart.on("network"));
    }
    let ok = chart.findings.iter().all(|it| it.level != Level::Problem);
    let report = Report { ok, links, findings: chart.findings };
    if arguments.json { output::print_json(&report) } else { print(&report) }?;
    Ok(Verdict::good_if(ok))
}

/// `None` if the configuration leaves nothing more to be said.
fn admit(own: Option<&Path>, chart: &mut Chart) -> anyhow::Result<Option<Patient>> {
    let (file, loaded, user) = match own {
        Some(file) => (file.to_owned(), Config::load(file), User::current()),
        None => {
            let why = "the package is not installed; `rmm doctor --config FILE` checks a configuration of your own";
            let user = User::named(USER).ok_or(anyhow::anyhow!(why))?;
            ensure!(rustix::process::geteuid().is_root(), "only root can look at the service; run `sudo rmm doctor`");
            let file = std::fs::read_link(CONFIG).unwrap_or(CONFIG.into());
            (file.clone(), Config::load_over(&file, Path::new(DEFAULTS)), user)
        }
    };
    let config =
        match loaded.and_then(|config| config.check().and_then(|()| check_named_files(&config)).map(|()| config)) {
            Ok(config) => config,
            Err(error) => {
                let remedy = "Correct the file. The module does not start until then.";
                chart.on("settings").fail(format!("{error:#}").trim_end(), remedy);
                return Ok(None);
            }
        };
    match file.exists() {
        true => chart.on("settings").ok(format!("{} is valid", file.display())),
        false => chart.on("settings").ok(format!("there is no {}, so the defaults hold", file.display())),
    }
    let (state_home, ready) = match own {
        Some(_) => (state_home()?, config.ready_file.as_deref().and_then(read_json)),
        None => (STATE.into(), check_service(chart.on("service")).then(|| read_json(Path::new(READY_FILE))).flatten()),
    };
    Ok(Some(Patient { config, file, user, state_home, ready }))
}

/// Those that a start reads or makes, apart from the media.
fn check_named_files(config: &Config) -> anyhow::Result<()> {
    config.faults.iter().try_for_each(|path| crate::text_file::read_toml::<rmm_media::FaultPlan>(path).map(drop))?;
    config.scenario.iter().try_for_each(|path| crate::config::load_scenario(path).map(drop))?;
    for path in config.outputs() {
        ensure!(path.parent().is_some_and(Path::is_dir), "there is no folder for {}", path.display());
    }
    Ok(())
}

/// Says whether it runs.
fn check_service(chart: &mut Chart) -> bool {
    let property = |name| system::property(SERVICE, name);
    let state = property("SubState");
    let log = "`journalctl -u rmm` has its log.";
    match (&*state, system::last_error()) {
        ("running", _) if property("UnitFileState") == "disabled" => {
            chart.warn("it runs, but will not after a restart", "Run `sudo systemctl enable rmm`.")
        }
        ("running", _) => chart.ok("it runs"),
        ("dead" | "", _) => chart.fail("it is not started", "Run `sudo rmm setup`, or `sudo systemctl start rmm`."),
        ("start" | "start-pre", None) => {
            chart.fail("it is starting", "Wait until it has an address, which takes 10 s.")
        }
        (_, Some(error)) => {
            chart.fail(format!("it cannot start: {error}"), format!("Mend that; it keeps trying. {log}"))
        }
        (_, None) => chart.fail(format!("it does not run ({state})"), log),
    }
    state == "running"
}

fn links_of(Patient { config, ready, file, .. }: &Patient, chart: &mut Chart) -> Vec<String> {
    #[derive(Deserialize)]
    struct Saved {
        token: String,
    }
    let Some((ready, at)) = ready.as_ref().and_then(|ready| Some((ready, ready.panel()?))) else { return Vec::new() };
    let saved = || Some(read_json::<Saved>(ready.token_file.as_deref()?)?.token);
    let Some(token) = config.http.token.clone().or_else(saved) else {
        chart.warn("the front panel's token is not saved", format!("Set `token` under [http] in {}.", file.display()));
        return Vec::new();
    };
    let link_local = ready.link_local.filter(|it| *it != at.ip() && at.ip() == ready.address);
    let others = ready.mdns.clone().into_iter().chain(link_local.map(|it| it.to_string()));
    let places = [at.to_string()].into_iter().chain(others.map(|host| format!("{host}:{}", at.port())));
    places.map(|place| format!("http://{place}/?token={token}")).collect()
}

fn print(Report { links, findings, ok }: &Report) -> std::io::Result<()> {
    const INDENT: &str = "\n                     ";
    for (link, lead) in links.iter().zip(std::iter::once("Front panel:").chain(std::iter::repeat("or"))) {
        output::print(format_args!("{lead:>12} {link}"))?;
    }
    links.first().into_iter().try_for_each(|_| output::print(""))?;
    for Finding { subject, level, text, remedy } in findings {
        let level = match level {
            Level::Ok => "ok",
            Level::Warning => "WARNING",
            Level::Problem => "PROBLEM",
        };
        let lines: Vec<_> = text.lines().chain(remedy.as_deref()).map(rmm_ground::printable).collect();
        output::print(format_args!("{level:9}{subject:12}{}", lines.join(INDENT)))?;
    }
    let problems = findings.iter().filter(|it| it.level == Level::Problem).count();
    output::print(if *ok {
        "\nNo problem was found.".into()
    } else {
        format!("\nFound {}.", output::counted(problems, "problem"))
    })
}
