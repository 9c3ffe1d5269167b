//! Reuse of nodes and requests, threads that come and go, and the end of a lock.

use loom::sync::Arc;

use super::model;
use crate::checks::harness::{Counted, Key, Room, serve, spawn, spawn_fresh};
use crate::checks::records::records;
use crate::reclaim::Hazard;

/// Three switches: enough for the first node to be retired, released and used again.
fn switch_around<K: Key>(room: &Room<K>) {
    for session in ['B', 'C', 'D'] {
        drop(room.try_enter(session));
    }
}

#[test]
fn reuse_of_a_node_against_a_stalled_reader() {
    fn run<K: Key>() {
        let room = Room::<K>::new();
        drop(room.hold('A'));
        let other = room.clone();
        let reader = spawn(move || drop(other.try_enter('A')));
        switch_around(&room);
        reader.join();
        room.assert_idle();
    }
    model(run::<char>);
    model(run::<Counted>);
}

#[test]
fn reuse_of_a_node_against_a_hazard_left_published() {
    model(|| {
        let room = Room::<char>::new();
        let other = room.clone();
        let switcher = spawn(move || switch_around(&other));
        for session in ['A', 'A', 'E'] {
            drop(room.try_enter(session));
        }
        switcher.join();
        room.assert_idle();
    });
}

#[test]
fn a_node_moves_from_one_lock_to_another() {
    model(|| {
        let (first, second) = (Room::<char>::new(), Room::<char>::new());
        drop(first.hold('A'));
        let rooms = [first.clone(), second.clone()];
        let reader = spawn(move || rooms.iter().for_each(|room| drop(room.try_enter('A'))));
        drop(first.try_enter('B'));
        drop(first.try_enter('C'));
        drop(second.try_enter('D'));
        reader.join();
        first.assert_idle();
        second.assert_idle();
    });
}

#[test]
fn a_thread_that_registers_and_ends_against_scans() {
    model(|| {
        let room = Room::<char>::new();
        drop(room.hold('A'));
        let other = room.clone();
        let visitor = spawn_fresh(move || drop(other.try_enter('E')));
        switch_around(&room);
        visitor.join();
        assert_eq!(records(), 1, "a finished thread's record is left");
        room.assert_idle();
    });
}

#[test]
fn a_sweep_that_a_scan_interrupts_is_repeated() {
    model(|| {
        let room = Room::<char>::new();
        drop(room.hold('A'));
        let ending = spawn_fresh(|| drop(Hazard::borrow()));
        // It goes first, without that costing a preemption.
        loom::thread::yield_now();
        drop(room.try_enter('B'));
        ending.join();
        assert_eq!(records(), 1, "a finished thread's record is left");
    });
}

#[test]
fn unlinking_the_first_record_against_a_new_one() {
    model(|| {
        let ending = spawn_fresh(|| drop(Hazard::borrow()));
        loom::thread::yield_now();
        // The second loan registers a spare record.
        let [own, _spare] = [Hazard::borrow(), Hazard::borrow()];
        drop(own);
        ending.join();
        assert_eq!(records(), 2, "a finished thread's record is left");
    });
}

#[test]
fn a_sweep_against_a_thread_that_registers_and_reads() {
    model(|| {
        let room = Room::<char>::new();
        drop(room.hold('A'));
        let threads = [('A', room.clone()), ('B', room.clone())]
            .map(|(session, room)| spawn_fresh(move || drop(room.try_enter(session))));
        for thread in threads {
            thread.join();
        }
        assert_eq!(records(), 1, "a finished thread's record is left");
        room.assert_idle();
    });
}

#[test]
fn the_last_owned_guard_against_the_locks_drop() {
    model(|| {
        let room = Room::<Counted>::new();
        let guard = room.hold('A');
        let waiter = room.request('B');
        // loom cannot see that std's `Arc` orders every use before the drop. This one stands in
        // for it, so the lock is dropped by whichever thread is done last.
        let owner = Arc::new(room);
        let other = Arc::clone(&owner);
        let thread = spawn(move || {
            drop(guard);
            drop(other);
        });
        drop(waiter);
        drop(owner);
        thread.join();
    });
}

#[test]
fn a_request_is_reused_after_its_last_reference() {
    model(|| {
        let room = Room::<Counted>::new();
        let holder = room.hold('A');
        let mut waiter = room.request('B');
        let thread = spawn(move || drop(holder));
        waiter.poll();
        let next = room.request('C');
        thread.join();
        serve([waiter, next]);
        room.assert_idle();
    });
}
