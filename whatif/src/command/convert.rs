//! `convert`: a configuration of FRR or Cisco IOS, as one of pbgpd.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use pbgp_frr::{Dialect, Options, Severity};

use crate::frr;

#[derive(clap::Args)]
pub struct Convert {
    /// frr.conf, bgpd.conf, or what `show running-config` prints
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// A new file for the result [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Whose defaults hold [default: by the file's forms]
    #[arg(long, value_parser = ["frr", "ios"])]
    from: Option<String>,
    /// The router id, where the file has none
    #[arg(long, value_name = "ADDRESS")]
    router_id: Option<Ipv4Addr>,
    /// Write the result despite errors, to finish by hand. A filter with an error rejects all
    #[arg(long)]
    keep_going: bool,
}

impl Convert {
    pub fn run(&self) -> Result<ExitCode> {
        let text = frr::read(&self.file)?;
        let dialect = self.from.as_deref().map(|from| {
            if from == "ios" {
                Dialect::Ios
            } else {
                Dialect::Frr
            }
        });
        let conversion = pbgp_frr::convert(
            &text,
            Options {
                dialect,
                router_id: self.router_id,
            },
        );
        let (lines, mut written) = (Vec::from_iter(text.lines()), String::new());
        for remark in &conversion.remarks {
            let words = frr::describe(remark, &self.file, &lines);
            eprintln!("{words}");
            written.extend((remark.severity == Severity::Error).then(|| format!("# {words}\n")));
        }
        let errors = conversion.errors();
        if !self.keep_going {
            ensure!(
                errors == 0,
                "nothing is written, since {errors} of these would change what is accepted or sent; see --keep-going"
            );
        }
        let checked = frr::check(&conversion, &self.file);
        if checked.is_ok() || self.keep_going {
            self.write(&(written + &conversion.toml))?;
        }
        checked?;
        Ok(if errors == 0 {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }

    fn write(&self, text: &str) -> Result<()> {
        let Some(path) = &self.out else {
            return match io::stdout().write_all(text.as_bytes()) {
                Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
                _ => Ok(()),
            };
        };
        let mode = if text.contains("md5-password") {
            0o640
        } else {
            0o644
        };
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(path);
        (file.and_then(|mut file| file.write_all(text.as_bytes())))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
