//! The scripts that a server knows, for any thread to look up. One [`crate::Scripts`] keeps the list.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::commons::Commons;
use crate::{Commands, Reach, ScriptFlags, Sha, shebang};

/// A script that is known to compile.
pub struct Source {
    pub sha: Sha,
    /// `None` without a shebang.
    pub flags: Option<ScriptFlags>,
    pub text: Box<[u8]>,
    pub(crate) last_use: AtomicU64,
    /// Many scripts run only once, so this waits until it is needed.
    reach: OnceLock<Option<Reach>>,
}

impl Source {
    pub(crate) fn code(&self) -> &[u8] {
        shebang::of_script(&self.text).expect("it has compiled").1
    }

    /// `None` if it may touch any key, or depend on the Lua state that runs it.
    #[inline]
    pub fn reach(&self, commands: Commands) -> Option<&Reach> {
        self.reach.get_or_init(|| Reach::of_script(self.code(), commands)).as_ref()
    }

    /// What [`Self::reach`] has given.
    #[inline]
    pub fn proven_reach(&self) -> Option<&Reach> {
        self.reach.get()?.as_ref()
    }
}

#[derive(Default)]
pub struct Catalogue {
    sources: RwLock<HashMap<Sha, Arc<Source>>>,
    uses: AtomicU64,
    pub(crate) commons: Arc<Commons>,
}

impl Catalogue {
    /// Counts as a use.
    pub fn find(&self, sha: Sha) -> Option<Arc<Source>> {
        self.sources.read().get(&sha).cloned().inspect(|source| self.count_use(source))
    }

    /// For when the [`crate::Scripts`] that kept it is dropped, while no script runs.
    pub fn clear(&self) {
        self.sources.write().clear();
        self.commons.reset();
    }

    #[inline]
    pub(crate) fn count_use(&self, source: &Source) {
        source.last_use.store(self.uses.fetch_add(1, Relaxed), Relaxed);
    }

    pub(crate) fn add(&self, sha: Sha, flags: Option<ScriptFlags>, text: &[u8]) -> Arc<Source> {
        let (last_use, reach) = Default::default();
        let source = Arc::new(Source { sha, flags, text: text.into(), last_use, reach });
        self.count_use(&source);
        self.sources.write().insert(sha, source.clone());
        source
    }

    pub(crate) fn remove(&self, sha: Sha) {
        self.sources.write().remove(&sha);
    }
}
