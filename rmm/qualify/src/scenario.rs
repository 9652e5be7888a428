//! What a scenario is made of.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::cartridge::Cartridge;

/// A way in which a station reads a cartridge (10.9.3.2.e).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Wire {
    Iscsi,
    Ftp,
}

impl Wire {
    /// The wire of a service, by the name that the journal has for the service.
    pub(crate) fn of_service(service: &str) -> Option<Self> {
        match service {
            "iscsi" => Some(Self::Iscsi),
            "ftp" => Some(Self::Ftp),
            _ => None,
        }
    }
}

impl fmt::Display for Wire {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Iscsi => "iSCSI",
            Self::Ftp => "FTP",
        })
    }
}

/// Fills a blank cartridge.
pub(crate) type CartridgeSetup = fn(&mut Cartridge);

/// When a scenario's change happens. No moment is a time of day, so a station's speed does not matter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moment {
    /// A host has connected to any service.
    Connected,
    /// Hosts have read two fifths of the files' data.
    Midway,
    /// Hosts have read all of the files' data, and have not been told yet that the last read has ended.
    AllRead,
    /// The module has accepted an erase or a sanitize, and has not replied yet.
    Clearing,
}

/// What changes while the station works.
#[derive(Clone, Copy)]
pub(crate) enum Change {
    /// Switches faults, which are given as TOML.
    Faults(&'static str),
    /// Switches faults, and clears all faults after a time.
    FaultsFor(&'static str, Duration),
    /// Pulls the cartridge, and puts in another, with other flights.
    Swap(CartridgeSetup),
    /// Changes the cartridge in place, as another host would. The setup gets a copy of the cartridge to change.
    Rewrite(CartridgeSetup),
    /// Makes `.STATUS` show state 09. Once a host has seen that, the cartridge is changed as by [`Self::Rewrite`], and
    /// the state ends. An erase ends it too, with no change.
    RewriteWhileBusy(CartridgeSetup),
    /// Holds back the rest of the transfer that is under way.
    Stall(Duration),
    /// Drops every connection, as `.RESET` does.
    Reset,
}

/// What a station must do for a scenario to show anything. A scenario is skipped for a station that does not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Precondition {
    UsesTelnet,
    /// It asks for the state between its last read and any erase.
    AsksStateBeforeErase,
    Erases,
    Sanitizes,
    ErasesOrSanitizes,
}

/// What the output folder is like when the station starts.
#[derive(Clone, Copy)]
pub(crate) enum OutputFolder {
    Empty,
    /// The station has run before, into the same folder, on another cartridge.
    AfterOtherCartridge(CartridgeSetup),
    /// The station has run before, into the same folder, on this cartridge as the setup changes it.
    AfterEarlierTry(CartridgeSetup),
    /// A plain file has the folder's name, so that nothing can be saved.
    Unwritable,
}

#[derive(Clone, Copy, Serialize)]
pub struct Scenario {
    /// The name never changes, so that users' scripts can rely on it.
    pub name: &'static str,
    /// One sentence on what the scenario does.
    pub summary: &'static str,
    /// The clause of Chapter 10, in the 2017 edition unless another edition or document is named.
    pub clause: &'static str,
    /// The wires over which a station can learn all that the scenario expects of it.
    pub wires: &'static [Wire],
    /// Whether something is damaged or breaks, so that a station passes by saying so and erasing nothing.
    pub may_refuse: bool,
    #[serde(skip)]
    pub is_strict: bool,
    #[serde(skip)]
    pub is_read_only: bool,
    #[serde(skip)]
    pub has_login_attention: bool,
    /// Whether the scenario tries the station's own timeouts, which takes minutes.
    #[serde(skip)]
    pub(crate) awaits_timeouts: bool,
    #[serde(skip)]
    pub(crate) setup: CartridgeSetup,
    /// The faults that are in force from the start, as TOML.
    #[serde(skip)]
    pub(crate) faults: &'static str,
    #[serde(skip)]
    pub(crate) change: Option<(Moment, Change)>,
    #[serde(skip)]
    pub(crate) precondition: Option<Precondition>,
    #[serde(skip)]
    pub(crate) output_folder: OutputFolder,
}

impl Scenario {
    /// A scenario with three ordinary flights on a healthy module, which a station must get over either wire.
    pub(crate) const fn new(name: &'static str, clause: &'static str, summary: &'static str) -> Self {
        Self {
            name,
            summary,
            clause,
            wires: &[Wire::Iscsi, Wire::Ftp],
            may_refuse: false,
            is_strict: false,
            is_read_only: false,
            has_login_attention: true,
            awaits_timeouts: false,
            setup: Cartridge::add_ordinary_flights,
            faults: "",
            change: None,
            precondition: None,
            output_folder: OutputFolder::Empty,
        }
    }

    pub(crate) const fn cartridge(self, setup: CartridgeSetup) -> Self {
        Self { setup, ..self }
    }

    pub(crate) const fn iscsi_only(self) -> Self {
        Self { wires: &[Wire::Iscsi], ..self }
    }

    pub(crate) const fn ftp_only(self) -> Self {
        Self { wires: &[Wire::Ftp], ..self }
    }

    pub(crate) const fn allowing_refusal(self) -> Self {
        Self { may_refuse: true, ..self }
    }

    pub(crate) const fn faults(self, faults: &'static str) -> Self {
        Self { faults, ..self }
    }

    pub(crate) const fn when(self, moment: Moment, change: Change) -> Self {
        Self { change: Some((moment, change)), ..self }
    }

    pub(crate) const fn if_station(self, precondition: Precondition) -> Self {
        Self { precondition: Some(precondition), ..self }
    }

    pub(crate) const fn output_folder(self, output_folder: OutputFolder) -> Self {
        Self { output_folder, ..self }
    }

    pub(crate) const fn awaiting_timeouts(self) -> Self {
        Self { awaits_timeouts: true, ..self }
    }

    pub(crate) const fn strict(self) -> Self {
        Self { is_strict: true, ..self }
    }

    pub(crate) const fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    pub(crate) const fn without_login_attention(self) -> Self {
        Self { has_login_attention: false, ..self }
    }

    pub fn applies_to(&self, wire: Wire) -> bool {
        self.wires.contains(&wire)
    }

    /// The command that serves this scenario's module and cartridge alone.
    pub fn serve_command(&self) -> String {
        format!("rmm serve {}{}", crate::MEDIA_PREFIX, self.name)
    }
}
