//! pbgpd as systemd runs it.

use std::fs;
use std::io::{self};
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use nix::sys::ptrace;
use pbgp_lab::{PATIENCE, Process, Signal, wait_until};

use crate::site::{PRIMARY, Site, prefix, wait_for_log};

const UNIT: &str = include_str!("../../../packaging/systemd/pbgpd.service");

fn receive(manager: &UnixDatagram, patience: Duration) -> io::Result<String> {
    let mut buffer = [0; 256];
    manager.set_read_timeout(Some(patience))?;
    let len = manager.recv(&mut buffer)?;
    Ok(String::from_utf8_lossy(&buffer[..len]).into_owned())
}

fn supervise(site: &Site) -> (Process, UnixDatagram) {
    let manager = UnixDatagram::bind(site.file("notify")).unwrap();
    // systemd names the process that must answer, whose id only the shell knows in time.
    let mut command = Command::new("sh");
    command.args([
        "-c",
        r#"WATCHDOG_PID=$$ exec "$@""#,
        "sh",
        env!("CARGO_BIN_EXE_pbgpd"),
        "--config",
    ]);
    command.arg(site.file("pbgpd.toml"));
    command
        .env("NOTIFY_SOCKET", site.file("notify"))
        .env("WATCHDOG_USEC", "200000");
    (site.namespace.spawn(command).unwrap(), manager)
}

#[test]
fn the_manager_hears_of_start_reload_and_stop() {
    let site = Site::new();
    let (daemon, manager) = supervise(&site);
    let next = || {
        std::iter::repeat_with(|| receive(&manager, PATIENCE).unwrap())
            .find(|message| message != "WATCHDOG=1\n")
            .unwrap()
    };
    assert_eq!(next(), "READY=1\n");
    assert!(site.pbgpctl("show status").status.success());

    site.configure("a mistake, after which the daemon is as ready as before");
    daemon.signal(Signal::SIGHUP).unwrap();
    assert!(next().starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert_eq!(next(), "READY=1\n");

    daemon.signal(Signal::SIGTERM).unwrap();
    assert_eq!(next(), "STOPPING=1\n");
}

#[test]
fn the_watchdog_starves_while_the_routing_thread_is_stuck() {
    let site = Site::new();
    let (daemon, manager) = supervise(&site);
    let is_fed =
        |patience| receive(&manager, patience).is_ok_and(|message| message == "WATCHDOG=1\n");
    wait_until("a ping", || is_fed(PATIENCE)).unwrap();

    let threads = std::fs::read_dir(format!("/proc/{}/task", daemon.id()))
        .unwrap()
        .map(Result::unwrap);
    let is_routing = |thread: &std::fs::DirEntry| {
        std::fs::read(thread.path().join("comm")).unwrap() == b"pbgpd-routing\n"
    };
    let thread = threads.into_iter().find(is_routing).unwrap().file_name();
    let thread = nix::unistd::Pid::from_raw(thread.to_str().unwrap().parse().unwrap());
    ptrace::seize(thread, ptrace::Options::empty()).unwrap();
    ptrace::interrupt(thread).unwrap();
    wait_until("the pings to stop", || !is_fed(Duration::from_secs(1))).unwrap();
    // The main thread is well: it still opens sessions.
    site.connect(PRIMARY + 1);

    ptrace::detach(thread, None).unwrap();
    wait_until("a ping again", || is_fed(Duration::from_millis(10))).unwrap();
}

/// Starts pbgpd with only `capabilities`, and with none of the favours that the kernel does root.
fn confine(site: &Site, capabilities: &[&str]) -> Process {
    let granted = capabilities
        .iter()
        .map(|name| name.replace("CAP_", ",+").to_lowercase());
    let set = format!("-all{}", granted.collect::<String>());
    let mut command = Command::new("setpriv");
    command.args(["--no-new-privs", "--securebits=+noroot,+noroot_locked"]);
    command
        .args(["bounding-set", "inh-caps", "ambient-caps"].map(|flag| format!("--{flag}={set}")));
    command
        .args([env!("CARGO_BIN_EXE_pbgpd"), "--config"])
        .arg(site.file("pbgpd.toml"));
    site.namespace.spawn(command).unwrap()
}

#[test]
fn the_units_capabilities_are_enough_and_each_is_needed() {
    let granted = UNIT
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities="));
    let granted: Vec<_> = granted.unwrap().split(' ').collect();
    let site = Site::new();
    for &lacking in &granted {
        let rest: Vec<_> = granted
            .iter()
            .copied()
            .filter(|&name| name != lacking)
            .collect();
        let mut daemon = confine(&site, &rest);
        assert!(!daemon.wait().unwrap().success());
        assert!(daemon.stderr().contains(lacking), "{}", daemon.stderr());
    }

    let daemon = confine(&site, &granted);
    wait_for_log(&daemon, "started");
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.id())).unwrap();
    assert!(status.contains("CapEff:\t0000000000001400\n"), "{status}");
    let (primary, prefixes) = (
        site.connect(PRIMARY),
        [prefix("10.0.0.0/24"), prefix("2001:db8:100::/48")],
    );
    site.announce(PRIMARY, &primary, &prefixes);
    site.wait_for_kernel(PRIMARY, &prefixes);
}

#[test]
fn each_program_writes_its_manual() {
    let share = tempfile::tempdir().unwrap();
    for program in [env!("CARGO_BIN_EXE_pbgpd"), env!("CARGO_BIN_EXE_pbgpctl")] {
        assert!(
            Command::new(program)
                .arg("--write-manual")
                .arg(share.path())
                .status()
                .unwrap()
                .success()
        );
    }
    for (file, text) in [
        ("man/man1/pbgpd.1", r"\-\-log\-format"),
        ("man/man1/pbgpctl-dump-mrt.1", "TABLE_DUMP_V2"),
        ("bash-completion/completions/pbgpctl", "neighbors"),
        ("zsh/vendor-completions/_pbgpd", "--check"),
        ("fish/vendor_completions.d/pbgpctl.fish", "socket"),
    ] {
        assert!(
            fs::read_to_string(share.path().join(file))
                .unwrap()
                .contains(text),
            "{file}"
        );
    }
}
