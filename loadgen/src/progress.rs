//! Progress bars on standard error. They show only on a terminal and leave nothing behind.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar for a step of `len` units.
pub fn bar(step: &'static str, len: u64) -> ProgressBar {
    styled(ProgressBar::new(len), "{prefix:>10} {bar:40} {percent:>3}% {msg}", step)
}

/// A line for a step of unknown length.
pub fn note(step: &'static str) -> ProgressBar {
    styled(ProgressBar::no_length(), "{prefix:>10} ...", step)
}

fn styled(bar: ProgressBar, template: &str, step: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates above are valid");
    let bar = bar.with_style(style).with_prefix(step).with_finish(ProgressFinish::AndClear);
    bar.tick();
    bar
}
