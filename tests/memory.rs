//! Memory follows the live waiters. One test, since the count is the whole process's.
#![cfg(not(gme_asan))]

mod common;
#[path = "common/heap.rs"]
mod heap;

use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use async_gme::Gme;
use common::{Wakes, waiting};
use tokio_test::assert_pending;

const FLAT: isize = 64 * 1024;

#[test]
fn memory_follows_the_live_waiters() {
    assert_eq!(heap::allocations(|| drop(Gme::<String>::new())), 0);
    warm_passages_allocate_nothing();
    a_million_timeouts_leave_nothing();
    cancellations_behind_a_waiter_leave_nothing();
    sessions_that_pass_through_a_short_line_leave_nothing();
    a_burst_is_given_back();
    finished_threads_are_given_back();
    a_thread_that_stalls_as_it_ends_holds_nobodys_memory_back();
}

fn warm_passages_allocate_nothing() {
    let (numbers, shared, large) = (Gme::new(), Gme::new(), Gme::new());
    let names: [Arc<str>; 2] = ["A".into(), "B".into()];
    let wakes = Wakes::new();
    let passages = || {
        for n in 0..1000 {
            assert!(wakes.poll(&mut numbers.enter(n / 3)).is_ready());
            drop(shared.blocking_enter(Arc::clone(&names[n / 2 % 2])).clone());
            drop(large.try_enter([n; 40]).unwrap());
            drop(large.try_enter_exclusive().unwrap());
        }
    };
    passages();
    assert_eq!(heap::allocations(passages), 0);
}

fn a_million_timeouts_leave_nothing() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let gme = Gme::new();
    let _holder = gme.blocking_enter(0);
    let wakes = Wakes::new();
    let growth = heap::growth(|| {
        let _context = runtime.enter();
        for batch in 0..1000 {
            let limited = |n| tokio::time::timeout(Duration::from_secs(1), gme.enter(batch + n));
            let mut requests = Vec::from_iter((1..=1000).map(|n| Box::pin(limited(n))));
            requests.iter_mut().for_each(|request| assert_pending!(wakes.poll(request)));
            runtime.block_on(tokio::time::sleep(Duration::from_secs(2)));
            for mut request in requests {
                assert!(tokio_test::assert_ready!(wakes.poll(&mut request)).is_err());
            }
            assert_eq!(wakes.stored(), 0);
        }
    });
    assert!(growth < FLAT, "{growth} bytes");
}

/// The waiters keep the cancelled requests from ever reaching the front of the line or a group.
fn cancellations_behind_a_waiter_leave_nothing() {
    let sessions: [fn(u32) -> u32; 4] = [|_| 1, |_| 2, |_| 3, |n| n + 3];
    for session in sessions {
        let gme = Gme::new();
        let _holder = gme.blocking_enter(0);
        let _waiters = [1, 2].map(|session| waiting(gme.enter(session)));
        let wakes = Wakes::new();
        let growth = heap::growth(|| {
            (0..50_000).for_each(|n| assert_pending!(wakes.poll(&mut gme.enter(session(n)))));
        });
        assert!(growth < FLAT && wakes.stored() == 0, "{growth} bytes");
    }
}

fn sessions_that_pass_through_a_short_line_leave_nothing() {
    let gme = Gme::new();
    let mut holder = gme.blocking_enter(0);
    let growth = heap::growth(|| {
        for session in 1..50_000 {
            let mut next = waiting(gme.enter(session));
            drop(holder);
            holder = tokio_test::assert_ready!(next.poll());
        }
    });
    assert!(growth < FLAT, "{growth} bytes");
}

fn a_burst_is_given_back() {
    for sessions in [3, u32::MAX] {
        let (gme, wakes) = (Gme::new(), Wakes::new());
        let growth = heap::growth(|| {
            let alone = gme.blocking_enter_exclusive();
            let mut burst = Vec::from_iter((0..100_000).map(|n| gme.enter(n % sessions)));
            burst.iter_mut().for_each(|future| assert_pending!(wakes.poll(future)));
            drop(alone);
            while !burst.is_empty() {
                burst.retain_mut(|future| wakes.poll(future).is_pending());
            }
        });
        assert!(growth < FLAT, "{growth} bytes");
    }
}

fn finished_threads_are_given_back() {
    const THREADS: usize = 1000;
    let shared = Arc::new((Gme::new(), Barrier::new(THREADS)));
    let growth = heap::growth(|| {
        let threads = Vec::from_iter((0..THREADS).map(|n| {
            let shared = Arc::clone(&shared);
            let run = move || {
                (0..5).for_each(|more| drop(shared.0.blocking_enter(n + more)));
                shared.1.wait();
            };
            thread::Builder::new().stack_size(128 * 1024).spawn(run).unwrap()
        }));
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
    assert!(growth < FLAT, "{growth} bytes");
}

fn a_thread_that_stalls_as_it_ends_holds_nobodys_memory_back() {
    static STALL: Barrier = Barrier::new(2);
    let ending = thread::spawn(|| {
        drop(Gme::new().blocking_enter(0));
        // A thread's record has cache lines of its own, and is freed in the middle of a sweep.
        heap::BEFORE_FREE.set(Some(|layout| {
            (layout.align() == 64).then(|| (STALL.wait(), STALL.wait())).is_some()
        }));
    });
    let gme = Gme::new();
    STALL.wait();
    let growth = heap::growth(|| (0..50_000).for_each(|n| drop(gme.blocking_enter(n))));
    STALL.wait();
    ending.join().unwrap();
    assert!(growth < FLAT, "{growth} bytes");
}
