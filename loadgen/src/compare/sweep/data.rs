//! The values that the sweeps work on. Each follows from its place alone, so all servers get the same.

use anyhow::{Result, bail};

use crate::control::Control;
use crate::wire::{Reply, put_command};

/// How many elements one command adds, and how many commands are sent at once.
const COMMAND_ELEMENTS: usize = 100;
const BATCH_COMMANDS: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Its elements are its bytes.
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    HyperLogLog,
    Places,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Elements {
    /// Scattered over 31 bits.
    Integers,
    /// A prefix and a number below a few million.
    Names,
    /// Twelve random letters and digits.
    Tokens,
}

impl Elements {
    /// Different numbers give different elements.
    pub fn text(self, number: usize) -> String {
        match self {
            Self::Integers => {
                let mixed = number.wrapping_mul(0x5bd1_e995) % (1 << 31);
                ((mixed ^ (mixed >> 15)).wrapping_mul(0x2c1b_3c6d) % (1 << 31)).to_string()
            }
            Self::Names => format!("member:{number}"),
            Self::Tokens => {
                let mut random = fastrand::Rng::with_seed(number as u64);
                (0..12).map(|_| random.alphanumeric()).collect()
            }
        }
    }
}

/// Some keys of one type and size.
#[derive(Clone, Copy)]
pub struct Data {
    pub kind: Kind,
    pub elements: Elements,
    pub keys: usize,
    pub len: usize,
    /// How many elements further each key starts than the one before.
    pub stride: usize,
}

pub fn letters(len: usize, seed: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed as u64);
    let piece: String = (0..len.min(1024)).map(|_| random.alphanumeric()).collect();
    piece.repeat(len.div_ceil(1024))[..len].to_owned()
}

impl Data {
    pub fn key(key: usize) -> String {
        format!("key:{key}")
    }

    pub fn element(self, key: usize, index: usize) -> String {
        self.elements.text(key * self.stride + index)
    }

    /// The longitude and latitude of an element, in a square of about 100 km.
    pub fn place(index: usize) -> [String; 2] {
        let mut random = fastrand::Rng::with_seed(index as u64);
        [13.0, 52.0].map(|corner| format!("{:.5}", corner + random.f64()))
    }

    /// What adds the element at `index`, after the command and the key.
    fn words(self, key: usize, index: usize) -> Vec<String> {
        let element = self.element(key, index);
        let other = || self.elements.text(key * self.stride + index + (1 << 22));
        match self.kind {
            Kind::Hash => vec![element, other()],
            Kind::SortedSet => vec![index.to_string(), element],
            Kind::Stream => {
                vec![format!("{}-0", index + 1), "a".into(), element, "b".into(), other()]
            }
            Kind::Places => [&Self::place(index)[..], &[element]].concat(),
            _ => vec![element],
        }
    }

    pub fn fill(self, control: &mut Control) -> Result<()> {
        let (name, step) = match self.kind {
            Kind::String => {
                return send(
                    control,
                    (0..self.keys)
                        .map(|key| vec!["SET".into(), Self::key(key), letters(self.len, key)]),
                );
            }
            Kind::List => ("RPUSH", COMMAND_ELEMENTS),
            Kind::Set => ("SADD", COMMAND_ELEMENTS),
            Kind::Hash => ("HSET", COMMAND_ELEMENTS),
            Kind::SortedSet => ("ZADD", COMMAND_ELEMENTS),
            Kind::Stream => ("XADD", 1),
            Kind::HyperLogLog => ("PFADD", COMMAND_ELEMENTS),
            Kind::Places => ("GEOADD", COMMAND_ELEMENTS),
        };
        let starts = (0..self.keys)
            .flat_map(|key| (0..self.len).step_by(step).map(move |start| (key, start)));
        send(
            control,
            starts.map(|(key, start)| {
                let elements =
                    (start..self.len.min(start + step)).flat_map(|index| self.words(key, index));
                [name.to_owned(), Self::key(key)].into_iter().chain(elements).collect()
            }),
        )
    }
}

/// Runs commands whose replies are no arrays.
pub fn send(control: &mut Control, mut commands: impl Iterator<Item = Vec<String>>) -> Result<()> {
    loop {
        let batch: Vec<_> = commands.by_ref().take(BATCH_COMMANDS).collect();
        if batch.is_empty() {
            return Ok(());
        }
        control.pipeline(
            batch.len(),
            |number, out| {
                put_command(out, &batch[number].iter().map(|word| &**word).collect::<Vec<_>>())
            },
            |number, reply| match reply {
                Reply::Error(_) => bail!("{} was answered {reply}", batch[number][0]),
                _ => Ok(()),
            },
        )?;
    }
}
