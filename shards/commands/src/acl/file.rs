//! The text of an ACL file: a line for each user, as ACL LIST gives it, with no quoting.

use super::{Channels, Definitions, User, Users};

impl Definitions {
    /// An error has the number of the first bad line, and its cause.
    pub fn parse(text: &[u8], channels: Channels) -> Result<Self, (usize, String)> {
        let mut definitions = Self::new(channels);
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        for (line, number) in text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).zip(1..) {
            let mut words = line.split(|byte| *byte == b' ');
            match (words.next(), words.next()) {
                (Some([] | [b'#', ..]), _) => {}
                (Some(b"user"), Some(name)) => {
                    definitions.add(name, words).map_err(|bad| (number, bad.to_string()))?
                }
                _ => return Err((number, "A line must start with 'user' and a name".into())),
            }
        }
        Ok(definitions)
    }
}

impl Users {
    /// An error is a user whose line would read back as something else, which a pattern that ends
    /// with `)` can cause inside a selector.
    pub fn to_file(&self) -> Result<Vec<u8>, &User> {
        let mut text = Vec::new();
        for user in self.iter() {
            let line = user.line();
            let read = Definitions::parse(&line, Channels::None).map(|it| it.finish(None));
            if !read.is_ok_and(|it| it.get(user.name()).is_some_and(|it| it.line() == line)) {
                return Err(user);
            }
            text.extend(line);
            text.push(b'\n');
        }
        Ok(text)
    }
}
