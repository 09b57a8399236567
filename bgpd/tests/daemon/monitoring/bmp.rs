use std::collections::BTreeMap;
use std::io::Read;
use std::net::TcpStream;
use std::process::Command;

use bytes::BytesMut;
use ipnet::IpNet;
use pbgp_lab::{PATIENCE, Process, Signal, tool, wait_for, wait_until};
use pbgp_wire::{Codec, Families, Message};
use serde_json::{Value, json};

use super::metrics::{METRICS, sample};
use super::{announce, configure, ipv4_prefixes, ipv6_prefixes, site_with};
use crate::add_path;
use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, reload, wait_for_log};

const COLLECTOR: &str = "[[bmp]]\naddress = \"127.0.0.1:1790\"\nstatistics-interval = 1\n";

struct Pmbmpd {
    _process: Process,
    log: std::path::PathBuf,
}

impl Pmbmpd {
    fn start(site: &Site, name: &str) -> Self {
        let log = site.file(name);
        let config = format!(
            "bmp_daemon_ip: 127.0.0.1\nbmp_daemon_port: 1790\nbmp_daemon_msglog_file: {}\n",
            log.display()
        );
        site.replace("pmbmpd.conf", &config);
        let mut command = Command::new(tool("pmbmpd").unwrap());
        command.arg("-f").arg(site.file("pmbmpd.conf"));
        Self {
            _process: site.namespace.spawn(command).unwrap(),
            log,
        }
    }

    /// The entries that have all of `fields`.
    fn entries(&self, fields: &Value) -> Vec<Value> {
        let log = std::fs::read_to_string(&self.log).unwrap_or_default();
        let entries = log
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok());
        entries
            .filter(|entry| {
                fields
                    .as_object()
                    .unwrap()
                    .iter()
                    .all(|(name, value)| entry[name] == *value)
            })
            .collect()
    }

    fn expect(&self, fields: Value) {
        wait_for(&format!("{fields} in {}", self.log.display()), || {
            self.entries(&fields).pop()
        })
        .unwrap();
    }
}

#[test]
fn pmbmpd_gets_the_table_and_what_follows_and_again_after_its_restart() {
    let site = Site::new();
    let daemon = site.start();
    let (ipv4, ipv6) = (ipv4_prefixes(0..300), ipv6_prefixes(0..2));
    let [first, second] = [PRIMARY, BACKUP].map(|index| site.links[index].far.ipv4);
    let primary = site.connect(PRIMARY);
    announce(&site, PRIMARY, &primary, &ipv4, 1);
    announce(&site, PRIMARY, &primary, &ipv6, 1);
    site.wait_for_shown("status", "/prefixes", 302);

    let collector = Pmbmpd::start(&site, "first.json");
    configure(&site, COLLECTOR);
    reload(&daemon);
    collector.expect(json!({"bmp_msg_type": "init", "bmp_init_info_sysdescr": concat!("pbgpd ", env!("CARGO_PKG_VERSION"))}));
    collector.expect(json!({"bmp_msg_type": "peer_up", "peer_ip": first, "peer_asn": 64501, "local_port": 179, "local_ip": site.links[PRIMARY].near.ipv4}));
    collector.expect(
        json!({"bmp_msg_type": "stats", "peer_ip": first, "counter_type": 7, "counter_value": 302}),
    );
    collector.expect(json!({"ip_prefix": ipv6[1], "bgp_nexthop": site.links[PRIMARY].far.ipv6}));
    let table = json!({"log_type": "update", "peer_ip": first, "as_path": "64501 65551", "comms": "64496:7", "med": 1});
    assert_eq!(collector.entries(&table).len(), 302);

    primary.withdraw(&ipv4[..1]).unwrap();
    collector.expect(json!({"log_type": "withdraw", "ip_prefix": ipv4[0]}));
    let backup = site.connect(BACKUP);
    announce(&site, BACKUP, &backup, &ipv4[..1], 2);
    collector
        .expect(json!({"log_type": "update", "peer_ip": second, "ip_prefix": ipv4[0], "med": 2}));
    backup.close();
    collector.expect(json!({"bmp_msg_type": "peer_down", "peer_ip": second, "reason_type": 4}));

    drop(collector);
    wait_for_log(&daemon, "BMP collector lost");
    let collector = Pmbmpd::start(&site, "second.json");
    collector.expect(json!({"bmp_msg_type": "stats", "counter_type": 7, "counter_value": 301}));
    wait_until("the table again", || collector.entries(&table).len() == 301).unwrap();

    daemon.signal(Signal::SIGTERM).unwrap();
    collector.expect(json!({"bmp_msg_type": "peer_down", "peer_ip": first, "reason_type": 1}));
    collector.expect(json!({"bmp_msg_type": "term"}));
}

#[test]
fn pmbmpd_tells_routes_after_policy_and_the_loc_rib_from_the_others() {
    let site = site_with(&format!(
        "local-pref = 250\n{COLLECTOR}monitor = [\"post-policy\", \"loc-rib\"]\n"
    ));
    let collector = Pmbmpd::start(&site, "log.json");
    let _daemon = site.start();
    let customer = site.connect(CUSTOMER);
    for prefix in [ipv4_prefixes(0..1)[0], ipv6_prefixes(0..1)[0]] {
        announce(&site, CUSTOMER, &customer, &[prefix], 1);
        for table in ["is_post", "is_loc"] {
            collector.expect(
                json!({"log_type": "update", "ip_prefix": prefix, "local_pref": 250, table: 1}),
            );
        }
        customer.withdraw(&[prefix]).unwrap();
        collector.expect(json!({"log_type": "withdraw", "ip_prefix": prefix, "is_loc": 1}));
    }
    collector.expect(json!({"bmp_msg_type": "peer_up", "peer_type": 3, "peer_asn": 64500}));
    collector.expect(json!({"bmp_msg_type": "stats", "peer_type": 3, "counter_type": 8}));
    let before_policy = json!({"log_type": "update", "is_post": null, "is_loc": null});
    assert_eq!(collector.entries(&before_policy), [] as [Value; 0]);
}

#[test]
fn pmbmpd_reads_path_identifiers_in_the_table_and_after_it() {
    let site = site_with("add-path-receive = true\n");
    let daemon = site.start();
    let customer = add_path::connect(&site, Families::ALL);
    let prefixes = [ipv4_prefixes(0..1)[0], ipv6_prefixes(0..1)[0]];
    for prefix in prefixes {
        (7..=8).for_each(|id| add_path::announce(&site, &customer, prefix, id));
    }
    site.wait_for_shown("neighbors", &format!("/{CUSTOMER}/received_paths"), 4);

    let collector = Pmbmpd::start(&site, "log.json");
    configure(&site, &format!("add-path-receive = true\n{COLLECTOR}"));
    reload(&daemon);
    for prefix in prefixes {
        for id in 7..=8 {
            collector.expect(
                json!({"log_type": "update", "ip_prefix": prefix, "as_path_id": id, "med": id}),
            );
        }
    }
    collector.expect(json!({"bmp_msg_type": "stats", "counter_type": 7, "counter_value": 4}));
    add_path::withdraw(&customer, prefixes[0], 8);
    collector.expect(json!({"log_type": "withdraw", "ip_prefix": prefixes[0], "as_path_id": 8}));
}

/// Reads one message, and applies it to the MED of each prefix if it is route monitoring.
fn follow(stream: &mut TcpStream, table: &mut BTreeMap<IpNet, u32>) {
    const PEER_HEADER_LEN: usize = 42;
    let mut header = [0; 6];
    stream.read_exact(&mut header).unwrap();
    let [_version, length @ .., kind] = header;
    let mut body = vec![0; u32::from_be_bytes(length) as usize - header.len()];
    stream.read_exact(&mut body).unwrap();
    if kind == 0
        && let Some(Message::Update(update)) = Codec::default()
            .decode(&mut BytesMut::from(&body[PEER_HEADER_LEN..]))
            .unwrap()
    {
        update
            .withdrawn
            .iter()
            .flat_map(|list| list.iter())
            .for_each(|prefix| _ = table.remove(&prefix));
        let announced = update
            .announced
            .iter()
            .flat_map(|announced| announced.prefixes.iter());
        table.extend(announced.map(|prefix| (prefix, update.attributes.med.unwrap())));
    }
}

#[test]
fn a_collector_that_stops_reading_is_cut_off_and_then_catches_up_amid_changes() {
    let site = site_with(&format!("{METRICS}{COLLECTOR}buffer-mib = 1\n"));
    let listener = site
        .namespace
        .listen("127.0.0.1:1790".parse().unwrap())
        .unwrap();
    socket2::SockRef::from(&listener)
        .set_recv_buffer_size(4096)
        .unwrap();
    let _daemon = site.start();
    let _stalled = listener.accept().unwrap();

    // Routing goes on all the while: each round is in the table before the next is sent.
    let (primary, prefixes, mut med) = (site.connect(PRIMARY), ipv4_prefixes(0..20_000), 0);
    wait_until("the collector to be cut off", || {
        med += 1;
        for few in prefixes.chunks(4) {
            announce(&site, PRIMARY, &primary, few, med);
        }
        site.wait_for_shown(
            &format!("route {}", prefixes[19_999]),
            "/0/paths/0/med",
            med,
        );
        sample(&site, "pbgp_bmp_overflows_total") == Some(1)
    })
    .unwrap();

    // While the table is being sent, every part of it changes.
    let (mut stream, mut table) = (listener.accept().unwrap().0, BTreeMap::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut expected = BTreeMap::new();
    for (round, run) in (med + 1..).zip(prefixes.chunks(200).rev()) {
        primary.withdraw(&run[..50]).unwrap();
        announce(&site, PRIMARY, &primary, &run[50..100], round);
        expected.extend(run[50..100].iter().map(|&prefix| (prefix, round)));
        expected.extend(run[100..].iter().map(|&prefix| (prefix, med)));
    }
    let deadline = std::time::Instant::now() + PATIENCE;
    while table != expected {
        assert!(
            std::time::Instant::now() < deadline,
            "the collector's table differs"
        );
        follow(&mut stream, &mut table);
    }
    assert_eq!(sample(&site, "pbgp_bmp_connections_total"), Some(2));
}
