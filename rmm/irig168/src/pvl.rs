//! The subset of the Parameter Value Language that the data elements of chapter 13 need.

const MAX_VALUE_CHARS: usize = 256;

/// Parses `name = value` statements, up to the first malformed one. A sequence's value is returned as empty.
pub(crate) fn parse(bytes: &[u8]) -> Vec<(String, String)> {
    let text = String::from_utf8_lossy(bytes);
    let mut rest = &*text;
    let statement = || {
        let (name, after) = skip_comments(rest.trim_start_matches(is_separator)).split_once('=')?;
        let after = skip_comments(after.trim_start());
        let (value, after) = match after.chars().next()? {
            quote @ ('"' | '\'') => after[1..].split_once(quote)?,
            '(' | '{' => ("", after.split_once([')', '}'])?.1),
            _ => after.split_at(after.find(is_separator).unwrap_or(after.len())),
        };
        rest = after;
        Some((
            name.rsplit(is_separator).find(|word| !word.is_empty())?.to_owned(),
            value.chars().take(MAX_VALUE_CHARS).collect(),
        ))
    };
    std::iter::from_fn(statement).collect()
}

fn is_separator(character: char) -> bool {
    character.is_whitespace() || [';', '\0'].contains(&character)
}

fn skip_comments(mut text: &str) -> &str {
    while let Some((_, after)) = text.strip_prefix("/*").and_then(|comment| comment.split_once("*/")) {
        text = after.trim_start_matches(is_separator);
    }
    text
}

/// Formats a statement with a quoted `value`. The language has no escapes, so a value with both kinds of quotation mark
/// loses the single ones.
pub(crate) fn text(name: &str, value: &str) -> String {
    if value.contains('"') {
        format!("{name} = '{}';\r\n", value.replace('\'', ""))
    } else {
        format!("{name} = \"{value}\";\r\n")
    }
}

/// Formats a statement whose value is a sequence of three numbers.
pub(crate) fn sequence(name: &str, [a, b, c]: [f64; 3]) -> String {
    format!("{name} = ({a:?}, {b:?}, {c:?});\r\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_read_the_same_however_they_are_written() {
        let forms = ["a=b;c=\"d;e\";", "/* x = y */ a = 'b'\r\nc = 'd;e'\r\nEND", "a = b; /* x = y */ c = \"d;e\"\0"];
        for form in forms {
            assert_eq!(parse(form.as_bytes()), [("a".into(), "b".into()), ("c".into(), "d;e".into())], "{form}");
        }
        assert_eq!(parse(text("a", "\"; b = \"c").as_bytes()), [("a".into(), "\"; b = \"c".into())]);
    }
}
