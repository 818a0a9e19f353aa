//! What connections hold in memory, and `maxmemory-clients`.
//!
//! While that is set, each core adds its clients' changes to one sum. A client that is over the limit
//! by itself is closed at once. If only the sum is, every core names its clients, and the largest go.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use shardkeep_commands::ClientId;
use shardkeep_runtime::Token;

use super::client::Client;
use super::{Front, Post};

/// What a watched key, a subscription or a tracked prefix takes beside its name, in all its tables.
const INTEREST_BYTES: usize = 128;
/// This much spare room in a buffer is not shown. Any busy connection has some.
const SMALL_BUFFER_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct ClientMemory {
    bytes: AtomicUsize,
    is_choosing: AtomicBool,
    /// The sum has grown past the limit since the cores were last asked.
    must_choose_again: AtomicBool,
}

/// One client, as its core names it.
struct Holder {
    client: ClientId,
    bytes: usize,
    may_go: bool,
}

impl Front {
    /// As `tot-mem` gives it.
    pub(super) fn memory_bytes_of(&self, token: Token) -> usize {
        let input = &self.clients[token].input;
        let is_roomy = input.capacity() > input.needed_bytes() + SMALL_BUFFER_BYTES;
        self.bytes_beside_input(token)
            + if is_roomy { input.capacity() } else { input.needed_bytes() }
    }

    /// What counts towards the limit. A client does not answer for what the server has chosen to receive
    /// ahead of a pipeline's turn.
    fn charged_bytes_of(&self, token: Token) -> usize {
        let Client { input, is_read_ahead, .. } = &self.clients[token];
        self.bytes_beside_input(token) + if *is_read_ahead { 0 } else { input.needed_bytes() }
    }

    fn bytes_beside_input(&self, token: Token) -> usize {
        let client = &self.clients[token];
        let watch = client.caller.watch.as_deref();
        let prefixes = client.tracking.iter().flat_map(|tracking| &tracking.prefixes);
        let subscriptions = client.subscriptions.iter().map(|names| names.len()).sum::<usize>();
        size_of::<Client>()
            + self.unread_bytes(token)
            + client.transaction.queued_bytes()
            + watch.map_or(0, |it| it.key_count() * INTEREST_BYTES + it.key_bytes())
            + (subscriptions * INTEREST_BYTES + client.subscribed_name_bytes)
            + prefixes.map(|prefix| INTEREST_BYTES + prefix.len()).sum::<usize>()
    }

    /// The output that has not reached the kernel.
    #[inline]
    pub(super) fn unread_bytes(&self, token: Token) -> usize {
        self.clients[token].pending_bytes() + self.sockets.unsent_bytes(token)
    }

    #[inline]
    fn clients_limit_bytes(&self) -> Option<usize> {
        Some(self.config.maxmemory_clients.bytes(self.config.maxmemory_bytes)? as usize)
    }

    /// The most that this one client may hold.
    #[inline]
    pub(super) fn memory_limit_of(&self, token: Token) -> Option<usize> {
        let client = &self.clients[token];
        self.clients_limit_bytes().filter(|_| !client.no_evict && !client.is_replica)
    }

    /// Call it whenever a client may have changed. Returns false if that has closed it.
    #[inline]
    pub(super) fn review_client_memory(&mut self, token: Token) -> bool {
        let Some(limit_bytes) = self.clients_limit_bytes() else { return true };
        let before = self.clients[token].counted_bytes;
        let bytes = self.count_client(token);
        if self.memory_limit_of(token).is_some_and(|limit_bytes| bytes > limit_bytes) {
            self.evict_client(token);
            return false;
        }
        let sum = &self.post.client_memory;
        if bytes > before && sum.bytes.load(Relaxed) > limit_bytes {
            sum.must_choose_again.store(true, SeqCst);
            self.post.keep_choosing_clients();
        }
        true
    }

    fn count_client(&mut self, token: Token) -> usize {
        // A replica's share is in the backlog, which has limits of its own.
        let bytes = if self.clients[token].is_replica { 0 } else { self.charged_bytes_of(token) };
        let before = std::mem::replace(&mut self.clients[token].counted_bytes, bytes);
        if bytes != before {
            self.post.client_memory.bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
        }
        bytes
    }

    /// For a client that has been closed.
    pub(super) fn uncount_client(&self, client: &Client) {
        self.post.client_memory.bytes.fetch_sub(client.counted_bytes, Relaxed);
    }

    pub(super) fn evict_client(&mut self, token: Token) {
        let (client, bytes) = (&self.clients[token], self.memory_bytes_of(token));
        tracing::warn!(
            "Closing {}: it holds {bytes} bytes, and maxmemory-clients is reached",
            client.address
        );
        self.stats.evicted_clients += 1;
        self.close(token);
    }

    fn name_holders(&mut self) -> (Option<usize>, Vec<Holder>) {
        self.refresh();
        let Some(limit_bytes) = self.clients_limit_bytes() else { return (None, Vec::new()) };
        let tokens: Vec<_> = self.clients.iter().map(|(token, _)| token).collect();
        let holder = |token| {
            let (bytes, may_go) = (self.count_client(token), self.memory_limit_of(token).is_some());
            Holder { client: self.clients[token].caller.client, bytes, may_go }
        };
        (Some(limit_bytes), tokens.into_iter().map(holder).collect())
    }
}

impl Post {
    /// Has the largest clients closed until the rest are within the limit. Any letter that is sent from
    /// `then` on finds them gone.
    pub(super) fn choose_clients(self: &Arc<Self>, then: impl FnOnce() + Send + 'static) {
        let post = self.clone();
        self.ask_all(Front::name_holders, move |answers| {
            let limit_bytes = answers.iter().filter_map(|(limit, _)| *limit).max().unwrap_or(0);
            let mut holders: Vec<_> = answers.into_iter().flat_map(|(_, it)| it).collect();
            let mut bytes: usize = holders.iter().map(|holder| holder.bytes).sum();
            holders.sort_unstable_by_key(|holder| Reverse(holder.bytes));
            let mut victims = Vec::new();
            for Holder { client, bytes: held, .. } in holders.into_iter().filter(|it| it.may_go) {
                if bytes <= limit_bytes {
                    break;
                }
                bytes -= held;
                victims.push(client.number);
            }
            if !victims.is_empty() {
                // Any of them may have moved to another core since.
                let evict = move |front: &mut Front| {
                    for number in &victims {
                        front.clients.by_number(*number).inspect(|it| front.evict_client(*it));
                    }
                };
                post.ask_all(evict, drop);
            }
            then();
        });
    }

    /// One round at a time.
    fn keep_choosing_clients(self: &Arc<Self>) {
        let ClientMemory { is_choosing, must_choose_again, .. } = &self.client_memory;
        if must_choose_again.load(SeqCst) && !is_choosing.swap(true, SeqCst) {
            must_choose_again.store(false, SeqCst);
            let post = self.clone();
            self.choose_clients(move || {
                post.client_memory.is_choosing.store(false, SeqCst);
                post.keep_choosing_clients();
            });
        }
    }
}
