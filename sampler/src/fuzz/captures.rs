//! A capture file, down to its reassembled UDP datagrams.

use std::io::Cursor;
use std::time::Duration;

use pbgp_capture::{PcapWriter, Reader};

use super::datagram::{shorts, words};
use super::frames::ethernet;
use pbgp_flows::Datagrams;

const SECONDS: u32 = 1_700_000_000;

pub fn read(input: &[u8]) -> bool {
    let Ok(mut reader) = Reader::new("capture", Cursor::new(input.to_vec())) else {
        return false;
    };
    let (mut datagrams, mut has_datagram) = (Datagrams::default(), false);
    while let Ok(Some(frame)) = reader.next_frame() {
        has_datagram |= frame.ip().is_ok_and(|ip| datagrams.take(&ip).is_some());
    }
    has_datagram
}

pub fn seeds() -> Vec<Vec<u8>> {
    let [ipv4, ipv6] = ethernet();
    // The UDP header in one fragment, and the payload in another.
    let fragment = |flags_and_offset: u16, data: &[u8]| {
        let fields = shorts(&[20 + data.len() as u16, 1, flags_and_offset]);
        [&ipv4[..16], &fields, &ipv4[22..34], data].concat()
    };
    let fragments = [fragment(0x2000, &ipv4[34..42]), fragment(1, &ipv4[42..])];
    vec![pcap(&fragments), pcap(&[ipv6]), pcapng(&ipv4), erf(&ipv4)]
}

fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut writer = PcapWriter::new(Vec::new()).unwrap();
    for frame in frames {
        let time = Duration::from_secs(SECONDS.into());
        writer.write_frame(time, frame, frame.len() as u32).unwrap();
    }
    writer.finish().unwrap()
}

fn pcapng(frame: &[u8]) -> Vec<u8> {
    let block = |kind, fields: &[u32], data: &[u8]| {
        let mut body = [&words(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let size = body.len() as u32 + 12;
        [words(&[kind, size]), body, words(&[size])].concat()
    };
    let len = frame.len() as u32;
    let time_options = [0x0009_0001, 0x0900_0000, 0x000e_0008, 0, SECONDS];
    [
        block(
            0x0a0d_0d0a,
            &[0x1a2b_3c4d, 1 << 16, u32::MAX, u32::MAX],
            &[],
        ),
        block(1, &[1 << 16, 0], &words(&time_options)),
        block(6, &[0, 0, 5, len, len], frame),
        block(3, &[len], frame),
    ]
    .concat()
}

fn erf(frame: &[u8]) -> Vec<u8> {
    let (time, len) = (u64::from(SECONDS) << 32, frame.len() as u16);
    let fields = shorts(&[0x0204, 18 + len, 0, len, 0]);
    [&time.to_le_bytes(), &fields[..], frame].concat().repeat(2)
}
