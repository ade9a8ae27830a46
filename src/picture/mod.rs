//! SVG drawing: charts, and graphs of nodes and links.

pub mod chart;
pub mod graph;
mod labels;

pub type Point = (f64, f64);

/// Colours that are distinguishable on light and dark backgrounds, and with the common kinds of
/// colour blindness.
const COLOUR_PALETTE: [&str; 8] = [
    "#2a7fd4", "#e07b00", "#1a9e77", "#c85a9e", "#8a6fd1", "#b39b00", "#4fb3c4", "#8b8b8b",
];

/// The style sheet of every drawing. Each colour is written out, because many image viewers do not
/// support CSS variables.
const STYLE_SHEET: &str = "text{fill:#1f2328;stroke:#fff;stroke-width:3px;paint-order:stroke}\
    .paper{fill:#fff}.faint{stroke:#d0d7de}@media(prefers-color-scheme:dark){\
    text{fill:#e6edf3;stroke:#0d1117}.paper{fill:#0d1117}.faint{stroke:#3d444d}}";

/// Escapes `text` for use in an XML element or attribute, and removes control characters.
pub fn escape_xml(text: &str) -> String {
    let escape_xml_character = |character: char| match character {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(character)),
        character if character.is_control() => String::new(),
        character => character.to_string(),
    };
    text.chars().map(escape_xml_character).collect()
}

fn build_svg_document(svg_width: f64, svg_height: f64, title_text: &str, svg_body: &str) -> String {
    let escaped_title = escape_xml(title_text);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {svg_width} {svg_height}\" width=\"{svg_width}\" height=\"{svg_height}\" role=\"img\" font-family=\"system-ui,sans-serif\" font-size=\"12\">\n\
         <title>{escaped_title}</title>\n\
         <style>{STYLE_SHEET}</style>\n\
         <rect class=\"paper\" width=\"100%\" height=\"100%\"/>\n\
         <text x=\"50%\" y=\"24\" text-anchor=\"middle\" font-size=\"15\" font-weight=\"600\">{escaped_title}</text>\n{svg_body}</svg>\n"
    )
}

fn build_svg_text(x: f64, y: f64, text_anchor: &str, svg_text_content: &str) -> String {
    format!(
        "<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{text_anchor}\">{}</text>\n",
        escape_xml(svg_text_content)
    )
}

fn build_svg_line(
    start_point: (f64, f64),
    end_point: (f64, f64),
    style_attributes: &str,
) -> String {
    format!(
        "<line x1=\"{:.1}\" y1=\"{:.1}\" x2=\"{:.1}\" y2=\"{:.1}\" {style_attributes}/>\n",
        start_point.0, start_point.1, end_point.0, end_point.1
    )
}
