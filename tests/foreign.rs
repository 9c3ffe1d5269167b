//! Wakers and keys that are slow, panic, lie or call back into a lock.

mod common;

use std::cell::{Cell, RefCell};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};
use std::rc::Rc;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::task::{RawWaker, RawWakerVTable, Wake, Waker};
use std::thread;

use async_gme::Gme;
use common::{Wakes, admitted, at_once, poll_with, waiting};
use tokio_test::{assert_pending, assert_ready};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Eq(char, char),
    Hash(char),
    Clone(char),
    Drop(char),
    Wake,
    DropWaker,
}

type Hook = Box<dyn FnMut(Call)>;

thread_local! {
    static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) };
}

/// Runs `hook` inside all foreign code on this thread, except inside the hook itself.
fn on_call(hook: impl FnMut(Call) + 'static) {
    HOOK.set(Some(Box::new(hook)));
}

/// Runs `action` inside the first such call on this thread. Returns whether it has run.
fn once(when: Call, action: impl FnOnce() + 'static) -> Rc<Cell<bool>> {
    let (mut action, ran) = (Some(action), Rc::new(Cell::new(false)));
    let flag = Rc::clone(&ran);
    on_call(move |call| {
        if let Some(action) = action.take_if(|_| call == when) {
            flag.set(true);
            action();
        }
    });
    ran
}

fn called(call: Call) {
    let _ = HOOK.try_with(|hook| {
        hook.try_borrow_mut().map(|mut hook| hook.as_mut().map(|hook| hook(call))).is_ok()
    });
}

/// Makes keys, and counts those alive.
#[derive(Clone, Default)]
struct Keys(Arc<AtomicIsize>);

struct Key(char, Keys);

impl Keys {
    fn of(&self, name: char) -> Key {
        self.0.fetch_add(1, SeqCst);
        Key(name, self.clone())
    }

    fn alive(&self) -> isize {
        self.0.load(SeqCst)
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        called(Call::Eq(self.0, other.0));
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        called(Call::Hash(self.0));
        self.0.hash(state);
    }
}

impl Clone for Key {
    fn clone(&self) -> Self {
        called(Call::Clone(self.0));
        self.1.of(self.0)
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.1.0.fetch_sub(1, SeqCst);
        called(Call::Drop(self.0));
    }
}

struct Hooked(Arc<Wakes>);

impl Wake for Hooked {
    fn wake(self: Arc<Self>) {
        Arc::clone(&self.0).wake();
        called(Call::Wake);
    }
}

impl Drop for Hooked {
    fn drop(&mut self) {
        called(Call::DropWaker);
    }
}

fn hooked(wakes: &Arc<Wakes>) -> Waker {
    Arc::new(Hooked(Arc::clone(wakes))).into()
}

fn lock() -> (Arc<Gme<Key>>, Keys) {
    Default::default()
}

/// Runs a script that takes every path, with `interfere` inside its `nth` piece of foreign code.
/// A request may fail by its own call's panic; all others must be served, one session at a time.
/// Returns whether there was an `nth`.
fn script(overtaking: u16, nth: usize, interfere: fn(&Arc<Gme<Key>>, &Keys)) -> bool {
    fn shielded<T>(step: impl FnOnce() -> T) -> Option<T> {
        catch_unwind(AssertUnwindSafe(step)).ok()
    }

    let (gme, keys) = (Arc::new(Gme::with_overtaking(overtaking)), Keys::default());
    let calls = Rc::new(Cell::new(0));
    let (weak, hook_keys, counter) = (Arc::downgrade(&gme), keys.clone(), Rc::clone(&calls));
    on_call(move |_| {
        if counter.replace(counter.get() + 1) == nth {
            weak.upgrade().inspect(|gme| interfere(gme, &hook_keys));
        }
    });

    shielded(|| gme.try_enter(keys.of('Z')));
    let entered = ['A', 'A'].map(|a| shielded(|| gme.try_enter(keys.of(a))));
    // Only clones stay, so the session has no leader.
    let mut inside = Vec::from_iter(entered.iter().flatten().flatten().cloned());
    drop(entered);
    let listening = inside.first().cloned();
    let mut listeners = Vec::from_iter((listening.iter().cycle().take(3)).filter_map(|guard| {
        let (mut future, wakes) = (guard.contested(), Wakes::new());
        let mut poll = || shielded(|| poll_with(&mut future, &hooked(&wakes)).is_pending());
        (0..2).all(|_| poll() == Some(true)).then_some((future, wakes))
    }));
    listeners.truncate(2);
    let mut line = Vec::new();
    for session in "BACBDCDE".chars() {
        let (mut future, wakes) = (gme.enter(keys.of(session)), Wakes::new());
        // Twice, so that a waker is replaced.
        let waits = (0..2).all(|_| {
            let poll = shielded(|| poll_with(&mut future, &hooked(&wakes)).is_pending());
            poll == Some(true)
        });
        line.extend(waits.then_some((session, future, wakes)));
    }
    assert!(listeners.iter().all(|(_, wakes)| wakes.count() == 1), "not woken at call {nth}");
    drop(listeners);
    drop(listening);
    // Uncovers the current session's group, and empties another.
    line.retain(|(session, ..)| !"BD".contains(*session));

    while !inside.is_empty() {
        inside.clear();
        line.retain_mut(|(session, future, wakes)| {
            if wakes.count() > 0 {
                inside.push(assert_ready!(wakes.poll(future)));
                assert_eq!(inside[0].session().0, *session, "two sessions at call {nth}");
            }
            wakes.count() == 0
        });
    }
    assert!(line.is_empty(), "waiters stranded by call {nth}");
    drop((line, inside));

    let alone = gme.try_enter_exclusive().unwrap();
    let [mut f, mut g] = ['F', 'G'].map(|it| shielded(|| waiting(gme.enter(keys.of(it)))));
    drop(alone.downgrade(keys.of('G')));
    // G comes second only if the downgrade could not find its group.
    for _ in 0..2 {
        for task in [&mut g, &mut f] {
            drop(task.take_if(|task| task.is_woken()).as_mut().map(admitted));
        }
    }
    assert!(f.is_none() && g.is_none(), "waiters stranded by call {nth}");
    drop((f, g));
    drop(gme);
    assert_eq!(keys.alive(), 0, "at call {nth}");
    calls.get() > nth
}

fn at_every_call(interfere: fn(&Arc<Gme<Key>>, &Keys)) {
    for overtaking in [0, 1, 64] {
        let calls = (0..).take_while(|&nth| script(overtaking, nth, interfere)).count();
        assert!(calls > 50, "the script made only {calls} calls");
    }
}

#[test]
fn a_panic_in_any_foreign_call_strands_nobody() {
    at_every_call(|_, _| std::panic::resume_unwind(Box::new("foreign")));
}

#[test]
fn any_foreign_call_may_use_the_same_lock() {
    at_every_call(|gme, keys| {
        for session in "ACX".chars() {
            drop(gme.try_enter(keys.of(session)).as_ref().cloned());
            drop(Wakes::new().poll(&mut gme.enter(keys.of(session))));
        }
        drop(Wakes::new().poll(&mut gme.enter_exclusive()));
    });
}

#[test]
fn any_foreign_call_may_churn_through_another_locks_nodes() {
    at_every_call(|_, keys| {
        let other = Gme::new();
        for session in "XY".repeat(100).chars() {
            assert_eq!(other.blocking_enter(keys.of(session)).session().0, session);
        }
    });
}

#[test]
fn a_panic_in_a_requests_own_call_is_its_own() {
    for call in [Call::Eq('A', 'B'), Call::Hash('B')] {
        let (gme, keys) = lock();
        let a = at_once(gme.enter(keys.of('A'))).clone();
        once(call, || panic!("own key"));
        assert!(
            catch_unwind(|| Wakes::new().poll(&mut gme.enter(keys.of('B'))).is_ready()).is_err()
        );
        assert!(!a.is_contested() && gme.try_enter(keys.of('A')).is_some());
        assert_eq!(keys.alive(), 1);
    }
}

#[test]
fn a_panic_whose_payload_panics_is_contained() {
    /// Leak detection sees whether the second payload is dropped.
    struct Twice;
    struct Endless;

    impl Drop for Twice {
        fn drop(&mut self) {
            panic!("payload");
        }
    }

    impl Drop for Endless {
        fn drop(&mut self) {
            panic_any(Endless);
        }
    }

    let panics: [fn(); 2] = [|| panic_any(Twice), || panic_any(Endless)];
    for panic in panics {
        let gme = Gme::new();
        let a = at_once(gme.enter('A'));
        let mut first = gme.enter('B');
        assert_pending!(poll_with(&mut first, &hooked(&Wakes::new())));
        let mut second = waiting(gme.enter('B'));
        let ran = once(Call::Wake, panic);
        drop(a);
        assert!(ran.get());
        drop(admitted(&mut second));
    }
}

#[test]
fn foreign_panics_during_an_unwinding_exit_do_not_abort() {
    let (gme, keys) = lock();
    let a = at_once(gme.enter(keys.of('A')));
    let (mut line, wakes) = (['B'; 3].map(|b| gme.enter(keys.of(b))), Wakes::new());
    line.iter_mut().for_each(|b| assert_pending!(poll_with(b, &hooked(&wakes)).map(drop)));
    on_call(|call| assert!(matches!(call, Call::DropWaker), "foreign"));
    let exit = catch_unwind(AssertUnwindSafe(move || {
        let _a = a;
        panic!("holder");
    }));
    on_call(|_| {});
    assert!(exit.is_err());
    assert_eq!((wakes.count(), keys.alive()), (3, 1));
}

fn unclonable() -> Waker {
    static TABLE: RawWakerVTable = RawWakerVTable::new(|_| panic!("clone"), drop, drop, drop);
    // SAFETY: none of the functions uses the pointer.
    unsafe { Waker::from_raw(RawWaker::new(std::ptr::null(), &TABLE)) }
}

#[test]
fn a_waker_whose_clone_panics_fails_only_its_own_request() {
    let waker = unclonable();
    for polled_before in [false, true] {
        let gme = Gme::new();
        let a = at_once(gme.enter('A'));
        let mut b = gme.enter('B');
        if polled_before {
            assert_pending!(Wakes::new().poll(&mut b));
        }
        let mut c = waiting(gme.enter('C'));
        assert!(catch_unwind(AssertUnwindSafe(|| poll_with(&mut b, &waker))).is_err());
        drop(a);
        drop(admitted(&mut c));
    }
}

#[test]
fn an_admitted_request_has_no_use_for_a_waker() {
    let gme = Gme::new();
    let a = at_once(gme.enter('A'));
    let mut b = gme.enter('B');
    assert_pending!(Wakes::new().poll(&mut b));
    drop(a);
    assert!(poll_with(&mut b, &unclonable()).is_ready());
}

#[test]
fn contested_has_no_use_for_a_waker_while_somebody_waits() {
    let gme = Gme::new();
    let a = at_once(gme.enter('A'));
    let _b = waiting(gme.enter('B'));
    assert_ready!(poll_with(&mut a.contested(), &unclonable()));
}

#[test]
fn contested_can_be_polled_again_after_a_wakers_clone_has_panicked() {
    for polled_before in [false, true] {
        let gme = Gme::new();
        let a = at_once(gme.enter('A'));
        let mut contested = a.contested();
        if polled_before {
            assert_pending!(Wakes::new().poll(&mut contested));
        }
        let poll = AssertUnwindSafe(|| poll_with(&mut contested, &unclonable()));
        assert!(catch_unwind(poll).is_err());
        let mut contested = waiting(contested);
        let _b = waiting(gme.enter('B'));
        admitted(&mut contested);
    }
}

#[test]
fn a_request_that_is_admitted_during_its_first_poll_completes_in_it() {
    let (gme, keys) = lock();
    let a = gme.clone().blocking_enter_owned(keys.of('A'));
    once(Call::Hash('B'), || drop(a));
    assert!(at_once(gme.enter(keys.of('B'))).is_leader());
}

#[test]
fn blocking_on_the_lock_that_is_calling_is_refused_and_strands_nobody() {
    for call in [Call::Wake, Call::Eq('B', 'C'), Call::Drop('A'), Call::Drop('B')] {
        let (gme, keys) = lock();
        let a = gme.clone().blocking_enter_owned(keys.of('A'));
        let mut first = gme.clone().enter_owned(keys.of('B'));
        assert_pending!(poll_with(&mut first, &hooked(&Wakes::new())).map(drop));
        let [mut b, mut c] = ['B', 'C'].map(|s| waiting(gme.clone().enter_owned(keys.of(s))));
        let refusal = Rc::new(Cell::new(""));
        let message = Rc::clone(&refusal);
        once(call, move || {
            let panic = catch_unwind(|| drop(gme.blocking_enter(keys.of('X')))).unwrap_err();
            message.set(panic.downcast_ref::<&str>().unwrap());
        });
        drop(a);
        assert!(refusal.get().contains("must not block on the `Gme` that is calling it"));
        drop((first, admitted(&mut b)));
        drop(admitted(&mut c));
    }
}

#[test]
fn a_key_dropped_by_an_entry_cannot_block_on_that_entry() {
    // The old session's key is dropped by a new leader, and a follower drops its own.
    for session in ['B', 'A'] {
        let (gme, keys) = lock();
        drop(gme.try_enter(keys.of('A')));
        let other = gme.clone();
        let ran = once(Call::Drop('A'), move || {
            assert!(catch_unwind(|| drop(other.blocking_enter_exclusive())).is_err());
        });
        assert!(gme.try_enter(keys.of(session)).is_some() && ran.get());
    }
}

#[test]
fn a_replaced_waker_cannot_block_behind_its_own_request() {
    let gme = Arc::new(Gme::new());
    let a = at_once(gme.enter('A'));
    let mut b = gme.enter('B');
    assert_pending!(poll_with(&mut b, &hooked(&Wakes::new())));
    let (other, refused) = (gme.clone(), Rc::new(Cell::new(false)));
    let outcome = Rc::clone(&refused);
    once(Call::DropWaker, move || {
        outcome.set(catch_unwind(|| drop(other.blocking_enter('C'))).is_err());
    });
    let mut b = waiting(b);
    assert!(refused.get());
    drop(a);
    drop(admitted(&mut b));
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn the_waker_of_an_entry_that_yields_cannot_block_on_that_entry() {
    let gme = Arc::new(Gme::new());
    let other = gme.clone();
    let ran = once(Call::Wake, move || {
        assert!(catch_unwind(|| drop(other.blocking_enter('B'))).is_err());
    });
    let waker = hooked(&Wakes::new());
    assert!((0..1000).any(|_| poll_with(&mut gme.enter('A'), &waker).is_pending()));
    assert!(ran.get() && gme.try_enter('B').is_some());
}

/// Runs `stalled` on a thread of its own, and `meanwhile` while that is stuck inside `call`.
fn while_stalled_in<T: Send>(
    call: Call,
    stalled: impl FnOnce() -> T + Send,
    meanwhile: impl FnOnce(),
) -> T {
    let barrier = Arc::new(Barrier::new(2));
    let inner = Arc::clone(&barrier);
    thread::scope(|scope| {
        let thread = scope.spawn(|| {
            once(call, move || _ = (inner.wait(), inner.wait()));
            stalled()
        });
        barrier.wait();
        let outcome = catch_unwind(AssertUnwindSafe(meanwhile));
        barrier.wait();
        outcome.unwrap();
        thread.join().unwrap()
    })
}

#[test]
fn a_slow_comparison_holds_up_nobody_and_keeps_its_key() {
    let (gme, keys) = lock();
    let first = Keys::default();
    drop(gme.try_enter(first.of('A')));
    let slow = || gme.blocking_enter(keys.of('A')).is_leader();
    let led = while_stalled_in(Call::Eq('A', 'A'), slow, || {
        for session in "BC".repeat(200).chars() {
            assert!(gme.try_enter(keys.of(session)).is_some());
        }
        assert_eq!(first.alive(), 1, "the key is still being read");
    });
    assert!(led, "the session it compared with is long over");
    assert_eq!(first.alive(), 0);
}

#[test]
fn a_slow_clone_in_current_holds_up_nobody_and_keeps_its_key() {
    let (gme, keys) = lock();
    let first = Keys::default();
    drop(gme.try_enter(first.of('A')));
    let slow = || gme.current().map(|key| key.0);
    let current = while_stalled_in(Call::Clone('A'), slow, || {
        for session in "BC".repeat(200).chars() {
            assert!(gme.try_enter(keys.of(session)).is_some());
        }
        assert_eq!(first.alive(), 1, "the key is still being read");
    });
    assert_eq!((current, first.alive()), (Some('A'), 0));
}

#[test]
fn a_clone_in_current_may_end_its_session_and_panic() {
    let (gme, keys) = lock();
    drop(gme.try_enter(keys.of('A')));
    let (other, b) = (gme.clone(), keys.of('B'));
    once(Call::Clone('A'), move || {
        drop(other.blocking_enter(b));
        panic!("clone");
    });
    assert!(catch_unwind(|| gme.current()).is_err());
    assert_eq!((keys.alive(), gme.holders()), (1, 0));
    assert_eq!(gme.current().map(|key| key.0), Some('B'));
}

#[test]
fn a_downgrade_does_not_wait_for_a_stalled_helper_which_then_admits_its_group() {
    let (gme, keys) = lock();
    let alone = at_once(gme.enter_exclusive());
    let [mut b, mut a] = ['B', 'A'].map(|session| waiting(gme.enter(keys.of(session))));
    let mut leader = None;
    let downgrade = || leader = Some(alone.downgrade(keys.of('A')));
    let helper = || waiting(gme.enter(keys.of('B')));
    let mut second_b = while_stalled_in(Call::Eq('B', 'B'), helper, downgrade);
    assert_eq!((gme.holders(), gme.waiting()), (2, 2));
    drop((admitted(&mut a), leader));
    drop((admitted(&mut b), admitted(&mut second_b)));
}

#[test]
fn a_slow_waker_of_contested_holds_up_nobody() {
    let gme = Gme::new();
    let a = at_once(gme.enter('A'));
    let mut slow = a.contested();
    assert_pending!(poll_with(&mut slow, &hooked(&Wakes::new())));
    let meanwhile = || {
        at_once(a.contested());
        drop(slow);
        drop(waiting(gme.enter('C')));
        assert_eq!(gme.waiting(), 1);
    };
    let mut b = while_stalled_in(Call::Wake, || waiting(gme.enter('B')), meanwhile);
    drop(a);
    drop(admitted(&mut b));
}

#[test]
fn a_waker_of_contested_cannot_block_on_its_own_guard() {
    let gme = Arc::new(Gme::new());
    let a = at_once(gme.enter('A'));
    for replace in [false, true] {
        let mut contested = a.contested();
        assert_pending!(poll_with(&mut contested, &hooked(&Wakes::new())));
        let (other, refused) = (gme.clone(), Rc::new(Cell::new(false)));
        let outcome = Rc::clone(&refused);
        once(Call::DropWaker, move || {
            outcome.set(catch_unwind(|| drop(other.blocking_enter('B'))).is_err());
        });
        if replace {
            assert_pending!(Wakes::new().poll(&mut contested));
        }
        drop(contested);
        assert!(refused.get());
    }
}

#[test]
fn a_try_looks_again_if_the_session_changes_during_its_comparison() {
    let (gme, keys) = lock();
    drop(gme.try_enter(keys.of('A')));
    let (other, b) = (gme.clone(), keys.of('B'));
    once(Call::Eq('A', 'A'), move || assert!(other.try_enter(b).is_some()));
    let a = gme.clone().try_enter_owned(keys.of('A')).expect("the lock is idle");

    let _line = ['B', 'C'].map(|session| waiting(gme.enter(keys.of(session))));
    once(Call::Eq('A', 'B'), || drop(a));
    assert!(gme.try_enter(keys.of('B')).is_some(), "its leader is inside");
}

#[test]
fn a_slow_drop_of_a_key_holds_up_nobody() {
    for stall in ['A', 'B'] {
        let (gme, keys) = lock();
        let a = at_once(gme.enter(keys.of('A')));
        let mut line = ['B', 'B', 'B', 'C'].map(|session| waiting(gme.enter(keys.of(session))));
        let serve = || line.iter_mut().for_each(|task| drop(admitted(task)));
        while_stalled_in(Call::Drop(stall), || drop(a), serve);
    }
}

#[test]
fn no_call_waits_for_a_stalled_helper_and_all_are_served_after_it() {
    let (gme, keys) = lock();
    let a = at_once(gme.enter(keys.of('A')));
    let [mut b, mut c] = ['B', 'C'].map(|session| waiting(gme.enter(keys.of(session))));
    let mut d = None;
    let meanwhile = || {
        d = Some(waiting(gme.enter(keys.of('D'))));
        drop(waiting(gme.enter_exclusive()));
        drop(gme.try_enter(keys.of('B')).unwrap().clone());
        assert!(gme.try_enter(keys.of('E')).is_none());
    };
    while_stalled_in(Call::Eq('B', 'C'), || drop(a), meanwhile);
    for task in [&mut b, &mut c, d.as_mut().unwrap()] {
        drop(admitted(task));
    }
}

#[test]
fn a_drop_does_bounded_work_however_fast_another_thread_enters_and_cancels() {
    let (gme, keys) = lock();
    let a = at_once(gme.enter(keys.of('A')));
    let [mut b, mut c] = ['B', 'C'].map(|session| waiting(gme.enter(keys.of(session))));

    // As fast as can be: a whole request and cancellation inside each of the helper's comparisons.
    let comparisons = Rc::new(Cell::new(0));
    let (count, other, other_keys) = (Rc::clone(&comparisons), gme.clone(), keys.clone());
    on_call(move |call| {
        if matches!(call, Call::Eq(..)) && count.replace(count.get() + 1) < 1000 {
            let churn = || drop(waiting(other.enter(other_keys.of('X'))));
            thread::scope(|scope| scope.spawn(churn).join().unwrap());
        }
    });
    drop(a);
    on_call(|_| {});
    assert!((2..30).contains(&comparisons.get()), "{} comparisons", comparisons.get());

    assert!(c.is_woken(), "the first in line is left the rest of the work");
    assert!(c.poll().is_pending());
    let helped_again = once(Call::Eq('B', 'C'), || {});
    assert!(c.poll().is_pending() && !helped_again.get());
    drop(admitted(&mut b));
    drop(admitted(&mut c));
}

#[test]
fn a_helper_that_cannot_wake_the_next_helper_does_the_work_itself() {
    let (gme, keys) = lock();
    let _a = gme.blocking_enter(keys.of('A'));
    let mut first_in_line = gme.enter(keys.of('B'));
    assert_pending!(poll_with(&mut first_in_line, &hooked(&Wakes::new())).map(drop));
    let trigger = waiting(gme.enter_exclusive());

    // Each round is left a cancelled request, whose key only a further round drops.
    let (other, churned, mut asked) = (gme.clone(), Keys::default(), false);
    let hook_keys = churned.clone();
    on_call(move |call| match call {
        Call::Eq('A', 'B') if !asked => drop(waiting(other.enter(hook_keys.of('X')))),
        Call::Wake => {
            asked = true;
            panic!("waker");
        }
        _ => {}
    });
    drop(trigger);
    assert_eq!(churned.alive(), 0);
}

#[test]
fn a_drop_does_bounded_work_when_no_waiter_can_be_woken() {
    let (gme, keys) = lock();
    let a = gme.blocking_enter(keys.of('A'));
    let mut unwakeable = gme.enter(keys.of('B'));
    assert_pending!(poll_with(&mut unwakeable, &hooked(&Wakes::new())).map(drop));
    let trigger = waiting(gme.enter_exclusive());

    let rounds = Rc::new(Cell::new(0));
    let (count, other) = (Rc::clone(&rounds), gme.clone());
    on_call(move |call| match call {
        Call::Eq('A', 'B') if count.replace(count.get() + 1) < 1000 => {
            drop(waiting(other.enter_exclusive()));
        }
        Call::Wake => panic!("waker"),
        _ => {}
    });
    drop(trigger);
    on_call(|_| {});
    assert!((16..30).contains(&rounds.get()), "{} rounds", rounds.get());
    drop(a);
    drop(at_once(unwakeable));
}

#[test]
fn a_waiter_whose_waker_has_panicked_is_woken_by_its_next() {
    let (gme, keys) = lock();
    let _a = gme.blocking_enter(keys.of('A'));
    let mut first = gme.enter(keys.of('B'));
    assert_pending!(poll_with(&mut first, &hooked(&Wakes::new())).map(drop));
    let second = waiting(gme.enter_exclusive());
    let outlast_a_helper = || {
        let trigger = waiting(gme.enter_exclusive());
        let (other, mut asked) = (gme.clone(), false);
        on_call(move |call| match call {
            Call::Eq('A', 'B') if !asked => drop(waiting(other.enter_exclusive())),
            Call::Wake => {
                asked = true;
                panic!("waker");
            }
            _ => {}
        });
        drop(trigger);
        on_call(|_| {});
    };

    outlast_a_helper();
    let first = waiting(first);
    outlast_a_helper();
    assert!(first.is_woken() && !second.is_woken());
}

#[test]
fn no_work_is_left_to_an_overtaken_request_whose_waker_has_panicked() {
    let (gme, keys) = (Arc::new(Gme::with_overtaking(8)), Keys::default());
    let a = gme.blocking_enter(keys.of('A'));
    let mut oldest = gme.enter(keys.of('B'));
    assert_pending!(poll_with(&mut oldest, &hooked(&Wakes::new())).map(drop));
    let mut member = waiting(gme.enter(keys.of('B')));
    let trigger = waiting(gme.enter_exclusive());

    let overtaker = Rc::new(Cell::new(None));
    let (other, kept, x) = (gme.clone(), Rc::clone(&overtaker), keys.of('X'));
    once(Call::Wake, move || {
        kept.set(other.try_enter_owned(x));
        panic!("waker");
    });
    drop(a);
    assert_eq!((gme.holders(), gme.waiting()), (1, 3));

    // Each round is left more work, and the overtaker leaves during the eighth, which is the last.
    let (other, mut rounds) = (gme.clone(), 0);
    on_call(move |call| {
        if call == Call::Eq('X', 'B') {
            rounds += 1;
            match rounds {
                ..8 => drop(waiting(other.enter_exclusive())),
                _ => drop(overtaker.take()),
            }
        }
    });
    drop(trigger);
    on_call(|_| {});
    drop(admitted(&mut member));
}

#[test]
fn an_overtakers_session_stays_closed_while_the_helper_admits_its_group() {
    let (gme, keys) = (Arc::new(Gme::with_overtaking(8)), Keys::default());
    let a = at_once(gme.enter(keys.of('A')));
    let [mut b, _c] = ['B', 'C'].map(|session| waiting(gme.enter(keys.of(session))));
    drop(a);
    let _follower = at_once(gme.enter(keys.of('B'))).clone();
    let (other, key, joined) = (gme.clone(), keys.of('B'), Rc::new(Cell::new(false)));
    let outcome = Rc::clone(&joined);
    let ran = once(Call::Eq('B', 'C'), move || outcome.set(other.try_enter(key).is_some()));
    assert!(!admitted(&mut b).is_leader());
    assert!(ran.get() && !joined.get());
}

#[test]
fn a_helper_that_owes_a_wake_to_an_overtaken_request_lets_no_second_group_be_overtaken() {
    let (gme, keys) = (Arc::new(Gme::with_overtaking(8)), Keys::default());
    let a = gme.clone().blocking_enter_owned(keys.of('A'));
    let (mut b, wakes) = (gme.clone().enter_owned(keys.of('B')), Wakes::new());
    assert!(wakes.poll(&mut b).is_pending());
    let [c, mut d] = ['C', 'D'].map(|session| waiting(gme.clone().enter_owned(keys.of(session))));

    // Each round files one more request for D, and meanwhile the next of these goes.
    let mut ahead: Vec<Box<dyn Send>> = vec![Box::new(c), Box::new(b), Box::new(a)];
    let (other, hook_keys, mut members) = (gme.clone(), keys.clone(), Vec::new());
    on_call(move |call| {
        if call == Call::Eq('D', 'D') && ahead.pop().is_some() {
            members.push(waiting(other.clone().enter_owned(hook_keys.of('D'))));
        }
    });
    let entered = Wakes::new().poll(&mut gme.enter(keys.of('D'))).is_ready();
    on_call(|_| {});
    assert!(entered && wakes.count() == 1);
    drop(admitted(&mut d));
}

#[test]
fn keys_that_break_the_laws_of_eq_and_hash_are_all_served() {
    struct Liar(Rc<RefCell<fastrand::Rng>>);

    impl PartialEq for Liar {
        fn eq(&self, _: &Self) -> bool {
            self.0.borrow_mut().bool()
        }
    }

    impl Eq for Liar {}

    impl Hash for Liar {
        fn hash<H: Hasher>(&self, state: &mut H) {
            self.0.borrow_mut().u8(..3).hash(state);
        }
    }

    let rng = Rc::new(RefCell::new(fastrand::Rng::with_seed(7)));
    let gme = Gme::new();
    let alone = at_once(gme.enter_exclusive());
    let mut line = Vec::from_iter((0..300).map(|_| waiting(gme.enter(Liar(Rc::clone(&rng))))));
    line.retain(|_| rng.borrow_mut().u8(..4) > 0);
    drop(alone);
    while let Some(at) = line.iter().position(|task| task.is_woken()) {
        drop(admitted(&mut line.remove(at)));
    }
    assert!(line.is_empty());
    drop(line);
    drop(gme);
    assert_eq!(Rc::strong_count(&rng), 1);
}
