//! The commands on the module itself: its identity, its address and ports, and reset.

use std::net::Ipv4Addr;
use std::num::NonZeroU16;

use rmm_device::Ports;
use rmm_wire::Assignment;

use super::COMMANDS;
use crate::definition::{Capability, CommandContext, HandlerResult, empty_reply, line, reply};
use crate::reply::{Body, Failure};
use crate::words::{number, optional};

/// The edition of IRIG 106 that we implement.
const EDITION: &str = "17";

pub(super) fn edition(_: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    line(EDITION.into())
}

pub(super) fn identify(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    let id = call.device.identity();
    let media_firmware = id.media_firmware.as_ref().map_or("none", |label| label.as_str());
    line(format!("{}, {}, {}, {}, {media_firmware}", id.vendor, id.product, id.serial, id.firmware))
}

pub(super) fn help(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    let available = COMMANDS.iter().filter(|command| match command.needs {
        Capability::Nothing => true,
        Capability::Clock => call.device.clock.is_on(),
        Capability::Recorder => call.device.recorder_control().is_some(),
    });
    let forms = available.flat_map(|it| it.parameters.split('\n').map(|form| format!("{} {form}", it.name)));
    let mut lines: Vec<_> = forms.map(|line| line.trim_end().to_owned()).collect();
    lines.sort();
    reply(Body::lines(lines))
}

pub(super) fn reset(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    empty_reply(call.device.reset())
}

/// The parameters of `.RMMIP`. A part that is left out stays as it is.
pub(super) struct NewAddress {
    address: Ipv4Addr,
    prefix: Option<u8>,
    gateway: Option<Ipv4Addr>,
}

pub(super) fn read_rmmip(words: &[&str]) -> Option<Option<NewAddress>> {
    let [network, rest @ ..] = words else { return Some(None) };
    let parts: Vec<_> = network.split('/').collect();
    let prefix = optional(&parts[1..], number)?;
    let gateway = optional(rest, |word| word.parse().ok())?;
    Some(Some(NewAddress { address: parts[0].parse().ok()?, prefix, gateway }))
}

/// Sets or shows the static address. The old gateway stays only if the new address can reach it.
pub(super) fn rmmip(call: &mut CommandContext<'_>, new: Option<NewAddress>) -> HandlerResult {
    let settings = &call.device.settings;
    if let Some(NewAddress { address, prefix, gateway }) = new {
        let old = settings.static_address();
        let prefix = prefix.unwrap_or(old.prefix());
        let new = if gateway.is_some() {
            Assignment::new(address, prefix, gateway)
        } else {
            Assignment::lenient(address, prefix, old.gateway())
        };
        settings.set_static_address(new.map_err(|_| Failure::InvalidParameter)?)?;
    }
    line(format!("RMMIP {}", settings.static_address()))
}

type PortChanges = Option<Ports<Option<NonZeroU16>>>;

pub(super) fn read_tcpports(words: &[&str]) -> Option<PortChanges> {
    if words.is_empty() {
        return Some(None);
    }
    let list = words.join(" ");
    let mut ports = [None; 3];
    for (n, field) in list.split(',').map(str::trim).enumerate() {
        *ports.get_mut(n)? = if field.is_empty() { None } else { Some(number(field)?) };
    }
    Some(Some(ports))
}

pub(super) fn tcpports(call: &mut CommandContext<'_>, changes: PortChanges) -> HandlerResult {
    if let Some(changes) = changes {
        call.device.settings.change_ports(changes)?;
    }
    line(call.device.settings.advertised_ports().map(|port| port.to_string()).join(","))
}
