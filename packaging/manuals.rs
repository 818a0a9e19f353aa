//! Writes man pages and shell completions from a clap definition.
//!
//! `shardkeep-admin` and `shardkeep-loadgen` share no crate, so both compile this file.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use clap_complete::{Generator, Shell};

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions"),
    (Shell::Zsh, "zsh/site-functions"),
    (Shell::Fish, "fish/vendor_completions.d"),
];

#[derive(clap::Args)]
pub struct Manuals {
    /// Where to write them, such as ~/.local/share
    #[arg(value_name = "DIRECTORY")]
    share: PathBuf,
}

impl Manuals {
    pub fn write(&self, program: clap::Command) -> anyhow::Result<()> {
        write(program, &self.share)
            .map_err(|error| anyhow!("cannot write in {}: {error}", self.share.display()))
    }
}

fn write(mut program: clap::Command, share: &Path) -> io::Result<()> {
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    let name = program.get_name().to_owned();
    clap_mangen::generate_to(program.clone(), folder("man/man1")?)?;
    for (shell, place) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program, &name, &mut script);
        let file = if shell == Shell::Bash { name.clone() } else { shell.file_name(&name) };
        fs::write(folder(place)?.join(file), script)?;
    }
    Ok(())
}
