//! UDP datagrams in capture files: reading them from pcap and pcapng, and writing them as pcap.

mod read;
mod write;

use std::net::SocketAddr;
use std::time::Duration;

pub use read::{Flaws, is_capture, read};
pub use write::Writer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// The time since 1970.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow;

    use super::*;

    fn payloads(file: &[u8]) -> (Vec<Vec<u8>>, Flaws) {
        let mut found = Vec::new();
        let collect_payload = |it: Datagram<'_>| {
            found.push(it.payload.to_vec());
            ControlFlow::Continue(())
        };
        let flaws = read(file, collect_payload).unwrap();
        (found, flaws)
    }

    #[test]
    fn what_is_written_is_read_and_a_cut_end_is_told() {
        let mut writer = Writer::new(Vec::new()).unwrap();
        for (address, payload) in [("239.1.2.3:5", &b"four"[..]), ("[::1]:5", b"six"), ("10.0.0.1:5", b"cut")] {
            let time = Duration::from_secs(7);
            let to = address.parse().unwrap();
            writer.write(Datagram { time, from: "127.0.0.1:4".parse().unwrap(), to, payload }).unwrap();
        }
        let file = writer.into_inner();
        assert!(is_capture(&file) && !is_capture(b"\x25\xEB\0\0") && file[40..46] == [1, 0, 0x5E, 1, 2, 3]);
        let expected = (vec![b"four".to_vec(), b"six".to_vec()], Flaws { is_cut: true, short_frames: 0 });
        assert_eq!(payloads(&file[..file.len() - 1]), expected);
    }

    #[test]
    fn a_damaged_length_is_not_taken_for_a_cut_end() {
        let mut writer = Writer::new(Vec::new()).unwrap();
        let address = "127.0.0.1:4".parse().unwrap();
        for _ in 0..20 {
            writer.write(Datagram { time: Duration::ZERO, from: address, to: address, payload: &[7; 1000] }).unwrap();
        }
        let mut file = writer.into_inner();
        file[34] = 0x10;
        let error = read(&file[..], |_| ControlFlow::Continue(())).unwrap_err();
        assert!(error.to_string().contains("the frame at byte 24 has an impossible length"), "{error}");
    }

    #[test]
    fn frames_may_keep_their_check_sequence() {
        let mut writer = Writer::new(Vec::new()).unwrap();
        let address = "127.0.0.1:4".parse().unwrap();
        writer.write(Datagram { time: Duration::ZERO, from: address, to: address, payload: b"data" }).unwrap();
        let mut file = [writer.into_inner(), vec![0xDE, 0xAD, 0xBE, 0xEF]].concat();
        // The high byte of the link field, and the frame's two lengths.
        file[23] = 0x24;
        file[32] += 4;
        file[36] += 4;
        assert_eq!(payloads(&file), (vec![b"data".to_vec()], Flaws::default()));
    }

    #[test]
    fn fragments_are_joined_in_any_order() {
        let header = [0xD4, 0xC3, 0xB2, 0xA1, 2, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xFF, 0xFF, 0, 0, 101, 0, 0, 0];
        let frame = |flags: [u8; 2], data: [u8; 8]| {
            let ip = [&[0x45, 0, 0, 28, 0, 1][..], &flags, &[64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2], &data].concat();
            [&[0; 8][..], &[28, 0, 0, 0, 28, 0, 0, 0], &ip].concat()
        };
        let file = [header.to_vec(), frame([0, 1], *b"fragment"), frame([0x20, 0], [0, 4, 0, 5, 0, 16, 0, 0])].concat();
        assert_eq!(payloads(&file).0, [b"fragment"]);
    }
}
