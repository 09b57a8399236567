//! `pbgp-sampler read`: the rank of captures on disk or in a pipe.

mod arguments;
mod counter;
pub mod datagrams;
mod period;
mod progress;
mod summary;

use std::fs;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pbgp_capture::{Fault, Source, find_captures};
use pbgp_files::replace_file;
use pbgp_ranking::{Header, ReadError, Table};

pub use arguments::Arguments;
use counter::{Counter, Outcome, Span};
use progress::Progress;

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
    let table = load_table(arguments)?;
    if let (Some(pins), Some(table)) = (&pins, &table) {
        crate::table::warn_of_stray_pins(pins, table);
    }
    let mut counter = Counter::new(arguments, table);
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

    let (header, pins) = (header(arguments, outcome.span), pins.unwrap_or_default());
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

fn load_table(arguments: &Arguments) -> Result<Option<Table>> {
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
        let ending = match source.open() {
            Ok((mut reader, position)) => {
                let ending = loop {
                    match reader.next_frame() {
                        Ok(Some(frame)) => counter.count(&frame)?,
                        Ok(None) => break Ok(()),
                        Err(error) => break Err(error),
                    }
                    if counter.summary.packets.is_multiple_of(PACKETS_PER_REDRAW) {
                        progress.set(done + position.bytes_read());
                    }
                };
                counter.summary.other_records += reader.other_records();
                ending
            }
            Err(error) => Err(error),
        };
        done += source.size.unwrap_or(0);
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

fn check_outcome(arguments: &Arguments, outcome: &Outcome) -> Result<()> {
    let summary = &outcome.summary;
    ensure!(summary.files > 0, "none of the files is a packet capture");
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

fn header(arguments: &Arguments, Span(span): Span) -> Header {
    let time = |time: Duration| UNIX_EPOCH + time.min(END_OF_TIME);
    // The file keeps whole seconds, and the interval should hold every packet.
    let end = span.map(|(_, last)| Duration::from_secs(last.as_secs().saturating_add(1)));
    Header {
        measured_from: span.map(|(first, _)| time(first)),
        measured_to: end.map(time),
        // Each exporter has a rate of its own.
        sampling: (!arguments.flows).then(|| arguments.sampling().into()),
        expires: end.map(|end| time(end.saturating_add(*arguments.valid_for))),
        ranked_by: arguments.by,
        ..Header::default()
    }
}
