//! `Gme`.

use std::sync::Arc;

use async_gme::Gme;

use crate::task::{complete, waiting};

#[unsafe(no_mangle)]
extern "C" fn check_lock_admits_one_session_at_a_time() {
    static GME: Gme<&str> = Gme::new();

    let (ann, bob) = (complete(GME.enter("jazz")), GME.blocking_enter("jazz"));
    assert!(ann.is_leader() && !bob.is_leader());
    assert!(GME.try_enter("rock").is_none() && GME.try_enter_exclusive().is_none());
    drop((ann, bob));
    assert_eq!(*GME.try_enter("rock").unwrap().session(), "rock");
}

#[unsafe(no_mangle)]
extern "C" fn check_lock_admits_waiters_in_groups() {
    let gme = Arc::new(Gme::new());
    let jazz = complete(gme.enter("jazz"));
    let cancelled = waiting(gme.enter("folk"));
    let first = waiting(gme.enter("rock"));
    let alone = waiting(gme.enter_exclusive());
    let second = waiting(gme.clone().enter_owned("rock"));
    drop(cancelled);
    assert_eq!(gme.waiting(), 3);
    assert!(jazz.is_contested() && !first.is_woken());

    drop(jazz);
    let rock = (first.admitted(), second.admitted());
    assert!(rock.0.is_leader() && !rock.1.is_leader() && !alone.is_woken());
    drop(rock);
    assert!(!alone.admitted().is_contested());
}

/// Enough sessions that their nodes are reclaimed and used again.
#[unsafe(no_mangle)]
extern "C" fn check_lock_hands_over_many_times() {
    let gme = Gme::new();
    let mut holder = complete(gme.enter(0.to_string()));
    for session in (1..10_000).map(|number| number.to_string()) {
        let next = waiting(gme.enter(session.clone()));
        drop(holder);
        holder = next.admitted();
        assert_eq!(*holder.session(), session);
    }
}
