//! Holders that await `contested`.

use super::model_with;
use crate::checks::harness::{Room, serve, spawn};

#[test]
fn a_new_listener_against_the_first_waiter() {
    fn run() {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let thread = spawn(move || {
            let mut listener = holder.listen();
            listener.poll();
            listener
        });
        let waiter = room.request('B');
        serve([thread.join(), waiter]);
        room.assert_idle();
    }
    model_with(1, run);
    model_with(2, run);
}

#[test]
fn a_dropped_listener_against_its_wake() {
    model_with(1, || {
        let room = Room::<char>::new();
        let kept = room.hold('A').listen();
        let dropped = room.hold('A').listen();
        let thread = spawn(move || drop(dropped));
        let waiter = room.request('B');
        thread.join();
        serve([kept, waiter]);
        room.assert_idle();
    });
}

#[test]
fn a_listener_that_comes_during_a_last_round_is_kept_and_not_asked_to_help() {
    fn run(waiter_overlaps: bool) {
        let room = Room::<char>::new();
        let (dropped, holder) = (room.hold('A').listen(), room.hold('A'));
        let mut earlier = room.hold('A').listen();
        let thread = spawn(move || drop(dropped));
        let listener = holder.listen();
        let waiter = waiter_overlaps.then(|| room.request('B'));
        thread.join();
        let mut waiter = waiter.unwrap_or_else(|| room.request('B'));
        assert!(!waiter.poll_if_woken());
        assert!(earlier.poll_if_woken(), "the work should not wait for a listener's poll");
        serve([earlier, listener, waiter]);
        room.assert_idle();
    }
    model_with(1, || run(false));
    model_with(1, || run(true));
}

#[test]
fn a_listener_against_a_waiter_that_cancels() {
    model_with(2, || {
        let room = Room::<char>::new();
        let mut listener = room.hold('A').listen();
        let other = room.clone();
        let thread = spawn(move || drop(other.request('B')));
        listener.poll();
        thread.join();
        listener.poll_if_woken();
        serve([listener, room.request('C')]);
        room.assert_idle();
    });
}

#[test]
fn a_woken_listener_ends_against_a_new_waiter() {
    model_with(1, || {
        let room = Room::<char>::new();
        let listener = room.hold('A').listen();
        let first = room.request('B');
        let thread = spawn(move || serve([listener]));
        let second = room.request('C');
        thread.join();
        serve([first, second]);
        room.assert_idle();
    });
}
