//! Datagrams for one collector, each after its sender's port in one byte and its length in two.

use std::net::SocketAddr;
use std::time::Duration;

use super::datagram::*;
use super::frames::ethernet;
use pbgp_flows::{Collector, Patience};

pub fn read(mut input: &[u8]) -> bool {
    let (template, rate) = (Duration::from_secs(3), Duration::from_secs(2));
    let mut collector = Collector::new(Vec::new(), Patience { template, rate });
    let mut now = Duration::from_secs(1000);
    while let [port, high, low, rest @ ..] = input {
        let len = usize::from(u16::from_be_bytes([*high, *low])).min(rest.len());
        let exporter = SocketAddr::from(([192, 0, 2, 1], u16::from(*port)));
        _ = collector.receive(exporter, &rest[..len], now);
        now += Duration::from_secs(1);
        collector.expire(now);
        input = &rest[len..];
    }
    collector.finish();
    collector.drain().count() > 0
}

pub fn seeds() -> Vec<Vec<u8>> {
    let fields = [DESTINATION, OCTETS, PACKETS, SAMPLER_ID];
    let record = data(256, &[host(1), 1500, 1, 7]);
    let rate = options(
        257,
        &[
            (EXPORTING_PROCESS, 1),
            (SAMPLER_ID, 7),
            (RANDOM_INTERVAL, 100),
        ],
    );
    let old_template = set(0, &template(256, &fields)[4..]);
    let headers = ethernet().map(|frame| raw_header(&frame, frame.len()));
    let samples = [
        flow_sample(9, &headers[..1]),
        expanded_flow_sample(9, &headers[1..]),
    ];
    let exchanges = [
        vec![netflow5(100, &[(host(1), 1500)])],
        vec![netflow9(1, &[old_template, record.clone()])],
        vec![
            ipfix(1, &[record]),
            ipfix(1, &[template(256, &fields), rate]),
        ],
        vec![sflow(&samples)],
    ];
    let framed = |datagram: Vec<u8>| [vec![1], shorts(&[datagram.len() as u16]), datagram].concat();
    let seeds = exchanges.map(|datagrams| datagrams.into_iter().flat_map(framed).collect());
    seeds.into()
}
