//! Attributes, and the LDAPv3 filters that select services by them (RFC 2608, 5, 6.4 and 8.1).

use std::cmp::Ordering;

use crate::wire::Error;

const MAX_DEPTH: usize = 16;
const MALFORMED: Error = Error::Parse("predicate");

pub(crate) type Attribute = (&'static str, String);

/// Escapes the reserved characters of `value` as `\XX`.
pub(crate) fn escaped(value: &str) -> String {
    value
        .chars()
        .map(|c| if "(),\\!<=>~".contains(c) || c.is_ascii_control() { format!("\\{:02X}", c as u8) } else { c.into() })
        .collect()
}

/// Normalizes `text` for comparison: unescaped, in lower case, and with each run of white space as one space.
fn normalized(text: &str) -> Result<String, Error> {
    let mut normalized = String::new();
    let mut rest = text;
    while let Some(mut c) = rest.chars().next() {
        rest = &rest[c.len_utf8()..];
        if c == '\\' {
            c = rest.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()).ok_or(MALFORMED)?.into();
            rest = &rest[2..];
        }
        if !(c.is_whitespace() && normalized.ends_with(' ')) {
            normalized.push(if c.is_whitespace() { ' ' } else { c.to_ascii_lowercase() });
        }
    }
    Ok(normalized)
}

/// Whether `value` matches `pattern`, in which `*` stands for anything.
pub(crate) fn matches_pattern(pattern: &str, value: &str) -> Result<bool, Error> {
    let parts = pattern.trim().split('*').map(normalized).collect::<Result<Vec<_>, _>>()?;
    let value = normalized(&escaped(value))?;
    Ok(match &parts[..] {
        [first, middle @ .., last] => (value.strip_prefix(first.as_str()))
            .and_then(|rest| middle.iter().try_fold(rest, |rest, part| Some(rest.split_once(part.as_str())?.1)))
            .is_some_and(|rest| rest.ends_with(last.as_str())),
        whole => whole == [value],
    })
}

/// Whether `predicate` selects a service with `attributes`. An empty predicate selects everything.
pub(crate) fn selects(predicate: &str, attributes: &[Attribute]) -> Result<bool, Error> {
    if predicate.trim().is_empty() {
        return Ok(true);
    }
    let (is_match, rest) = evaluate_filter(predicate, attributes, 0)?;
    if rest.trim().is_empty() { Ok(is_match) } else { Err(MALFORMED) }
}

/// Evaluates the filter at the front of `text`. Returns whether it matches, and the rest of the text.
fn evaluate_filter<'a>(text: &'a str, attributes: &[Attribute], depth: usize) -> Result<(bool, &'a str), Error> {
    if depth >= MAX_DEPTH {
        return Err(MALFORMED);
    }
    let inner = text.trim_start().strip_prefix('(').ok_or(MALFORMED)?.trim_start();
    let Some(mut rest) = inner.strip_prefix(['&', '|', '!']) else {
        let (item, rest) = inner.split_once(')').ok_or(MALFORMED)?;
        return Ok((compare(item, attributes)?, rest));
    };
    let mut results = Vec::new();
    while rest.trim_start().starts_with('(') {
        let (is_match, after) = evaluate_filter(rest, attributes, depth + 1)?;
        results.push(is_match);
        rest = after;
    }
    let is_match = match (&inner[..1], &results[..]) {
        ("!", [is_match]) => !is_match,
        ("&", [_, ..]) => !results.contains(&false),
        ("|", [_, ..]) => results.contains(&true),
        _ => return Err(MALFORMED),
    };
    Ok((is_match, rest.trim_start().strip_prefix(')').ok_or(MALFORMED)?))
}

fn compare(item: &str, attributes: &[Attribute]) -> Result<bool, Error> {
    if item.contains('(') {
        return Err(MALFORMED);
    }
    let (left, term) = item.split_once('=').ok_or(MALFORMED)?;
    let (tag, operator) = left.split_at(left.strip_suffix(['<', '>', '~']).unwrap_or(left).len());
    if tag.trim().is_empty() || (term.contains('*') && !operator.is_empty()) {
        return Err(MALFORMED);
    }
    let normalized_term = normalized(term.trim())?;
    let Some((_, value)) = attributes.iter().find(|(name, _)| name.eq_ignore_ascii_case(tag.trim())) else {
        return Ok(false);
    };
    if term.contains('*') {
        return matches_pattern(term, value);
    }
    // Integers compare as numbers, and never with strings.
    let order = match (value.parse::<i32>(), normalized_term.parse::<i32>()) {
        (Ok(value), Ok(term)) => value.cmp(&term),
        (Err(_), Err(_)) => normalized(&escaped(value))?.cmp(&normalized_term),
        _ => return Ok(false),
    };
    Ok(match order {
        Ordering::Equal => true,
        Ordering::Less => operator == "<",
        Ordering::Greater => operator == ">",
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn is_match(predicate: &str) -> Result<bool, Error> {
        selects(predicate, &[("Product", "Soft RMM (2)".into()), ("Capacity", "64".into())])
    }

    #[test]
    fn filters_follow_the_rfc() {
        let matching = [
            "",
            "(capacity>=9)",
            "(Capacity<=064)",
            "(product= soft   rmm \\282\\29 )",
            "(product=s*r*)",
            "(product=*)",
            "(!(x=1))",
            "(&(capacity=64)(|(x=*)(product>=a)))",
        ];
        let not_matching =
            ["(capacity>=100)", "(capacity>=a)", "(product=soft)", "(product=*x*)", "(x=*)", "(&(capacity=64)(x=1))"];
        let malformed = [
            "capacity=64",
            "(capacity)",
            "(=1)",
            "(a=1",
            "(a=1))",
            "(&)",
            "(!(a=1)(b=2))",
            "(a>=*)",
            "(a=\\zz)",
            &"(!".repeat(500),
        ];
        assert_eq!(matching.map(is_match), [Ok(true); 8]);
        assert_eq!(not_matching.map(is_match), [Ok(false); 6]);
        assert_eq!(malformed.map(is_match), [Err(MALFORMED); 10]);
    }

    proptest! {
        #[test]
        fn negation_flips_every_verdict(body in "[()&|!=<>*\\\\a6é ]{0,12}") {
            let original = is_match(&format!("({body})"));
            let negated = is_match(&format!("(!({body}))"));
            prop_assert!(original.is_err() || negated == original.map(|is_match| !is_match));
        }
    }
}
