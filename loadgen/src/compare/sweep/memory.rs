//! How much a fresh server's resident memory grows for each element that it is given.

use anyhow::{Result, ensure};

use super::data::{self, Data, Elements, Kind};
use super::{Options, Sweep};
use crate::control::Control;
use crate::figures::MIB;

const CONFIG: &str = "save \"\"\nappendonly no\n";
/// Enough for the growth to dwarf the server's buffers. Data that is very dense needs thrice as many.
const ELEMENTS: usize = 2_000_000;
const STRINGS_BYTES: usize = 200 << 20;
const MOST_STRINGS: usize = 1_000_000;

pub(super) fn run(options: &Options, sweep: &mut Sweep) -> Result<()> {
    let shrink = options.shrink as usize;
    let mut row = |name: String,
                   (keys, elements): (usize, usize),
                   fill: &dyn Fn(&mut Control) -> Result<()>| {
        if !options.wants(&name) {
            return Ok(());
        }
        sweep.measure(name, options, |server| {
            let target = options.start(server, CONFIG)?;
            let mut control = target.connect()?;
            let before_mib = target.resident_mib(&mut control)?;
            fill(&mut control)?;
            ensure!(control.key_count()? == keys as u64, "the server lacks some of the keys");
            std::thread::sleep(options.seconds);
            Ok((target.resident_mib(&mut control)? - before_mib) * MIB / elements as f64)
        })
    };

    let lengths = [10, 100, 200, 500, 1_100, 2_500, 5_000, 9_000, 20_000, 50_000, 300_000];
    for (least, most) in lengths.map(|len| (len, len)).into_iter().chain([(100, 5_000)]) {
        let keys =
            ((STRINGS_BYTES / usize::midpoint(least, most)).min(MOST_STRINGS) / shrink).max(1);
        let sizes = if least == most { least.to_string() } else { format!("{least} to {most}") };
        row(format!("string of {sizes} bytes"), (keys, keys), &|control| {
            let len = |key| fastrand::Rng::with_seed(key as u64).usize(least..=most);
            let set = |key| vec!["SET".to_owned(), Data::key(key), data::letters(len(key), key)];
            data::send(control, (0..keys).map(set))
        })?;
    }

    use Kind::{Hash, List, Set, SortedSet, Stream};
    let kinds =
        [(List, "list"), (Set, "set"), (Hash, "hash"), (SortedSet, "zset"), (Stream, "stream")];
    let texts = [
        (Elements::Integers, "integers"),
        (Elements::Names, "names"),
        (Elements::Tokens, "tokens"),
    ];
    for (kind, kind_name) in kinds {
        for (size, (elements, text_name)) in
            [10, 100, 1_000, 1_000_000].into_iter().flat_map(|size| texts.map(|it| (size, it)))
        {
            let is_dense =
                elements == Elements::Integers && (kind == List || (size == 100 && kind != Stream));
            let total = if is_dense { 3 * ELEMENTS } else { ELEMENTS }.div_ceil(shrink);
            let len = total.min(size);
            let data = Data { kind, elements, keys: total / len, len, stride: len };
            let name = format!("{kind_name} of {size} {text_name}");
            row(name, (data.keys, data.keys * len), &|control| data.fill(control))?;
        }
    }
    Ok(())
}
