//! Taking, keeping and passing on the helper's role. With one round, every overlap passes it on.

use super::model_with;
use crate::checks::harness::{Counted, LIVE_KEYS, Room, serve, spawn};

#[test]
fn giving_up_the_role_against_a_new_announcement() {
    fn run() {
        let room = Room::<Counted>::new();
        let holder = room.hold('A');
        let first = room.request('B');
        let thread = spawn(move || drop(holder));
        let second = room.request('C');
        thread.join();
        serve([first, second]);
        room.assert_idle();
    }
    model_with(1, run);
    model_with(2, run);
}

#[test]
fn passing_on_to_a_latecomer_when_the_line_is_empty() {
    model_with(1, || {
        let room = Room::<char>::new();
        let follower = room.hold('A').share();
        let cancelled = room.request('B');
        let thread = spawn(move || drop(cancelled));
        drop(room.request('C'));
        let waiter = room.request('D');
        drop(follower);
        thread.join();
        serve([waiter]);
        room.assert_idle();
    });
}

#[test]
fn passing_on_against_the_cancellation_of_the_first_in_line() {
    model_with(1, || {
        let room = Room::<Counted>::new();
        let holder = room.hold('A');
        let [first, second, third] = ['B', 'C', 'D'].map(|session| room.request(session));
        let thread = spawn(move || drop(third));
        drop(holder);
        drop(first);
        thread.join();
        serve([second]);
        room.assert_idle();
    });
}

#[test]
fn a_call_for_help_against_a_poll() {
    model_with(1, || {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let [mut first, second] = ['B', 'C'].map(|session| room.request(session));
        first.poll();
        let thread = spawn(move || drop(second));
        drop(holder);
        first.poll();
        thread.join();
        serve([first]);
        room.assert_idle();
    });
}

#[test]
fn a_call_for_help_wakes_a_parked_thread() {
    model_with(1, || {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let [first, second] = ['B', 'C'].map(|session| room.request(session));
        let thread = spawn(move || drop(second));
        drop(holder);
        drop(first.wait());
        thread.join();
        room.assert_idle();
    });
}

#[test]
fn two_departing_helpers() {
    model_with(1, || {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let [first, second, third] = ['B', 'C', 'D'].map(|session| room.request(session));
        let threads = [first, third].map(|task| spawn(move || drop(task)));
        drop(holder);
        for thread in threads {
            thread.join();
        }
        serve([second]);
        room.assert_idle();
    });
}

#[test]
fn the_oldest_waiter_does_not_depend_on_a_younger_one_being_polled() {
    fn run(filed: bool) {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let first = room.request('B');
        let oldest = filed.then(|| room.request('C'));
        let last = room.request('Z');
        let thread = spawn(move || drop(last));
        let oldest = oldest.unwrap_or_else(|| room.request('C'));
        let never_polled = room.request('D');
        drop(first);
        drop(holder);
        thread.join();
        serve([oldest]);
        drop(never_polled);
        room.assert_idle();
    }
    model_with(1, || run(true));
    model_with(1, || run(false));
}

#[test]
fn a_waiter_whose_waker_has_panicked_is_not_left_the_work_again() {
    model_with(1, || {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let [mut unwakeable, second, third, fourth] =
            ['B', 'B', 'C', 'D'].map(|it| room.request(it));
        unwakeable.poll_with_panicking_waker();
        let threads = [spawn(move || drop(fourth)), spawn(move || drop(holder))];
        drop(third);
        for thread in threads {
            thread.join();
        }
        serve([second]);
        drop(unwakeable);
        room.assert_idle();
    });
}

#[test]
fn a_new_waker_makes_up_for_one_that_has_panicked() {
    model_with(1, || {
        let room = Room::<char>::new();
        let holder = room.hold('A');
        let [mut waiter, second, third] = ['B', 'C', 'D'].map(|session| room.request(session));
        waiter.poll_with_panicking_waker();
        let cancelling = spawn(move || drop(third));
        let leaving = spawn(move || {
            waiter.poll();
            drop(holder);
            waiter
        });
        drop(second);
        cancelling.join();
        serve([leaving.join()]);
        room.assert_idle();
    });
}

#[test]
fn a_last_round_that_leaves_nobody_waiting_leaves_no_request_behind() {
    model_with(1, || {
        let room = Room::<Counted>::new();
        let _holder = room.hold('A');
        let cancelled = room.request('B');
        let thread = spawn(move || drop(cancelled));
        drop(room.request('C'));
        thread.join();
        assert_eq!(LIVE_KEYS.get(), 1);
    });
}

#[test]
fn a_request_that_finds_its_session_idle_against_a_follower_of_that_session() {
    model_with(2, || {
        let room = Room::<char>::new();
        let follower = room.hold('A').share();
        let (cancelled, other) = (room.request('B'), room.clone());
        let thread = spawn(move || {
            drop((cancelled, follower));
            other.try_enter('A')
        });
        let request = room.request('A');
        let holder = thread.join();
        // Nobody wants another session, so the request must not wait for the holder.
        serve([request]);
        drop(holder);
        room.assert_idle();
    });
}
