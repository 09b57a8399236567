//! `read --flows` on the exports that have tripped other collectors.

use std::time::Duration;

use pbgp_capture::udp_frame;
use pbgp_ranking::Metric;

use crate::datagram::*;
use crate::program::{Folder, Reading, START, lines, socket};

const A: &str = "192.0.2.1:1000";
const A_OTHER_PORT: &str = "192.0.2.1:1001";
const B: &str = "192.0.2.2:1000";
const PLAIN: [u16; 3] = [DESTINATION, OCTETS, PACKETS];

fn read_frames(options: &str, frames: impl IntoIterator<Item = Vec<u8>>) -> Reading {
    let folder = Folder::new();
    let mut capture = folder.capture("flows.pcap");
    for (second, frame) in (0..).zip(frames) {
        capture
            .write_frame(
                START + Duration::from_secs(second),
                &frame,
                frame.len() as u32,
            )
            .unwrap();
    }
    capture.finish().unwrap();
    folder.read(&format!("--flows flows.pcap {options}"))
}

fn frame(exporter: &str, datagram: &[u8]) -> Vec<u8> {
    udp_frame(socket(exporter), socket("192.0.2.99:4711"), datagram)
}

fn rank(options: &str, datagrams: &[(&str, Vec<u8>)]) -> Vec<String> {
    let frames = datagrams
        .iter()
        .map(|(exporter, datagram)| frame(exporter, datagram));
    lines(&read_frames(options, frames).rank)
}

/// A frame with a 1,000-byte IP packet for `10.0.N.1`.
fn sampled_frame(n: u8) -> Vec<u8> {
    udp_frame(socket("192.0.2.7"), ([10, 0, n, 1], 9).into(), &[0; 972])
}

fn one_flow() -> Vec<u8> {
    ipfix(1, &[template(256, &PLAIN), data(256, &[host(1), 100, 1])])
}

#[test]
fn a_rate_in_options_applies_wherever_and_whenever_it_comes() {
    let rate = |domain| {
        ipfix(
            domain,
            &[options(
                300,
                &[(EXPORTING_PROCESS, 1), (SAMPLING_INTERVAL, 50)],
            )],
        )
    };
    for rate in [
        (A, rate(1)),
        (A, rate(2)),
        (A_OTHER_PORT, rate(1)),
        (A_OTHER_PORT, rate(2)),
    ] {
        let mut datagrams = [rate, (A, one_flow())];
        assert_eq!(rank("", &datagrams), ["10.0.1.0/24 5000 50"]);
        datagrams.reverse();
        assert_eq!(rank("", &datagrams), ["10.0.1.0/24 5000 50"]);
    }
    assert_eq!(
        rank("", &[(B, rate(1)), (A, one_flow())]),
        ["10.0.1.0/24 100 1"]
    );
}

#[test]
fn a_rate_is_understood_in_each_standard_form() {
    for form in [
        &[(305, 1), (306, 19)][..],
        &[(307, 5), (308, 95)],
        &[(309, 2), (310, 40)],
        &[(311, 0.05f32.to_bits())],
    ] {
        let rate = options(300, &[&[(EXPORTING_PROCESS, 1)], form].concat());
        let datagrams = [(A, ipfix(1, &[rate])), (A, one_flow())];
        assert_eq!(rank("", &datagrams), ["10.0.1.0/24 2000 20"], "{form:?}");
    }
}

#[test]
fn each_sampler_of_a_netflow_exporter_keeps_its_own_rate() {
    let templates = [
        set(
            0,
            &shorts(&[256, 3, DESTINATION, 4, OCTETS, 4, SAMPLER_ID, 4]),
        ),
        set(
            1,
            &shorts(&[257, 4, 8, 1, 4, SAMPLER_ID, 4, RANDOM_INTERVAL, 4, 0]),
        ),
    ];
    let flows = data(256, &[host(1), 1, 1, host(2), 1, 2, host(3), 1, 3]);
    let rates = data(257, &[0, 1, 10, 0, 2, 1000]);
    let datagrams = [&templates[..], &[flows], &[rates]].map(|sets| (A, netflow9(1, sets)));
    assert_eq!(
        rank("", &datagrams),
        ["10.0.2.0/24 1000 0", "10.0.1.0/24 10 0", "10.0.3.0/24 1 0"]
    );
}

#[test]
fn templates_with_one_id_do_not_collide() {
    for (exporter, domain) in [(B, 1), (A, 2), (A_OTHER_PORT, 1)] {
        let datagrams = [
            (A, ipfix(1, &[template(256, &PLAIN)])),
            (
                exporter,
                ipfix(domain, &[template(256, &[PACKETS, OCTETS, DESTINATION])]),
            ),
            (A, ipfix(1, &[data(256, &[host(1), 100, 1])])),
            (exporter, ipfix(domain, &[data(256, &[2, 200, host(2)])])),
        ];
        assert_eq!(
            rank("", &datagrams),
            ["10.0.2.0/24 200 2", "10.0.1.0/24 100 1"]
        );
    }
}

#[test]
fn the_operators_rate_wins_and_the_narrowest_rule_first() {
    let datagrams = [(A, one_flow()), (B, netflow5(7, &[(host(2), 100)]))];
    assert_eq!(
        rank("", &datagrams),
        ["10.0.2.0/24 700 7", "10.0.1.0/24 100 1"]
    );
    let rules = "--exporter-rate 2 --exporter-rate 192.0.2.1=30";
    assert_eq!(
        rank(rules, &datagrams),
        ["10.0.1.0/24 3000 30", "10.0.2.0/24 200 2"]
    );
}

#[test]
fn data_waits_for_its_template_even_outside_the_period() {
    let early = |n| (A, ipfix(1, &[data(256, &[host(n), 100, 1])]));
    for sender in [A, A_OTHER_PORT] {
        let datagrams = [
            early(1),
            early(2),
            (sender, ipfix(1, &[template(256, &PLAIN)])),
        ];
        assert_eq!(
            rank("", &datagrams),
            ["10.0.1.0/24 100 1", "10.0.2.0/24 100 1"]
        );
        assert_eq!(rank("--from +1 --to +2", &datagrams), ["10.0.2.0/24 100 1"]);
    }
}

#[test]
fn each_sflow_sample_counts_once_whatever_its_form() {
    let under = |headers: &[u16], n| {
        let plain = sampled_frame(n);
        [&plain[..12], &shorts(headers), &plain[14..]].concat()
    };
    let fields = |n| element(3, &words(&[1000, 17, 1, host(n), 9, 9, 0, 0]));
    let samples = [
        flow_sample(6, &[raw_header(&sampled_frame(1), 34)]),
        expanded_flow_sample(5, &[raw_header(&sampled_frame(2), 128)]),
        flow_sample(
            4,
            &[
                fields(3),
                element(1001, &[0; 16]),
                raw_header(&sampled_frame(3), 61),
            ],
        ),
        element(2, &[0; 12]),
        flow_sample(3, &[raw_header(&sampled_frame(4), 20), fields(4)]),
        flow_sample(
            2,
            &[raw_header(&under(&[0x88a8, 1, 0x8100, 2, 0x0800], 5), 64)],
        ),
        flow_sample(
            1,
            &[raw_header(&under(&[0x8847, 1, 0x40, 2, 0x140], 6), 64)],
        ),
    ];
    let expected: Vec<_> = (1..=6)
        .map(|n| format!("10.0.{n}.0/24 {}000 {0}", 7 - n))
        .collect();
    assert_eq!(rank("", &[(A, sflow(&samples))]), expected);
}

#[test]
fn ipfix_may_carry_a_piece_of_the_frame_or_another_byte_counter() {
    let section = [&[40], &sampled_frame(1)[..40]].concat();
    let mut sets = vec![
        set(2, &shorts(&[256, 1, 315, u16::MAX])),
        set(256, &section),
    ];
    for counter in [23, 85, 231, 352] {
        sets.extend([
            template(257, &[DESTINATION, OCTETS, counter]),
            data(257, &[host(2), 0, 10]),
        ]);
    }
    assert_eq!(
        rank("", &[(A, ipfix(1, &sets))]),
        ["10.0.1.0/24 1000 1", "10.0.2.0/24 40 0"]
    );
}

#[test]
fn a_fragmented_datagram_is_put_together_in_any_order() {
    let whole = frame(A, &netflow5(1, &[(host(1), 100); 30]));
    let piece = |range: std::ops::Range<usize>, more: u16| {
        let mut piece = [&whole[..34], &whole[34..][range.clone()]].concat();
        let fields = [
            20 + range.len() as u16,
            77,
            more << 13 | (range.start / 8) as u16,
        ];
        piece[16..22].copy_from_slice(&shorts(&fields));
        piece
    };
    let pieces = [
        piece(1000..1472, 0),
        piece(0..504, 1),
        piece(0..504, 1),
        piece(504..1000, 1),
    ];
    assert_eq!(
        lines(&read_frames("", pieces).rank),
        ["10.0.1.0/24 3000 30"]
    );
}

#[test]
fn damaged_datagrams_do_no_harm_to_another_exporter() {
    let rate = options(300, &[(SAMPLER_ID, 1), (305, 1), (306, 9)]);
    let originals = [
        netflow5(1, &[(host(1), 100); 3]),
        netflow9(
            1,
            &[
                set(0, &shorts(&[256, 2, DESTINATION, 4, OCTETS, 4])),
                data(256, &[host(1), 1]),
            ],
        ),
        ipfix(
            1,
            &[rate, template(256, &PLAIN), data(256, &[host(1), 100, 1])],
        ),
        sflow(&[flow_sample(2, &[raw_header(&sampled_frame(1), 64)])]),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let damaged = (0..40_000).map(|n| {
        let mut datagram = originals[n % originals.len()].clone();
        for _ in 0..random.u8(1..4) {
            let place = random.usize(..datagram.len());
            datagram[place] = [0, 1, 255, random.u8(..)][random.usize(..4)];
        }
        datagram.truncate(random.usize(..datagram.len() * 4));
        frame(B, &datagram)
    });
    let before = frame(A, &ipfix(1, &[template(256, &PLAIN)]));
    let after = frame(A, &ipfix(1, &[data(256, &[0xcb00_7101, 123, 1])]));
    let reading = read_frames("", [before].into_iter().chain(damaged).chain([after]));
    assert!(lines(&reading.rank).contains(&"203.0.113.0/24 123 1".into()));
    assert!(reading.summary["exports"]["malformed_datagrams"].as_u64() > Some(1000));
    assert!(reading.rank.total(Metric::Bytes) > 123);
}

#[test]
fn a_running_total_counts_once_and_a_new_flow_anew() {
    let fields = [DESTINATION, 85, 86, 150];
    let record = |total, start| {
        (
            A,
            ipfix(
                1,
                &[
                    template(256, &fields),
                    data(256, &[host(1), total, total / 100, start]),
                ],
            ),
        )
    };
    let records = [
        record(100, 7),
        record(300, 7),
        record(200, 7),
        record(600, 7),
        record(1000, 8),
    ];
    assert_eq!(rank("", &records), ["10.0.1.0/24 1600 16"]);
}

#[test]
fn dropped_traffic_and_chosen_interfaces_do_not_count() {
    let records = [
        host(1),
        1,
        1,
        64,
        3,
        host(2),
        20,
        1,
        129,
        3,
        host(3),
        300,
        1,
        0,
        4,
    ];
    let ipfix = ipfix(
        1,
        &[
            template(256, &[DESTINATION, OCTETS, PACKETS, 89, 14]),
            data(256, &records),
        ],
    );
    let sample = |n, output| {
        element(
            1,
            &[
                words(&[0, 0, 1, 0, 0, 0, output, 1]),
                raw_header(&sampled_frame(n), 64),
            ]
            .concat(),
        )
    };
    let datagrams = [
        (A, ipfix),
        (
            B,
            sflow(&[sample(4, 3), sample(5, 0x4000_0102), sample(6, 4)]),
        ),
    ];
    assert_eq!(
        rank("--exclude-interface 4", &datagrams),
        ["10.0.4.0/24 1000 1", "10.0.1.0/24 1 1"]
    );
}

#[test]
fn an_absurd_rate_is_not_believed() {
    let fields = [DESTINATION, OCTETS, PACKETS, SAMPLING_INTERVAL];
    let flow = |n, rate| {
        ipfix(
            1,
            &[template(256, &fields), data(256, &[host(n), 60, 1, rate])],
        )
    };
    let reading = read_frames(
        "",
        [
            frame(A, &flow(1, 1000u32.swap_bytes())),
            frame(B, &flow(2, u32::MAX)),
        ],
    );
    assert_eq!(
        lines(&reading.rank),
        ["10.0.1.0/24 60000 1000", "10.0.2.0/24 60 1"]
    );
    for warning in [
        "1 in 1000 with its bytes swapped",
        "192.0.2.2 claims to sample 1 in 4294967295",
    ] {
        assert!(reading.log.contains(warning), "{}", reading.log);
    }
}

#[test]
fn lost_datagrams_are_counted_and_late_ones_are_not() {
    let two_records = ipfix(
        1,
        &[
            template(256, &PLAIN),
            data(256, &[host(1), 1, 1, host(2), 1, 1]),
        ],
    );
    for (datagram, at, step) in [
        (two_records, 8, 2),
        (netflow9(1, &[data(256, &[0])]), 12, 1),
        (netflow5(1, &[(host(1), 1); 3]), 16, 3),
        (sflow(&[flow_sample(1, &[])]), 16, 1),
    ] {
        let numbered = |number: u32| {
            let mut datagram = datagram.clone();
            datagram[at..at + 4].copy_from_slice(&(number * step).to_be_bytes());
            frame(A, &datagram)
        };
        // The exporter restarts at the end.
        let reading = read_frames("", [900, 901, 902, 905, 907, 906, 908, 0, 1].map(numbered));
        assert_eq!(
            reading.summary["exports"]["lost_datagrams"], 2,
            "{datagram:?}"
        );
    }
}

#[test]
fn a_capture_on_any_counts_a_packet_once_and_its_repetition_again() {
    let packet = &sampled_frame(1)[14..];
    let header = words(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, 276]);
    let seen = |microsecond, device, direction: u32| {
        let length = 20 + packet.len() as u32;
        [
            &words(&[
                1,
                microsecond,
                length,
                length,
                0x0800_0000,
                device,
                0x0001_0006 | direction << 8,
                0,
                0,
            ]),
            packet,
        ]
        .concat()
    };
    let crossing = |start| {
        [
            seen(start, 2, 0),
            seen(start + 5, 6, 4),
            seen(start + 900, 5, 4),
        ]
        .concat()
    };
    let folder = Folder::new();
    folder.write("any.pcap", [header, crossing(0), crossing(1000)].concat());
    let reading = folder.read("any.pcap");
    assert_eq!(lines(&reading.rank), ["10.0.1.0/24 2000 2"]);
    assert_eq!(reading.summary["copies"], 4);
}
