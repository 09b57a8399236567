//! The limits of docs/limits.md, with less memory than passing any of them would take.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::net::UnixStream;
use std::process::Command;

use ipnet::IpNet;
use pbgp_lab::{Neighbor, Process, wait_until};
use pbgp_wire::ErrorCode;

use crate::site::{BACKUP, CUSTOMER, PRIMARY, Site, prefix, wait_for_log};

const MEMORY_KIB: u32 = 128 * 1024;
const DESCRIPTORS: u32 = 200;

/// A capped daemon, with a route that must outlast whatever is refused.
struct Capped {
    site: Site,
    daemon: Process,
    primary: Neighbor,
}

impl Capped {
    /// `keys` are the customer's.
    fn start(keys: &str) -> Self {
        let site = Site::new();
        site.configure(&(site.standard_config() + keys));
        let script = format!("ulimit -d {MEMORY_KIB} && ulimit -n {DESCRIPTORS} && exec \"$@\"");
        let mut command = Command::new("sh");
        command.args(["-c", &script, "sh", env!("CARGO_BIN_EXE_pbgpd"), "--config"]);
        command.arg(site.file("pbgpd.toml"));
        let daemon = site.namespace.spawn(command).unwrap();
        wait_for_log(&daemon, "started");
        let primary = site.connect(PRIMARY);
        site.announce(PRIMARY, &primary, &[prefix("192.0.2.0/24")]);
        Self {
            site,
            daemon,
            primary,
        }
    }

    fn refused_reload(&self) -> String {
        let output = self.site.pbgpctl("reload");
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    }

    fn assert_unharmed(&mut self) {
        self.site.wait_for_shown("status", "/prefixes", 1);
        self.site
            .wait_for_kernel(PRIMARY, &[prefix("192.0.2.0/24")]);
        self.daemon.check_running().unwrap();
        self.primary.check_open().unwrap();
    }
}

/// Replaces a file by one of `len` bytes that takes no room, or by a pipe.
fn plant(site: &Site, name: &str, len: Option<u64>) {
    let new = site.file("planted");
    match len {
        Some(len) => File::create(&new).unwrap().set_len(len).unwrap(),
        None => nix::unistd::mkfifo(&new, nix::sys::stat::Mode::S_IRWXU).unwrap(),
    }
    fs::rename(new, site.file(name)).unwrap();
}

#[test]
fn files_that_are_too_large_or_endless_are_refused_unread() {
    let mut capped = Capped::start("");
    let site = &capped.site;
    let set = "[prefix-set.s]\nfile = \"named\"";
    for (keys, name, limit, shown) in [
        ("", "pbgpd.toml", 16 << 20, "16 MiB"),
        ("md5-password-file = \"named\"", "named", 4096, "4 KiB"),
        (set, "named", 256 << 20, "256 MiB"),
    ] {
        site.configure(&(site.standard_config() + keys));
        let too_large = format!("it is over the limit of {shown}");
        for (len, cause) in [(Some(limit + 1), &*too_large), (None, "not a regular file")] {
            plant(site, name, len);
            let refusal = capped.refused_reload();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }

    site.configure(&(site.standard_config() + "[rpki]\nfile = \"rpki.json\""));
    assert!(site.pbgpctl("reload").status.success());
    for (len, cause) in [
        (Some((1 << 30) + 1), "it is over the limit of 1 GiB"),
        (None, "not a regular file"),
    ] {
        plant(site, "rank.tsv", len);
        wait_for_log(&capped.daemon, &format!("rank.tsv: {cause}"));
        plant(site, "rpki.json", len);
        site.wait_for_shown("rpki", "/sources/0/last_error", cause);
    }
    capped.assert_unharmed();
}

#[test]
fn ten_thousand_neighbors_are_the_most() {
    let mut capped = Capped::start("");
    let site = &capped.site;
    let configure = |more: u32| {
        let neighbor = |index| {
            let address = Ipv4Addr::from(0xc613_0001 + index);
            format!("[[neighbor]]\naddress = \"{address}\"\nasn = 64500\npassive = true\n")
        };
        site.configure(&(site.standard_config() + &(0..more).map(neighbor).collect::<String>()));
    };
    configure(9997);
    assert!(site.pbgpctl("reload --dry-run").status.success());
    configure(9998);
    assert!(capped.refused_reload().contains("at most 10000 neighbors"));
    capped.assert_unharmed();
}

#[test]
fn a_neighbor_that_never_stops_announcing_is_cut_off() {
    let mut capped = Capped::start("max-prefixes = 20000");
    let site = &capped.site;
    let mut customer = site.connect(CUSTOMER);
    let host = |index| IpNet::from(IpAddr::from(Ipv4Addr::from((100u32 << 24) + index)));
    let attributes = pbgp_wire::PathAttributes {
        as_path: pbgp_wire::AsPath::sequence([pbgp_wire::Asn(Site::asn(CUSTOMER))]),
        ..Default::default()
    };
    // Ten million, were it let.
    for start in (0..10_000_000).step_by(1000) {
        let batch: Vec<_> = (start..start + 1000).map(host).collect();
        let sent = customer.announce(&attributes, site.gateway(CUSTOMER, batch[0]), &batch);
        if sent.is_err() || customer.is_closed() {
            break;
        }
    }
    customer.wait_for_close().unwrap();
    site.wait_for_shown("neighbors", "/2/halted", "max-prefixes");
    capped.assert_unharmed();
}

#[test]
fn a_message_is_refused_by_its_header() {
    let mut capped = Capped::start("extended-messages = false");
    let mut customer = capped.site.connect(CUSTOMER);
    let header = [&[0xff; 16][..], &4097u16.to_be_bytes(), &[2]].concat();
    customer.send(&header).unwrap();
    let notification = customer.wait_for_close().unwrap().unwrap();
    assert_eq!(notification.code, ErrorCode::BAD_MESSAGE_LENGTH);
    capped.assert_unharmed();
}

#[test]
fn connections_that_say_nothing_do_not_pile_up() {
    let mut capped = Capped::start("");
    let link = &capped.site.links[BACKUP];
    let connect = |_| {
        let to = (link.near.ipv4, 179).into();
        link.far
            .namespace
            .connect(link.far.ipv4.into(), to)
            .unwrap()
    };
    let _silent: Vec<_> = (0..DESCRIPTORS + 20).map(connect).collect();
    // It is accepted after all of them.
    let _customer = capped.site.connect(CUSTOMER);
    assert!(!capped.daemon.stderr().contains("cannot accept"));
    capped.assert_unharmed();
}

#[test]
fn control_clients_are_limited_in_number_and_in_what_they_say() {
    let mut capped = Capped::start("");
    let site = &capped.site;
    let connect = || UnixStream::connect(site.file("control")).unwrap();
    let (mut wordy, mut answer) = (connect(), String::new());
    wordy.write_all(&[b' '; 5000]).unwrap();
    BufReader::new(wordy).read_line(&mut answer).unwrap();
    assert!(answer.contains("at most 4096 bytes"), "{answer}");

    // The daemon drops a silent client in time, so each attempt brings its own.
    wait_until("a refusal", || {
        let _silent: Vec<_> = (0..64).map(|_| connect()).collect();
        site.pbgpctl("show status").stderr
            == b"pbgpctl: pbgpd is answering 64 other clients; try again\n"
    })
    .unwrap();
    wait_until("room", || site.pbgpctl("show status").status.success()).unwrap();
    capped.assert_unharmed();
}

#[test]
fn a_neighbor_whose_routes_take_too_much_memory_loses_its_session_alone() {
    let mut capped = Capped::start("max-prefixes = 10_000\nmax-memory-mib = 32\n");
    let site = &capped.site;
    let mut script = site.script(CUSTOMER);
    script
        .capabilities
        .push(pbgp_wire::Capability::ExtendedMessage);
    let mut greedy = site.connect_as(CUSTOMER, &script);
    let announce = |index: u32| {
        let attributes = pbgp_wire::PathAttributes {
            as_path: pbgp_wire::AsPath::sequence(
                [Site::asn(CUSTOMER), 1 + index].map(pbgp_wire::Asn),
            ),
            communities: vec![pbgp_wire::Community(7); 15_000],
            ..Default::default()
        };
        let destination = IpNet::from(IpAddr::from(Ipv4Addr::from(10 << 24 | index)));
        greedy.announce(
            &attributes,
            site.gateway(CUSTOMER, destination),
            &[destination],
        )
    };
    // Twice the cap, unless it is cut off first.
    _ = (0..4500).try_for_each(announce);
    assert_eq!(
        greedy.wait_for_close().unwrap().unwrap().code,
        ErrorCode::OUT_OF_RESOURCES
    );
    site.wait_for_shown("neighbors", &format!("/{CUSTOMER}/halted"), "max-memory");
    wait_for_log(&capped.daemon, "more than 32 MiB");
    capped.assert_unharmed();
}
