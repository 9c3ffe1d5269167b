//! Dropped futures and replaced wakers.

use super::model;
use crate::checks::harness::{Counted, Room, serve, spawn};

#[test]
fn cancel_against_admit() {
    model(|| {
        let room = Room::<Counted>::new();
        let holder = room.hold('A');
        let (cancelled, behind) = (room.request('B'), room.request('C'));
        let thread = spawn(move || drop(holder));
        drop(cancelled);
        thread.join();
        serve([behind]);
        room.assert_idle();
    });
}

#[test]
fn cancel_of_a_leader_to_be() {
    model(|| {
        let room = Room::<Counted>::new();
        let holder = room.hold('A');
        let [oldest, mut second, behind] = ['B', 'B', 'C'].map(|session| room.request(session));
        let thread = spawn(move || drop(holder));
        drop(oldest);
        thread.join();
        assert!(second.poll_if_woken());
        // The session is open exactly if the leader's place went to the one who stayed.
        let leads = second.inside.as_ref().unwrap().is_leader();
        assert_eq!(room.try_enter('B').is_some(), leads);
        serve([second, behind]);
        room.assert_idle();
    });
}

#[test]
fn withdrawing_conflict_against_a_new_conflict() {
    model(|| {
        let room = Room::<char>::new();
        let follower = room.hold('A').share();
        let cancelled = room.request('B');
        let thread = spawn(move || drop(cancelled));
        let mut waiter = room.request('C');
        thread.join();
        assert!(!waiter.poll_if_woken());
        assert!(room.try_enter('A').is_none(), "the session should be closed");
        drop(follower);
        serve([waiter]);
        room.assert_idle();
    });
}

#[test]
fn withdrawing_conflict_against_the_last_exit_and_a_new_session() {
    model(|| {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let cancelled = room.request('B');
        let thread = spawn(move || drop(cancelled));
        drop(holder);
        drop(room.try_enter('C'));
        thread.join();
        room.assert_idle();
    });
}

#[test]
fn a_cancellation_that_uncovers_the_current_session_against_its_last_exit() {
    model(|| {
        let room = Room::<Counted>::new();
        let follower = room.hold('A').share();
        let [cancelled, same, behind] = ['B', 'A', 'C'].map(|session| room.request(session));
        let thread = spawn(move || drop(follower));
        drop(cancelled);
        thread.join();
        serve([same, behind]);
        room.assert_idle();
    });
}

#[test]
fn a_request_that_was_cancelled_unfiled_leaves_the_session_open() {
    model(|| {
        let room = Room::<Counted>::new();
        let _follower = room.hold('A').share();
        let other = room.clone();
        let thread = spawn(move || drop(other.request('B')));
        drop(room.request('C'));
        thread.join();
        assert_eq!(room.gme.waiting(), 0);
        drop(room.hold('A'));
    });
}

#[test]
fn a_replaced_waker_against_the_wake() {
    model(|| {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let mut waiter = room.request('B');
        let thread = spawn(move || drop(holder));
        // The first replaces the waker in the slot, the second a boxed one.
        waiter.poll();
        waiter.poll();
        thread.join();
        serve([waiter]);
        room.assert_idle();
    });
}

#[test]
fn a_replaced_waker_and_a_cancellation_against_the_wake() {
    model(|| {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let mut waiter = room.request('B');
        let thread = spawn(move || drop(holder));
        waiter.poll();
        drop(waiter);
        thread.join();
        room.assert_idle();
    });
}
