//! Runs `pbgp-rank` as its users do.

mod evaluate;
mod flows;
mod inspect;
mod merge;
mod model;
mod study;
mod tables;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// A scratch folder to run commands in. A command line is split at spaces.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
        self
    }

    fn with_link(self, name: &str, target: &Path) -> Self {
        std::os::unix::fs::symlink(target.canonicalize().unwrap(), self.path(name)).unwrap();
        self
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pbgp-rank"));
        command.args(line.split(' ')).current_dir(self.0.path());
        command
    }

    /// Standard output and standard error of a command that succeeds.
    fn run(&self, line: &str) -> (String, String) {
        let Output {
            status,
            stdout,
            stderr,
        } = self.command(line).output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "{line}: {stderr}");
        (stdout, stderr)
    }

    fn text(&self, line: &str) -> String {
        self.run(line).0
    }

    fn json(&self, line: &str) -> Value {
        let json: Value = serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap();
        assert_eq!(json["version"], 1);
        json
    }

    #[track_caller]
    fn warns(&self, line: &str, warning: &str) {
        let stderr = self.run(line).1;
        assert!(stderr.contains(warning), "{line}: {stderr}");
    }

    #[track_caller]
    fn refuses(&self, line: &str, cause: &str) {
        let output = self.command(line).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(),
            "{line}: {output:?}"
        );
        assert!(stderr.contains(cause), "{line}: {stderr}");
    }
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, tolerance: f64) {
    assert!(
        (number(value) - expected).abs() <= tolerance,
        "{value} is not {expected} ± {tolerance}"
    );
}

#[track_caller]
fn assert_exact(value: &Value, expected: f64) {
    assert_near(value, expected, 1e-9);
}
