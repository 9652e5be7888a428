//! Finds a module's services from the one address that the user gives.

use anyhow::{Context, ensure};
use rmm_ground::{Address, Commands, DiskFacts, Endpoint, Error, Identity, LogicalDisk, error_code, text_of};
use rmm_media::{Description, MediumKind};

pub struct Module {
    /// The address as it is shown, without any login.
    pub name: String,
    pub(crate) commands: Option<Commands>,
    /// Where the module's disks are, if it shows any.
    pub(crate) disk_address: Option<Address>,
    pub(crate) ftp_address: Option<Address>,
    /// The disks when the module was found. A module whose media is closed shows none yet.
    pub disks: Vec<DiskFacts>,
}

impl Module {
    /// Connects to the module at `address`. Nothing is changed.
    pub fn find(address: &Address) -> anyhow::Result<Self> {
        let name = address.name();
        let mut module = Self { name, commands: None, disk_address: None, ftp_address: None, disks: Vec::new() };
        match address {
            Address::Module(at) => module.ask_for_ports(at)?,
            Address::Ftp(at) => {
                // At another port than the standard one, the host's Telnet may be another module's.
                let telnet = Address::Module(Endpoint { host: at.host.clone(), ..Endpoint::default() });
                module.commands = if at.port.is_none() { Commands::connect(telnet).ok() } else { None };
                module.ftp_address = Some(address.clone());
            }
            Address::Iscsi(_) | Address::Sbp2(_) => {
                module.commands = Commands::connect(address.clone()).ok();
                module.disk_address = Some(address.clone());
            }
        }
        module.find_disks()?;
        Ok(module)
    }

    fn ask_for_ports(&mut self, at: &Endpoint) -> anyhow::Result<()> {
        let mut commands = Commands::connect(Address::Module(at.clone()))?;
        let reply = commands.ask_once(".TCPPORTS")?;
        ensure!(
            error_code(&reply).is_none() || at.port.is_none(),
            "{at} does not tell its other ports, and the standard ones may be another module's; name it as iscsi://HOST:PORT"
        );
        let text = text_of(&reply);
        let port = |field: usize| text.split(',').nth(field)?.trim().parse().ok();
        let service = |field| Some(at.with_port(port(field))).filter(|it| it.port.is_some() || at.port.is_none());
        self.ftp_address = service(1).map(Address::Ftp);
        self.disk_address = service(2).map(Address::Iscsi);
        self.commands = Some(commands);
        Ok(())
    }

    fn find_disks(&mut self) -> anyhow::Result<()> {
        let Some(address) = &self.disk_address else {
            ensure!(self.ftp_address.is_some(), "{} names no port for iSCSI or FTP", self.name);
            return Ok(());
        };
        match LogicalDisk::list(address) {
            Ok(disks) => self.disks = disks,
            Err(Error::Unreachable(_)) if self.ftp_address.is_some() => self.disk_address = None,
            // The media is closed from the start of a sanitize until that has passed.
            Err(Error::Link(_) | Error::Refused(_)) if self.is_closed() => {}
            Err(error) => return Err(error).with_context(|| format!("cannot read the disk of {}", self.name)),
        }
        Ok(())
    }

    fn is_closed(&mut self) -> bool {
        let status = self.commands.as_mut().and_then(|commands| commands.ask_once(".STATUS").ok());
        status.is_some_and(|reply| ["S 00", "S 04", "S 11"].iter().any(|state| text_of(&reply).starts_with(state)))
    }

    /// Fails unless the module takes dot commands, which a sanitize needs.
    pub fn check_takes_commands(&self) -> anyhow::Result<()> {
        ensure!(self.commands.is_some(), "{} takes no dot commands there; name the module's Telnet address", self.name);
        Ok(())
    }

    /// Whether the module shows only files, so that its free space cannot be seen.
    pub fn has_only_files(&self) -> bool {
        self.disk_address.is_none()
    }

    /// What the module says that it is. Without dot commands, only its disk's serial number is known.
    pub fn identity(&self) -> Identity {
        match &self.commands {
            Some(commands) => commands.identity.clone(),
            None => Identity { serial: self.disks.first().and_then(|it| it.serial.clone()), ..Identity::default() },
        }
    }

    pub fn description(&self) -> Description {
        let Identity { make, model, serial, firmware } = self.identity();
        let size = self.disks.iter().fold(0, |sum: u64, disk| sum.saturating_add(disk.size));
        Description {
            kind: MediumKind::Disk,
            path: self.name.clone(),
            make,
            model,
            serial,
            firmware,
            size,
            ..Description::default()
        }
    }
}
