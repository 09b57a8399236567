//! From the file as written to an [`Experiment`], naming the first mistake.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;

use toml::Spanned;

use crate::error::Mistake;
use crate::file::{self, File, Name, Names};
use crate::{
    Arm, Bfd, Capture, Customer, Experiment, Link, MAX_LINKS, MAX_ROUTERS, Mrai, Paper, Provider,
    RankKind, Router, Session, TableSource, Traffic, failure, same_pair,
};

pub(crate) const DEFAULT_ASN: u32 = 64500;
const DEFAULT_PREFIXES: usize = 500_000;
/// The paper's fit to the WIDE trace of 2014.
const DEFAULT_ZIPF: f64 = 1.244;
const AS_TRANS: u32 = 23456;

/// What [`is_name`] asks.
pub const NAME_RULE: &str =
    "a name has up to 32 letters, digits, `-`, `_` and `.`, and starts with a letter or digit";

pub(crate) type Checked<T> = Result<T, Mistake>;

pub(crate) fn experiment(file: File, text: &str, path: &Path) -> Checked<Experiment> {
    names_and_sizes(&file)?;
    let directory = path.parent().unwrap_or(Path::new(""));
    let routers = routers(&file)?;
    let providers = providers(&file, &routers)?;
    let links = links(&file.links, |name| find(name, &routers))?;
    let failure = failure::check(&file, &routers, &links)?;
    let traffic = traffic(
        &file.traffic,
        &routers,
        providers[failure.provider].router,
        directory,
    )?;
    let mut experiment = Experiment {
        name: path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into(),
        source: text.into(),
        description: file.description.trim().into(),
        links,
        sessions: Vec::new(),
        providers,
        customers: customers(&file, &routers)?,
        hold_time: within(&file.bgp.hold_time, "hold-time", 3..=3600, 90)?,
        mrai: Mrai {
            ebgp: within(&file.bgp.ebgp_mrai, "ebgp-mrai", 0..=600, 0)?,
            ibgp: within(&file.bgp.ibgp_mrai, "ibgp-mrai", 0..=600, 0)?,
        },
        bfd: Bfd {
            interval_ms: within(
                &file.bgp.bfd_interval_ms,
                "bfd-interval-ms",
                10..=10_000,
                50,
            )?,
            multiplier: within(&file.bgp.bfd_multiplier, "bfd-multiplier", 2..=255, 3)?,
        },
        kernel_routes: file.kernel_routes.unwrap_or(true),
        failure,
        table: table(&file.table, directory)?,
        updates: None,
        traffic,
        captures: Vec::new(),
        arms: arms(&file.arms)?,
        paper: file
            .paper
            .as_ref()
            .map(|given| paper(given, &routers))
            .transpose()?,
        routers,
    };
    sessions(&file.bgp, &mut experiment)?;
    experiment.captures = captures(&file.bgp, &experiment)?;
    every_router_hears_routes(&file, &experiment)?;
    failure::moves_traffic(&file.failure, &experiment)?;
    Ok(experiment)
}

fn names_and_sizes(file: &File) -> Checked<()> {
    let routers = file.routers.get_ref();
    if !(1..=MAX_ROUTERS).contains(&routers.len()) {
        return wrong(
            &file.routers,
            format!("an experiment has 1 to {MAX_ROUTERS} routers"),
        );
    }
    let paths = |provider: &file::Provider| {
        provider
            .igp_paths
            .as_ref()
            .map_or(1, |paths| usize::from(*paths.get_ref()))
    };
    if file.links.len() + file.providers.iter().map(paths).sum::<usize>() + file.customers.len()
        > MAX_LINKS
    {
        let limit = format!("an experiment has at most {MAX_LINKS} links, providers and customers");
        return wrong(&file.routers, limit);
    }
    let all = (routers.iter().map(|router| &router.name))
        .chain(file.providers.iter().map(|provider| &provider.name))
        .chain(file.customers.iter().map(|customer| &customer.name));
    names(all)
}

/// Whether `text` can name a router or an outside neighbor.
pub fn is_name(text: &str) -> bool {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    text.chars().all(is_plain)
        && text.starts_with(char::is_alphanumeric)
        && text.chars().count() <= 32
}

pub(crate) fn names<'a>(names: impl Iterator<Item = &'a Name>) -> Checked<()> {
    let mut seen = Vec::new();
    for name in names {
        let text = name.get_ref();
        if !is_name(text) {
            return wrong(name, NAME_RULE);
        }
        if seen.contains(&text) {
            return wrong(name, format!("the name {text} is used twice"));
        }
        seen.push(text);
    }
    Ok(())
}

fn routers(file: &File) -> Checked<Vec<Router>> {
    let own = file.asn.as_ref().map_or(Ok(DEFAULT_ASN), asn)?;
    let router = |router: &file::Router| {
        Ok(Router {
            name: router.name.get_ref().clone(),
            asn: router.asn.as_ref().map_or(Ok(own), asn)?,
            daemon: router.daemon,
            ranked: router.ranked,
        })
    };
    file.routers.get_ref().iter().map(router).collect()
}

fn providers(file: &File, routers: &[Router]) -> Checked<Vec<Provider>> {
    let provider = |provider: &file::Provider| {
        Ok(Provider {
            name: provider.name.get_ref().clone(),
            asn: outside_asn(&provider.asn, routers)?,
            router: find(&provider.router, routers)?,
            prepend: within(&provider.prepend, "prepend", 0..=16, 0)?,
            local_pref: provider.local_pref,
            share: within(&provider.share, "share", 0.01..=1.0, 1.0)?,
            reach: crate::offer::reach(provider)?,
            capacity: amount(&provider.capacity, "capacity")?,
        })
    };
    file.providers.iter().map(provider).collect()
}

fn customers(file: &File, routers: &[Router]) -> Checked<Vec<Customer>> {
    let customer = |customer: &file::Customer| {
        if file
            .providers
            .iter()
            .any(|provider| provider.asn == customer.asn)
        {
            return wrong(&customer.asn, "a customer cannot be in a provider's AS");
        }
        Ok(Customer {
            name: customer.name.get_ref().clone(),
            asn: outside_asn(&customer.asn, routers)?,
            router: find(&customer.router, routers)?,
        })
    };
    file.customers.iter().map(customer).collect()
}

pub(crate) fn link(written: &file::Link, find: impl Fn(&Name) -> Checked<usize>) -> Checked<Link> {
    let [first, second] = two(&written.between)?;
    let ends = [find(first)?, find(second)?];
    let cost = within(&written.cost, "cost", 1..=u16::MAX, 1)?;
    let cost_back = within(&written.cost_back, "cost-back", 1..=u16::MAX, cost)?;
    Ok(Link {
        ends,
        cost,
        cost_back: (cost_back != cost).then_some(cost_back),
        capacity: amount(&written.capacity, "capacity")?,
    })
}

/// The testbed builds no parallel links, and none whose cost differs by direction.
fn links(written: &[file::Link], find: impl Fn(&Name) -> Checked<usize>) -> Checked<Vec<Link>> {
    let mut links = Vec::<Link>::new();
    for written in written {
        let link = link(written, &find)?;
        if links.iter().any(|other| same_pair(other.ends, link.ends)) {
            return wrong(&written.between, "these routers already have a link");
        }
        if let Some(cost) = &written.cost_back {
            return wrong(cost, "an experiment's link has one cost for both ways");
        }
        links.push(link);
    }
    Ok(links)
}

fn sessions(bgp: &file::Bgp, experiment: &mut Experiment) -> Checked<()> {
    for (index, second) in bgp.full_mesh.iter().enumerate() {
        for first in &bgp.full_mesh[..index] {
            add_session(experiment, [first, second], false)?;
        }
    }
    for reflector in &bgp.reflectors {
        find(&reflector.router, &experiment.routers)?;
        for client in &reflector.clients {
            add_session(experiment, [&reflector.router, client], true)?;
        }
    }
    for names in &bgp.sessions {
        add_session(experiment, two(names)?, false)?;
    }
    Ok(())
}

fn add_session(
    experiment: &mut Experiment,
    [first, second]: [&Name; 2],
    reflects: bool,
) -> Checked<()> {
    let ends = [
        find(first, &experiment.routers)?,
        find(second, &experiment.routers)?,
    ];
    let internal = experiment.is_internal(ends);
    let fault = if ends[0] == ends[1] {
        "are the same router"
    } else if experiment
        .sessions
        .iter()
        .any(|other| same_pair(other.ends, ends))
    {
        "already have a BGP session"
    } else if internal
        && experiment
            .igp_routes(ends[0])
            .iter()
            .all(|route| route.to != ends[1])
    {
        "need a path of links inside their AS for iBGP"
    } else if !internal && reflects {
        "are in different ASes, so neither can reflect for the other"
    } else if !internal && experiment.link_between(ends).is_none() {
        "are in different ASes, and need a link for eBGP"
    } else {
        experiment.sessions.push(Session { ends, reflects });
        return Ok(());
    };
    wrong(second, format!("{first} and {second} {fault}"))
}

fn captures(bgp: &file::Bgp, experiment: &Experiment) -> Checked<Vec<Capture>> {
    let mut captures = Vec::<Capture>::new();
    for names in &bgp.captures {
        let from = find(&names.from, &experiment.routers)?;
        let to = find(&names.to, &experiment.routers)?;
        if !experiment
            .sessions
            .iter()
            .any(|session| same_pair(session.ends, [from, to]))
        {
            return wrong(
                &names.to,
                format!("{} and {} have no BGP session", names.from, names.to),
            );
        }
        if captures
            .iter()
            .any(|other| (other.from, other.to) == (from, to))
        {
            return wrong(&names.to, "this capture is listed twice");
        }
        captures.push(Capture { from, to });
    }
    Ok(captures)
}

fn every_router_hears_routes(file: &File, experiment: &Experiment) -> Checked<()> {
    for (index, router) in file.routers.get_ref().iter().enumerate() {
        let mut sessions = experiment.sessions.iter();
        if !sessions.any(|session| session.ends.contains(&index))
            && experiment
                .providers
                .iter()
                .all(|provider| provider.router != index)
        {
            let name = &router.name;
            return wrong(
                name,
                format!("{name} has no provider and no BGP session with a router"),
            );
        }
    }
    Ok(())
}

fn table(table: &file::Table, directory: &Path) -> Checked<TableSource> {
    match &table.file {
        Some(file) if table.prefixes.is_some() || table.ipv6_share.is_some() => wrong(
            file,
            "a table comes from a file or from the generator, not both",
        ),
        Some(file) => Ok(TableSource::File(directory.join(file.get_ref()))),
        None => Ok(TableSource::Generated {
            prefixes: within(&table.prefixes, "prefixes", 1..=2_000_000, DEFAULT_PREFIXES)?,
            ipv6_share: within(&table.ipv6_share, "ipv6-share", 0.0..=1.0, 0.0)?,
        }),
    }
}

fn traffic(
    traffic: &file::Traffic,
    routers: &[Router],
    border: usize,
    directory: &Path,
) -> Checked<Traffic> {
    if let (Some(zipf), [_, ..]) = (&traffic.zipf, &traffic.files[..]) {
        return wrong(
            zipf,
            "traffic comes from files or from Zipf's law, not both",
        );
    }
    if let ([first, ..], []) = (&traffic.rank_from[..], &traffic.files[..]) {
        return wrong(
            first,
            "rank-from needs files, the traffic at the time of the failure",
        );
    }
    let mut enters_at = vec![border];
    if let Some(names) = &traffic.enters_at {
        enters_at.clear();
        for name in names.get_ref() {
            match find(name, routers)? {
                router if enters_at.contains(&router) => {
                    return wrong(name, format!("{name} is listed twice"));
                }
                router => enters_at.push(router),
            }
        }
        if enters_at.is_empty() {
            return wrong(names, "traffic must enter somewhere");
        }
    }
    Ok(Traffic {
        enters_at,
        zipf: within(&traffic.zipf, "zipf", 0.0..=10.0, DEFAULT_ZIPF)?,
        rate: amount(&traffic.rate, "rate")?,
        files: traffic
            .files
            .iter()
            .map(|file| directory.join(file))
            .collect(),
        rank_from: traffic
            .rank_from
            .iter()
            .map(|file| directory.join(file.get_ref()))
            .collect(),
    })
}

fn arms(names: &Option<Names>) -> Checked<Vec<Arm>> {
    let Some(names) = names else {
        return Ok(["none", "1000"]
            .iter()
            .flat_map(|name| name.parse())
            .collect());
    };
    let mut arms = Vec::new();
    for name in names.get_ref() {
        arms.extend(Arm::parse_set(name.get_ref()).or_else(|error| wrong(name, error))?);
    }
    if arms.is_empty() {
        return wrong(names, "an experiment needs an arm");
    }
    Ok(arms)
}

fn paper(paper: &file::Paper, routers: &[Router]) -> Checked<Paper> {
    let figure = |(word, ro): (&Name, &f64)| match word.get_ref().parse::<RankKind>() {
        Ok(kind) if ro.is_finite() => Ok((kind.to_string(), *ro)),
        Ok(_) => wrong(word, "RO is a finite number"),
        Err(error) => wrong(word, error),
    };
    Ok(Paper {
        router: routers[find(&paper.router, routers)?].name.clone(),
        ro: paper.ro.iter().map(figure).collect::<Checked<_>>()?,
        note: paper.note.trim().into(),
    })
}

fn find(name: &Name, routers: &[Router]) -> Checked<usize> {
    let index = routers
        .iter()
        .position(|router| router.name == *name.get_ref());
    index.map_or_else(|| wrong(name, format!("there is no router {name}")), Ok)
}

pub(crate) fn two(names: &Names) -> Checked<[&Name; 2]> {
    match &names.get_ref()[..] {
        [first, second] if first != second => Ok([first, second]),
        _ => wrong(names, "expected the names of two different routers"),
    }
}

pub(crate) fn pair(names: &Names, routers: &[Router]) -> Checked<[usize; 2]> {
    let [first, second] = two(names)?;
    Ok([find(first, routers)?, find(second, routers)?])
}

pub(crate) fn asn(asn: &Spanned<u32>) -> Checked<u32> {
    match *asn.get_ref() {
        0 | AS_TRANS | 65535 | u32::MAX => wrong(asn, format!("AS {asn} is reserved")),
        number => Ok(number),
    }
}

fn outside_asn(given: &Spanned<u32>, routers: &[Router]) -> Checked<u32> {
    match routers.iter().find(|router| router.asn == *given.get_ref()) {
        Some(router) => wrong(
            given,
            format!("AS {given} is that of the router {}", router.name),
        ),
        None => asn(given),
    }
}

pub(crate) fn within<T: Copy + PartialOrd + Display>(
    value: &Option<Spanned<T>>,
    key: &str,
    range: RangeInclusive<T>,
    default: T,
) -> Checked<T> {
    match value {
        None => Ok(default),
        Some(value) if range.contains(value.get_ref()) => Ok(*value.get_ref()),
        Some(value) => wrong(
            value,
            format!("{key} is from {} to {}", range.start(), range.end()),
        ),
    }
}

/// A rate or a capacity.
pub(crate) fn amount(value: &Option<Spanned<f64>>, key: &str) -> Checked<Option<f64>> {
    let amount = within(value, key, 0.001..=1e9, 1.0)?;
    Ok(value.is_some().then_some(amount))
}

pub(crate) fn wrong<T, V>(at: &Spanned<V>, message: impl ToString) -> Checked<T> {
    Err(Mistake {
        span: at.span(),
        message: message.to_string(),
    })
}
