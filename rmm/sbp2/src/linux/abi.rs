//! The part of `linux/firewire-cdev.h` that we use: its structures, and its `ioctl` calls, which no safe wrapper
//! covers. A test checks every number here against the header.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::fd::AsRawFd;

use rmm_wire::sbp2::bus::{Access, Node};

use crate::link::Request;

/// The first version of the interface with `fw_cdev_event_request2` and `region_end`.
const VERSION: u32 = 4;
const EVENT_BUS_RESET: u32 = 0x00;
const EVENT_RESPONSE: u32 = 0x01;
const EVENT_REQUEST2: u32 = 0x06;
const SHORT_RESET: u32 = 1;

macro_rules! structures {
    ($($name:ident = $c_name:ident { $($field:ident: $type:ty),* })*) => {
        $(#[repr(C)] #[derive(Default)] struct $name { $($field: $type),* })*

        /// Pairs of a C expression and the value that this module assumes for it.
        #[cfg(test)]
        fn layouts() -> Vec<(String, usize)> {
            let mut all = Vec::new();
            $(
                let c_name = concat!("struct ", stringify!($c_name));
                all.push((format!("sizeof({c_name})"), size_of::<$name>()));
                $(
                    let field = stringify!($field).trim_start_matches("r#");
                    all.push((format!("offsetof({c_name}, {field})"), offset_of!($name, $field)));
                    if field != "data" || size_of::<$type>() > 0 {
                        all.push((format!("sizeof((({c_name} *)0)->{field})"), size_of::<$type>()));
                    }
                )*
            )*
            all
        }
    };
}

structures! {
    GetInfo = fw_cdev_get_info { version: u32, rom_length: u32, rom: u64, bus_reset: u64, bus_reset_closure: u64, card: u32 }
    SendRequest = fw_cdev_send_request { tcode: u32, length: u32, offset: u64, closure: u64, data: u64, generation: u32 }
    Allocate = fw_cdev_allocate { offset: u64, closure: u64, length: u32, handle: u32, region_end: u64 }
    SendResponse = fw_cdev_send_response { rcode: u32, length: u32, data: u64, handle: u32 }
    InitiateBusReset = fw_cdev_initiate_bus_reset { r#type: u32 }
    AddDescriptor = fw_cdev_add_descriptor { immediate: u32, key: u32, data: u64, length: u32, handle: u32 }
    BusResetEvent = fw_cdev_event_bus_reset {
        closure: u64, r#type: u32, node_id: u32, local_node_id: u32, bm_node_id: u32, irm_node_id: u32, root_node_id: u32,
        generation: u32
    }
    ResponseEvent = fw_cdev_event_response { closure: u64, r#type: u32, rcode: u32, length: u32, data: [u32; 0] }
    RequestEvent = fw_cdev_event_request2 {
        closure: u64, r#type: u32, tcode: u32, offset: u64, source_node_id: u32, destination_node_id: u32, card: u32,
        generation: u32, handle: u32, length: u32, data: [u32; 0]
    }
}

/// The argument type of an `ioctl` request.
trait Argument: Sized {
    const REQUEST: libc::Ioctl;
}

macro_rules! requests {
    ($($name:ident: $direction:ident $number:literal;)*) => {
        $(impl Argument for $name { const REQUEST: libc::Ioctl = libc::$direction::<Self>(b'#' as u32, $number); })*
    };
}

requests! {
    GetInfo: _IOWR 0x00;
    SendRequest: _IOW 0x01;
    Allocate: _IOWR 0x02;
    SendResponse: _IOW 0x04;
    InitiateBusReset: _IOW 0x05;
    AddDescriptor: _IOWR 0x06;
}

/// # Safety
/// Each address within `argument` is 0, or leads to as much memory as the request reads or writes there.
unsafe fn ioctl<T: Argument>(device: &File, mut argument: T) -> io::Result<T> {
    // SAFETY: the request carries the size of `argument`, for which any bytes are valid, and the caller guarantees that
    // the addresses in `argument` are valid.
    match unsafe { libc::ioctl(device.as_raw_fd(), T::REQUEST, &raw mut argument) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(argument),
    }
}

fn address<T>(data: &[T]) -> u64 {
    data.as_ptr().expose_provenance() as u64
}

pub(super) struct Info {
    pub card: u32,
    pub node: Node,
    /// Whether the device is the controller's own node.
    pub is_local: bool,
}

/// Asks the kernel about the device. After this call, the device also reports bus resets.
pub(super) fn info(device: &File) -> io::Result<Info> {
    let mut reset = BusResetEvent::default();
    let request =
        GetInfo { version: VERSION, bus_reset: (&raw mut reset).expose_provenance() as u64, ..GetInfo::default() };
    // SAFETY: `bus_reset` leads to a whole event, and `rom` is 0.
    let card = unsafe { ioctl(device, request) }?.card;
    Ok(Info {
        card,
        node: Node { id: reset.node_id as u16, generation: reset.generation },
        is_local: reset.node_id == reset.local_node_id,
    })
}

/// Allocates `length` bytes of our node's address space within `region`, and returns their offset.
pub(super) fn allocate(device: &File, region: std::ops::Range<u64>, length: u32) -> io::Result<u64> {
    // SAFETY: it holds no address of our memory.
    Ok(unsafe {
        ioctl(device, Allocate { offset: region.start, region_end: region.end, length, ..Allocate::default() })
    }?
    .offset)
}

/// Adds a directory to the configuration ROM, until the device is closed.
pub(super) fn add_directory(device: &File, key: u8, quadlets: &[u32]) -> io::Result<()> {
    let key = u32::from(key) << 24;
    let data = address(quadlets);
    let length = quadlets.len() as u32;
    // SAFETY: `data` leads to `length` quadlets, which the kernel only reads.
    unsafe { ioctl(device, AddDescriptor { key, data, length, ..AddDescriptor::default() }) }?;
    Ok(())
}

pub(super) fn send_request(
    device: &File,
    generation: u32,
    Request { label, offset, access }: Request<'_>,
) -> io::Result<()> {
    let data = if let Access::Write(data) = access { address(data) } else { 0 };
    let tcode = access.tcode(offset).into();
    let length = access.length() as u32;
    // SAFETY: `data` is 0 or leads to `length` bytes, which the kernel only reads.
    unsafe { ioctl(device, SendRequest { tcode, length, offset, closure: label.into(), data, generation }) }?;
    Ok(())
}

pub(super) fn send_response(device: &File, handle: u32, rcode: u8, data: &[u8]) -> io::Result<()> {
    // SAFETY: `data` leads to `length` bytes, which the kernel only reads.
    unsafe {
        ioctl(device, SendResponse { rcode: rcode.into(), length: data.len() as u32, data: address(data), handle })
    }?;
    Ok(())
}

pub(super) fn reset_bus(device: &File) -> io::Result<()> {
    // SAFETY: it holds no address.
    unsafe { ioctl(device, InitiateBusReset { r#type: SHORT_RESET }) }?;
    Ok(())
}

pub(super) enum Event<'a> {
    /// A bus reset, with the device's own node ID in the new generation.
    BusReset(Node),
    Response {
        label: u32,
        rcode: u8,
        data: &'a [u8],
    },
    /// A request from another node. Even for a read, `data` has the requested length.
    Request {
        handle: u32,
        tcode: u8,
        offset: u64,
        from: Node,
        to: u16,
        data: &'a [u8],
    },
}

impl<'a> Event<'a> {
    /// Parses an event. Returns `None` if it is truncated, or of a kind that we do not ask for.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let u32_at = |at: usize| bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes);
        let u64_at = |at: usize| bytes.get(at..)?.first_chunk().copied().map(u64::from_ne_bytes);
        let data = |at: usize, length: usize| bytes.get(at..)?.get(..u32_at(length)? as usize);
        let node =
            |id: usize, generation: usize| Some(Node { id: u32_at(id)? as u16, generation: u32_at(generation)? });
        Some(match u32_at(offset_of!(BusResetEvent, r#type))? {
            EVENT_BUS_RESET => {
                Self::BusReset(node(offset_of!(BusResetEvent, node_id), offset_of!(BusResetEvent, generation))?)
            }
            EVENT_RESPONSE => Self::Response {
                label: u64_at(offset_of!(ResponseEvent, closure))? as u32,
                rcode: u32_at(offset_of!(ResponseEvent, rcode))? as u8,
                data: data(offset_of!(ResponseEvent, data), offset_of!(ResponseEvent, length))?,
            },
            EVENT_REQUEST2 => Self::Request {
                handle: u32_at(offset_of!(RequestEvent, handle))?,
                tcode: u32_at(offset_of!(RequestEvent, tcode))? as u8,
                offset: u64_at(offset_of!(RequestEvent, offset))?,
                from: node(offset_of!(RequestEvent, source_node_id), offset_of!(RequestEvent, generation))?,
                to: u32_at(offset_of!(RequestEvent, destination_node_id))? as u16,
                data: data(offset_of!(RequestEvent, data), offset_of!(RequestEvent, length))?,
            },
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;
    use rmm_wire::sbp2::bus::{Rcode, tcode};

    /// Compiles `assertions` as static assertions, and returns the C compiler's error output.
    fn compiler_errors(assertions: &[(String, usize)]) -> String {
        let mut compiler = Command::new("cc")
            .args(["-fsyntax-only", "-xc", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut source = compiler.stdin.take().unwrap();
        writeln!(source, "#include <stddef.h>\n#include <linux/firewire-cdev.h>").unwrap();
        for (expression, value) in assertions {
            writeln!(source, "_Static_assert({expression} == {value}u, \"\");").unwrap();
        }
        drop(source);
        String::from_utf8(compiler.wait_with_output().unwrap().stderr).unwrap()
    }

    #[test]
    #[ignore = "needs a C compiler and the kernel's headers"]
    fn every_size_offset_and_number_is_the_kernel_headers() {
        let requests = [
            ("GET_INFO", GetInfo::REQUEST),
            ("SEND_REQUEST", SendRequest::REQUEST),
            ("ALLOCATE", Allocate::REQUEST),
            ("SEND_RESPONSE", SendResponse::REQUEST),
            ("INITIATE_BUS_RESET", InitiateBusReset::REQUEST),
            ("ADD_DESCRIPTOR", AddDescriptor::REQUEST),
        ];
        let constants = [
            ("EVENT_BUS_RESET", EVENT_BUS_RESET),
            ("EVENT_RESPONSE", EVENT_RESPONSE),
            ("EVENT_REQUEST2", EVENT_REQUEST2),
            ("SHORT_RESET", SHORT_RESET),
        ];
        let codes = [
            ("TCODE_WRITE_QUADLET_REQUEST", tcode::WRITE_QUADLET),
            ("TCODE_WRITE_BLOCK_REQUEST", tcode::WRITE_BLOCK),
            ("TCODE_READ_QUADLET_REQUEST", tcode::READ_QUADLET),
            ("TCODE_READ_BLOCK_REQUEST", tcode::READ_BLOCK),
            ("TCODE_LOCK_FETCH_ADD", super::super::FETCH_ADD),
            ("TCODE_LOCK_LITTLE_ADD", super::super::LITTLE_ADD),
            ("RCODE_CONFLICT_ERROR", Rcode::CONFLICT.0),
            ("RCODE_DATA_ERROR", Rcode::DATA.0),
            ("RCODE_TYPE_ERROR", Rcode::TYPE.0),
            ("RCODE_ADDRESS_ERROR", Rcode::ADDRESS.0),
            ("RCODE_SEND_ERROR", Rcode::NOT_SENT.0),
            ("RCODE_CANCELLED", Rcode::TIMED_OUT.0),
            ("RCODE_BUSY", Rcode::BUSY.0),
            ("RCODE_GENERATION", Rcode::GENERATION.0),
            ("RCODE_NO_ACK", Rcode::NO_ACK.0),
        ];
        let mut assertions = layouts();
        assertions.extend(requests.map(|(name, request)| (format!("FW_CDEV_IOC_{name}"), request as u32 as usize)));
        assertions.extend(constants.map(|(name, value)| (format!("FW_CDEV_{name}"), value as usize)));
        assertions.extend(codes.map(|(name, code)| (name.to_owned(), code.into())));
        assert_eq!(compiler_errors(&assertions), "");
        assertions[0].1 += 1;
        assert!(compiler_errors(&assertions).contains("static assertion failed"));
    }
}
