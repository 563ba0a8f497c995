//! Exports a line drawing as SVG.

use super::drawing::{DASH_LENGTH, HiddenLines, Line, LineDrawing};

/// The grey that dimmed lines have on screen, in sRGB.
const DIMMED_STROKE: &str = "#bcbcbc";

impl LineDrawing {
    /// An SVG document with a group of unfilled paths for each object, titled with its name. Lines that follow on from
    /// each other are joined, so that a plotter's pen stays down.
    ///
    /// ```
    /// use bevy_sightline::{FloatingHorizon, HiddenLines};
    ///
    /// let drawing = FloatingHorizon::default().plot(-3.0..=3.0, -3.0..=3.0, |x, z| (x * z).sin());
    /// assert!(drawing.to_svg(HiddenLines::Removed).starts_with("<svg"));
    /// ```
    #[doc(alias = "export")]
    pub fn to_svg(&self, hidden: HiddenLines) -> String {
        let [width, height] = self.size.to_array();
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             viewBox=\"0 0 {width} {height}\" \
             fill=\"none\" stroke=\"black\" stroke-linecap=\"round\" stroke-linejoin=\"round\">\n"
        );
        let hidden_attributes = match hidden {
            HiddenLines::Removed => None,
            HiddenLines::Dashed => Some(format!(" stroke-dasharray=\"{DASH_LENGTH}\"")),
            HiddenLines::Dimmed => Some(format!(" stroke=\"{DIMMED_STROKE}\"")),
        };

        for group in &self.groups {
            // Hidden lines go first, so that the visible ones are drawn over them.
            let mut paths = String::new();
            if let Some(attributes) = &hidden_attributes {
                push_path(&mut paths, attributes, group.lines.iter().filter(|line| line.hidden));
            }
            push_path(&mut paths, "", group.lines.iter().filter(|line| !line.hidden));

            if !paths.is_empty() {
                svg += &format!("<g><title>{}</title>{paths}</g>\n", escape_xml(&group.name));
            }
        }
        svg + "</svg>\n"
    }
}

/// Appends a `path` element, unless there are no lines.
fn push_path<'a>(svg: &mut String, attributes: &str, lines: impl Iterator<Item = &'a Line>) {
    let mut data = String::new();
    let mut pen = None;
    for line in lines {
        // `M` lifts the pen and moves it, and `L` draws.
        if pen != Some(line.from) {
            data += &format!("M{:.2} {:.2}", line.from.x, line.from.y);
        }
        data += &format!("L{:.2} {:.2}", line.to.x, line.to.y);
        pen = Some(line.to);
    }

    if !data.is_empty() {
        *svg += &format!("<path{attributes} d=\"{data}\"/>");
    }
}

/// Escapes text for XML. Characters that XML cannot hold at all become U+FFFD.
fn escape_xml(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            // A parser would turn a plain carriage return into a line feed, so that is escaped too.
            '&' | '<' | '>' | '"' | '\'' | '\r' => result += &format!("&#{};", u32::from(character)),
            '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}' => {
                result.push(char::REPLACEMENT_CHARACTER)
            }
            _ => result.push(character),
        }
    }
    result
}
