//! Markdown tables, whose cells may hold any text.

/// Text that Markdown shows as it is.
pub fn escape(text: &str) -> String {
    let chars: Vec<char> = text.chars().collect();
    let mut escaped = String::new();
    for (at, &c) in chars.iter().enumerate() {
        match c {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            // An underscore inside a word starts no emphasis, and names are full of them.
            '_' if is_inside_word(&chars, at) => escaped.push(c),
            '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' => escaped.extend(['\\', c]),
            _ if c.is_control() => escaped.push(' '),
            _ => escaped.push(c),
        }
    }
    escaped
}

fn is_inside_word(chars: &[char], at: usize) -> bool {
    let is_alphanumeric = |at: usize| chars.get(at).is_some_and(|c| c.is_alphanumeric());
    at > 0 && is_alphanumeric(at - 1) && is_alphanumeric(at + 1)
}

pub fn table<const N: usize>(headings: [&str; N], rows: Vec<[String; N]>) -> String {
    let mut text = format!("| {} |\n", headings.join(" | "));
    text += &format!("|{}\n", "---|".repeat(N));
    for row in rows {
        let cells = row.map(|cell| escape(&cell));
        text += &format!("| {} |\n", cells.join(" | "));
    }
    text
}
