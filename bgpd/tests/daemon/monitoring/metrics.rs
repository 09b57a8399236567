use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Command, Stdio};

use pbgp_lab::{tool, wait_until};

use super::{announce, configure, ipv4_prefixes, site_with};
use crate::site::{CUSTOMER, PRIMARY, Site, reload};

pub const METRICS: &str = "[metrics]\nlisten = [\"127.0.0.1:9179\"]\n";

fn connect(site: &Site, address: Ipv4Addr) -> Option<TcpStream> {
    site.namespace
        .connect(address.into(), (address, 9179).into())
        .ok()
}

fn ask(site: &Site, request: &str) -> String {
    let (mut stream, mut response) = (connect(site, Ipv4Addr::LOCALHOST).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn scrape(site: &Site) -> String {
    let response = ask(site, "GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 200") && head.contains(&format!("Length: {}\r", body.len())),
        "{head}"
    );
    body.into()
}

/// The first sample whose line starts so.
pub fn sample(site: &Site, start: &str) -> Option<u64> {
    let page = scrape(site);
    page.lines()
        .find(|line| line.starts_with(start))?
        .rsplit(' ')
        .next()?
        .parse()
        .ok()
}

#[test]
fn promtool_accepts_the_metrics_and_the_manual_names_each() {
    let description = r#"description = "a \"b\" \\ \n} 1 \u001b é""#;
    let site = site_with(&format!(
        "{description}\n{METRICS}[[bmp]]\naddress = \"127.0.0.1:1790\"\n[mrt]\ndirectory = \"mrt\"\n[rpki]\ncaches = [\"127.0.0.1:3323\"]\n"
    ));
    site.replace("rank.tsv", "10.0.0.0/24\n10.0.1.0/24\n");
    let _daemon = site.start();
    let primary = site.connect(PRIMARY);
    announce(&site, PRIMARY, &primary, &ipv4_prefixes(0..5), 0);
    wait_until("five routes", || {
        sample(&site, "pbgp_kernel_routes ") == Some(5)
    })
    .unwrap();

    let page = scrape(&site);
    let [up, down] = [PRIMARY, CUSTOMER].map(|index| {
        format!(
            r#"neighbor="{}",asn="{}""#,
            site.links[index].far.ipv4,
            Site::asn(index)
        )
    });
    for line in [
        "pbgp_prefixes 5".to_owned(),
        "pbgp_rank_prefixes 2".into(),
        r#"pbgp_rpki_source_up{source="127.0.0.1:3323"} 0"#.into(),
        format!("pbgp_neighbor_received_updates_total{{{up}}} 1"),
        r#"pbgp_bmp_up{collector="127.0.0.1:1790"} 0"#.into(),
        format!("pbgp_neighbor_up{{{up}}} 1"),
        format!("pbgp_neighbor_state{{{up}}} 6"),
        format!("pbgp_neighbor_received_prefixes{{{up}}} 5"),
        format!("pbgp_neighbor_up{{{down}}} 0"),
        format!(r#"pbgp_neighbor_info{{{down},description="a \"b\" \\  }} 1   é"}} 1"#),
    ] {
        assert!(
            page.lines().any(|each| each == line),
            "{line} is not in\n{page}"
        );
    }

    let mut promtool = Command::new(tool("promtool").unwrap());
    let mut promtool = promtool
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    promtool
        .stdin
        .take()
        .unwrap()
        .write_all(page.as_bytes())
        .unwrap();
    assert!(promtool.wait().unwrap().success());

    let manual = include_str!("../../../../docs/monitoring.md");
    for name in page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(
            manual.contains(&format!("`{name}`")),
            "{name} is not in the manual"
        );
    }
}

#[test]
fn metrics_listen_only_where_configured() {
    let site = Site::new();
    let daemon = site.start();
    let is_open = |address| connect(&site, address).is_some();
    let (inside, outside) = (Ipv4Addr::LOCALHOST, site.links[PRIMARY].near.ipv4);
    assert!(!is_open(inside));

    configure(&site, METRICS);
    reload(&daemon);
    wait_until("the listener", || is_open(inside)).unwrap();
    assert!(!is_open(outside));

    configure(&site, &METRICS.replace("127.0.0.1", "0.0.0.0"));
    reload(&daemon);
    wait_until("the wider listener", || is_open(outside)).unwrap();

    configure(&site, "");
    reload(&daemon);
    wait_until("the listener to close", || !is_open(inside)).unwrap();
}

#[test]
fn idle_and_mistaken_clients_do_not_hinder_a_scrape() {
    let site = site_with(METRICS);
    let _daemon = site.start();
    let _idle: Vec<_> = (0..40)
        .map(|_| connect(&site, Ipv4Addr::LOCALHOST))
        .collect();
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("hello\n\n", "400"),
        ("GET /metrics?a=b HTTP/1.0\n\n", "200"),
    ] {
        assert!(
            ask(&site, request).starts_with(&format!("HTTP/1.1 {status}")),
            "{request}"
        );
    }
    assert!(ask(&site, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn promtool_finds_that_each_shipped_alert_fires_when_it_should_and_not_before() {
    let rules = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../packaging/examples/alerts.yml"
    );
    let mut promtool = std::process::Command::new(pbgp_lab::tool("promtool").unwrap());
    let tests = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/daemon/monitoring/alerts.yml"
    );
    let output = promtool.args(["test", "rules", tests]).output().unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );

    let (rules, manual) = (
        std::fs::read_to_string(rules).unwrap(),
        include_str!("../../../../docs/monitoring.md"),
    );
    for word in rules.split(|c: char| !c.is_alphanumeric() && c != '_') {
        assert!(
            !word.starts_with("pbgp_") || manual.contains(&format!("`{word}`")),
            "{word}"
        );
        assert!(
            !word.starts_with("Pbgp") || include_str!("alerts.yml").contains(word),
            "{word}"
        );
    }
}
