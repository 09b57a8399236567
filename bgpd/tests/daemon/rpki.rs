//! The RPKI from StayRTR, from a scripted cache and from a file.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use pbgp_lab::{PATIENCE, Process, tool};
use serde_json::{Value, json};

use crate::policy::{announce, filtered, mentioned_until, wait_for_exactly};
use crate::site::{CUSTOMER, PRIMARY, Site, prefix, reload, wait_for_log};

const ONE: &str = "10.1.0.0/24";
const TWO: &str = "2001:db8:2::/48";
const UNCOVERED: &str = "10.3.0.0/24";
/// Each is originated by the AS of its number.
const ROUTES: [(&str, &[u32]); 3] = [(ONE, &[1]), (TWO, &[2]), (UNCOVERED, &[3])];

fn configure(site: &Site, sources: &str) {
    let rules = "[[policy.in]]\nif.rpki = \"invalid\"\naction = \"reject\"\n\
                 [[policy.in]]\nif.aspa = \"invalid\"\naction = \"reject\"\n";
    let config = filtered(site, &format!("{rules}[rpki]\n{sources}"));
    site.configure(&config.replacen("passive", "local-role = \"peer\"\npassive", 1));
}

/// ROAs that give the space of `ONE` and `TWO` to these ASes.
fn roas(first: u32, second: u32) -> Value {
    json!({"roas": [
        {"prefix": "10.1.0.0/16", "maxLength": 24, "asn": first},
        {"prefix": "2001:db8::/32", "maxLength": 48, "asn": second},
    ]})
}

fn stayrtr(site: &Site, port: u16, version: u8, file: &str) -> Process {
    let mut command = Command::new(tool("stayrtr").unwrap());
    command.arg("-cache").arg(site.file(file));
    command.args(["-checktime=false", "-refresh=1", "-metrics.addr="]);
    command.args([
        format!("-bind=127.0.0.1:{port}"),
        format!("-protocol={version}"),
    ]);
    site.namespace.spawn(command).unwrap()
}

#[test]
fn routes_follow_stayrtrs_roas_and_aspas() {
    let site = Site::new();
    configure(&site, "caches = [\"127.0.0.1:8282\"]");
    let _daemon = site.start();
    let (primary, mut customer) = (site.connect(PRIMARY), site.connect(CUSTOMER));
    announce(&site, &primary, &ROUTES);
    wait_for_exactly(&mut customer, &[ONE, TWO, UNCOVERED]);
    site.wait_for_shown("rpki", "/sources/0/state", "down");

    site.replace("vrps.json", &roas(1, 9).to_string());
    let _cache = stayrtr(&site, 8282, 2, "vrps.json");
    wait_for_exactly(&mut customer, &[ONE, UNCOVERED]);
    site.wait_for_shown("rpki", "/sources/0/rtr_version", 2);

    site.replace("vrps.json", &roas(9, 2).to_string());
    wait_for_exactly(&mut customer, &[TWO, UNCOVERED]);
    site.wait_for_shown("rpki", "/changes", 6);

    let attest = |provider: Option<u32>| {
        let aspas =
            Vec::from_iter(provider.map(|asn| json!({"customer_asid": 3, "providers": [asn]})));
        let mut dump = roas(9, 2);
        dump["provider_authorizations"] = json!({"ipv4": aspas, "ipv6": aspas});
        site.replace("vrps.json", &dump.to_string());
    };
    attest(Some(9));
    wait_for_exactly(&mut customer, &[TWO]);
    attest(Some(Site::asn(PRIMARY)));
    wait_for_exactly(&mut customer, &[TWO, UNCOVERED]);
    site.wait_for_shown("rpki", "/aspas", 1);
    attest(None);
    site.wait_for_shown("rpki", "/aspas", 0);
}

#[test]
fn caches_of_older_versions_add_up_and_expire_one_by_one() {
    let site = Site::new();
    site.replace("a.json", &roas(1, 9).to_string());
    site.replace("b.json", &roas(9, 2).to_string());
    let (_first, second) = (
        stayrtr(&site, 8282, 1, "a.json"),
        stayrtr(&site, 8283, 0, "b.json"),
    );
    configure(
        &site,
        "caches = [\"127.0.0.1:8282\", \"127.0.0.1:8283\"]\nexpire = 3",
    );
    let daemon = site.start();
    site.wait_for_shown("rpki", "/roas", 4);
    site.wait_for_shown("rpki", "/sources/0/rtr_version", 1);
    site.wait_for_shown("rpki", "/sources/1/rtr_version", 0);
    let (primary, mut customer) = (site.connect(PRIMARY), site.connect(CUSTOMER));
    announce(&site, &primary, &ROUTES);
    wait_for_exactly(&mut customer, &[ONE, TWO, UNCOVERED]);

    drop(second);
    wait_for_exactly(&mut customer, &[ONE, UNCOVERED]);
    wait_for_log(&daemon, "records have expired");
    let _second = stayrtr(&site, 8283, 0, "b.json");
    wait_for_exactly(&mut customer, &[ONE, TWO, UNCOVERED]);
}

#[test]
fn a_file_is_followed_and_only_its_differences_count() {
    let site = Site::new();
    site.replace("vrps.json", &roas(1, 9).to_string());
    configure(&site, "file = \"vrps.json\"");
    let daemon = site.start();
    assert_eq!(site.show("rpki")["roas"], 2);
    let (primary, mut customer) = (site.connect(PRIMARY), site.connect(CUSTOMER));
    announce(&site, &primary, &ROUTES);
    wait_for_exactly(&mut customer, &[ONE, UNCOVERED]);

    site.replace("vrps.json", "{\"roas\": [");
    site.wait_for_shown("rpki", "/sources/0/state", "down");
    let shown = String::from_utf8(site.pbgpctl("show rpki").stdout).unwrap();
    assert!(
        shown.contains("in force: 2 ROAs") && shown.contains("EOF"),
        "{shown}"
    );

    // The same records from another source, by way of a wrong name: nothing may lapse in between.
    configure(&site, "file = \"otter.json\"");
    reload(&daemon);
    wait_for_log(&daemon, "cannot read the RPKI file");
    let missing = "No such file or directory (os error 2)";
    site.wait_for_shown("rpki", "/sources/0/last_error", missing);
    site.replace("other.json", &roas(1, 9).to_string());
    configure(&site, "file = \"other.json\"");
    reload(&daemon);
    site.wait_for_shown("rpki", "/sources/0/state", "up");
    assert_eq!(site.show("rpki")["changes"], 2);

    site.replace("other.json", &roas(1, 2).to_string());
    assert_eq!(mentioned_until(&mut customer, TWO), [prefix(TWO)]);
    site.wait_for_shown("rpki", "/changes", 4);

    site.configure(&site.standard_config());
    reload(&daemon);
    site.wait_for_shown("rpki", "/roas", 0);
}

/// One connection to a cache, and its version.
struct Cache(TcpStream, u8);

impl Cache {
    const SESSION: u16 = 7;
    const RESET_QUERY: u8 = 2;
    const SERIAL_QUERY: u8 = 1;
    const ERROR_REPORT: u8 = 10;

    /// Reads a whole PDU.
    fn read(&mut self) -> Vec<u8> {
        let mut pdu = vec![0; 8];
        self.0.set_read_timeout(Some(PATIENCE)).unwrap();
        self.0.read_exact(&mut pdu).unwrap();
        pdu.resize(u16::from_be_bytes([pdu[6], pdu[7]]).into(), 0);
        self.0.read_exact(&mut pdu[8..]).unwrap();
        pdu
    }

    /// Reads a PDU of this type, and returns the field in its header.
    fn expect(&mut self, kind: u8) -> u16 {
        let pdu = self.read();
        assert_eq!(pdu[..2], [self.1, kind]);
        u16::from_be_bytes([pdu[2], pdu[3]])
    }

    fn send(&mut self, kind: u8, field: u16, words: &[u32]) {
        let head = [
            u32::from(self.1) << 24 | u32::from(kind) << 16 | u32::from(field),
            8 + 4 * words.len() as u32,
        ];
        let bytes: Vec<_> = head
            .iter()
            .chain(words)
            .flat_map(|word| word.to_be_bytes())
            .collect();
        self.0.write_all(&bytes).unwrap();
    }

    fn begin(&mut self, query: u8) {
        self.expect(query);
        self.send(3, Self::SESSION, &[]);
    }

    /// For 10.BLOCK.0.0/16.
    fn roa(&mut self, is_announced: bool, block: u8) {
        let flags = u32::from_be_bytes([is_announced.into(), 16, 24, 0]);
        self.send(4, 0, &[flags, u32::from_be_bytes([10, block, 0, 0]), 1]);
    }

    fn end(&mut self, serial: u32) {
        self.send(7, Self::SESSION, &[serial, 3600, 1, 7200]);
    }

    fn notify(&mut self, serial: u32) {
        self.send(0, Self::SESSION, &[serial]);
    }
}

/// A daemon with one scripted cache and these further `keys`, and a way to take its connections.
fn scripted(site: &Site, keys: &str) -> (Process, impl Fn() -> Cache + use<>) {
    let listener = site
        .namespace
        .listen(([127, 0, 0, 1], 8282).into())
        .unwrap();
    configure(site, &format!("caches = [\"127.0.0.1:8282\"]\n{keys}"));
    (site.start(), move || Cache(listener.accept().unwrap().0, 2))
}

#[test]
fn our_refresh_and_retry_times_stand_in_for_the_caches() {
    let site = Site::new();
    let (_daemon, accept) = scripted(&site, "refresh = 1\nretry = 2");
    let serve = || {
        let mut cache = accept();
        cache.begin(Cache::RESET_QUERY);
        cache.end(1);
        cache
    };
    // The cache itself asks for an hour, and for a second.
    serve().expect(Cache::SERIAL_QUERY);
    drop(serve());
    drop(serve());
    let lost = Instant::now();
    serve();
    assert!(lost.elapsed() >= Duration::from_secs(2));
}

#[test]
fn a_cache_that_resets_or_breaks_off_loses_us_nothing() {
    let site = Site::new();
    let (daemon, accept) = scripted(&site, "");
    let counts_at = |serial: u32| {
        site.wait_for_shown("rpki", "/sources/0/serial", serial);
        let shown = site.show("rpki");
        ["roas", "aspas", "changes"].map(|key| shown[key].as_u64().unwrap())
    };

    let mut cache = accept();
    cache.begin(Cache::RESET_QUERY);
    cache.roa(true, 1);
    cache.roa(true, 2);
    cache.send(11, 0x100, &[3, 9]);
    cache.notify(2);
    cache.end(1);
    cache.expect(Cache::SERIAL_QUERY);
    assert_eq!(counts_at(1), [2, 1, 3]);

    cache.send(8, 0, &[]);
    cache.begin(Cache::RESET_QUERY);
    cache.roa(true, 1);
    cache.end(2);
    assert_eq!(counts_at(2), [1, 0, 5]);

    cache.notify(3);
    cache.begin(Cache::SERIAL_QUERY);
    cache.roa(false, 1);
    drop(cache);
    wait_for_log(&daemon, "the cache closed the connection");

    let mut cache = accept();
    cache.expect(Cache::RESET_QUERY);
    cache.send(Cache::ERROR_REPORT, 12, &[0, 0]);
    wait_for_log(&daemon, "(error 12)");

    let mut cache = accept();
    cache.begin(Cache::RESET_QUERY);
    cache.roa(true, 1);
    cache.end(4);
    assert_eq!(counts_at(4), [1, 0, 5]);
}

#[test]
fn a_fatal_error_is_reported_with_its_pdu_and_flushes_the_caches_records() {
    const SESSION: u16 = Cache::SESSION;
    let site = Site::new();
    let (_daemon, accept) = scripted(&site, "");
    // What follows a Serial Query, and the error code and type of PDU that our report must have.
    type Script = fn(&mut Cache);
    let faults: [(Script, Option<(u8, u8)>); 10] = [
        (|cache| cache.send(3, SESSION + 1, &[]), Some((0, 3))),
        (|cache| cache.send(0, SESSION + 1, &[9]), Some((0, 0))),
        (
            |cache| cache.send(7, SESSION + 1, &[9, 3600, 1, 7200]),
            Some((0, 7)),
        ),
        (|cache| cache.roa(false, 5), Some((6, 4))),
        (|cache| cache.roa(true, 1), Some((7, 4))),
        (|cache| cache.send(11, 0, &[4]), Some((6, 11))),
        (|cache| cache.send(11, 0, &[4, 3]), Some((9, 11))),
        (|cache| cache.send(11, 0x100, &[4]), Some((9, 11))),
        (|cache| cache.send(Cache::ERROR_REPORT, 1, &[0, 0]), None),
        (|cache| cache.send(Cache::ERROR_REPORT, 2, &[9]), None),
    ];
    for (index, (fault, report)) in faults.into_iter().enumerate() {
        let mut cache = accept();
        cache.begin(Cache::RESET_QUERY);
        cache.roa(true, 1);
        cache.send(11, 0x100, &[3, 9]);
        cache.end(1);
        site.wait_for_shown("rpki", "/aspas", 1);
        cache.notify(2);
        cache.expect(Cache::SERIAL_QUERY);
        if index > 0 {
            cache.send(3, SESSION, &[]);
        }
        fault(&mut cache);
        // A ROA is judged at the end of its response.
        if matches!(report, Some((_, 4))) {
            cache.end(2);
        }
        match report {
            Some((code, kind)) => {
                let pdu = cache.read();
                assert_eq!((pdu[1], pdu[3], pdu[13]), (Cache::ERROR_REPORT, code, kind));
            }
            None => assert_eq!(cache.0.read(&mut [0]).unwrap(), 0),
        }
        site.wait_for_shown("rpki", "/aspas", 0);
        assert_eq!(site.show("rpki")["roas"], 0);
    }
}

#[test]
fn hanging_up_costs_a_cache_its_version_only_while_it_goes_on_doing_so() {
    let site = Site::new();
    let (_daemon, accept) = scripted(&site, "");
    let serve = |version: u8| {
        let mut cache = Cache(accept().0, version);
        cache.begin(Cache::RESET_QUERY);
        cache.end(version.into());
        site.wait_for_shown("rpki", "/sources/0/rtr_version", version);
        cache
    };
    let hang_up = || _ = accept().expect(Cache::RESET_QUERY);
    hang_up();
    hang_up();
    let _older = serve(1);
    hang_up();
    let mut probe = accept();
    probe.begin(Cache::RESET_QUERY);
    drop(serve(2));
    (0..3).for_each(|_| hang_up());
    serve(2);
}

#[test]
fn at_the_start_routes_wait_for_a_cache_but_not_for_ever() {
    for wait in [600, 1] {
        let site = Site::new();
        let (daemon, accept) = scripted(&site, &format!("wait = {wait}"));
        let (primary, mut customer) = (site.connect(PRIMARY), site.connect(CUSTOMER));
        announce(&site, &primary, &[(ONE, &[9]), (UNCOVERED, &[3])]);
        site.wait_for_shown("neighbors", "/0/received", 2);
        if wait == 1 {
            wait_for_exactly(&mut customer, &[ONE, UNCOVERED]);
            wait_for_log(&daemon, "no RPKI cache has answered");
        } else {
            let mut cache = accept();
            cache.begin(Cache::RESET_QUERY);
            cache.roa(true, 1);
            cache.end(1);
            assert_eq!(
                mentioned_until(&mut customer, UNCOVERED),
                [prefix(UNCOVERED)]
            );
        }
    }
}
