//! The glob patterns of KEYS, SCAN, PSUBSCRIBE and CONFIG GET.

/// Whether all of `text` matches `pattern`. Only the latest `*` is ever retried, so the work is at
/// most the product of the two lengths, and nothing recurses.
pub fn glob_match(pattern: &[u8], text: &[u8]) -> bool {
    let (mut pattern_rest, mut text_rest) = (pattern, text);
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', after @ ..] = pattern_rest {
            if after.is_empty() {
                return true;
            }
            pattern_rest = after;
            retry = Some((after, text_rest));
            continue;
        }
        let [byte, text_after @ ..] = text_rest else {
            return pattern_rest.is_empty();
        };
        if let Some(pattern_after) = match_one(pattern_rest, *byte) {
            (pattern_rest, text_rest) = (pattern_after, text_after);
        } else if let Some((after_star, [_, skipped @ ..])) = retry {
            (pattern_rest, text_rest) = (after_star, skipped);
            retry = Some((after_star, skipped));
        } else {
            return false;
        }
    }
}

/// Matches one byte against the pattern's first element, and returns the pattern after it.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => match_class(class, byte, false),
        [b'[', class @ ..] => match_class(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn match_class(mut class: &[u8], byte: u8, wanted: bool) -> Option<&[u8]> {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found == wanted).then_some(class),
            [b']', rest @ ..] => return (found == wanted).then_some(rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_classes_and_escapes_match() {
        for (pattern, text, matches) in [
            ("*", "", true),
            ("h?llo", "hello", true),
            ("h*o", "ho", true),
            ("h*l*o", "hello", true),
            ("h*l", "hello", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hello", true),
            (r"a\*", "a*", true),
            (r"a\*", "ab", false),
            ("a[b", "ab", true),
            ("", "a", false),
        ] {
            let result = glob_match(pattern.as_bytes(), text.as_bytes());
            assert_eq!(result, matches, "{pattern} on {text}");
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_work() {
        let pattern = "a*".repeat(5_000) + "b";
        assert!(!glob_match(pattern.as_bytes(), &[b'a'; 10_000]));
    }
}
