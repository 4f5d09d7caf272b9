//! The service's pages that consist of tables. Every text is escaped on its way in.

use super::STYLE;

/// What every page of the service begins with: its links, and the script that keeps it current.
pub(super) const LIVE_HEADER: &str = concat!(
    "<nav><strong>dagstow</strong><a href=\"?\">Cluster</a><a href=\"?view=kinds\">What was learnt</a>",
    "<span id=\"outdated\" role=\"status\"></span></nav>\n<script type=\"module\">",
    include_str!("refresh.js"),
    "</script>"
);
/// More would make a page slow, and nobody reads them.
const ROWS: usize = 500;

/// The content of a cell, as HTML.
pub struct Cell(String);

impl Cell {
    pub fn link(address: &str, text: &str) -> Self {
        Self(format!("<a href=\"{}\">{}</a>", escape(address), escape(text)))
    }

    /// A bar that is filled to `share`, from 0 to 1.
    pub fn bar(share: f64, text: &str) -> Self {
        let percent = if share > 0.0 { 100.0 * share.min(1.0) } else { 0.0 };
        Self(format!(
            "<span class=\"bar\" style=\"--filled:{percent:.0}%\">{}</span>",
            escape(text)
        ))
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self(escape(&text))
    }
}

impl FromIterator<Cell> for Cell {
    fn from_iter<I: IntoIterator<Item = Cell>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

#[derive(Default)]
pub struct Tables(String);

impl Tables {
    /// Without any row, it shows the sentence `if_empty`.
    pub fn add<const N: usize>(
        mut self,
        (heading, if_empty): (&str, &str),
        header: [&str; N],
        mut rows: impl Iterator<Item = [impl Into<Cell>; N]>,
    ) -> Self {
        let line = |tag: &str, cells: [Cell; N]| {
            format!(
                "<tr>{}</tr>\n",
                cells.map(|cell| format!("<{tag}>{}</{tag}>", cell.0)).concat()
            )
        };
        let shown: String =
            rows.by_ref().take(ROWS).map(|row| line("td", row.map(Into::into))).collect();
        let header = line("th", header.map(|name| name.to_owned().into()));
        let body = match rows.count() {
            _ if shown.is_empty() => format!("<p class=\"quiet\">{}</p>", escape(if_empty)),
            0 => format!("<table>{header}{shown}</table>"),
            more => format!("<table>{header}{shown}</table><p class=\"quiet\">and {more} more</p>"),
        };
        self.0 += &format!("<section><h2>{}</h2>\n{body}</section>\n", escape(heading));
        self
    }

    pub fn into_page(self) -> String {
        format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
             <title>dagstow</title><link rel=\"icon\" href=\"data:,\"><style>{STYLE}</style>\
             {LIVE_HEADER}<main data-live>{}</main></html>\n",
            self.0
        )
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
