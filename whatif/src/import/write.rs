//! A network file, and the files that it names.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

use super::Design;
use super::dump::Placed;
use crate::matrix;
use crate::network::route_text;

pub enum Ibgp {
    FullMesh,
    Reflectors(Vec<usize>),
}

fn quoted(text: impl ToString) -> String {
    toml::Value::String(text.to_string()).to_string()
}

fn list(items: impl IntoIterator<Item: ToString>) -> String {
    format!(
        "[{}]",
        Vec::from_iter(items.into_iter().map(quoted)).join(", ")
    )
}

/// An inline table of the keys that have a value.
fn entry<const N: usize>(keys: [(&str, Option<String>); N]) -> String {
    let pairs = keys
        .into_iter()
        .filter_map(|(key, value)| Some(format!("{key} = {}", value?)));
    format!("    {{ {} }},\n", Vec::from_iter(pairs).join(", "))
}

/// `network.toml` is written last, so that it never names a file that is missing.
pub fn write(
    directory: &Path,
    description: &str,
    design: &Design,
    ibgp: &Ibgp,
    dump: Option<&(u32, Placed)>,
) -> Result<()> {
    let save = |name: &str, text: &str| {
        let path = directory.join(name);
        fs::create_dir_all(path.with_file_name(""))
            .and_then(|()| pbgp_files::replace_file(&path, |file| file.write_all(text.as_bytes())))
            .with_context(|| format!("cannot write {}", path.display()))
    };
    let name = |router: usize| &design.routers[router].name;
    let mut file = format!("format = 1\ndescription = {}\n", quoted(description));
    file.extend(dump.map(|(asn, _)| format!("asn = {asn}\n")));
    file += &match ibgp {
        Ibgp::FullMesh => "bgp.full-mesh = true\n".into(),
        Ibgp::Reflectors(routers) => format!(
            "bgp.reflectors = {}\n",
            list(routers.iter().map(|&it| name(it)))
        ),
    };
    if !design.matrix.is_empty() {
        let lines = design
            .matrix
            .iter()
            .map(|(&[from, to], mbps)| format!("{}\t{}\t{mbps}\n", name(from), name(to)));
        save(
            "matrix.tsv",
            &format!(
                "{}\n# from, to, Mbit/s\n{}",
                matrix::HEADING,
                String::from_iter(lines)
            ),
        )?;
        file += &format!(
            "matrix = {{ file = \"matrix.tsv\", to-prefixes = {} }}\n",
            dump.is_some()
        );
    }

    file += "\nrouters = [\n";
    for (index, router) in design.routers.iter().enumerate() {
        file += &entry([
            ("name", Some(quoted(&router.name))),
            (
                "position",
                router.position.map(|position| format!("{position:?}")),
            ),
            (
                "networks",
                dump.and_then(|(_, placed)| placed.networks.get(&index))
                    .map(list),
            ),
        ]);
    }
    file += "]\nlinks = [\n";
    for link in &design.links {
        file += &entry([
            ("between", Some(list(link.ends.map(name)))),
            ("cost", Some(link.cost.to_string())),
            ("cost-back", link.cost_back.map(|cost| cost.to_string())),
            ("capacity", link.capacity.map(|mbps| mbps.to_string())),
        ]);
    }
    file += "]\npeerings = [\n";
    for peering in dump.iter().flat_map(|(_, placed)| &placed.peerings) {
        let routes = format!("routes/{}.txt", peering.name);
        let lines = peering
            .routes
            .iter()
            .map(|(prefix, attributes)| format!("{prefix}{}\n", route_text::written(attributes)));
        save(
            &routes,
            &format!("# pbgp-routes 1\n{}", String::from_iter(lines)),
        )?;
        file += &entry([
            ("name", Some(quoted(&peering.name))),
            ("router", Some(quoted(name(peering.router)))),
            ("asn", Some(peering.asn.to_string())),
            (
                "local-pref",
                peering.local_pref.map(|preference| preference.to_string()),
            ),
            ("routes", Some(quoted(routes))),
        ]);
    }
    save("network.toml", &(file + "]\n"))
}
