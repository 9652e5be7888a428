//! Parsers for the parameters that many commands share. Each returns `None` for invalid parameters.

/// Accepts only an empty parameter list.
pub(crate) fn no_parameters(words: &[&str]) -> Option<()> {
    words.is_empty().then_some(())
}

pub(crate) fn optional<T>(words: &[&str], read: fn(&str) -> Option<T>) -> Option<Option<T>> {
    match words {
        [] => Some(None),
        [word] => read(word).map(Some),
        _ => None,
    }
}

/// Reads a number that has only digits, with no sign and no space.
pub(crate) fn number<T: std::str::FromStr>(word: &str) -> Option<T> {
    if word.bytes().all(|byte| byte.is_ascii_digit()) { word.parse().ok() } else { None }
}

/// Accepts only 0, which is the number of our one drive and of our one stream.
pub(crate) fn zero(word: &str) -> Option<()> {
    (number::<u32>(word)? == 0).then_some(())
}

pub(crate) fn hexadecimal(word: &str) -> Option<u64> {
    let digits = word.strip_prefix("0X").unwrap_or(word);
    if digits.bytes().all(|byte| byte.is_ascii_hexdigit()) { u64::from_str_radix(digits, 16).ok() } else { None }
}

/// Returns `None` unless `line` begins with the words of `start`, in any letter case. Otherwise returns whether `line`
/// has no further words.
pub(crate) fn begins_with(line: &[u8], start: &[&str]) -> Option<bool> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let is_next = |wanted: &&str| words.next().is_some_and(|word| word.eq_ignore_ascii_case(wanted.as_bytes()));
    if start.iter().all(is_next) { Some(words.next().is_none()) } else { None }
}
