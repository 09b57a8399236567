//! What a command has found, as text, JSON and HTML.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use pbgp_report::Grid;
use pbgp_report::html::{escape, head, table};
use serde_json::{Map, Value};

/// The version of every JSON document.
const FORMAT_VERSION: u32 = 1;
const NEVER_CONVERGES: u8 = 3;
/// Rows of one table in the report. JSON has them all.
const MOST_ROWS: usize = 5000;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print JSON in place of tables
    #[arg(long)]
    pub json: bool,
    /// Also write a report, as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub struct Document {
    title: String,
    blocks: Vec<Block>,
    fields: Map<String, Value>,
    pub converges: bool,
}

enum Block {
    Text(String),
    Table {
        heading: String,
        grid: Grid,
        note: String,
    },
    /// Only the report has it.
    Drawing {
        heading: String,
        svg: String,
        note: String,
    },
}

impl Document {
    pub fn new(title: impl Into<String>) -> Self {
        let mut document = Self {
            title: title.into(),
            blocks: Vec::new(),
            fields: Map::new(),
            converges: true,
        };
        document.field("format", FORMAT_VERSION);
        document
    }

    pub fn field(&mut self, name: &str, value: impl Into<Value>) {
        self.fields.insert(name.into(), value.into());
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.fields.get(name)
    }

    pub fn text(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Text(
            text.into()
                .replace(|c: char| c.is_control() && c != '\n', " "),
        ));
    }

    /// A table without rows is left out.
    pub fn table(&mut self, heading: &str, grid: Grid, note: &str) {
        if !grid.rows.is_empty() {
            self.blocks.push(Block::Table {
                heading: heading.into(),
                grid,
                note: note.into(),
            });
        }
    }

    pub fn drawing(&mut self, heading: &str, svg: String, note: &str) {
        self.blocks.push(Block::Drawing {
            heading: heading.into(),
            svg,
            note: note.into(),
        });
    }

    fn html(&self) -> String {
        let mut page = head(&format!("{}: pbgp-whatif", self.title));
        page += &format!("<h1>{}</h1>\n", escape(&self.title));
        let section = |heading: &str, body: &str, note: &str| {
            format!(
                "<h2>{}</h2>\n{body}\n<p class=\"note\">{}</p>\n",
                escape(heading),
                escape(note)
            )
        };
        for block in &self.blocks {
            page += &match block {
                Block::Text(text) => format!("<p>{}</p>\n", escape(text).replace('\n', "<br>")),
                Block::Table {
                    heading,
                    grid,
                    note,
                } if grid.rows.len() > MOST_ROWS => {
                    let head = Grid {
                        header: grid.header.clone(),
                        rows: grid.rows[..MOST_ROWS].to_vec(),
                        ..*grid
                    };
                    section(
                        heading,
                        &table(&head),
                        &format!("The first {MOST_ROWS} of {} rows. {note}", grid.rows.len()),
                    )
                }
                Block::Table {
                    heading,
                    grid,
                    note,
                } => section(heading, &table(grid), note),
                Block::Drawing { heading, svg, note } => section(heading, svg, note),
            };
        }
        page + "</html>\n"
    }
}

impl Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut gap = "";
        for block in &self.blocks {
            match block {
                Block::Text(text) => writeln!(f, "{gap}{text}")?,
                Block::Table {
                    heading,
                    grid,
                    note,
                } if note.is_empty() => write!(f, "{gap}{heading}\n{grid}")?,
                Block::Table {
                    heading,
                    grid,
                    note,
                } => writeln!(f, "{gap}{heading}\n{grid}{note}")?,
                Block::Drawing { .. } => continue,
            }
            gap = "\n";
        }
        Ok(())
    }
}

impl Output {
    /// Only the report has drawings, and a large map takes seconds to lay out.
    pub fn has_drawings(&self) -> bool {
        self.html.is_some()
    }

    pub fn show(&self, document: Document) -> Result<ExitCode> {
        let mut out = BufWriter::new(io::stdout().lock());
        let printed = match self.json {
            true => writeln!(out, "{:#}", Value::Object(document.fields.clone())),
            false => write!(out, "{document}"),
        };
        match printed.and_then(|()| out.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
            _ => {}
        }
        if let Some(path) = &self.html {
            pbgp_files::replace_file(path, |file| file.write_all(document.html().as_bytes()))?;
        }
        Ok(if document.converges {
            ExitCode::SUCCESS
        } else {
            NEVER_CONVERGES.into()
        })
    }
}
