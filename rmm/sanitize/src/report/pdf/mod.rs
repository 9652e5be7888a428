//! A certificate as a PDF. Its pages are A4, with margins that leave room on Letter paper too.

mod font;

use std::io;

use pdf_writer::types::TextRenderingMode;
use pdf_writer::{Content, Name, Pdf, Rect, Ref, Str, TextStr};

use super::certificate::{Cell, CellStyle, MAP_COLUMNS};
use super::pages::{Element, Pages, VerdictKind};
use font::Font;

// All lengths are in points, and `y` goes down from the top of the page.
const PAGE_WIDTH: f32 = 595.0;
const PAGE_HEIGHT: f32 = 842.0;
const LEFT: f32 = 48.0;
const WIDTH: f32 = PAGE_WIDTH - 2.0 * LEFT;
const TOP: f32 = 82.0;
const BOTTOM: f32 = 785.0;
const LINE_SPACING: f32 = 1.35;
const FONT: Name<'static> = Name(b"F");
const RULE_COLOUR: u32 = 0xBB_BBBB;

#[derive(Clone, Copy)]
struct Style {
    size: f32,
    is_bold: bool,
    colour: u32,
}

const BODY: Style = Style { size: 8.5, is_bold: false, colour: 0 };
const SMALL: Style = Style { size: 7.5, ..BODY };
const GREY: Style = Style { colour: 0x55_5555, ..BODY };
const HEADING: Style = Style { size: 11.0, is_bold: true, ..BODY };

impl Style {
    fn line_height(self) -> f32 {
        self.size * LINE_SPACING
    }
}

fn rgb(colour: u32) -> [f32; 3] {
    let channel = |shift: u32| f32::from((colour >> shift) as u8) / 255.0;
    [channel(16), channel(8), channel(0)]
}

/// One column of a row: its text, its style, its left edge and its width.
type Column<'a> = (&'a str, Style, f32, f32);

struct PageWriter {
    font: Font,
    finished: Vec<Content>,
    page: Content,
    y: f32,
}

impl PageWriter {
    fn new_page(&mut self) {
        self.finished.push(std::mem::replace(&mut self.page, Content::new()));
        self.y = TOP;
    }

    /// Begins a new page unless this one has room for `height`. Returns whether it began one.
    fn make_room(&mut self, height: f32) -> bool {
        let lacks_room = self.y + height > BOTTOM && self.y > TOP;
        if lacks_room {
            self.new_page();
        }
        lacks_room
    }

    fn draw_rectangle(&mut self, [x, y, width, height]: [f32; 4], colour: u32) {
        let [red, green, blue] = rgb(colour);
        self.page.set_fill_rgb(red, green, blue).rect(x, PAGE_HEIGHT - y - height, width, height).fill_nonzero();
    }

    fn draw_rule(&mut self, colour: u32) {
        self.draw_rectangle([LEFT, self.y, WIDTH, 0.4], colour);
    }

    fn width(&self, text: &str, style: Style) -> f32 {
        text.chars().map(|c| self.font.width(c)).sum::<f32>() * style.size
    }

    /// Draws one line of text, whose top is at `y`.
    fn draw_text(&mut self, text: &str, style: Style, x: f32, y: f32) {
        let [red, green, blue] = rgb(style.colour);
        let glyphs = self.font.encode(text);
        let mode = if style.is_bold { TextRenderingMode::FillStroke } else { TextRenderingMode::Fill };
        self.page.set_fill_rgb(red, green, blue).set_stroke_rgb(red, green, blue).set_line_width(style.size / 28.0);
        self.page.begin_text().set_font(FONT, style.size).set_text_rendering_mode(mode);
        self.page.next_line(x, PAGE_HEIGHT - y - style.size).show(Str(&glyphs)).end_text();
    }

    /// Breaks `text` into lines at spaces, and within a word that is wider than a line.
    fn wrap_lines(&self, text: &str, style: Style, width: f32) -> Vec<String> {
        let mut lines = Vec::new();
        for paragraph in self.font.escape_unsupported(text).split('\n') {
            let mut line = String::new();
            let mut used = 0.0;
            for c in paragraph.chars() {
                used += self.font.width(c) * style.size;
                if used > width && c != ' ' && !line.is_empty() {
                    let rest = line.split_off(line.rfind(' ').map_or(line.len(), |space| space + 1));
                    lines.push(std::mem::replace(&mut line, rest));
                    used = self.width(&line, style) + self.font.width(c) * style.size;
                }
                line.push(c);
            }
            lines.push(line);
        }
        lines
    }

    fn height(&self, row: &[Column<'_>]) -> f32 {
        let heights = row
            .iter()
            .map(|&(text, style, _, width)| self.wrap_lines(text, style, width).len() as f32 * style.line_height());
        heights.fold(0.0, f32::max)
    }

    /// Draws a row. It stays on one page, unless it is longer than a page.
    fn draw_row(&mut self, row: &[Column<'_>]) {
        self.make_room(self.height(row).min(BOTTOM - TOP));
        let columns: Vec<_> =
            row.iter().map(|&(text, style, x, width)| (self.wrap_lines(text, style, width), style, x)).collect();
        let line = row.iter().map(|(_, style, ..)| style.line_height()).fold(0.0, f32::max);
        for index in 0..columns.iter().map(|(lines, ..)| lines.len()).max().unwrap_or(0) {
            self.make_room(line);
            for (lines, style, x) in &columns {
                if let Some(text) = lines.get(index) {
                    self.draw_text(text, *style, *x, self.y);
                }
            }
            self.y += line;
        }
    }

    fn draw_table(&mut self, headings: &[(&'static str, u8)], rows: &[Vec<String>]) {
        fn cells<'a>(headings: &[(&str, u8)], texts: impl Iterator<Item = &'a str>, style: Style) -> Vec<Column<'a>> {
            let mut x = LEFT;
            let mut columns = Vec::new();
            for (text, (_, percent)) in texts.zip(headings) {
                let width = WIDTH * f32::from(*percent) / 100.0;
                x += width;
                columns.push((text, style, x - width, width - 5.0));
            }
            columns
        }
        let head = cells(headings, headings.iter().map(|(name, _)| *name), Style { is_bold: true, ..SMALL });
        for (index, row) in rows.iter().enumerate() {
            let row = cells(headings, row.iter().map(String::as_str), SMALL);
            let is_new_page =
                self.make_room(self.height(&row) + if index == 0 { self.height(&head) + 8.0 } else { 4.0 });
            if index == 0 || is_new_page {
                self.draw_table_row(&head);
            }
            self.draw_table_row(&row);
        }
    }

    fn draw_table_row(&mut self, row: &[Column<'_>]) {
        self.draw_row(row);
        self.y += 1.5;
        self.draw_rule(RULE_COLOUR);
        self.y += 1.5;
    }

    fn draw_square(&mut self, cell: Cell, x: f32, y: f32) {
        let CellStyle { colour, letter, .. } = cell.style();
        let side = WIDTH / MAP_COLUMNS as f32 - 0.7;
        let style = Style { size: 5.5, ..BODY };
        self.draw_rectangle([x, y, side, side], colour);
        self.draw_text(letter, style, x + (side - self.width(letter, style)) / 2.0, y);
    }

    fn draw_element(&mut self, element: &Element) {
        match element {
            Element::Paragraph(text) => self.draw_row(&[(text, BODY, LEFT, WIDTH)]),
            Element::Facts(rows) => {
                for (name, value) in rows {
                    self.draw_fact(name, value, BODY);
                }
            }
            Element::Code(name, code) => self.draw_fact(name, code, SMALL),
            Element::Table(headings, rows) => self.draw_table(headings, rows),
            Element::List(items) => {
                for item in items {
                    self.draw_row(&[("•", BODY, LEFT, 10.0), (item, BODY, LEFT + 10.0, WIDTH - 10.0)]);
                }
            }
            Element::Blanks(labels) => {
                for pair in labels.chunks(2) {
                    self.make_room(34.0);
                    self.y += 22.0;
                    for (label, x) in pair.iter().zip([LEFT, LEFT + WIDTH / 2.0 + 10.0]) {
                        self.draw_rectangle([x, self.y, WIDTH / 2.0 - 10.0, 0.5], 0);
                        self.draw_text(label, Style { size: 7.0, ..GREY }, x, self.y + 1.0);
                    }
                    self.y += 12.0;
                }
            }
            Element::Map(cells) => {
                let pitch = WIDTH / MAP_COLUMNS as f32;
                for row in cells.chunks(MAP_COLUMNS) {
                    for (&cell, n) in row.iter().zip(0u8..) {
                        self.draw_square(cell, LEFT + f32::from(n) * pitch, self.y);
                    }
                    self.y += pitch;
                }
                let mut x = LEFT;
                for cell in Cell::ALL {
                    self.draw_square(cell, x, self.y + 5.0);
                    self.draw_text(cell.style().meaning, SMALL, x + 10.0, self.y + 3.5);
                    x += 24.0 + self.width(cell.style().meaning, SMALL);
                }
                self.y += 15.0;
            }
        }
        self.y += 3.0;
    }

    fn draw_fact(&mut self, name: &str, value: &str, style: Style) {
        self.draw_row(&[(name, GREY, LEFT, 100.0), (value, style, LEFT + 105.0, WIDTH - 105.0)]);
        self.y += 1.0;
    }

    /// Draws a section. A heading never ends a page, and neither the map nor a place to sign is split.
    fn draw_section(&mut self, title: &str, elements: &[Element]) {
        let kept_together = match elements {
            [Element::Map(cells), ..] => cells.len().div_ceil(MAP_COLUMNS) as f32 * WIDTH / MAP_COLUMNS as f32 + 32.0,
            [Element::Paragraph(_), Element::Blanks(_) | Element::Code(..), ..] => 100.0,
            _ => 45.0,
        };
        self.y += 8.0;
        self.make_room(20.0 + kept_together);
        self.draw_row(&[(title, HEADING, LEFT, WIDTH)]);
        self.draw_rule(0);
        self.y += 4.0;
        for element in elements {
            self.draw_element(element);
        }
    }
}

impl Pages {
    pub fn pdf(&self) -> io::Result<Vec<u8>> {
        let mut pages = PageWriter { font: Font::new()?, finished: Vec::new(), page: Content::new(), y: TOP };
        let (strong, pale) = match self.verdict_kind {
            VerdictKind::Pass => (0x1A_7F37, 0xE6_F6EA),
            VerdictKind::Qualified => (0x9A_6700, 0xFF_F4D6),
            VerdictKind::Fail => (0xC1_121F, 0xFD_E8E8),
            VerdictKind::Incomplete => (0x55_5555, 0xEE_EEEE),
        };
        pages.draw_row(&[(self.title, Style { size: 19.0, ..HEADING }, LEFT, WIDTH)]);
        let headline = [(&*self.headline, Style { size: 14.0, colour: strong, ..HEADING }, LEFT + 12.0, WIDTH - 20.0)];
        let summary = [(&*self.summary, BODY, LEFT + 12.0, WIDTH - 20.0)];
        let top = pages.y + 6.0;
        let height = pages.height(&headline) + pages.height(&summary) + 14.0;
        pages.draw_rectangle([LEFT, top, WIDTH, height], pale);
        pages.draw_rectangle([LEFT, top, 4.0, height], strong);
        pages.y = top + 6.0;
        pages.draw_row(&headline);
        pages.draw_row(&summary);
        pages.y = top + height;
        for (title, elements) in &self.sections {
            pages.draw_section(title, elements);
        }
        pages.new_page();

        let mut pdf = Pdf::new();
        let mut next_ref = Ref::new(1);
        let catalog = next_ref.bump();
        let tree = next_ref.bump();
        let font = next_ref.bump();
        let information = next_ref.bump();
        let contents = std::mem::take(&mut pages.finished);
        let mut kids = Vec::new();
        let count = contents.len();
        for (content, number) in contents.into_iter().zip(1..) {
            pages.page = content;
            self.draw_header(&mut pages, &format!("page {number} of {count}"), strong);
            let id = next_ref.bump();
            let stream = next_ref.bump();
            let mut page = pdf.page(id);
            page.parent(tree).media_box(Rect::new(0.0, 0.0, PAGE_WIDTH, PAGE_HEIGHT)).contents(stream);
            page.resources().fonts().pair(FONT, font);
            drop(page);
            pdf.stream(stream, &std::mem::replace(&mut pages.page, Content::new()).finish());
            kids.push(id);
        }
        pdf.catalog(catalog).pages(tree);
        pdf.pages(tree).count(count as i32).kids(kids);
        pdf.document_info(information)
            .title(TextStr(&format!("{}. {}", self.title, self.subject)))
            .producer(TextStr("rmm"));
        pages.font.embed(&mut pdf, font, || next_ref.bump())?;
        Ok(pdf.finish())
    }

    /// Draws a page's header, which names the run, the medium and the verdict. A long serial number gets smaller type.
    fn draw_header(&self, pages: &mut PageWriter, page_label: &str, colour: u32) {
        let serial = pages.font.escape_unsupported(&self.subject).replace('\n', " ");
        let label_width = pages.width(page_label, BODY);
        let size = BODY.size * ((WIDTH - label_width - 12.0) / pages.width(&serial, BODY)).min(1.0);
        pages.draw_text(&serial, Style { size, ..BODY }, LEFT, 44.0);
        pages.draw_text(page_label, BODY, LEFT + WIDTH - label_width, 44.0);
        pages.draw_text(&self.headline, Style { is_bold: true, colour, ..BODY }, LEFT, 56.0);
        pages.draw_rectangle([LEFT, 71.0, WIDTH, 0.4], RULE_COLOUR);
        let identifier = pages.font.escape_unsupported(&self.identifier).replace('\n', " ");
        pages.draw_text(&identifier, BODY, LEFT, 32.0);
    }
}
