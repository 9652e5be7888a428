//! Starting a module for each scenario.

use std::cell::RefCell;
use std::sync::Arc;

use rmm_qualify::{Endpoints, LoadedScenario, RunningModule};

use super::panel::ManualPanel;
use crate::cli::Qualify;
use crate::config::Config;
use crate::embed::Module;

/// Every scenario's module has this serial number, and so one iSCSI name, which a station may have been told.
const SETTINGS: &str = "identity.serial = 'QUALIFY'\nhttp.enabled = false";

pub struct ScenarioModules<'a> {
    arguments: &'a Qualify,
    /// The front panel of a manual run.
    panel: Option<&'a ManualPanel>,
    /// Where the last module was. In a manual run, the next module takes the same ports.
    last: RefCell<Option<Endpoints>>,
}

impl<'a> ScenarioModules<'a> {
    pub fn new(arguments: &'a Qualify, panel: Option<&'a ManualPanel>) -> Self {
        Self { arguments, panel, last: RefCell::default() }
    }

    pub fn start(&self, scenario: &Arc<LoadedScenario>) -> anyhow::Result<RunningModule> {
        let module = Module::launch(self.config()?.for_scenario(scenario.clone()), None)?;
        // For a wildcard address the module gives loopback, which a command can use, and a station elsewhere cannot.
        let host = match self.arguments.bind {
            Some(address) if self.arguments.manual => address,
            _ => module.telnet().ip(),
        };
        let endpoints = Endpoints {
            host,
            telnet: module.telnet().port(),
            ftp: module.ftp().port(),
            iscsi: module.iscsi().port(),
            slp: module.slp().port(),
            iqn: module.iqn(),
        };
        self.last.replace(Some(endpoints.clone()));
        if let Some(panel) = self.panel {
            panel.show(module.controls())?;
        }
        Ok(RunningModule { endpoints, journal: module.controls().journal.clone(), handle: Box::new(module) })
    }

    fn config(&self) -> anyhow::Result<Config> {
        let arguments = self.arguments;
        let mut config = Config::parse(SETTINGS)?;
        config.bind = arguments.bind;
        config.port_flags = [arguments.telnet_port, arguments.ftp_port, arguments.iscsi_port];
        config.slp.port = arguments.slp_port;
        if !arguments.manual {
            return Ok(config.with_free_ports());
        }
        if let Some(last) = &*self.last.borrow() {
            config.port_flags = [Some(last.telnet), Some(last.ftp), Some(last.iscsi)];
            config.slp.port = Some(last.slp);
        }
        Ok(config)
    }
}
