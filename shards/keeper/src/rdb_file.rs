//! Writes a snapshot's pieces into one RDB file, which gets its name only when it is durable.
//!
//! A value's bytes must follow one another, so nothing else can go into the file while a huge one
//! does. The entries that writers save meanwhile go to a [`Siding`], and follow it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use shardkeep_aof::Provenance;
use shardkeep_disk::{Disk, DiskError, File, Window, temporary_path};
use shardkeep_rdb::{Checksum, write};
use shardkeep_store::codec::OLDEST_VERSION;
use shardkeep_store::{Piece, PieceWriter, Saved};

use crate::REDIS_VERSION;

/// Flushing as it goes keeps the last sync short, and with it the stall that the log's syncs see.
const WRITEBACK_BYTES: u64 = 4 << 20;
/// Small pieces are gathered into writes of this size.
const GATHER_BYTES: usize = 128 * 1024;
const SIDED_PIECES: usize = 64;

pub(crate) struct RdbFile {
    path: PathBuf,
    pieces: PieceWriter,
    compress: bool,
    body: Body,
    /// The body's file, not in bulk.
    plain: Arc<dyn File>,
    /// The keys that came by way of a siding.
    sided: Saved,
}

/// A file without a name.
struct Siding {
    pieces: PieceWriter,
    body: Body,
}

impl Siding {
    fn create(disk: &dyn Disk, beside: &Path, compress: bool) -> Result<Self, DiskError> {
        let file = disk.create(&temporary_path(&beside.with_added_extension("siding")))?;
        disk.remove(file.path())?;
        let body = Body { flushed_size: None, ..Body::new(file, 0) };
        Ok(Self { pieces: PieceWriter::new(compress), body })
    }

    fn empty_into(mut self, target: &mut Body) -> Result<Saved, DiskError> {
        self.body.write(&[]);
        self.body.error.map_or(Ok(()), Err)?;
        let window = Window::new(self.body.file, GATHER_BYTES)?;
        window.peek(0..self.body.size as usize, |bytes| {
            target.append(bytes);
            Ok::<_, DiskError>(())
        })?;
        Ok(self.pieces.saved())
    }
}

/// All after the header and the provenance, which are written last because they depend on the data.
struct Body {
    file: Arc<dyn File>,
    gathered: Vec<u8>,
    size: u64,
    /// `None` if it will never be synced.
    flushed_size: Option<u64>,
    checksum: Checksum,
    error: Option<DiskError>,
}

pub(crate) struct Finished {
    pub(crate) size: u64,
    pub(crate) checksum: u64,
}

fn front(version: u16, provenance: &Provenance) -> Vec<u8> {
    let mut bytes = Vec::new();
    write::header(&mut bytes, version);
    provenance.encode(&mut bytes);
    bytes
}

impl Body {
    fn new(file: Arc<dyn File>, size: u64) -> Self {
        let (gathered, checksum) = Default::default();
        Self { file, gathered, size, flushed_size: Some(0), checksum, error: None }
    }

    fn append(&mut self, bytes: &[u8]) {
        if bytes.len() >= GATHER_BYTES {
            return self.write(bytes);
        }
        self.gathered.extend_from_slice(bytes);
        if self.gathered.len() >= GATHER_BYTES {
            self.write(&[]);
        }
    }

    /// Writes what has gathered, then `bytes`.
    fn write(&mut self, bytes: &[u8]) {
        for bytes in [&self.gathered, bytes] {
            if self.error.is_none() {
                self.error = self.file.write_all_at(bytes, self.size).err();
                self.checksum.update(bytes);
                self.size += bytes.len() as u64;
            }
        }
        self.gathered.clear();
        if let Some(flushed) = self.flushed_size.filter(|size| self.size - size >= WRITEBACK_BYTES)
        {
            self.file.start_writeback(flushed, self.size - flushed);
            self.flushed_size = Some(self.size);
        }
    }
}

impl RdbFile {
    pub(crate) fn create(
        disk: &dyn Disk,
        path: &Path,
        compress: bool,
        now_ms: i64,
    ) -> Result<Self, DiskError> {
        let mut gathered = Vec::new();
        write::aux(&mut gathered, b"redis-ver", REDIS_VERSION.as_bytes());
        write::aux(&mut gathered, b"ctime", (now_ms / 1000).to_string().as_bytes());
        write::aux(&mut gathered, b"shardkeep-ver", env!("CARGO_PKG_VERSION").as_bytes());
        let size = front(OLDEST_VERSION, &Provenance::default()).len() as u64;
        let plain = disk.create(&temporary_path(path))?;
        let body = Body { gathered, ..Body::new(disk.in_bulk(plain.clone()), size) };
        let (pieces, sided) = (PieceWriter::new(compress), Saved::default());
        Ok(Self { path: path.to_owned(), pieces, compress, body, plain, sided })
    }

    /// Before any piece is written. The stream after this snapshot starts in `db`.
    pub(crate) fn prepare_for_replicas(&mut self, db: u32) {
        write::aux(&mut self.body.gathered, b"repl-stream-db", db.to_string().as_bytes());
        // The cores read it back at once, and must find it in the page cache.
        (self.body.file, self.body.flushed_size) = (self.plain.clone(), None);
    }

    /// Finishes a file that is only to be read back.
    pub(crate) fn into_file(mut self) -> Result<Arc<dyn File>, DiskError> {
        self.finish(true, &Provenance::default()).map(|_| self.body.file)
    }

    pub(crate) fn keys(&self) -> u64 {
        self.saved().keys
    }

    fn saved(&self) -> Saved {
        let mut saved = self.pieces.saved();
        saved.add(self.sided);
        saved
    }

    /// After a failed write this does nothing; [`Self::publish`] reports the failure.
    ///
    /// If the piece takes long, it also writes those that `overflow` gives meanwhile.
    pub(crate) fn write(
        &mut self,
        disk: &dyn Disk,
        piece: Piece,
        mut overflow: impl FnMut() -> Option<Piece>,
    ) {
        if self.body.error.is_some() {
            return;
        }
        let (is_slow, mut siding) = (!piece.is_quick(), None);
        self.pieces.write(piece, &mut |bytes| {
            self.body.append(bytes);
            // Each round is bounded, so that the slow piece ends under any load.
            for other in
                std::iter::from_fn(&mut overflow).take(if is_slow { SIDED_PIECES } else { 0 })
            {
                let create = || Siding::create(disk, &self.path, self.compress);
                if let Ok(Siding { pieces, body }) = siding.get_or_insert_with(create) {
                    pieces.write(other, &mut |bytes| body.append(bytes));
                }
            }
        });
        match siding.map(|siding| siding?.empty_into(&mut self.body)) {
            Some(Ok(saved)) => self.sided.add(saved),
            Some(Err(error)) => _ = self.body.error.get_or_insert(error),
            None => {}
        }
    }

    pub(crate) fn publish(
        mut self,
        disk: &dyn Disk,
        with_checksum: bool,
        provenance: &Provenance,
    ) -> Result<Finished, DiskError> {
        let result = self.finish(with_checksum, provenance);
        let result = result
            .and_then(|finished| disk.publish(&*self.body.file, &self.path).map(|()| finished));
        if result.is_err() {
            self.unlink(disk);
        }
        result
    }

    fn finish(
        &mut self,
        with_checksum: bool,
        provenance: &Provenance,
    ) -> Result<Finished, DiskError> {
        let (version, body) = (self.saved().version, &mut self.body);
        write::end_of_file(&mut body.gathered);
        body.write(&[]);
        body.error.take().map_or(Ok(()), Err)?;
        let header = front(version, provenance);
        let body_len = body.size - header.len() as u64;
        let checksum = Checksum::combine(Checksum::of(&header), body.checksum.value(), body_len);
        let checksum = if with_checksum { checksum } else { 0 };
        body.file.write_all_at(&header, 0)?;
        body.file.write_all_at(&checksum.to_le_bytes(), body.size)?;
        Ok(Finished { size: body.size + 8, checksum })
    }

    pub(crate) fn unlink(&self, disk: &dyn Disk) {
        if let Err(error) = disk.remove(self.body.file.path()) {
            tracing::warn!("{error}");
        }
    }
}
