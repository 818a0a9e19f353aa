//! Clients that keep a server busy while a test does something else.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use super::data::write;

/// Lets a test wait for the busy clients to get on.
pub struct Progress {
    rounds: Vec<AtomicU64>,
    stopped: AtomicBool,
}

impl Progress {
    /// Waits until every client has finished `rounds` more.
    #[track_caller]
    pub fn wait_for(&self, rounds: u64) {
        let goals: Vec<_> = self.rounds.iter().map(|done| done.load(SeqCst) + rounds).collect();
        wait_until("the busy clients get on", || {
            assert!(!self.stopped.load(SeqCst), "a busy client has failed");
            self.rounds.iter().zip(&goals).all(|(done, &goal)| done.load(SeqCst) >= goal)
        });
    }
}

/// Stops all the clients when one thread ends, by a panic too: the scope waits for them.
struct StopOnDrop<'a>(&'a Progress);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stopped.store(true, SeqCst);
    }
}

/// While `body` runs, each of `clients` connections calls `round(connection, its number, n)` for
/// n = 1, 2 and so on, until one fails. Returns the last n that each finished.
pub fn while_busy(
    server: &mut Server,
    clients: usize,
    round: impl Fn(&mut Client, usize, u64) -> io::Result<()> + Sync,
    body: impl FnOnce(&mut Server, &Progress),
) -> Vec<u64> {
    let rounds = (0..clients).map(|_| AtomicU64::new(0)).collect();
    let (progress, round) = (&Progress { rounds, stopped: AtomicBool::new(false) }, &round);
    thread::scope(|scope| {
        let _stop = StopOnDrop(progress);
        for (number, done) in progress.rounds.iter().enumerate() {
            let mut client = server.client();
            scope.spawn(move || {
                let _stop = StopOnDrop(progress);
                while !progress.stopped.load(SeqCst)
                    && round(&mut client, number, done.load(SeqCst) + 1).is_ok()
                {
                    done.fetch_add(1, SeqCst);
                }
            });
        }
        body(server, progress);
    });
    progress.rounds.iter().map(|done| done.load(SeqCst)).collect()
}

const ACCOUNTS: u64 = 500;
const OPENING_BALANCE: i64 = 1000;

fn account(number: u64) -> String {
    format!("account:{number}")
}

pub fn open_accounts(client: &mut Client) {
    write(client, (0..ACCOUNTS).map(|number| cmd!["SET", account(number), OPENING_BALANCE]));
}

/// A round for [`while_busy`]: ten transactions, each moving money between two accounts.
pub fn transfer(client: &mut Client, number: usize, round: u64) -> io::Result<()> {
    let mut rng = fastrand::Rng::with_seed(round << 8 | number as u64);
    let transactions = (0..10).flat_map(|_| {
        let (from, to, amount) = (rng.u64(..ACCOUNTS), rng.u64(..ACCOUNTS), rng.i64(1..100));
        [
            cmd!["MULTI"],
            cmd!["DECRBY", account(from), amount],
            cmd!["INCRBY", account(to), amount],
            cmd!["INCR", "transfers"],
            cmd!["EXEC"],
        ]
    });
    let replies = client.try_pipeline(transactions)?;
    assert!(replies.chunks(5).all(|each| matches!(each[4], Value::Array(_))), "{replies:?}");
    Ok(())
}

/// Checks that no money was made or lost, and returns how many transfers there have been.
#[track_caller]
pub fn audit(client: &mut Client) -> i64 {
    let all = client.call(cmd!["MGET", "transfers"].args((0..ACCOUNTS).map(account))).into_items();
    let total: i64 = all[1..].iter().map(Value::int).sum();
    assert_eq!(total, ACCOUNTS as i64 * OPENING_BALANCE, "the accounts do not balance");
    all[0].int()
}
