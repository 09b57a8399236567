//! `pbgp-sampler read`: the rank of captures and flow records, on disk or in a pipe.

mod arguments;
mod counter;
mod period;
mod progress;
mod summary;

use std::fs;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pbgp_capture::{Fault, Reader, Sampling, Source, find_captures};
use pbgp_files::replace_file;
use pbgp_flows::{History, TextFault};
use pbgp_ranking::{Header, Metric, ReadError};

pub use arguments::Arguments;
use counter::{Counter, Outcome, Span};
use progress::Progress;

use crate::exclusion::Exclusion;
use crate::table::Routes;

const PACKETS_PER_REDRAW: u64 = 1 << 12;
/// The end of the year 9999, which is as far as a rank file's times go.
const END_OF_TIME: Duration = Duration::from_secs(253_402_300_799);

pub fn run(arguments: &Arguments) -> Result<()> {
    let sources = find_captures(&arguments.captures)?;
    check_paths(arguments)?;
    let pins = arguments
        .pins
        .as_deref()
        .map(crate::table::load_pins)
        .transpose()?;
    let (routes, exclusion) = (
        load_table(arguments)?,
        Exclusion::new(&arguments.exclude, arguments.keep_own),
    );
    let table = routes.as_ref().map(|it| &it.table);
    exclusion.check(table)?;
    if let (Some(pins), Some(table)) = (&pins, table) {
        crate::table::warn_of_stray_pins(pins, table);
    }
    let mut counter = Counter::new(arguments, routes, exclusion);
    count(arguments, &sources, &mut counter)?;
    let outcome = counter.finish();

    if !arguments.quiet {
        eprint!("{}", outcome.summary);
    }
    if let Some(path) = &arguments.summary {
        replace_file(path, |out| {
            serde_json::to_writer_pretty(&mut *out, &outcome.summary)?;
            writeln!(out)
        })
        .with_context(|| path.display().to_string())?;
    }
    check_outcome(arguments, &outcome)?;

    let (header, pins) = (header(arguments, &outcome), pins.unwrap_or_default());
    let write = |out: &mut dyn Write| outcome.ranking.write(header, &pins, out);
    match output_file(arguments) {
        Some(path) => {
            replace_file(path, |out| write(out)).with_context(|| path.display().to_string())
        }
        None => match write(&mut BufWriter::new(io::stdout().lock())) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            result => result.context("standard output"),
        },
    }
}

fn output_file(arguments: &Arguments) -> Option<&Path> {
    arguments
        .output
        .as_deref()
        .filter(|&path| path != Path::new("-"))
}

/// Refuses now what would otherwise fail, or do harm, after hours of reading.
fn check_paths(arguments: &Arguments) -> Result<()> {
    let inputs = || arguments.captures.iter().chain(arguments.lists());
    let from_pipe = inputs().filter(|&path| path == Path::new("-")).count();
    ensure!(from_pipe <= 1, "standard input (-) can be read only once");

    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    for output in output_file(arguments)
        .into_iter()
        .chain(arguments.summary.as_deref())
    {
        let name = output.display();
        ensure!(!output.is_dir(), "{name}: this is a folder, not a file");
        let folder = output
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        ensure!(
            folder.is_none_or(Path::is_dir),
            "{name}: its folder does not exist"
        );
        if output.is_file() {
            let is_input = inputs().any(|input| identity(input) == identity(output));
            ensure!(
                !is_input,
                "{name}: this is also an input, and would be overwritten"
            );
            let capture = Source {
                path: output.to_owned(),
                size: None,
            };
            ensure!(
                capture.open().is_err(),
                "{name}: this is a capture, and would be overwritten"
            );
        }
    }
    Ok(())
}

fn load_table(arguments: &Arguments) -> Result<Option<Routes>> {
    let table = arguments.table_source().map(|source| source.load());
    table.transpose().map_err(|error| {
        if error.downcast_ref().is_some_and(ReadError::is_cut_off) {
            anyhow!("{error}; --allow-cut-off uses the part that is there")
        } else {
            error
        }
    })
}

fn count(arguments: &Arguments, sources: &[Source], counter: &mut Counter) -> Result<()> {
    let mut progress = Progress::new(sources, arguments.quiet);
    let mut done = 0;
    for source in sources {
        let in_folder = !arguments.captures.contains(&source.path);
        let (input, before) = (source.input()?, done);
        let position = input.progress();
        done += source.size.unwrap_or(0);
        let opened = match History::recognise(input, !in_folder) {
            Ok(history) => {
                let advance =
                    |progress: &mut Progress| progress.set(before + position.bytes_read());
                count_records(arguments, history, source, counter, &mut progress, advance)?;
                continue;
            }
            Err(input) => Reader::new(input.name().to_owned(), input),
        };
        let ending = match opened {
            Ok(mut reader) => {
                let ending = loop {
                    match reader.next_frame() {
                        Ok(Some(frame)) => counter.count(&frame)?,
                        Ok(None) => break Ok(()),
                        Err(error) => break Err(error),
                    }
                    if counter.summary.packets.is_multiple_of(PACKETS_PER_REDRAW) {
                        progress.set(before + position.bytes_read());
                    }
                };
                counter.summary.other_records += reader.other_records();
                ending
            }
            Err(error) => Err(error),
        };
        match ending {
            Ok(()) => counter.summary.files += 1,
            Err(error) if matches!(error.fault, Fault::CutOff { .. }) => {
                progress.warn(format_args!("{error}; the packets before it are counted"));
                counter.summary.files += 1;
                counter.summary.files_cut_off += 1;
            }
            // Folders of captures also hold checksums, notes and earlier ranks.
            Err(error) if in_folder && matches!(error.fault, Fault::WrongKind(_)) => {
                progress.warn(format_args!("{error}; skipped"));
                counter.summary.files_skipped += 1;
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

fn count_records(
    arguments: &Arguments,
    history: History,
    source: &Source,
    counter: &mut Counter,
    progress: &mut Progress,
    advance: impl Fn(&mut Progress),
) -> Result<()> {
    let (mut outcome, mut count) = (Ok(()), 0u64);
    let account = history.read(|record| {
        count += 1;
        if count.is_multiple_of(PACKETS_PER_REDRAW) {
            advance(progress);
        }
        outcome = counter.count_record(record);
        outcome.is_ok()
    });
    let account = match account {
        Err(error)
            if matches!(error.fault, TextFault::NoRecords(_))
                && !arguments.captures.contains(&source.path) =>
        {
            progress.warn(format_args!("{error}; skipped"));
            counter.summary.files_skipped += 1;
            return Ok(());
        }
        account => account?,
    };
    let name = source.path.display();
    outcome.with_context(|| name.to_string())?;
    ensure!(
        arguments.sampling() == Sampling::All && arguments.filter.is_none() && !arguments.flows,
        "{name}: these are flow records as text; --rate, --one-in, --filter and --flows are for captures"
    );
    account
        .warnings
        .iter()
        .for_each(|warning| progress.warn(format_args!("{warning}")));
    counter.summary.files += 1;
    let records = counter.summary.records.get_or_insert_default();
    records.of_dropped_traffic += account.dropped;
    records.without_destination += account.without_destination;
    counter.summary.files_cut_off += u64::from(account.is_cut_off);
    Ok(())
}

fn check_outcome(arguments: &Arguments, outcome: &Outcome) -> Result<()> {
    let summary = &outcome.summary;
    ensure!(
        summary.files > 0,
        "none of the files is a packet capture, or holds flow records"
    );
    let has_interfaces = arguments.flows
        || summary
            .records
            .as_ref()
            .is_some_and(|it| it.with_interface > 0);
    ensure!(
        arguments.exclude_interface.is_empty() || has_interfaces,
        "--exclude-interface needs --flows, or flow records that have the index of their output interface"
    );
    ensure!(
        arguments.by != Metric::Packets
            || summary.sums.matched.packets > 0
            || summary.sums.matched.bytes == 0,
        "the flow records count no packets, so rank them by bytes"
    );
    let names = arguments
        .captures
        .iter()
        .map(|path| path.display().to_string());
    let captures = match arguments.captures.len() {
        1 => names.collect(),
        count => format!("all {count} inputs"),
    };
    for link in &outcome.unknown_links {
        let message = format!("link type {} is not supported", link.0);
        ensure!(
            summary.unknown_link < summary.packets,
            "{captures}: {message}"
        );
        tracing::warn!("{message}; its packets are not counted");
    }
    if summary.packets > 0
        && summary
            .exports
            .is_some_and(|exports| exports.datagrams == 0)
    {
        bail!(
            "{captures}: no sFlow, NetFlow or IPFIX datagram was found; \
             without --flows, the packets themselves are counted"
        );
    }
    if summary.ranked_prefixes == 0 {
        if let Some(path) = output_file(arguments)
            && fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() > 0)
        {
            bail!(
                "no traffic was matched, so {} is left as it is",
                path.display()
            );
        }
        tracing::warn!("no traffic was matched, so the rank is empty");
    }
    Ok(())
}

fn header(arguments: &Arguments, outcome: &Outcome) -> Header {
    let (Span(span), is_exported) = (
        outcome.span,
        arguments.flows || outcome.summary.records.is_some(),
    );
    let time = |time: Duration| UNIX_EPOCH + time.min(END_OF_TIME);
    // The file keeps whole seconds, and the interval should hold every packet.
    let end = span.map(|(_, last)| Duration::from_secs(last.as_secs().saturating_add(1)));
    Header {
        measured_from: span.map(|(first, _)| time(first)),
        measured_to: end.map(time),
        // Each exporter has a rate of its own.
        sampling: (!is_exported).then(|| arguments.sampling().into()),
        expires: end.map(|end| time(end.saturating_add(*arguments.valid_for))),
        ranked_by: arguments.by,
        ..Header::default()
    }
}
