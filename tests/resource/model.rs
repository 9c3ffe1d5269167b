//! Seeded random use of every operation on the paused clock, with futures that are dropped or kept
//! unpolled, and switches that fail, panic or hang. After each step it checks the promises.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;
use std::time::Duration;

use async_gme::{ExclusiveResourceGuard, Resource, ResourceGuard, Status, Switch};
use fastrand::Rng;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::common::Wakes;
use crate::player::secs;

const SESSIONS: usize = 4;

/// What the switches and the test tell each other.
#[derive(Default)]
struct Facts {
    guards: usize,
    attempts: [u32; SESSIONS],
    /// The session that may be handed out, and the number of its load.
    valid: Option<(usize, u32)>,
    /// When the switch under way is due to end. `Some(None)` if it hangs.
    running: Option<Option<Instant>>,
    stay_began: Option<Instant>,
    has_something_to_unload: bool,
    /// A switch cannot panic to report one, since panics are expected of it.
    faults: Vec<&'static str>,
}

struct Value {
    facts: Arc<Mutex<Facts>>,
    rng: Rng,
    may_hang: bool,
    loaded: Option<(usize, u32)>,
    loads: u32,
}

struct Running(Arc<Mutex<Facts>>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.lock().unwrap().running = None;
    }
}

impl Switch<usize> for Value {
    type Error = ();

    async fn switch(&mut self, from: Option<&usize>, to: &usize) -> Result<(), ()> {
        let hangs = self.may_hang && self.rng.u8(..12) == 0;
        let length = secs(self.rng.u64(..4));
        {
            let mut facts = self.facts.lock().unwrap();
            let expected = facts.valid.take().map(|(session, _)| session);
            let faults = [
                (facts.guards > 0, "a switch began under a guard"),
                (facts.running.is_some(), "two switches overlap"),
                (from.copied() != expected, "`from` is wrong"),
                (from == Some(to), "a needless switch"),
            ];
            facts.faults.extend(faults.iter().filter(|it| it.0).map(|it| it.1));
            facts.attempts[*to] += 1;
            facts.has_something_to_unload = true;
            facts.running = Some((!hangs).then(|| Instant::now() + length));
        }
        let _running = Running(Arc::clone(&self.facts));
        self.loaded = None;
        if hangs {
            std::future::pending::<()>().await;
        } else if !length.is_zero() {
            sleep(length).await;
        }
        match self.rng.u8(..8) {
            0 => return Err(()),
            1 | 2 => resume_unwind(Box::new("switch")),
            _ => self.loads += 1,
        }
        self.loaded = Some((*to, self.loads));
        let mut facts = self.facts.lock().unwrap();
        (facts.valid, facts.stay_began) = (self.loaded, Some(Instant::now()));
        Ok(())
    }
}

enum Held<'a> {
    Shared(ResourceGuard<'a, usize, Value>),
    Exclusive(ExclusiveResourceGuard<'a, usize, Value>),
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Session(usize),
    Exclusive,
    Idle(Duration, Instant),
}

struct Waiter<'a> {
    kind: Kind,
    future: Pin<Box<dyn Future<Output = Option<Held<'a>>> + 'a>>,
    wakes: Option<Arc<Wakes>>,
    is_kept_unpolled: bool,
    /// Rule 3: the count that each session's attempts may reach while this one waits.
    bound: Option<[u32; SESSIONS]>,
}

struct Run<'a> {
    resource: &'a Resource<usize, Value>,
    facts: Arc<Mutex<Facts>>,
    rng: Rng,
    stay: Duration,
    cancel_after: Option<Duration>,
    waiters: Vec<Waiter<'a>>,
    held: Vec<Held<'a>>,
    last_exit: Instant,
    unwanted_since: Option<(u32, Instant)>,
    seen: &'a mut BTreeMap<&'static str, u32>,
}

impl<'a> Run<'a> {
    fn facts(&self) -> MutexGuard<'_, Facts> {
        self.facts.lock().unwrap()
    }

    fn saw(&mut self, event: &'static str) {
        *self.seen.entry(event).or_default() += 1;
    }

    fn hold(&mut self, held: Held<'a>) {
        assert!(self.facts().running.is_none(), "a guard during a switch");
        if let Held::Shared(guard) = &held {
            assert!(!self.resource.is_closed(), "a guard after `close`");
            assert!(
                self.held
                    .iter()
                    .all(|other| matches!(other, Held::Shared(it) if it.loaded == guard.loaded))
            );
            assert_eq!(guard.loaded, self.facts().valid, "a guard for a stale load");
            assert_eq!(guard.loaded.map(|it| it.0), Some(*guard.session()));
        } else {
            assert!(self.held.is_empty(), "an exclusive guard has company");
        }
        self.facts().guards += 1;
        self.held.push(held);
    }

    fn request(&mut self, kind: Kind) {
        let resource = self.resource;
        let future = Box::pin(async move {
            match kind {
                Kind::Session(session) => resource.enter(session).await.ok().map(Held::Shared),
                Kind::Exclusive => Some(Held::Exclusive(resource.enter_exclusive().await)),
                Kind::Idle(time, _) => resource.enter_when_idle(time).await.map(Held::Exclusive),
            }
        });
        let attempts = self.facts().attempts;
        let bound = std::array::from_fn(|session| {
            let is_ahead = kind == Kind::Session(session)
                || resource.waiting_for(&session) > 0
                || matches!(resource.status(), Status::Switching { to, .. } if to == session);
            attempts[session] + if is_ahead { 2 } else { 0 }
        });
        let bound = (!matches!(kind, Kind::Idle(..))).then_some(bound);
        self.waiters.push(Waiter { kind, future, wakes: None, is_kept_unpolled: false, bound });
    }

    fn poll(&mut self, at: usize) {
        let (wakes, attempts) = (Wakes::new(), self.facts().attempts);
        let waiter = &mut self.waiters[at];
        let poll = catch_unwind(AssertUnwindSafe(|| wakes.poll(&mut waiter.future)));
        waiter.wakes = Some(wakes);
        // Once a request has been refused, the sessions behind it go on before it is polled.
        let was_waiting = matches!(poll, Ok(Poll::Pending | Poll::Ready(Some(_))));
        if let Some(bound) = waiter.bound.filter(|_| was_waiting) {
            assert!((0..SESSIONS).all(|it| attempts[it] <= bound[it]), "{attempts:?} > {bound:?}");
        }
        if matches!(poll, Ok(Poll::Pending)) {
            return;
        }
        match (self.waiters.remove(at).kind, poll) {
            (kind, Ok(Poll::Ready(Some(held)))) => {
                if let Kind::Idle(time, since) = kind {
                    assert!(self.facts().has_something_to_unload && !self.is_staying());
                    assert!(since.max(self.last_exit).elapsed() >= time, "it was not idle");
                    self.saw("idle");
                }
                self.hold(held);
            }
            (_, Err(panic)) => {
                assert_eq!(panic.downcast_ref(), Some(&"switch"));
                self.saw("panic");
            }
            (Kind::Idle(..), _) => assert!(self.resource.is_closed()),
            _ => self.saw("refusal"),
        }
    }

    fn is_staying(&self) -> bool {
        let began = self.facts().stay_began;
        began.is_some_and(|it| it.elapsed() < self.stay) && !self.resource.is_closed()
    }

    fn leave(&mut self) {
        if !self.held.is_empty() {
            self.facts().guards -= 1;
            drop(self.held.swap_remove(self.rng.usize(..self.held.len())));
            self.last_exit = Instant::now();
        }
    }

    async fn step(&mut self) {
        let session = self.rng.usize(..SESSIONS);
        let waiter = self.rng.choice(0..self.waiters.len());
        let now = Instant::now();
        match (self.rng.u8(..40), waiter) {
            (0..8, _) => self.request(Kind::Session(session)),
            (8, _) => self.request(Kind::Exclusive),
            (9 | 10, _) => self.request(Kind::Idle(secs(session as u64), now)),
            (11, _) => self
                .resource
                .try_enter(session)
                .map(Held::Shared)
                .into_iter()
                .for_each(|it| self.hold(it)),
            (12, _) => self
                .resource
                .try_enter_exclusive()
                .map(Held::Exclusive)
                .into_iter()
                .for_each(|it| self.hold(it)),
            (13..18, Some(at)) => drop(self.waiters.remove(at)),
            (18, Some(at)) => {
                let waiter = &mut self.waiters[at];
                (waiter.is_kept_unpolled, waiter.bound) = (!waiter.is_kept_unpolled, None);
            }
            (19, Some(at)) if !self.waiters[at].is_kept_unpolled => self.poll(at),
            (20, _) => match self.held.last_mut() {
                Some(Held::Shared(guard)) => {
                    let clone = Held::Shared(guard.clone());
                    self.held.push(clone);
                    self.facts().guards += 1;
                }
                Some(Held::Exclusive(guard)) => {
                    guard.unload();
                    let mut facts = self.facts();
                    (facts.valid, facts.has_something_to_unload) = (None, false);
                }
                None => {}
            },
            (21 | 22, _) => {
                let was_loaded = self.facts().valid.take_if(|it| it.0 == session).is_some();
                assert_eq!(self.resource.invalidate(&session), was_loaded);
                if was_loaded {
                    self.facts().stay_began = None;
                    // An admitted request goes to the back of the line, with a new bound.
                    let is_requeued = |it: &&mut Waiter<'_>| it.kind == Kind::Session(session);
                    self.waiters.iter_mut().filter(is_requeued).for_each(|it| it.bound = None);
                    self.saw("invalidation");
                }
            }
            (23, _) if self.rng.u8(..40) == 0 => self.resource.close(),
            (24..32, _) => self.leave(),
            _ => sleep(secs(1)).await,
        }
    }

    /// Runs the resource's tasks and the woken futures until none of them has anything to do.
    async fn settle(&mut self) {
        let mut quiet = 0;
        for _ in 0..1000 {
            let is_due = |it: &Waiter<'_>| {
                !it.is_kept_unpolled && it.wakes.as_ref().is_none_or(|it| it.count() > 0)
            };
            let due = self.waiters.iter().enumerate().filter(|(_, it)| is_due(it)).map(|it| it.0);
            match self.rng.choice(Vec::from_iter(due)) {
                Some(at) => (quiet, ()) = (0, self.poll(at)),
                None if quiet == 3 => return,
                None => (quiet, ()) = (quiet + 1, yield_now().await),
            }
        }
        panic!("the futures keep being woken");
    }

    fn check(&mut self) {
        let (stats, status, is_staying) =
            (self.resource.stats(), self.resource.status(), self.is_staying());
        let facts = self.facts.lock().unwrap();
        assert_eq!(facts.faults, [""; 0]);
        assert_eq!(stats.holders, self.held.len());
        assert_eq!(self.resource.loaded(), facts.valid.map(|it| it.0));
        assert_eq!(matches!(status, Status::Switching { .. }), facts.running.is_some());
        assert!(facts.running.flatten().is_none_or(|end| Instant::now() < end), "a switch is late");

        let attempts: u32 = facts.attempts.iter().sum();
        let is_unwanted =
            matches!(status, Status::Switching { to, .. } if self.resource.waiting_for(&to) == 0);
        let since =
            self.unwanted_since.filter(|it| it.0 == attempts).unwrap_or((attempts, Instant::now()));
        self.unwanted_since = is_unwanted.then_some(since);
        if let (Some((_, since)), Some(limit)) = (self.unwanted_since, self.cancel_after) {
            assert!(since.elapsed() < limit, "a cancellation is late");
        }

        // A future that is kept unpolled may be inside, which is the lock's one limit.
        if self.waiters.iter().all(|it| !it.is_kept_unpolled) {
            let count = |kind| self.waiters.iter().filter(|it| it.kind == kind).count();
            let in_sessions = (0..SESSIONS).map(|session| {
                assert_eq!(self.resource.waiting_for(&session), count(Kind::Session(session)));
                count(Kind::Session(session))
            });
            assert_eq!(stats.waiting, in_sessions.sum::<usize>() + count(Kind::Exclusive));
            let has_cause = !self.held.is_empty() || facts.running.is_some() || is_staying;
            assert!(stats.waiting == 0 || has_cause, "a request waits for nothing");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_promise_holds_at_every_step() {
    let (mut seen, mut cancelled) = (BTreeMap::new(), 0);
    for seed in 0..200 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let (stay, cancel_after) =
            (secs(rng.u64(..3) * 2), rng.choice([None, Some(0), Some(2)]).flatten().map(secs));
        let facts = Arc::default();
        let may_hang = cancel_after.is_some();
        let value =
            Value { facts: Arc::clone(&facts), rng: rng.fork(), may_hang, loaded: None, loads: 0 };
        let resource = Resource::new(value).with_min_stay(stay);
        let resource = cancel_after.into_iter().fold(resource, Resource::with_cancel_after);
        let mut run = Run {
            resource: &resource,
            facts,
            rng,
            stay,
            cancel_after,
            waiters: Vec::new(),
            held: Vec::new(),
            last_exit: Instant::now(),
            unwanted_since: None,
            seen: &mut seen,
        };
        for _ in 0..300 {
            run.step().await;
            run.settle().await;
            run.check();
        }
        cancelled += resource.stats().cancelled;
    }
    assert!(
        cancelled > 50 && seen.len() == 4 && seen.values().all(|&count| count > 50),
        "{seen:?}"
    );
}
