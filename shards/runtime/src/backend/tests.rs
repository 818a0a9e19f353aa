//! What every back end owes a core, also the way of sleeping that only older kernels take.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::epoll::EpollBackend;
use super::uring::UringBackend;
use super::{Backend, CoreIo};
use crate::{Doorbell, SocketEvent, Sockets, Token};

const NEVER: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Seen {
    bytes: Vec<u8>,
    is_sent: bool,
    has_ended: bool,
}

struct Core {
    sockets: Sockets,
    doorbell: Arc<Doorbell>,
}

impl Core {
    fn connect(&mut self) -> (Token, UnixStream) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        (self.sockets.add(OwnedFd::from(ours).into(), None), theirs)
    }

    fn turn(&mut self, deadline: Instant, seen: &mut Seen) {
        self.sockets.submit_and_wait(Some(deadline));
        self.sockets.reap(|_, event| match event {
            SocketEvent::Received(bytes) => seen.bytes.extend(bytes),
            SocketEvent::Sent => seen.is_sent = true,
            SocketEvent::Ended => seen.has_ended = true,
            SocketEvent::Failed => panic!("a socket failed"),
        });
    }

    fn run_until(&mut self, is_done: impl Fn(&Seen) -> bool) -> Seen {
        let (mut seen, deadline) = (Seen::default(), Instant::now() + NEVER);
        while !is_done(&seen) {
            self.turn(deadline, &mut seen);
            assert!(Instant::now() < deadline, "nothing woke the core");
        }
        seen
    }

    /// Returns the number of turns too.
    fn run_for_a_moment(&mut self) -> (Seen, u32) {
        let (mut seen, mut turns) = (Seen::default(), 0);
        let deadline = Instant::now() + Duration::from_millis(30);
        while Instant::now() < deadline {
            self.turn(deadline, &mut seen);
            turns += 1;
        }
        (seen, turns)
    }
}

fn long_text() -> Vec<u8> {
    (0..5_000_000_u32).map(|number| (number % 251) as u8).collect()
}

fn a_long_text_goes_both_ways(mut core: Core) {
    let (token, mut peer) = core.connect();
    let peer = thread::spawn(move || {
        let mut text = long_text();
        peer.write_all(&text).unwrap();
        text.fill(0);
        peer.read_exact(&mut text).unwrap();
        text
    });
    let len = long_text().len();
    let mut text = core.run_until(|seen| seen.bytes.len() == len).bytes;
    core.sockets.send(token, &mut text);
    core.run_until(|seen| seen.is_sent && seen.has_ended);
    assert!(peer.join().unwrap() == long_text());
}

fn a_stopped_socket_is_silent_and_loses_nothing(mut core: Core) {
    let (token, mut peer) = core.connect();
    core.sockets.want_data(token, false);
    core.run_for_a_moment();
    peer.write_all(b"last words").unwrap();
    drop(peer);
    let (seen, turns) = core.run_for_a_moment();
    assert!(seen.bytes.is_empty() && !seen.has_ended);
    assert!(turns < 10, "the core did not sleep");
    core.sockets.want_data(token, true);
    assert_eq!(core.run_until(|seen| seen.has_ended).bytes, b"last words");
}

fn a_socket_is_closed_although_its_peer_does_not_read(mut core: Core) {
    let (token, mut peer) = core.connect();
    core.sockets.send(token, &mut long_text());
    core.run_for_a_moment();
    core.sockets.close(token);
    let deadline = Instant::now() + NEVER;
    while peer.write(b"?").is_ok() {
        assert!(!core.run_for_a_moment().0.is_sent && Instant::now() < deadline);
    }
    assert_eq!(core.connect().0, token);
}

fn each_ring_of_the_doorbell_ends_a_sleep(mut core: Core) {
    for _ in 0..3 {
        core.run_for_a_moment();
        core.doorbell.answer();
        assert!(core.doorbell.try_sleep());
        let (doorbell, deadline) = (core.doorbell.clone(), Instant::now() + NEVER);
        let ringer = thread::spawn(move || doorbell.ring());
        core.turn(deadline, &mut Seen::default());
        assert!(Instant::now() < deadline);
        ringer.join().unwrap();
    }
}

fn core_on<B: Backend + 'static>(make: impl FnOnce(Arc<Doorbell>) -> B) -> Core {
    let doorbell = Arc::new(Doorbell::new().unwrap());
    Core { sockets: Sockets::new(CoreIo(Box::new(make(doorbell.clone())))), doorbell }
}

fn ring(doorbell: Arc<Doorbell>, is_old: bool) -> UringBackend {
    let mut ring = UringBackend::new(doorbell).expect("this test needs io_uring");
    ring.try_out().unwrap();
    ring.may_sleep_in_ring &= !is_old;
    ring
}

macro_rules! on_each_back_end {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use super::*;

            #[test]
            fn on_epoll() {
                $test(core_on(|doorbell| EpollBackend::new(doorbell).unwrap()));
            }

            #[test]
            fn on_io_uring() {
                $test(core_on(|doorbell| ring(doorbell, false)));
            }

            #[test]
            fn on_io_uring_of_an_older_kernel() {
                $test(core_on(|doorbell| ring(doorbell, true)));
            }
        }
    )+};
}

on_each_back_end!(
    a_long_text_goes_both_ways,
    a_stopped_socket_is_silent_and_loses_nothing,
    a_socket_is_closed_although_its_peer_does_not_read,
    each_ring_of_the_doorbell_ends_a_sleep,
);
