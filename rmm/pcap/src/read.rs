//! Extracts UDP datagrams from the frames of a pcap or pcapng file.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow;
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{IpNumber, NetSlice, SlicedPacket, UdpSlice};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use crate::Datagram;

const PCAP_MAGIC: [u32; 2] = [0xA1B2_C3D4, 0xA1B2_3C4D];
const PCAPNG_MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
/// An incomplete datagram is discarded once this many fragments have been read since its own last fragment.
const MAX_FRAGMENT_AGE: u64 = 256;
const MAX_INTERFACES: usize = 4096;
/// The length of a pcap file's header, and of that of each frame.
const FILE_HEADER_LEN: u64 = 24;
const FRAME_HEADER_LEN: u64 = 16;
/// Room for a jumbo frame with its headers. A file may end within a frame of this length, or of twice its longest.
const JUMBO_FRAME_LEN: u64 = 10_000;

/// The defects found in a file that was otherwise readable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flaws {
    /// Whether the file ends within a frame.
    pub is_cut: bool,
    /// The count of frames of which only the start was captured.
    pub short_frames: u64,
}

/// Whether a file that begins with `start` is a pcap or pcapng file.
pub fn is_capture(start: &[u8]) -> bool {
    let Some(&magic) = start.first_chunk() else { return false };
    magic == PCAPNG_MAGIC
        || PCAP_MAGIC.contains(&u32::from_le_bytes(magic))
        || PCAP_MAGIC.contains(&u32::from_be_bytes(magic))
}

struct FrameReader<F> {
    on_datagram: F,
    fragments: IpDefragPool<u64>,
    fragments_seen: u64,
    flaws: Flaws,
    /// Where the last whole frame ends in the file.
    parsed_len: u64,
    longest_frame: u64,
}

/// Calls `on_datagram` for each UDP datagram in `file`, until it returns `Break`.
pub fn read(mut file: impl Read, on_datagram: impl FnMut(Datagram<'_>) -> ControlFlow<()>) -> io::Result<Flaws> {
    let mut magic = [0; 4];
    let mut reader = FrameReader {
        on_datagram,
        fragments: IpDefragPool::new(),
        fragments_seen: 0,
        flaws: Flaws::default(),
        parsed_len: 0,
        longest_frame: 0,
    };
    file.read_exact(&mut magic)?;
    // The limit counts what is read.
    let mut file = magic.as_slice().chain(file).take(u64::MAX);
    let result = if magic == PCAPNG_MAGIC { reader.read_pcapng(&mut file) } else { reader.read_pcap(&mut file) };
    match result {
        Ok(()) => return Ok(reader.flaws),
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
        Err(_) => {}
    }
    let unparsed = u64::MAX - file.limit() - reader.parsed_len;
    if unparsed > JUMBO_FRAME_LEN.max(2 * reader.longest_frame) {
        let at = reader.parsed_len;
        return Err(io::Error::other(format!(
            "the frame at byte {at} has an impossible length, so the rest is not read"
        )));
    }
    Ok(Flaws { is_cut: true, ..reader.flaws })
}

impl<F: FnMut(Datagram<'_>) -> ControlFlow<()>> FrameReader<F> {
    fn read_pcap(&mut self, file: impl Read) -> io::Result<()> {
        let io_error = |error| if let PcapReadError::Io(error) = error { error } else { io::Error::other(error) };
        let mut reader = PcapReader::new(file).map_err(io_error)?;
        let header = reader.header();
        self.parsed_len = FILE_HEADER_LEN;
        let nanoseconds_per_unit = if header.ts_resolution == PcapTsResolution::MicroSecond { 1000 } else { 1 };
        // The field's high bits may say that frames keep their check sequence, which lies past their IP packets.
        let link = DataLink::from(u32::from(header.datalink) & 0xFFFF);
        while let Some(frame) = reader.next_raw_packet().transpose().map_err(io_error)? {
            self.parsed_len += FRAME_HEADER_LEN + frame.data.len() as u64;
            let time = Duration::from_secs(frame.ts_sec.into())
                + Duration::from_nanos(u64::from(frame.ts_frac) * nanoseconds_per_unit);
            if self.read_frame(link, time, &frame.data, frame.orig_len)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn read_pcapng(&mut self, file: impl Read) -> io::Result<()> {
        let io_error = |error| if let PcapNgReadError::Io(error) = error { error } else { io::Error::other(error) };
        let mut reader = PcapNgReader::new(file).map_err(io_error)?;
        let mut time = Duration::ZERO;
        loop {
            self.parsed_len = reader.bytes_parsed();
            let Some((block, state)) = reader.next_block().transpose().map_err(io_error)? else { break };
            let (interface, data, original_len) = match block {
                _ if state.interfaces().len() > MAX_INTERFACES => {
                    return Err(io::Error::other("it has too many interfaces"));
                }
                Block::EnhancedPacket(frame) => {
                    time = frame.timestamp;
                    (frame.interface_id, frame.data, frame.original_len)
                }
                Block::SimplePacket(frame) => (0, frame.data, frame.original_len),
                _ => continue,
            };
            let link = state.interfaces().get(interface as usize).map(|it| it.linktype);
            if self
                .read_frame(link.ok_or(io::Error::other("a frame names no interface"))?, time, &data, original_len)?
                .is_break()
            {
                break;
            }
        }
        Ok(())
    }

    fn read_frame(
        &mut self,
        link: DataLink,
        time: Duration,
        frame: &[u8],
        original_len: u32,
    ) -> io::Result<ControlFlow<()>> {
        self.longest_frame = self.longest_frame.max(frame.len() as u64);
        let parse_ip_after = |header: usize| SlicedPacket::from_ip(frame.get(header..).unwrap_or_default());
        let sliced = match link {
            DataLink::ETHERNET => SlicedPacket::from_ethernet(frame),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => parse_ip_after(0),
            DataLink::NULL | DataLink::LOOP => parse_ip_after(4),
            DataLink::LINUX_SLL => parse_ip_after(16),
            DataLink::LINUX_SLL2 => parse_ip_after(20),
            other => return Err(io::Error::other(format!("its link type is {other:?}, and not Ethernet or IP"))),
        };
        self.flaws.short_frames += u64::from(sliced.is_err() && frame.len() < original_len as usize);
        Ok(sliced.ok().and_then(|sliced| self.read_ip(time, &sliced)).unwrap_or(ControlFlow::Continue(())))
    }

    fn read_ip(&mut self, time: Duration, sliced: &SlicedPacket<'_>) -> Option<ControlFlow<()>> {
        let (from, to): (IpAddr, IpAddr) = match sliced.net.as_ref()? {
            NetSlice::Ipv4(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
            NetSlice::Ipv6(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
            NetSlice::Arp(_) => return None,
        };
        let transport = sliced.ip_payload().filter(|it| it.ip_number == IpNumber::UDP)?;
        let reassembled = if transport.fragmented { Some(self.reassemble(sliced)?) } else { None };
        let udp = UdpSlice::from_slice(reassembled.as_deref().unwrap_or(transport.payload)).ok()?;
        let from = SocketAddr::new(from, udp.source_port());
        let to = SocketAddr::new(to, udp.destination_port());
        Some((self.on_datagram)(Datagram { time, from, to, payload: udp.payload() }))
    }

    fn reassemble(&mut self, fragment: &SlicedPacket<'_>) -> Option<Vec<u8>> {
        self.fragments_seen += 1;
        self.fragments.retain(|last| last + MAX_FRAGMENT_AGE > self.fragments_seen);
        Some(self.fragments.process_sliced_packet(fragment, self.fragments_seen, ()).ok()??.payload)
    }
}
