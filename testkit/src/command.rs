//! A request to a server.

use std::fmt;

/// A command's name and arguments. Make one with [`cmd!`](crate::cmd), or from a string, which is
/// split at white space.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Command(pub Vec<Vec<u8>>);

/// Makes a [`Command`] of strings, bytes and numbers: `cmd!["EXPIRE", key, 10]`.
#[macro_export]
macro_rules! cmd {
    ($($arg:expr),+ $(,)?) => {
        $crate::Command::default()$(.arg(&$arg))+
    };
}

impl Command {
    #[must_use]
    pub fn arg(mut self, arg: impl Arg) -> Self {
        self.0.push(arg.to_bytes());
        self
    }

    #[must_use]
    pub fn args(self, args: impl IntoIterator<Item: Arg>) -> Self {
        args.into_iter().fold(self, Self::arg)
    }

    /// The command as RESP.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = format!("*{}\r\n", self.0.len()).into_bytes();
        for arg in &self.0 {
            out.extend_from_slice(format!("${}\r\n", arg.len()).as_bytes());
            out.extend_from_slice(arg);
            out.extend_from_slice(b"\r\n");
        }
        out
    }
}

impl From<&str> for Command {
    fn from(line: &str) -> Self {
        Self::default().args(line.split_whitespace())
    }
}

impl From<String> for Command {
    fn from(line: String) -> Self {
        line.as_str().into()
    }
}

impl From<&Command> for Command {
    fn from(command: &Command) -> Self {
        command.clone()
    }
}

/// Prints as it would be typed into redis-cli, so that a failure can be replayed by hand.
impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = self.0.iter().map(|arg| {
            let escaped = arg.escape_ascii().to_string();
            let plain = !arg.is_empty() && !escaped.contains([' ', '\\']);
            if plain { escaped } else { format!("\"{escaped}\"") }
        });
        f.write_str(&words.collect::<Vec<_>>().join(" "))
    }
}

/// What can be an argument of a [`Command`].
pub trait Arg {
    fn to_bytes(&self) -> Vec<u8>;
}

impl<T: Arg + ?Sized> Arg for &T {
    fn to_bytes(&self) -> Vec<u8> {
        (**self).to_bytes()
    }
}

impl Arg for [u8] {
    fn to_bytes(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<const N: usize> Arg for [u8; N] {
    fn to_bytes(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl Arg for Vec<u8> {
    fn to_bytes(&self) -> Vec<u8> {
        self.clone()
    }
}

macro_rules! args_as_displayed {
    ($($type:ty),+) => {$(
        impl Arg for $type {
            fn to_bytes(&self) -> Vec<u8> {
                self.to_string().into_bytes()
            }
        }
    )+};
}

args_as_displayed!(str, String, i32, i64, u16, u32, u64, usize, f64);
