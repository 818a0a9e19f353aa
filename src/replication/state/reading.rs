//! Reads a snapshot for one replica, on a thread of its own, since a core must not wait for the disk.

use std::sync::Arc;

use shardkeep_disk::File;
use shardkeep_replication::{Untranslatable, translate, version_of};

use super::Release;

pub(super) const PIECE_BYTES: usize = 512 * 1024;

pub(super) enum Read {
    /// It comes first.
    Size(u64),
    Piece(Vec<u8>),
    /// In place of the size: the replica cannot load the data.
    Refusal(Untranslatable),
}

/// `output` returns whether more is wanted.
pub(super) fn read_snapshot(
    file: Arc<dyn File>,
    release: &Arc<Release>,
    output: impl Fn(Read) -> bool,
) -> Result<(), Untranslatable> {
    let (dialect, mut size) = (release.find_out(), 0);
    if dialect.reads(version_of(&*file)?) && dialect.reads_all_streams() {
        return copy(&*file, output);
    }
    let measured = translate(file.clone(), dialect, |piece| {
        size += piece.len() as u64;
        // The replica's sender has the other reference.
        Arc::strong_count(release) > 1
    });
    match measured {
        Err(refusal @ Untranslatable::Data(_)) => _ = output(Read::Refusal(refusal)),
        Err(error) => return Err(error),
        Ok(()) if output(Read::Size(size)) => {
            translate(file, dialect, |it| output(Read::Piece(it)))?
        }
        Ok(()) => {}
    }
    Ok(())
}

fn copy(file: &dyn File, output: impl Fn(Read) -> bool) -> Result<(), Untranslatable> {
    let size = file.size()?;
    let mut is_wanted = output(Read::Size(size));
    for offset in (0..size).step_by(PIECE_BYTES) {
        if !is_wanted {
            break;
        }
        let mut piece = vec![0; PIECE_BYTES.min((size - offset) as usize)];
        file.read_at(&mut piece, offset)?;
        is_wanted = output(Read::Piece(piece));
    }
    Ok(())
}
