//! The front panel of a manual run. It outlasts the scenarios' modules, and shows one after another.

use std::cell::OnceCell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rmm_device::Device;
use rmm_net::{Admission, Listener, Network};
use rmm_qualify::manual::Answer;
use rmm_qualify::{Report, Scenario, ScenarioResult};
use rmm_web::{ManualRun, Panel, QualifyAnswer, QualifyConclusion, QualifyResult};
use tokio::runtime::Runtime;
use tokio::sync::watch;

use crate::cli::Qualify;
use crate::config::Config;
use crate::serve::{Controls, ports};

/// The time in which an open page gets the run's conclusion, before the program ends.
const LAST_WORD: Duration = Duration::from_millis(300);

pub struct ManualPanel {
    pub run: ManualRun,
    address: IpAddr,
    listener: Listener,
    /// The folder in which the station's copies are looked for.
    out: Option<PathBuf>,
    /// Set once the first module has started.
    served: OnceCell<Served>,
    runtime: Runtime,
}

struct Served {
    device: watch::Sender<Arc<Device>>,
    token: String,
}

impl ManualPanel {
    pub fn listen(arguments: &Qualify, scenario_count: usize) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let address = arguments.bind.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let listener = {
            let _in_runtime = runtime.enter();
            ports::HTTP.open(arguments.http_port, |port| Network::bound(address).listen(port))?
        };
        let out = arguments.out.as_ref().map(std::path::absolute).transpose()?;
        Ok(Self { run: ManualRun::new(scenario_count), address, listener, out, served: OnceCell::new(), runtime })
    }

    /// Shows the module that has just started, in place of the last one.
    pub fn show(&self, module: &Controls) -> anyhow::Result<()> {
        if let Some(served) = self.served.get() {
            served.device.send_replace(module.device());
            return Ok(());
        }
        let token = module.device().folder.token()?.text;
        let (device, current_device) = watch::channel(module.device());
        let settings = rmm_web::Settings { token: watch::channel(token.clone()).1, hosts: Vec::new() };
        let panel = Panel::new(move || current_device.borrow().clone(), module.injector.clone(), settings);
        let admission = Admission {
            max_connections: Config::default().connection_limit(),
            allow: None,
            lifetime: Arc::new(Default::default),
        };
        self.runtime.spawn(panel.with_manual_run(self.run.clone()).serve(self.listener.clone(), admission));
        self.served.get_or_init(|| Served { device, token });
        Ok(())
    }

    pub fn link(&self) -> Option<String> {
        let host = if self.address.is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { self.address };
        Some(format!("http://{}/?token={}", SocketAddr::new(host, self.listener.port()), self.served.get()?.token))
    }

    /// Asks how the station has fared with `scenario`. `address` says where the module is.
    pub fn ask(&self, scenario: &Scenario, mut address: Vec<String>) {
        let (user, password) = rmm_wire::FTP_LOGIN;
        address.push(format!("FTP takes the user {user} and the password {password}"));
        if let Some(out) = &self.out {
            address.push(format!("Have it save into {}", out.display()));
        }
        self.run.ask(scenario.name, scenario.summary, address);
    }

    pub fn take_answer(&self) -> Option<Answer> {
        Some(match self.run.take_answer()? {
            QualifyAnswer::Success => Answer::Success,
            QualifyAnswer::Failure => Answer::Failure,
            QualifyAnswer::Breakdown => Answer::Breakdown,
            QualifyAnswer::CannotTell => Answer::Done,
            QualifyAnswer::Repeat => Answer::Repeat,
            QualifyAnswer::Skip => Answer::Skip,
            QualifyAnswer::Quit => Answer::Quit,
        })
    }

    pub fn add_result(&self, result: &ScenarioResult) {
        let mut details = if result.verdict.is_bad() { result.details() } else { Vec::new() };
        if !result.evidence.is_empty() {
            details.insert(0, format!("Evidence: {}.", result.evidence_text()));
        }
        self.run.add_result(QualifyResult {
            scenario: result.scenario.name.into(),
            verdict: result.verdict.to_string(),
            reason: result.reason.clone(),
            details,
        });
    }

    pub fn conclude(self, report: &Report) {
        self.run.conclude(QualifyConclusion {
            has_passed: report.has_passed(),
            text: format!("{} {}.", report.headline(), report.counts_text()),
            limits: [report.limits(), report.notes().iter().map(|note| format!("Note: {note}")).collect()].concat(),
        });
        std::thread::sleep(LAST_WORD);
    }
}
