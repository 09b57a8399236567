//! Readers that stop reading: of the log, of the decision log and of messages to systemd.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use pbgp_lab::{Process, Signal, wait_until};

use crate::site::{BACKUP, PRIMARY, Site, prefix};

/// A pipe that is open at both ends, and has room for `room` bytes.
fn stalled_pipe(site: &Site, name: &str, room: usize) -> File {
    nix::unistd::mkfifo(&site.file(name), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut pipe = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(site.file(name))
        .unwrap();
    while pipe.write(&[b'\n'; 4096]).is_ok() {}
    std::io::Read::read_exact(&mut pipe, &mut vec![0; room]).unwrap();
    pipe
}

fn start(site: &Site) -> Process {
    let mut command = Command::new("sh");
    command.args([
        "-c",
        "exec \"$0\" --config \"$1\" 2>\"$2\"",
        env!("CARGO_BIN_EXE_pbgpd"),
    ]);
    command.arg(site.file("pbgpd.toml")).arg(site.file("log"));
    command
        .env("NOTIFY_SOCKET", site.file("notify"))
        .env("WATCHDOG_USEC", "4000");
    let daemon = site.namespace.spawn(command).unwrap();
    wait_until("pbgpd to start", || {
        site.pbgpctl("show status").status.success()
    })
    .unwrap();
    daemon
}

#[test]
fn failovers_reloads_and_the_exit_wait_for_no_reader() {
    let site = Site::new();
    let _pipes = [
        stalled_pipe(&site, "log", 0),
        stalled_pipe(&site, "decisions", 4096),
    ];
    let _manager = UnixDatagram::bind(site.file("notify")).unwrap();
    site.configure(&format!(
        "decision-log = \"decisions\"\n{}",
        site.standard_config()
    ));
    let mut daemon = start(&site);
    let prefixes: Vec<_> = (0..=255)
        .map(|block| prefix(&format!("10.1.{block}.0/24")))
        .collect();
    let [primary, backup] = [PRIMARY, BACKUP].map(|index| site.connect(index));
    site.announce(PRIMARY, &primary, &prefixes);
    site.announce(BACKUP, &backup, &prefixes);
    site.wait_for_kernel(PRIMARY, &prefixes);
    // Two messages each, which fill the manager's socket.
    for _ in 0..300 {
        assert!(site.pbgpctl("reload").status.success());
    }
    primary.close();
    site.wait_for_kernel(BACKUP, &prefixes);
    daemon.signal(Signal::SIGTERM).unwrap();
    assert!(daemon.wait().unwrap().success());
    site.wait_for_kernel(BACKUP, &[]);
}

#[test]
fn a_reader_of_the_log_that_comes_back_is_told_what_it_missed() {
    let site = Site::new();
    let _pipe = stalled_pipe(&site, "log", 0);
    let _daemon = start(&site);
    // Each is a change, and so an entry of the log.
    let networks = (0..40_000).map(|index| format!("10.{}.{}.0/24", index / 256, index % 256));
    site.configure(&format!(
        "networks = {:?}\n{}",
        Vec::from_iter(networks),
        site.standard_config()
    ));
    assert!(site.pbgpctl("reload").status.success());
    let mut lines = BufReader::new(File::open(site.file("log")).unwrap())
        .lines()
        .map(Result::unwrap);
    let report = lines
        .find(|line| line.contains("log entries were dropped"))
        .unwrap();
    let dropped: u32 = report.rsplit_once("dropped=").unwrap().1.parse().unwrap();
    assert!((7232..8000).contains(&dropped), "{report}");
}
