//! The PDF's typeface. The glyphs that are used go into the file, so that it looks the same everywhere.

use std::collections::BTreeMap;
use std::io;

use pdf_writer::types::{CidFontType, FontFlags, SystemInfo, UnicodeCmap};
use pdf_writer::{Name, Pdf, Rect, Ref, Str};
use subsetter::GlyphRemapper;
use ttf_parser::{Face, GlyphId};

const IDENTITY: SystemInfo<'static> = SystemInfo { registry: Str(b"Adobe"), ordering: Str(b"Identity"), supplement: 0 };
/// A subset's name begins with six capitals.
const NAME: Name<'static> = Name(b"RMMSUB+DejaVuSans");

pub(super) struct Font {
    face: Face<'static>,
    glyph_numbers: GlyphRemapper,
    /// The characters that have been used, by the numbers of their glyphs in the file.
    used_characters: BTreeMap<u16, char>,
}

impl Font {
    pub fn new() -> io::Result<Self> {
        let face = Face::parse(dejavu::sans::regular(), 0).map_err(io::Error::other)?;
        Ok(Self { face, glyph_numbers: GlyphRemapper::new(), used_characters: BTreeMap::new() })
    }

    /// Returns `text` with each character that cannot be shown replaced by its code point. That applies if the typeface
    /// lacks the character, or if its script needs more than left-to-right glyphs.
    pub fn escape_unsupported(&self, text: &str) -> String {
        let is_simple_script = |c: char| matches!(c, ' '..='~' | '\u{A0}'..='\u{58F}' | '\u{1E00}'..='\u{1FFF}' | '\u{2010}'..='\u{2027}' | '\u{2030}'..='\u{205E}' | '\u{20A0}'..='\u{27BF}');
        let show = |c: char| match c {
            '\n' => c.into(),
            _ if is_simple_script(c) && self.face.glyph_index(c).is_some() => c.to_string(),
            _ => format!("<U+{:04X}>", u32::from(c)),
        };
        text.chars().map(show).collect()
    }

    fn glyph(&self, c: char) -> GlyphId {
        self.face.glyph_index(c).unwrap_or_default()
    }

    fn in_ems(&self, units: impl Into<f32>) -> f32 {
        units.into() / f32::from(self.face.units_per_em())
    }

    /// The width of `c`, in ems.
    pub fn width(&self, c: char) -> f32 {
        self.in_ems(self.face.glyph_hor_advance(self.glyph(c)).unwrap_or(0))
    }

    pub fn encode(&mut self, text: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        for c in text.chars() {
            let number = self.glyph_numbers.remap(self.glyph(c).0);
            self.used_characters.insert(number, c);
            bytes.extend(number.to_be_bytes());
        }
        bytes
    }

    /// Writes the font as `id`, and its parts under the numbers that `next_ref` gives.
    pub fn embed(&self, pdf: &mut Pdf, id: Ref, mut next_ref: impl FnMut() -> Ref) -> io::Result<()> {
        let glyphs = next_ref();
        let descriptor = next_ref();
        let to_unicode_map = next_ref();
        let file = next_ref();
        pdf.type0_font(id)
            .base_font(NAME)
            .encoding_predefined(Name(b"Identity-H"))
            .descendant_font(glyphs)
            .to_unicode(to_unicode_map);
        let mut font = pdf.cid_font(glyphs);
        font.subtype(CidFontType::Type2).base_font(NAME).system_info(IDENTITY).font_descriptor(descriptor);
        font.cid_to_gid_map_predefined(Name(b"Identity"));
        let mut widths = font.widths();
        let mut characters = UnicodeCmap::new(Name(b"Custom"), IDENTITY);
        for (&number, &c) in &self.used_characters {
            widths.same(number, number, 1000.0 * self.width(c));
            characters.pair(number, c);
        }
        drop(widths);
        drop(font);
        let bounds = self.face.global_bounding_box();
        let scaled = |units: i16| 1000.0 * self.in_ems(units);
        pdf.font_descriptor(descriptor)
            .name(NAME)
            .flags(FontFlags::SYMBOLIC)
            .bbox(Rect::new(scaled(bounds.x_min), scaled(bounds.y_min), scaled(bounds.x_max), scaled(bounds.y_max)))
            .italic_angle(0.0)
            .ascent(scaled(self.face.ascender()))
            .descent(scaled(self.face.descender()))
            .cap_height(scaled(self.face.capital_height().unwrap_or(self.face.ascender())))
            .stem_v(80.0)
            .font_file2(file);
        pdf.cmap(to_unicode_map, &characters.finish());
        let subset = subsetter::subset(dejavu::sans::regular(), 0, &self.glyph_numbers).map_err(io::Error::other)?;
        pdf.stream(file, &subset).pair(Name(b"Length1"), subset.len() as i32);
        Ok(())
    }
}
