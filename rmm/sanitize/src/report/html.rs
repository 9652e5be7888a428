//! A certificate as one page of HTML.

use std::fmt::Display;

use rmm_wire::html::{Html, page, tag};

use super::certificate::{Cell, CellStyle, MAP_COLUMNS};
use super::pages::{Element, Pages, VerdictKind};

impl Pages {
    pub fn html(&self) -> String {
        let class = match self.verdict_kind {
            VerdictKind::Pass => "pass",
            VerdictKind::Qualified => "qualified",
            VerdictKind::Fail => "fail",
            VerdictKind::Incomplete => "incomplete",
        };
        let verdict = [tag("b", [text(&self.headline)]), tag("span", [text(&self.summary)])];
        let mut body = vec![
            tag("h1", [text(self.title)]),
            tag("p", [text(format_args!("{}. {}", self.subject, self.identifier))]),
            tag(&format!("div class=\"verdict {class}\""), verdict),
        ];
        for (title, elements) in &self.sections {
            let opening =
                if matches!(elements.last(), Some(Element::Blanks(_))) { "section class=sign" } else { "section" };
            let mut section = vec![tag("h2", [text(title)])];
            section.extend(elements.iter().map(element));
            body.push(tag(opening, section));
        }
        let title = text(format_args!("{}. {}. {}", self.identifier, self.subject, self.headline));
        page(title, include_str!("certificate.css"), body)
    }
}

/// Makes markup of `value`, with each control character but the line break written as its code point.
fn text(value: impl Display) -> Html {
    let mut shown = String::new();
    for character in value.to_string().chars() {
        if character.is_control() && character != '\n' {
            shown += &format!("<U+{:04X}>", u32::from(character));
        } else {
            shown.push(character);
        }
    }
    rmm_wire::html::text(shown)
}

fn element(element: &Element) -> Html {
    match element {
        Element::Paragraph(words) => tag("p", [text(words)]),
        Element::Facts(rows) => tag(
            "table class=facts",
            rows.iter().map(|(name, value)| tag("tr", [tag("th", [text(name)]), tag("td", [text(value)])])),
        ),
        Element::Table(headings, rows) => {
            let head = tag("thead", [tag("tr", headings.iter().map(|(head, _)| tag("th", [text(head)])))]);
            let mut table = vec![head];
            for row in rows {
                table.push(tag("tr", row.iter().map(|cell| tag("td", [text(cell)]))));
            }
            tag("table class=list", table)
        }
        Element::List(items) => tag("ul", items.iter().map(|item| tag("li", [text(item)]))),
        Element::Blanks(labels) => tag("div class=blank", labels.iter().map(|label| tag("div", [text(label)]))),
        Element::Code(name, code) => tag("p", [text(format_args!("{name}: ")), tag("code", [text(code)])]),
        Element::Map(cells) => {
            let size = format!("{} {}", MAP_COLUMNS * 12, cells.len().div_ceil(MAP_COLUMNS) * 12);
            let picture = format!("svg role=img aria-label=\"Block map\" viewBox=\"0 0 {size}\"");
            let legend = Cell::ALL.map(|cell| {
                tag("span", [tag("svg viewBox=\"0 0 11 11\"", [square(0, cell)]), text(cell.style().meaning)])
            });
            let squares = cells.iter().enumerate().map(|(index, &cell)| square(index, cell));
            tag("div", [tag(&picture, squares), tag("p class=key", legend)])
        }
    }
}

fn square(index: usize, cell: Cell) -> Html {
    let CellStyle { colour, letter, .. } = cell.style();
    let x = index % MAP_COLUMNS * 12;
    let y = index / MAP_COLUMNS * 12;
    let mark = if letter.is_empty() {
        String::new()
    } else {
        format!("<text x=\"{x}\" dx=\"5.5\" y=\"{}\">{letter}</text>", y + 9)
    };
    Html(format!("<rect x=\"{x}\" y=\"{y}\" width=\"11\" height=\"11\" fill=\"#{colour:06x}\"/>{mark}"))
}
