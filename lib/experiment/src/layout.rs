//! The network file: an experiment's `routers` and `links`, where a router may have a
//! configuration of its own. docs/whatif.md has the format.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use crate::check::{self, Checked, wrong};
use crate::file::{self, Name, Names};
use crate::{Error, Experiment, Link, Session};

/// A file that describes a network, of either kind.
#[derive(Clone, Debug)]
pub enum Description {
    /// The testbed configures the routers.
    Experiment(Box<Experiment>),
    /// The routers come with their configurations.
    Layout(Layout),
}

/// Configured routers, their links, and what their external neighbors announce.
#[derive(Clone, Debug)]
pub struct Layout {
    /// What it is about.
    pub description: String,
    /// The routers. Everything else names them by their index here.
    pub routers: Vec<ConfiguredRouter>,
    /// The links between routers.
    pub links: Vec<Link>,
    /// The eBGP neighbors that are not among the routers.
    pub peerings: Vec<Peering>,
    /// The AS of the routers that have no configuration.
    pub asn: u32,
    /// The iBGP sessions that `[bgp]` asks for, beside those of the configurations.
    pub sessions: Vec<Session>,
    /// The traffic from router to router.
    pub matrix: Option<Matrix>,
}

impl Layout {
    /// The most routers.
    pub const MAX_ROUTERS: usize = 1000;
    /// The most links.
    pub const MAX_LINKS: usize = 5000;
    /// The most peerings.
    pub const MAX_PEERINGS: usize = 2000;
    /// The most routers in a full mesh.
    pub const MAX_MESH: usize = 400;
}

/// A traffic matrix.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Matrix {
    /// Its file.
    pub file: PathBuf,
    /// Whether what goes to a router is for the prefixes that leave there, and not for the router.
    #[serde(default)]
    pub to_prefixes: bool,
}

/// A router of a network file.
#[derive(Clone, Debug)]
pub struct ConfiguredRouter {
    /// Its name.
    pub name: String,
    /// Its configuration. An ordinary router has none.
    pub config: Option<PathBuf>,
    /// Prefixes that it originates, beside those of its configuration.
    pub networks: Vec<IpNet>,
    /// Where it is drawn: towards the east, and towards the north.
    pub position: Option<[f64; 2]>,
    /// Addresses of its own that the configuration does not show.
    pub addresses: Vec<IpAddr>,
    /// A rank file of the traffic that enters here.
    pub traffic: Option<PathBuf>,
    /// That traffic's megabytes a second, in place of what the file says.
    pub rate: Option<f64>,
}

/// An external neighbor of one router.
#[derive(Clone, Debug)]
pub struct Peering {
    /// Its name.
    pub name: String,
    /// The router.
    pub router: usize,
    /// Its addresses in that router's configuration, one for each BGP session.
    pub addresses: Vec<IpAddr>,
    /// In place of those, the AS of a neighbor that no configuration names. All its routes are accepted.
    pub asn: Option<u32>,
    /// The preference of such a neighbor's routes.
    pub local_pref: Option<u32>,
    /// Its BGP identifier.
    pub router_id: Option<Ipv4Addr>,
    /// An MRT or text file of what it announces.
    pub routes: Option<PathBuf>,
    /// Whose routes to take, from an MRT file with several peers.
    pub peer: Option<IpAddr>,
    /// Megabits a second.
    pub capacity: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "format")]
    _format: Option<u32>,
    #[serde(default)]
    description: String,
    routers: Spanned<Vec<WrittenRouter>>,
    #[serde(default)]
    links: Vec<file::Link>,
    #[serde(default)]
    peerings: Vec<WrittenPeering>,
    asn: Option<Spanned<u32>>,
    #[serde(default)]
    bgp: WrittenBgp,
    matrix: Option<Matrix>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct WrittenBgp {
    full_mesh: Option<Spanned<bool>>,
    reflectors: Option<Names>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRouter {
    name: Name,
    config: Option<PathBuf>,
    #[serde(default)]
    networks: Vec<IpNet>,
    position: Option<Spanned<[f64; 2]>>,
    #[serde(default)]
    addresses: Vec<IpAddr>,
    traffic: Option<PathBuf>,
    rate: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct WrittenPeering {
    name: Name,
    router: Name,
    #[serde(default)]
    addresses: Vec<IpAddr>,
    asn: Option<Spanned<u32>>,
    local_pref: Option<Spanned<u32>>,
    router_id: Option<Ipv4Addr>,
    routes: Option<PathBuf>,
    peer: Option<IpAddr>,
    capacity: Option<Spanned<f64>>,
}

impl Description {
    /// Reads and checks the file at `path`. Paths in it are relative to its directory.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text = file::read(path)?;
        if !is_layout(&text) {
            return Experiment::parse(&text, path).map(|parsed| Self::Experiment(parsed.into()));
        }
        let directory = path.parent().unwrap_or(Path::new(""));
        file::deserialize(&text)
            .and_then(|file| layout(&file, directory).map(Self::Layout))
            .map_err(|mistake| mistake.locate(&path.display().to_string(), &text))
    }
}

fn is_layout(text: &str) -> bool {
    let table = text.parse::<toml::Table>().unwrap_or_default();
    let routers = table.get("routers").and_then(toml::Value::as_array);
    let mut routers = routers.into_iter().flatten();
    let is_experiment = ["providers", "failure"]
        .iter()
        .any(|&key| table.contains_key(key));
    table.contains_key("peerings")
        || table.contains_key("routers") && !is_experiment
        || routers.any(|router| router.get("config").is_some())
}

fn layout(file: &File, directory: &Path) -> Checked<Layout> {
    let written = file.routers.get_ref();
    if !(1..=Layout::MAX_ROUTERS).contains(&written.len())
        || file.links.len() > Layout::MAX_LINKS
        || file.peerings.len() > Layout::MAX_PEERINGS
    {
        return wrong(
            &file.routers,
            format!(
                "a network has 1 to {} routers, and at most {} links and {} peerings",
                Layout::MAX_ROUTERS,
                Layout::MAX_LINKS,
                Layout::MAX_PEERINGS
            ),
        );
    }
    let names = written.iter().map(|router| &router.name);
    check::names(names.chain(file.peerings.iter().map(|peering| &peering.name)))?;
    let find = |name: &Name| {
        let index = written.iter().position(|router| router.name == *name);
        index.map_or_else(|| wrong(name, format!("there is no router {name}")), Ok)
    };
    let beside = |path: &Option<PathBuf>| path.as_ref().map(|path| directory.join(path));
    let router = |router: &WrittenRouter| {
        if let (Some(rate), None) = (&router.rate, &router.traffic) {
            return wrong(rate, "rate needs traffic, a rank file");
        }
        if let Some(position) = &router.position
            && !position.get_ref().iter().all(|it| it.abs() <= 1e12)
        {
            return wrong(position, "a position is two numbers of at most 1e12");
        }
        if router.traffic.is_some() && file.matrix.is_some() {
            return wrong(
                &router.name,
                "traffic comes from the matrix or from rank files, not from both",
            );
        }
        Ok(ConfiguredRouter {
            name: router.name.get_ref().clone(),
            config: beside(&router.config),
            networks: router.networks.iter().map(IpNet::trunc).collect(),
            position: router.position.as_ref().map(|position| *position.get_ref()),
            addresses: router.addresses.clone(),
            traffic: beside(&router.traffic),
            rate: check::amount(&router.rate, "rate")?,
        })
    };
    let peering = |peering: &WrittenPeering| {
        let router = find(&peering.router)?;
        let is_named = !peering.addresses.is_empty();
        if is_named == peering.asn.is_some() {
            return wrong(
                &peering.name,
                "a peering needs an address in its router's configuration, or else an asn",
            );
        }
        if is_named && written[router].config.is_none() {
            return wrong(
                &peering.name,
                "its router has no configuration: give the peering an asn, and no addresses",
            );
        }
        if let Some(preference) = peering.local_pref.as_ref().filter(|_| is_named) {
            return wrong(
                preference,
                "this peering's local-pref belongs in its router's configuration",
            );
        }
        Ok(Peering {
            name: peering.name.get_ref().clone(),
            router,
            addresses: peering.addresses.clone(),
            asn: peering.asn.as_ref().map(check::asn).transpose()?,
            local_pref: peering.local_pref.as_ref().map(|it| *it.get_ref()),
            router_id: peering.router_id,
            routes: beside(&peering.routes),
            peer: peering.peer,
            capacity: check::amount(&peering.capacity, "capacity")?,
        })
    };
    Ok(Layout {
        asn: file
            .asn
            .as_ref()
            .map_or(Ok(check::DEFAULT_ASN), check::asn)?,
        sessions: sessions(&file.bgp, written.len(), find)?,
        matrix: file.matrix.clone().map(|matrix| Matrix {
            file: directory.join(&matrix.file),
            ..matrix
        }),
        description: file.description.trim().into(),
        routers: written.iter().map(router).collect::<Checked<_>>()?,
        links: file
            .links
            .iter()
            .map(|link| check::link(link, find))
            .collect::<Checked<_>>()?,
        peerings: file.peerings.iter().map(peering).collect::<Checked<_>>()?,
    })
}

/// Reflectors are meshed, and every other router is a client of each.
fn sessions(
    bgp: &WrittenBgp,
    routers: usize,
    find: impl Fn(&Name) -> Checked<usize>,
) -> Checked<Vec<Session>> {
    let too_many = format!(
        "at most {} routers can be meshed; name a few as reflectors",
        Layout::MAX_MESH
    );
    let mesh = bgp.full_mesh.as_ref().filter(|mesh| *mesh.get_ref());
    let core: BTreeSet<usize> = match (mesh, &bgp.reflectors) {
        (Some(mesh), Some(_)) => return wrong(mesh, "give full-mesh or reflectors, not both"),
        (Some(mesh), None) if routers > Layout::MAX_MESH => return wrong(mesh, too_many),
        (Some(_), None) => (0..routers).collect(),
        (None, Some(names)) if names.get_ref().len() * routers > Layout::MAX_MESH.pow(2) => {
            return wrong(names, too_many);
        }
        (None, Some(names)) => names.get_ref().iter().map(find).collect::<Checked<_>>()?,
        (None, None) => BTreeSet::new(),
    };
    let pairs = core
        .iter()
        .flat_map(|&near| (0..routers).map(move |far| [near, far]));
    let sessions = pairs.map(|ends| Session {
        ends,
        reflects: !core.contains(&ends[1]),
    });
    Ok(sessions
        .filter(|session| session.reflects || session.ends[0] < session.ends[1])
        .collect())
}
