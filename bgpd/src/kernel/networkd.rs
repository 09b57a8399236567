//! Noticing a systemd-networkd that will delete our nexthop objects, and with them our routes, when it
//! next configures a link.

use std::fs;
use std::path::{Path, PathBuf};

/// The first with `ManageForeignNextHops`.
const CONFIGURABLE_VERSION: u32 = 256;
/// The later one wins.
const CONFIGURATION: [&str; 3] = ["usr/lib/systemd", "run/systemd", "etc/systemd"];

/// What the operator must set, if anything, on the system that has its files under `root`.
pub fn missing_networkd_setting(root: &Path) -> Option<String> {
    let in_use = files(&root.join("run/systemd/netif/links"))
        .into_iter()
        .filter_map(|link| last_value([link], "NETWORK_FILE"));
    let mut exposed = in_use.filter(|file| {
        let file = Path::new(file);
        let name = Path::new("network").join(file.file_name().unwrap_or_default());
        let keeps = setting(
            root,
            root.join(file.strip_prefix("/").unwrap_or(file)),
            &name,
            "KeepConfiguration",
        );
        !matches!(
            keeps.as_deref(),
            Some("yes" | "true" | "on" | "1" | "static")
        )
    });
    let file = exposed.next()?;
    if version(root).is_none_or(|version| version < CONFIGURABLE_VERSION) {
        return Some(format!(
            "`KeepConfiguration=yes` in {file}, and in every other .network file"
        ));
    }
    let manages = setting(
        root,
        root.join("etc/systemd/networkd.conf"),
        Path::new("networkd.conf"),
        "ManageForeignNextHops",
    );
    (!matches!(manages.as_deref(), Some("no" | "false" | "off" | "0")))
        .then(|| "`ManageForeignNextHops=no` in networkd.conf".into())
}

/// As the name of its library gives it.
fn version(root: &Path) -> Option<u32> {
    let triplet = format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let libraries =
        [&triplet, "usr/lib64", "usr/lib"].map(|it| files(&root.join(it).join("systemd")));
    libraries.iter().flatten().find_map(|library| {
        let rest = library
            .file_name()?
            .to_str()?
            .strip_prefix("libsystemd-shared-")?;
        rest.split(|it: char| !it.is_ascii_digit())
            .next()?
            .parse()
            .ok()
    })
}

/// Of `key` in the file `main`, or in the drop-ins for `name`.
fn setting(root: &Path, main: PathBuf, name: &Path, key: &str) -> Option<String> {
    let mut drop_ins = CONFIGURATION
        .map(|it| files(&root.join(it).join(name).with_added_extension("d")))
        .concat();
    drop_ins.retain(|it| it.extension().is_some_and(|it| it == "conf"));
    drop_ins.sort_by(|a, b| a.file_name().cmp(&b.file_name()));
    last_value([main].into_iter().chain(drop_ins), key)
}

fn last_value(files: impl IntoIterator<Item = PathBuf>, key: &str) -> Option<String> {
    let in_file = |file| {
        let text = fs::read_to_string(file).ok()?;
        let (_, value) = text
            .lines()
            .filter_map(|line| line.split_once('='))
            .rfind(|(name, _)| name.trim() == key)?;
        Some(value.trim().to_owned())
    };
    files.into_iter().filter_map(in_file).last()
}

fn files(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_is_told_the_key_that_it_has() {
        let root = tempfile::tempdir().unwrap();
        let after = |name: &str, text: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
            missing_networkd_setting(root.path()).unwrap_or_default()
        };
        let library = "usr/lib/systemd/libsystemd-shared-252.so";
        assert_eq!(after(library, ""), "");
        after(
            "run/systemd/netif/links/2",
            "NETWORK_FILE=/etc/systemd/network/a.network",
        );
        assert!(
            after("etc/systemd/networkd.conf", "ManageForeignNextHops=no").contains("a.network")
        );
        assert_eq!(
            after("etc/systemd/network/a.network", "KeepConfiguration = yes"),
            ""
        );
        assert!(
            after(
                "run/systemd/network/a.network.d/x.conf",
                "KeepConfiguration=no"
            )
            .contains("a.network")
        );

        fs::remove_file(root.path().join(library)).unwrap();
        assert_eq!(
            after("usr/lib64/systemd/libsystemd-shared-257.2-1.so", ""),
            ""
        );
        assert!(
            after("etc/systemd/networkd.conf", "#ManageForeignNextHops=no")
                .contains("networkd.conf")
        );
    }
}
