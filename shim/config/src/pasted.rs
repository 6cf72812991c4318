//! Text that was pasted from a web page or a word processor.

const DOUBLE_QUOTES: [char; 8] = ['"', '“', '”', '„', '‟', '«', '»', '″'];
const SINGLE_QUOTES: [char; 6] = ['\'', '‘', '’', '‚', '‛', '′'];

/// Soft hyphens, zero-width spaces and joiners, direction marks, and byte-order marks.
fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
        || matches!(c, '\u{2060}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

/// Drops invisible characters, and turns every kind of space into the ordinary one.
pub(crate) fn plain_spaces(text: &str) -> String {
    let visible = text.chars().filter(|&c| !is_invisible(c));
    visible
        .map(|c| {
            if c.is_whitespace() && !c.is_ascii() {
                ' '
            } else {
                c
            }
        })
        .collect()
}

/// A value without the quotes that a shell has left on it because they were curly.
pub(crate) fn unquoted(value: &str) -> &str {
    value.trim_matches(|c| DOUBLE_QUOTES.contains(&c) || SINGLE_QUOTES.contains(&c))
}

/// TOML with plain spaces and straight quotes. Each line keeps its number, and what stands
/// between quotes stays as it is, since it may be a path.
pub(crate) fn toml(text: &str) -> String {
    let mut clean = String::with_capacity(text.len());
    for mut rest in text.split_inclusive('\n') {
        let starts_string = |c| DOUBLE_QUOTES.contains(&c) || SINGLE_QUOTES.contains(&c);
        while let Some((before, from_quote)) = rest
            .find(starts_string)
            .and_then(|at| rest.split_at_checked(at))
            && !before.contains('#')
            && let Some((quote, contents, after)) = split_string(from_quote)
        {
            clean.push_str(&plain_spaces(before));
            clean.push(quote);
            clean.push_str(contents);
            clean.push(quote);
            rest = after;
        }
        clean.push_str(&plain_spaces(rest));
    }
    clean
}

/// Splits a line that starts with a quote into the straight form of that quote, the string,
/// and the rest. A quote closes the string only where a string can end, so `‘o’neil’` is one.
fn split_string(line: &str) -> Option<(char, &str, &str)> {
    let mut characters = line.chars();
    let opening = characters.next()?;
    let (straight, family) = if DOUBLE_QUOTES.contains(&opening) {
        ('"', &DOUBLE_QUOTES[..])
    } else {
        ('\'', &SINGLE_QUOTES[..])
    };
    let line = characters.as_str();
    line.match_indices(family).find_map(|(at, closing)| {
        let (contents, after) = (line.get(..at)?, line.get(at + closing.len()..)?);
        let next = after
            .chars()
            .find(|&c| !c.is_whitespace() && !is_invisible(c));
        let can_end = next.is_none_or(|next| ",]#=".contains(next));
        can_end.then_some((straight, contents, after))
    })
}
