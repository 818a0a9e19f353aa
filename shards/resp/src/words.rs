//! Splits a line into words by Redis's quoting rules, for inline commands and config files.

/// A quote was left open, or its closing mark was not followed by a space.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits `line` at white space. Double quotes allow C-style and `\xNN` escapes; single quotes
/// allow only `\'`.
pub fn split_words(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let (word, after) = take_word(rest)?;
        words.push(word);
        rest = after.trim_ascii_start();
    }
    Ok(words)
}

/// Reads the word that `rest` starts with, and returns it with the text after it.
pub fn take_word(mut rest: &[u8]) -> Result<(Vec<u8>, &[u8]), UnbalancedQuotes> {
    let mut word = Vec::new();
    while let [byte, after @ ..] = rest {
        match byte {
            b'"' | b'\'' => {
                rest = take_quoted(after, *byte, &mut word)?;
                if rest.first().is_some_and(|next| !next.is_ascii_whitespace()) {
                    return Err(UnbalancedQuotes);
                }
            }
            _ if byte.is_ascii_whitespace() => break,
            _ => {
                word.push(*byte);
                rest = after;
            }
        }
    }
    Ok((word, rest))
}

fn take_quoted<'a>(
    mut rest: &'a [u8],
    quote: u8,
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, after) = match (quote, rest) {
            (_, []) => return Err(UnbalancedQuotes),
            (b'"', [b'\\', escaped, after @ ..]) => unescape(*escaped, after),
            (b'\'', [b'\\', b'\'', after @ ..]) => (b'\'', after),
            (_, [byte, after @ ..]) if *byte == quote => return Ok(after),
            (_, [byte, after @ ..]) => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

fn unescape(escaped: u8, rest: &[u8]) -> (u8, &[u8]) {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let (b'x', [high, low, after @ ..]) = (escaped, rest)
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return ((high * 16 + low) as u8, after);
    }
    let byte = match escaped {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => other,
    };
    (byte, rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_escapes_are_resolved() {
        let words = split_words(br#" set "a b\x41\n" 'it\'s \n' "" k"ey" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a bA\n", br"it's \n", b"", b"key"]);
    }

    #[test]
    fn an_open_or_glued_quote_is_refused() {
        for line in [&br#"get "a"#[..], br#"get "a"b"#, b"get 'a", br#""a\"#] {
            assert_eq!(split_words(line), Err(UnbalancedQuotes));
        }
    }
}
