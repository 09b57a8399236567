//! The program as its users run it. Nothing here depends on how fast anything is.

mod agreement;
mod blame;
mod classes;
mod examples;
mod failures;
mod frr;
mod import;
mod inputs;
mod predict;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_pbgp-whatif");

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Cargo has built it beside this program, unless only this package is being tested.
fn sibling(package: &str) -> PathBuf {
    let path = Path::new(PROGRAM).with_file_name(package);
    if !path.exists() {
        let mut build = Command::new(env!("CARGO"));
        build.args(["build", "--locked", "--package", package]);
        build.args((!cfg!(debug_assertions)).then_some("--release"));
        assert!(build.status().unwrap().success());
    }
    path
}

/// A working directory.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn with_example(name: &str) -> Self {
        let desk = Self::new();
        for entry in fs::read_dir(source("examples").join(name))
            .unwrap()
            .map(Result::unwrap)
        {
            fs::copy(entry.path(), desk.0.path().join(entry.file_name())).unwrap();
        }
        desk
    }

    /// With one of the testbed's experiments as `network.toml`.
    fn with_experiment(name: &str) -> Self {
        let desk = Self::new();
        fs::copy(
            source(&format!("../testbed/experiments/{name}.toml")),
            desk.path("network.toml"),
        )
        .unwrap();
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

    fn replace(&self, name: &str, old: &str, new: &str) {
        let text = self.read(name);
        assert!(text.contains(old), "{name} lacks {old}");
        self.write(name, text.replace(old, new));
    }

    fn append(&self, name: &str, more: &str) {
        self.write(name, self.read(name) + more);
    }

    /// The arguments hold no space of their own.
    fn run(&self, arguments: &str) -> Output {
        let mut command = Command::new(PROGRAM);
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path());
        command.output().unwrap()
    }

    /// Standard output and error of a command that must end with `status`.
    fn expect(&self, status: i32, arguments: &str) -> (String, String) {
        let output = self.run(arguments);
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(
            output.status.code(),
            Some(status),
            "{arguments}: {stdout}{stderr}"
        );
        (stdout, stderr)
    }

    fn json_with_status(&self, status: i32, arguments: &str) -> Value {
        serde_json::from_str(&self.expect(status, &format!("{arguments} --json")).0).unwrap()
    }

    fn json(&self, arguments: &str) -> Value {
        self.json_with_status(0, arguments)
    }

    fn refuses(&self, arguments: &str, cause: &str) {
        let (stdout, stderr) = self.expect(1, arguments);
        assert!(
            stdout.is_empty() && stderr.contains(cause),
            "{arguments}: {stderr}"
        );
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array()
        .unwrap_or_else(|| panic!("{list} is not a list"))
}

fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

/// The text under `key` in each element.
fn each<'a>(list: &'a Value, key: &str) -> Vec<&'a str> {
    items(list)
        .iter()
        .map(|item| item[key].as_str().unwrap())
        .collect()
}

/// The element of `list` whose `key` is `wanted`.
fn find<'a>(list: &'a Value, key: &str, wanted: &str) -> &'a Value {
    let found = items(list).iter().find(|item| item[key] == wanted);
    found.unwrap_or_else(|| panic!("no {key} is {wanted} in {list}"))
}

/// Every router's route to `prefix`, from what `solve` printed.
fn routes<'a>(solved: &'a Value, prefix: &str) -> &'a Value {
    let has_it = |group: &&Value| {
        items(&group["prefixes"])
            .iter()
            .any(|other| other == prefix)
    };
    &items(&solved["routes"]).iter().find(has_it).unwrap()["routers"]
}

/// Whom each router takes `prefix` from, in the order of their names.
fn sources<'a>(solved: &'a Value, prefix: &str) -> Vec<&'a str> {
    let routers = routes(solved, prefix).as_object().unwrap().values();
    routers
        .map(|route| route["from"].as_str().unwrap())
        .collect()
}

/// A figure of one direction of a link.
fn link(document: &Value, from: &str, to: &str, key: &str) -> f64 {
    let mut links = items(&document["links"]).iter();
    number(
        &links
            .find(|link| link["from"] == from && link["to"] == to)
            .unwrap()[key],
    )
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!(
        (found - expected).abs() <= 1e-5 * expected.abs().max(1e-3),
        "{found} is not {expected}"
    );
}
