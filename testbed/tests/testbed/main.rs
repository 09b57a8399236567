//! The program as its users run it, on small tables. Nothing here depends on how fast anything is.

mod cleanup;
mod commands;
mod congestion;
mod endurance;
mod live;
mod mechanisms;
mod papers;
mod run;
mod scale;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_pbgp-testbed");

/// A working directory, which also takes the program's temporary files.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        fs::create_dir(desk.path("tmp")).unwrap();
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The program with these arguments, which hold no space of their own.
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path())
            .env("TMPDIR", self.path("tmp"));
        // Under cargo the program builds pbgpd, which a test of the workspace has already done.
        if Path::new(PROGRAM).with_file_name("pbgpd").exists() {
            command.env_remove("CARGO");
        }
        command
    }

    /// Standard output and error of a command that must succeed.
    fn succeed(&self, arguments: &str) -> (String, String) {
        let Output {
            status,
            stdout,
            stderr,
        } = self.command(arguments).output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "{arguments}: {stderr}");
        (stdout, stderr)
    }

    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.succeed(&format!("{arguments} --json")).0).unwrap()
    }

    /// Standard error of a command that must fail.
    fn fail(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(
            !output.status.success() && output.stdout.is_empty(),
            "{arguments}"
        );
        String::from_utf8(output.stderr).unwrap()
    }

    /// The running processes whose command line names a file of this desk.
    fn processes(&self) -> Vec<String> {
        let lines = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| fs::read(entry.ok()?.path().join("cmdline")).ok());
        let lines = lines.map(|line| String::from_utf8_lossy(&line).replace('\0', " "));
        lines
            .filter(|line| line.contains(self.0.path().to_str().unwrap()))
            .collect()
    }
}

fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

/// The element of `list` whose `key` is `wanted`.
fn find<'a>(list: &'a Value, key: &str, wanted: &str) -> &'a Value {
    let found = list
        .as_array()
        .unwrap()
        .iter()
        .find(|element| element[key] == wanted);
    found.unwrap_or_else(|| panic!("no {key} is {wanted} in {list}"))
}

/// The results of one arm at one place.
fn at<'a>(summary: &'a Value, arm: &str, place: &str) -> &'a Value {
    find(
        &find(&summary["arms"], "name", arm)["places"],
        "place",
        place,
    )
}
