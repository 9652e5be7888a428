//! Finds the dot commands of the very module whose data are read.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rmm_ground::{Address, Commands, Endpoint, Identity, Link, LogicalDisk, Patience, error_code, text_of};

/// What the module at `address` says that it is, and whether it is recording. Without Telnet, only its disk's serial
/// number is known.
pub(crate) fn identify(address: &Address, link: &mut Link<'_>) -> (Identity, bool) {
    let mut identity = Identity::default();
    let mut is_recording = false;
    if let Address::Module(_) = address
        && let Ok(mut commands) = Commands::connect(address.clone())
    {
        is_recording = commands.status(Patience::lasting(Duration::ZERO)).is_ok_and(|status| status.is_recording());
        identity = commands.identity;
    }
    if identity == Identity::default() {
        identity.serial = link.serial();
    }
    (identity, is_recording)
}

/// Connects to the commands of the module that the user has named by `address`, and whose data come from `service`.
/// Fails unless an erase there would reach just the disk that was read.
pub(crate) fn connect(address: &Address, service: &Address) -> anyhow::Result<Commands> {
    if let Address::Iscsi(_) = service {
        let disks = LogicalDisk::list(service)?.len();
        ensure!(disks == 1, "the module has {disks} disks, and only one was read");
    }
    let telnet = match address {
        Address::Module(at) => at.clone(),
        Address::Sbp2(_) => return Commands::connect(address.clone()).context("the module takes no dot commands"),
        Address::Iscsi(at) => match Commands::connect(address.clone()) {
            Ok(commands) => return Ok(commands),
            // A portal may have other targets than the module that has its Telnet.
            Err(error) if !at.path.is_empty() => bail!("{}: {error}", no_commands("iscsi")),
            Err(_) => Endpoint { host: at.host.clone(), ..Endpoint::default() },
        },
        Address::Ftp(at) => Endpoint { host: at.host.clone(), ..Endpoint::default() },
    };
    let (wire, field, data) = match service {
        Address::Ftp(at) => ("ftp", 1, at),
        Address::Iscsi(at) => ("iscsi", 2, at),
        _ => bail!("the module's data come from no port of its own"),
    };
    let mut commands = match Commands::connect(Address::Module(telnet.clone())) {
        Err(_) if !matches!(address, Address::Module(_)) => bail!(no_commands(wire)),
        commands => commands?,
    };
    // Several modules may share one host, each behind ports of its own.
    let reply = commands.ask_once(".TCPPORTS")?;
    let text = if error_code(&reply).is_none() { text_of(&reply) } else { String::new() };
    let told_port = |field: usize| text.split(',').nth(field)?.trim().parse::<u16>().ok();
    let is_own_telnet = telnet.port.is_none() || told_port(0) == commands.telnet_port();
    let is_own_service = data.port.is_none() || data.port == told_port(field);
    if !matches!(address, Address::Module(_)) {
        ensure!(is_own_service, no_commands(wire));
    }
    ensure!(
        is_own_telnet && is_own_service && (data.port.is_some() || telnet.port.is_none()),
        "the data that were read from {} may be another module's, since {telnet} answers .TCPPORTS with {}",
        service.name(),
        text_of(&reply)
    );
    Ok(commands)
}

fn no_commands(wire: &str) -> String {
    format!("no dot commands were found for this address; name the module's Telnet address, with --wire {wire}")
}
