//! The report, as one page and as text.

use std::fmt::Display;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use pbgp_report::Grid;
use pbgp_report::html::{escape, head, table};

use super::Scope;

pub struct Report {
    page: String,
    text: String,
}

impl Report {
    pub fn new(scope: &Scope) -> Self {
        let title = "The papers' figures, made again";
        let mut report = Self {
            page: format!("{}<h1>{title}</h1>\n", head(title)),
            text: String::new(),
        };
        report.say(format_args!(
            "pbgp {}, seed {}. Measured figures are means of {} runs, with 95% confidence intervals.{}",
            env!("CARGO_PKG_VERSION"),
            scope.seed,
            scope.runs,
            if scope.is_quick {
                " This is the quick form: on a small table, fixed delays weigh more and a rank gains less."
            } else {
                ""
            }
        ));
        report
    }

    pub fn heading(&mut self, heading: &str) {
        self.page += &format!("<h2>{}</h2>\n", escape(heading));
        self.text += &format!("== {heading} ==\n\n");
    }

    pub fn say(&mut self, words: impl Display) {
        let words = words.to_string();
        self.page += &format!("<p>{}</p>\n", escape(&words).replace('\n', "<br>"));
        self.text += &format!("{words}\n\n");
    }

    pub fn table(&mut self, title: &str, grid: &Grid, note: &str) {
        self.page += &format!(
            "<h3>{}</h3>\n{}\n<p class=\"note\">{}</p>\n",
            escape(title),
            table(grid),
            escape(note)
        );
        self.text += &format!("{title}\n{grid}{note}\n\n");
    }

    pub fn plots(&mut self, plots: impl IntoIterator<Item = String>) {
        self.page += &format!("<div class=\"plots\">{}</div>\n", String::from_iter(plots));
    }

    pub fn text(&self) -> String {
        format!("{}\n", self.text.trim_end())
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        std::fs::create_dir_all(path.with_file_name(""))
            .and_then(|()| {
                pbgp_files::replace_file(path, |file| writeln!(file, "{}</html>", self.page))
            })
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
