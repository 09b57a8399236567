//! pbgpctl.

mod bfd;
mod command;
mod diff;
mod dump;
mod rpki;
mod table;
mod text;
mod traffic;

use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use ipnet::IpNet;
use pbgp_control::{
    Client, DEFAULT_SOCKET, Neighbor, Request, Route, RouteFilter, RouteList, Whom,
};
use pbgp_ranking::parse_prefix;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Asks a running pbgpd about its state, and tells it what to do.
#[derive(Parser)]
#[command(name = "pbgpctl", version)]
struct Arguments {
    /// The daemon's control socket
    #[arg(long, global = true, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Print JSON in place of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show part of the daemon's state
    #[command(subcommand)]
    Show(Subject),
    /// List where the best paths differ from those in another daemon's MRT dump, by traffic
    Diff(diff::Diff),
    /// Write the table to a file
    #[command(subcommand)]
    Dump(dump::Dump),
    #[command(flatten)]
    Order(command::Order),
}

#[derive(Subcommand)]
enum Subject {
    /// Each neighbor's session and counts of prefixes
    Neighbors {
        /// Only those with this AS, group, interface or description
        #[arg(value_name = "NEIGHBOR")]
        name: Option<Whom>,
    },
    /// A neighbor in detail, or a list of its routes
    Neighbor {
        /// An address, with %INTERFACE if need be; or an AS, a group, an interface or a description
        #[arg(value_name = "NEIGHBOR")]
        name: Whom,
        list: Option<RouteList>,
        /// Only this prefix of the list, with all its attributes
        #[arg(value_parser = parse_prefix)]
        prefix: Option<IpNet>,
    },
    /// Each BFD session, with its agreed timers and its failures
    Bfd,
    /// Recent mass events: how soon their traffic was restored, and the loss with and without the rank
    Events,
    /// The share of traffic that depends on each neighbor, and how much of it has no backup
    Exposure,
    /// The whole table, the paths that match, one prefix, or the route that an address takes
    #[command(alias = "routes")]
    Route {
        #[arg(value_name = "PREFIX|ADDRESS", value_parser = route_request, conflicts_with = "Filter")]
        target: Option<Request>,
        #[command(flatten)]
        filter: Box<Filter>,
    },
    /// The rank in use, and its first prefixes
    Rank {
        /// How many prefixes to list
        #[arg(long, value_name = "N", default_value_t = 10)]
        top: usize,
    },
    /// The RPKI records in force, and the state of each cache and file
    Rpki,
    /// The size of the table, and the work that waits
    Status,
}

/// All that are given must hold.
#[derive(Args)]
struct Filter {
    /// The AS path matches this pattern, as in a policy
    #[arg(long, value_name = "PATTERN")]
    as_path: Vec<String>,
    /// The last AS is this one, or in this range
    #[arg(long, value_name = "AS")]
    origin_as: Vec<String>,
    /// The path has this community, which may have wildcards
    #[arg(long)]
    community: Vec<String>,
    /// The origin is valid, invalid or not-found
    #[arg(long, value_name = "STATE")]
    rpki: Option<String>,
    /// The path is from this address, AS, group, interface or description
    #[arg(long)]
    neighbor: Option<Whom>,
    /// The prefix is this one, or lies in it
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix)]
    within: Option<IpNet>,
    /// The prefix is this one, or contains it
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix)]
    covering: Option<IpNet>,
    /// The path is the best
    #[arg(long)]
    best: bool,
}

impl From<Filter> for Request {
    fn from(it: Filter) -> Self {
        let filter = RouteFilter {
            as_path: it.as_path,
            origin_as: it.origin_as,
            community: it.community,
            rpki: it.rpki,
            neighbor: it.neighbor,
            within: it.within,
            covering: it.covering,
            best: it.best,
        };
        match filter {
            filter if filter == RouteFilter::default() => Self::Routes,
            filter => Self::Search { filter },
        }
    }
}

fn route_request(text: &str) -> Result<Request, pbgp_ranking::PrefixError> {
    match text.parse::<IpAddr>() {
        Ok(address) => Ok(Request::Address { address }),
        Err(_) => parse_prefix(text).map(|prefix| Request::Prefix { prefix }),
    }
}

/// Runs pbgpctl with the process's arguments.
pub fn pbgpctl() -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    match run(pbgp_manual::parse(), &mut out).and(out.flush().map_err(Into::into)) {
        Ok(()) => ExitCode::SUCCESS,
        // As in `pbgpctl show route | head`.
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("pbgpctl: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments, out: &mut impl Write) -> anyhow::Result<()> {
    let Arguments {
        socket,
        json,
        command,
    } = arguments;
    let mut printer = Printer {
        client: Client::new(socket),
        json,
        out,
    };
    match command {
        Command::Show(subject) => printer.show(subject),
        Command::Order(command::Order::Restart) => {
            printer.print(&command::restart(&printer.client)?, command::outcome)
        }
        Command::Order(order) => printer.one(
            Request::Do {
                command: order.into(),
            },
            command::outcome,
        ),
        Command::Dump(dump) => dump.run(&printer.client, json, printer.out),
        Command::Diff(diff) => printer.print(&diff.run(&printer.client)?, diff::write),
    }
}

/// Asks, and prints the answer as JSON or for people.
struct Printer<'a, W> {
    client: Client,
    json: bool,
    out: &'a mut W,
}

impl<W: Write> Printer<'_, W> {
    fn show(&mut self, subject: Subject) -> anyhow::Result<()> {
        match subject {
            Subject::Neighbors { name } => self.list(
                name.map_or(Request::Neighbors, |name| Request::Neighbor { name }),
                text::neighbors,
            ),
            Subject::Neighbor {
                name: name @ Whom::Address(_),
                list: None,
                ..
            } => self.one(Request::Neighbor { name }, text::neighbor),
            Subject::Neighbor {
                name, list: None, ..
            } => self.list(Request::Neighbor { name }, |out, all: &[Neighbor]| {
                all.iter()
                    .try_for_each(|it| text::neighbor(out, it).and_then(|()| writeln!(out)))
            }),
            Subject::Neighbor {
                name,
                list: Some(list),
                prefix,
            } => {
                let request = Request::NeighborRoutes { name, list, prefix };
                match (prefix, list) {
                    (None, _) => self.table(request),
                    (Some(prefix), RouteList::Advertised) => self.routes(
                        request,
                        text::sent_route,
                        &format!("it has not been sent {prefix}"),
                    ),
                    (Some(prefix), _) => self.routes(
                        request,
                        text::route,
                        &format!("{prefix} is not in that list"),
                    ),
                }
            }
            Subject::Route { target, filter } => match target {
                Some(request @ Request::Prefix { prefix }) => self.routes(
                    request,
                    text::route,
                    &format!("no route for exactly {prefix}"),
                ),
                Some(request @ Request::Address { address }) => {
                    self.routes(request, text::route, &format!("no route to {address}"))
                }
                _ => self.table((*filter).into()),
            },
            Subject::Rank { top } => self.one(Request::Rank { top }, text::rank),
            Subject::Bfd => self.list(Request::Bfd, bfd::write),
            Subject::Events => self.list(Request::Events, traffic::events),
            Subject::Exposure => self.one(Request::Exposure, traffic::exposure),
            Subject::Rpki => self.one(Request::Rpki, rpki::write),
            Subject::Status => self.one(Request::Status, text::status),
        }
    }

    fn one<T: Serialize + DeserializeOwned>(
        &mut self,
        request: Request,
        as_text: impl FnOnce(&mut W, &T) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        self.print(&self.client.ask_one(request)?, as_text)
    }

    fn list<T: Serialize + DeserializeOwned>(
        &mut self,
        request: Request,
        as_text: impl FnOnce(&mut W, &[T]) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        self.print(
            &self.client.ask(request)?.collect::<Result<Vec<T>, _>>()?[..],
            as_text,
        )
    }

    /// A few routes in detail. That there are none is a failure.
    fn routes(
        &mut self,
        request: Request,
        as_text: fn(&mut W, &Route) -> io::Result<()>,
        absence: &str,
    ) -> anyhow::Result<()> {
        let routes: Vec<Route> = self.client.ask(request)?.collect::<Result<_, _>>()?;
        self.print(&routes, |out, routes| {
            routes.iter().try_for_each(|route| as_text(out, route))
        })?;
        anyhow::ensure!(!routes.is_empty(), "{absence}");
        Ok(())
    }

    fn print<T: Serialize + ?Sized>(
        &mut self,
        value: &T,
        as_text: impl FnOnce(&mut W, &T) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        match self.json {
            true => writeln!(self.out, "{}", serde_json::to_string_pretty(value)?)?,
            false => as_text(self.out, value)?,
        }
        Ok(())
    }

    /// Prints as the routes arrive, since there may be millions.
    fn table(&mut self, request: Request) -> anyhow::Result<()> {
        crate::sys::yield_to_failovers();
        let Self { client, json, out } = self;
        let mut routes = client.ask::<Route>(request)?.peekable();
        // A refusal comes before any heading.
        routes.next_if(Result::is_err).transpose()?;
        if *json {
            write!(out, "[")?;
            for (index, route) in routes.enumerate() {
                write!(
                    out,
                    "{}\n{}",
                    if index == 0 { "" } else { "," },
                    serde_json::to_string(&route?)?
                )?;
            }
            writeln!(out, "\n]")?;
        } else {
            text::route_heading(out)?;
            for route in routes {
                text::route_rows(out, &route?)?;
            }
        }
        Ok(())
    }
}
