//! Pieces of a page.

use crate::Grid;

/// All that comes before the content. The caller closes `<html>`.
pub fn head(title: &str) -> String {
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{style}</style>
"#,
        title = escape(title),
        style = include_str!("report.css"),
    )
}

/// A grid as a `<table>`.
pub fn table(grid: &Grid) -> String {
    let row = |cells: &[String], tag: &str| {
        let cells = cells.iter().enumerate().map(|(column, cell)| {
            let class = if column < grid.labels {
                ""
            } else {
                r#" class="figure""#
            };
            format!("<{tag}{class}>{}</{tag}>", escape(cell))
        });
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let body: String = grid.rows.iter().map(|cells| row(cells, "td")).collect();
    let class = if grid.header.len() > 9 { " wide" } else { "" };
    format!(
        "<div class=\"scroll{class}\"><table>\n{}{body}</table></div>",
        row(&grid.header, "th")
    )
}

/// `text`, safe inside an element or a quoted attribute.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
