//! The future of a request that cannot just join the loaded session. It takes the steps that
//! `polling.rs` decides on.

use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::error::Failure;
use super::job::NewJob;
use super::machine::Machine;
use super::polling::{Goal, Outcome, Poller, Step};
use super::requests::{NO_SESSION, Refusal, RequestId};
use super::session::{Holder, Key, Lock, Place, Session};
use super::shared::Shared;
use super::sleepers::Executor;
use super::timer::{Settings, Timer};
use crate::gme::blocking::{assert_may_block, block_on};
use crate::gme::raw::{LockRef, RawGuard, RawWaiter};
use crate::platform::budget;
use crate::platform::foreign::{contain, discard};
use crate::platform::runtime::Runtime;
use crate::platform::trace::Wait;

/// Dropping it gives the request up.
pub(super) struct Request<'a, S> {
    shared: &'a Shared<S>,
    /// `None` once it has completed.
    id: Option<RequestId>,
    goal: Goal<S>,
    has_been_pending: bool,
    wait: Option<Wait>,
}

impl<'a, S> Request<'a, S> {
    fn new(shared: &'a Shared<S>, id: RequestId, goal: Goal<S>) -> Self {
        Request { shared, id: Some(id), goal, has_been_pending: false, wait: None }
    }

    /// Finds the session that equals `name`, or makes it. The comparisons run outside the mutex, so
    /// it looks again afterwards for sessions that have come meanwhile.
    pub(super) fn for_session(
        shared: &'a Shared<S>,
        name: S,
        settings: Settings,
        new_job: NewJob<S>,
    ) -> Self
    where
        S: Eq + Hash,
    {
        shared.assert_not_in_switch();
        let hash = shared.hasher.hash_one(&name);
        let (mut name, mut compared_up_to, mut is_equal) = (Some(name), NO_SESSION, false);
        let id = loop {
            let added = shared.update(|machine, effects| {
                machine.settings = settings;
                machine.end_timer_if(Timer::is_due, effects);
                let number = machine.next_number();
                if machine.is_closed {
                    let id = RequestId { session: NO_SESSION, number };
                    machine.requests.refuse(id, Refusal::Failure(Failure::Closed), effects);
                    return Ok(id);
                }
                let session =
                    match next_candidate(machine, hash, compared_up_to + u64::from(!is_equal)) {
                        Some(known) if known.number == compared_up_to => known,
                        Some(candidate) => return Err(candidate),
                        None => {
                            Arc::new(Session::new(name.take().expect("taken once"), hash, number))
                        }
                    };
                Ok(machine.requests.insert(number, Some(session)))
            });
            match added {
                Ok(id) => break id,
                Err(candidate) => {
                    is_equal = name.as_ref() == Some(&candidate.name);
                    compared_up_to = candidate.number;
                    discard(candidate);
                }
            }
        };
        let request = Request::new(shared, id, Goal::Session(new_job));
        shared.lock.core().while_serving(|| drop(name));
        request
    }

    pub(super) fn exclusive(shared: &'a Shared<S>) -> Self {
        shared.assert_not_in_switch();
        let id = shared.update(|machine, _| {
            let number = machine.next_number();
            machine.requests.insert(number, None)
        });
        Request::new(shared, id, Goal::Exclusive)
    }

    /// A request that stays out of the line, and does not count as waiting.
    pub(super) fn watcher(shared: &'a Shared<S>, goal: Goal<S>, idle_for: Duration) -> Self {
        shared.assert_not_in_switch();
        let number = shared.update(|machine, _| {
            let number = machine.next_number();
            machine.watchers.insert(number, idle_for);
            number
        });
        Request::new(shared, RequestId { session: NO_SESSION, number }, goal)
    }

    pub(super) fn block(mut self) -> Outcome<S> {
        block_on(|waker| {
            let is_first = !self.has_been_pending;
            let poll = self.poll_once(waker, true);
            if poll.is_pending() {
                assert_may_block(self.shared.lock.core());
                if let Some(runtime) = Runtime::current() {
                    // tokio may be holding a wake of the switch back until this thread is free.
                    if is_first {
                        self.shared.update(Machine::wake_switch);
                    }
                    runtime.wake_another_worker();
                }
            }
            poll
        })
    }

    /// A waker must not block on the resource from here, since it could stand behind this request.
    fn poll_once(&mut self, waker: &Waker, blocks: bool) -> Poll<Outcome<S>> {
        self.shared.lock.core().while_serving(|| self.take_steps(waker, blocks))
    }

    fn take_steps(&mut self, waker: &Waker, blocks: bool) -> Poll<Outcome<S>> {
        let shared = self.shared;
        let mut poller = Poller {
            id: self.id.expect("a request is not polled after it has completed"),
            goal: &self.goal,
            executor: Executor { runtime: Runtime::current(), blocks },
            waker: Some(waker.clone()),
            place: None,
            has_called_lock: false,
            has_polled_switch: false,
            must_yield: !blocks && !self.has_been_pending && budget::is_spent(),
        };
        let is_traced = matches!(self.goal, Goal::Session(_) | Goal::Exclusive);
        let poll = loop {
            let step = shared.update(|machine, effects| poller.next_step(machine, effects));
            if is_traced && matches!(step, Step::PollSwitch(_) | Step::Sleep) {
                self.wait.get_or_insert_with(Wait::for_resource);
            }
            poller.has_called_lock = !matches!(step, Step::PollSwitch(_));
            match step {
                Step::Enter(key) => poller.place = Some(enter(&shared.lock, key, waker)),
                Step::TryExclusive => {
                    let entered = RawGuard::try_new(Arc::clone(&shared.lock), None);
                    poller.place = entered.ok().map(Place::Inside);
                }
                Step::PollLine(mut waiter) => {
                    poller.place = Some(place_after(waiter.poll(waker), waiter))
                }
                Step::PollSwitch(poll) => {
                    let runtime = poller.executor.runtime.as_ref();
                    shared.poll_switch(
                        poll,
                        runtime,
                        blocks && self.has_been_pending && runtime.is_some(),
                    );
                    poller.has_polled_switch = true;
                }
                Step::Yield => {
                    waker.wake_by_ref();
                    break Poll::Pending;
                }
                Step::Sleep => break Poll::Pending,
                Step::Done(outcome) => break Poll::Ready(outcome),
            }
        };
        // The outcome has no destructor that would put the value back, so nothing may unwind here.
        discard((poller.waker, poller.executor));
        if poll.is_ready() {
            self.id = None;
            contain(|| self.wait.take().map(Wait::end));
        }
        self.has_been_pending = true;
        poll
    }
}

/// The first session with this hash whose number is `least` or more.
fn next_candidate<S>(machine: &Machine<S>, hash: u64, least: u64) -> Option<Arc<Session<S>>> {
    let known =
        machine.requests.sessions(hash).map(|(session, _)| session).chain(machine.session());
    known.filter(|it| it.hash == hash && it.number >= least).min_by_key(|it| it.number).cloned()
}

fn enter<S>(lock: &Lock<S>, key: Option<Key<S>>, waker: &Waker) -> Place<S> {
    RawGuard::try_new(Arc::clone(lock), key).map_or_else(
        |(lock, key)| {
            let mut waiter = RawWaiter::new(lock, key, waker);
            place_after(waiter.check(), waiter)
        },
        Place::Inside,
    )
}

fn place_after<S>(poll: Poll<Holder<S>>, waiter: RawWaiter<Key<S>, Lock<S>>) -> Place<S> {
    match poll {
        Poll::Ready(holder) => Place::Inside(holder),
        Poll::Pending => Place::InLine(waiter),
    }
}

impl<S> Future for Request<'_, S> {
    type Output = Outcome<S>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<S>> {
        self.get_mut().poll_once(cx.waker(), false)
    }
}

impl<S> Drop for Request<'_, S> {
    fn drop(&mut self) {
        if let Some(id) = self.id.take() {
            self.shared.update(|machine, effects| machine.remove_request(id, effects));
        }
    }
}
