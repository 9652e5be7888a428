//! Building a page of HTML in which text stays text.

use std::fmt::Display;

/// The style sheet of every report. A verdict's colour comes from its class: `lost`, `fail`, `pass` or `skipped`.
pub const REPORT_STYLE: &str = include_str!("report.css");

/// Markup. Text becomes markup only through [`text`].
pub struct Html(pub String);

pub fn text(value: impl Display) -> Html {
    let escaped =
        value.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    Html(escaped)
}

/// An element with these `children`. `opening` is the tag's name, followed by its attributes if it has any.
pub fn tag(opening: &str, children: impl IntoIterator<Item = Html>) -> Html {
    let inner: String = children.into_iter().map(|child| child.0).collect();
    Html(format!("<{opening}>{inner}</{}>\n", opening.split(' ').next().unwrap_or_default()))
}

/// A whole page, with the style sheet `css` in it.
pub fn page(title: Html, css: &'static str, body: Vec<Html>) -> String {
    let head = [
        Html("<meta charset=utf-8><meta name=viewport content=\"width=device-width, initial-scale=1\">\n".into()),
        tag("title", [title]),
        tag("style", [Html(css.into())]),
    ];
    let page = tag("html lang=en", [tag("head", head), tag("body", body)]);
    format!("<!doctype html>\n{}", page.0)
}

/// The box at the top of a report, in the colour of `class`.
pub fn conclusion(class: impl Display, headline: impl Display, particulars: impl Display) -> Html {
    tag(&format!("div class=\"conclusion {class}\""), [tag("b", [text(headline)]), tag("span", [text(particulars)])])
}

/// A verdict in a word, in the colour of `class`.
pub fn badge(class: impl Display, word: impl Display) -> Html {
    tag(&format!("span class=\"badge {class}\""), [text(word)])
}

/// A row of a report's table of facts.
pub fn fact(name: &str, value: Html) -> Html {
    tag("tr", [tag("th", [text(name)]), tag("td", [value])])
}
