//! The scripts that EVAL has run and SCRIPT LOAD has stored, compiled, by the SHA-1 of their source.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use sha1::{Digest, Sha1};
use shardkeep_resp::Reply;

use crate::interpreter::Interpreter;
use crate::{Catalogue, Host, Invocation, Result, ScriptFlags, Source, shebang};

/// Some applications make a new script for each EVAL, so only this many of those are kept.
const MOST_EVICTABLE: usize = 500;

/// A SHA-1 in lower-case hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = Self::bytes_of(source);
        let nibble = |at: usize| digest[at / 2] >> (4 - at % 2 * 4) & 15;
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(nibble(at))]))
    }

    /// The digest itself, not spelled out.
    pub fn bytes_of(source: &[u8]) -> [u8; 20] {
        Sha1::digest(source).into()
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        <[u8; 40]>::try_from(text).ok().map(|text| Self(text.map(|byte| byte.to_ascii_lowercase())))
    }
}

impl AsRef<[u8]> for Sha {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Clone, Copy)]
pub struct Script {
    pub sha: Sha,
    /// `None` without a shebang.
    pub flags: Option<ScriptFlags>,
    place: i32,
}

pub struct Scripts {
    interpreter: Interpreter,
    catalogue: Arc<Catalogue>,
    by_sha: HashMap<Sha, (Script, Arc<Source>)>,
    /// Those that only EVAL has brought.
    evictable: Vec<Sha>,
    source_bytes: usize,
    evictions: u64,
}

impl Default for Scripts {
    fn default() -> Self {
        Self::keeping(Arc::default())
    }
}

impl Scripts {
    /// `catalogue` must be empty. It will list what this holds.
    pub fn keeping(catalogue: Arc<Catalogue>) -> Self {
        let interpreter = Interpreter::new(true, catalogue.commons.clone());
        let (by_sha, evictable, source_bytes, evictions) = Default::default();
        Self { interpreter, catalogue, by_sha, evictable, source_bytes, evictions }
    }

    pub fn count(&self) -> usize {
        self.by_sha.len()
    }

    pub fn used_bytes(&self) -> usize {
        self.interpreter.used_bytes() + self.source_bytes
    }

    /// How many were evicted since the last call.
    pub fn take_evictions(&mut self) -> u64 {
        std::mem::take(&mut self.evictions)
    }

    pub fn contains(&self, sha: Sha) -> bool {
        self.by_sha.contains_key(&sha)
    }

    pub fn source(&self, sha: Sha) -> Option<&[u8]> {
        self.by_sha.get(&sha).map(|(_, source)| &*source.text)
    }

    /// Counts as a use.
    #[inline]
    pub fn find(&mut self, sha: Sha) -> Option<Script> {
        let (script, source) = self.by_sha.get(&sha)?;
        self.catalogue.count_use(source);
        Some(*script)
    }

    /// Keeps a script for good.
    pub fn store(&mut self, source: &[u8]) -> Result<Sha> {
        let sha = Sha::of(source);
        if self.contains(sha) {
            self.evictable.retain(|other| *other != sha);
        } else {
            self.compile(sha, source)?;
        }
        Ok(sha)
    }

    /// Keeps a script for as long as it is among those last used.
    #[inline]
    pub fn find_or_cache(&mut self, source: &[u8]) -> Result<Script> {
        let sha = Sha::of(source);
        if let Some(script) = self.find(sha) {
            return Ok(script);
        }
        let script = self.compile(sha, source)?;
        if self.evictable.len() == MOST_EVICTABLE {
            self.evict_oldest();
        }
        self.evictable.push(sha);
        Ok(script)
    }

    fn compile(&mut self, sha: Sha, source: &[u8]) -> Result<Script> {
        let (flags, code) = shebang::of_script(source)?;
        let script = Script { sha, flags, place: self.interpreter.compile_script(code)? };
        self.by_sha.insert(sha, (script, self.catalogue.add(sha, flags, source)));
        self.source_bytes += source.len();
        Ok(script)
    }

    fn evict_oldest(&mut self) {
        let last_use = |at: &usize| self.by_sha[&self.evictable[*at]].1.last_use.load(Relaxed);
        let oldest = (0..self.evictable.len()).min_by_key(last_use);
        if let Some((script, source)) =
            oldest.and_then(|at| self.by_sha.remove(&self.evictable.swap_remove(at)))
        {
            self.interpreter.release(script.place);
            self.catalogue.remove(script.sha);
            self.source_bytes -= source.text.len();
            self.evictions += 1;
        }
    }

    /// `script` must be the one that was last found.
    #[inline]
    pub fn run(
        &mut self,
        script: Script,
        invocation: Invocation<'_>,
        host: &mut dyn Host,
        reply: &mut Reply<'_>,
    ) {
        self.interpreter.run((script.place, script.sha.as_ref()), invocation, host, reply);
    }
}
