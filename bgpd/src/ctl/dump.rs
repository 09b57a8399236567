//! `pbgpctl dump`.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use pbgp_control::{Chunk, Client, Request};

#[derive(clap::Subcommand)]
pub enum Dump {
    /// Write the table as MRT (TABLE_DUMP_V2), with each path's attributes as received
    Mrt {
        /// Replaced only once the dump is whole; - is standard output
        file: PathBuf,
        /// Also the paths that an import policy rejects
        #[arg(long)]
        all: bool,
    },
}

impl Dump {
    pub fn run(self, client: &Client, json: bool, out: &mut impl Write) -> anyhow::Result<()> {
        let Self::Mrt { file, all } = self;
        let is_piped = file == Path::new("-");
        anyhow::ensure!(
            !(is_piped && io::stdout().is_terminal()),
            "MRT is binary; name a file, or pipe it"
        );
        let (mut chunks, mut bytes) = (client.ask(Request::Mrt { all })?, 0);
        let mut copy = |to: &mut dyn Write| {
            chunks.try_for_each(|chunk| {
                let Chunk(records) = chunk.map_err(io::Error::other)?;
                bytes += records.len();
                to.write_all(&records)
            })
        };
        if is_piped {
            return Ok(copy(out)?);
        }
        pbgp_files::replace_file(&file, |to| copy(to))
            .with_context(|| format!("cannot write {}", file.display()))?;
        if json {
            let report = serde_json::json!({ "file": file.to_string_lossy(), "bytes": bytes });
            writeln!(out, "{report:#}")?;
        }
        Ok(())
    }
}
