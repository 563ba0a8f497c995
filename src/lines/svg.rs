use super::drawing::{DASH_LENGTH, HiddenLines, Line, LineDrawing};

impl LineDrawing {
    /// An SVG document with a group of unfilled paths for each object, titled with its name.
    /// Lines that follow on from each other are joined, so that a plotter's pen stays down.
    pub fn to_svg(&self, hidden: HiddenLines) -> String {
        let [width, height] = self.size.to_array();
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" \
             fill=\"none\" stroke=\"black\" stroke-linecap=\"round\" stroke-linejoin=\"round\">\n"
        );
        let hidden_style = match hidden {
            HiddenLines::Removed => None,
            HiddenLines::Dashed => Some(format!(" stroke-dasharray=\"{DASH_LENGTH}\"")),
            HiddenLines::Dimmed => Some(" stroke=\"#bcbcbc\"".to_owned()),
        };
        for group in &self.groups {
            let mut paths = String::new();
            for (is_hidden, style) in [(true, hidden_style.as_deref()), (false, Some(""))] {
                let data = path_data(group.lines.iter().filter(|line| line.hidden == is_hidden));
                if let Some(style) = style.filter(|_| !data.is_empty()) {
                    paths += &format!("<path{style} d=\"{data}\"/>");
                }
            }
            if !paths.is_empty() {
                svg += &format!("<g><title>{}</title>{paths}</g>\n", escape_xml(&group.name));
            }
        }
        svg + "</svg>\n"
    }
}

fn path_data<'a>(lines: impl Iterator<Item = &'a Line>) -> String {
    let (mut data, mut pen) = (String::new(), None);
    for line in lines {
        if pen != Some(line.from) {
            data += &format!("M{:.2} {:.2}", line.from.x, line.from.y);
        }
        data += &format!("L{:.2} {:.2}", line.to.x, line.to.y);
        pen = Some(line.to);
    }
    data
}

/// Characters that XML cannot hold at all become U+FFFD.
fn escape_xml(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' | '<' | '>' | '"' | '\'' | '\r' => result += &format!("&#{};", u32::from(character)),
            '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}' => {
                result.push(char::REPLACEMENT_CHARACTER)
            }
            _ => result.push(character),
        }
    }
    result
}
