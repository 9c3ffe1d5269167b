//! A woken request that others may overtake, against those others and against its own cancellation.

use super::{model, model_with};
use crate::checks::harness::{ALONE, Counted, Key, Room, Task, serve, spawn};

/// A free lock with these requests in line, of which the first has been woken.
fn overtaken<K: Key, const N: usize>(limit: u16, line: [char; N]) -> (Room<K>, [Task<K>; N]) {
    let room = Room::with_overtaking(limit);
    let holder = room.hold('A');
    let tasks = line.map(|session| room.request(session));
    drop(holder);
    (room, tasks)
}

#[test]
fn the_woken_request_against_a_newcomer() {
    fn run(session: char) {
        let (room, [mut woken, behind]) = overtaken::<Counted, 2>(2, ['B', 'C']);
        let other = room.clone();
        let thread = spawn(move || drop(other.try_enter(session)));
        woken.poll_if_woken();
        thread.join();
        serve([woken, behind]);
        room.assert_idle();
    }
    model(|| run('A'));
    model(|| run('B'));
}

#[test]
fn the_woken_requests_cancellation_against_a_newcomer() {
    fn run<const N: usize>(line: [char; N]) {
        let (room, tasks) = overtaken::<char, N>(2, line);
        let (other, mut tasks) = (room.clone(), Vec::from(tasks));
        let thread = spawn(move || other.request('D'));
        drop(tasks.remove(0));
        tasks.push(thread.join());
        serve(tasks);
        room.assert_idle();
    }
    model_with(1, || run(['B']));
    model_with(1, || run(['B', 'C']));
    model_with(2, || run(['B', 'B']));
}

#[test]
fn the_last_exit_against_a_poll_or_the_cancellation_of_the_oldest() {
    fn run(cancels: bool) {
        let room = Room::<char>::with_overtaking(1);
        let holder = room.hold('A');
        let mut tasks = Vec::from(['B', 'C'].map(|session| room.request(session)));
        let thread = spawn(move || drop(holder));
        if cancels {
            drop(tasks.remove(0));
        } else {
            tasks[0].poll();
        }
        thread.join();
        serve(tasks);
        room.assert_idle();
    }
    for helper_rounds in [1, 2] {
        model_with(helper_rounds, || run(true));
        model_with(helper_rounds, || run(false));
    }
}

#[test]
fn the_last_exit_against_a_parked_thread_and_its_own_next_entry() {
    model_with(1, || {
        let room = Room::<char>::with_overtaking(1);
        let (holder, other) = (room.hold('A'), room.clone());
        let thread = spawn(move || drop(other.enter('B')));
        drop(holder);
        drop(room.enter('C'));
        thread.join();
        room.assert_idle();
    });
}

#[test]
fn racing_newcomers_stay_within_the_limit() {
    model(|| {
        let (room, tasks) = overtaken::<char, 1>(2, ['B']);
        let pass = |room: Room<char>, session| {
            move || (0..2).filter(|_| room.try_enter(session).is_some()).count()
        };
        let thread = spawn(pass(room.clone(), 'C'));
        let passed = pass(room.clone(), 'D')() + thread.join();
        assert!((1..=2).contains(&passed), "{passed} requests passed");
        serve(tasks);
        room.assert_idle();
    });
}

#[test]
fn racing_newcomers_for_the_only_groups_session_do_not_wait_for_its_oldest() {
    model_with(2, || {
        let (room, [kept]) = overtaken::<char, 1>(2, ['B']);
        let other = room.clone();
        let thread = spawn(move || other.request('B'));
        serve([room.request('B'), thread.join()]);
        serve([kept]);
        room.assert_idle();
    });
}

#[test]
fn an_overtakers_downgrade_against_the_woken_request() {
    model(|| {
        let (room, [mut woken, behind]) = overtaken::<char, 2>(2, ['B', 'C']);
        let alone = room.hold(ALONE);
        let thread = spawn(move || drop(alone.downgrade('B')));
        woken.poll_if_woken();
        thread.join();
        serve([woken, behind]);
        room.assert_idle();
    });
}
