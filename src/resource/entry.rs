//! A request's way to a guard: through the line, then through the switch.
//!
//! No key is compared or dropped, and nobody is woken, while the state's mutex is held.

use std::future::poll_fn;
use std::hash::Hash;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use super::Resource;
use super::attempt::Member;
use super::error::Failure;
use super::guard::Pass;
use super::state::{Phase, Seat, Switching};
use super::switch::{Switch, job};
use crate::gme::guard::OwnedExclusiveGuard;
use crate::gme::lock::Gme;
use crate::platform::budget;
use crate::platform::clock::Timer;
use crate::platform::foreign::discard;
use crate::platform::reentry::is_serving;
use crate::platform::trace::Wait;

/// What a request that is inside the lock does next.
enum Step<'a, S, T> {
    Done(Result<Arc<T>, Failure>),
    Await(Member<'a, S, T>),
    /// The loaded key may equal its own, though it is another `Arc`.
    Compare(Arc<S>),
}

/// Counts and reports a request as waiting, from when it first has to until it ends.
struct Waiting<'a, S, T> {
    resource: &'a Resource<S, T>,
    wait: OnceLock<Wait>,
}

impl<'a, S, T> Waiting<'a, S, T> {
    fn not_yet(resource: &'a Resource<S, T>) -> Self {
        assert!(!is_serving(resource), "a switch must not enter the `Resource` that it belongs to");
        Waiting { resource, wait: OnceLock::new() }
    }

    fn begin(&self) {
        self.wait.get_or_init(|| {
            self.resource.state().stats.waiting += 1;
            Wait::for_resource()
        });
    }

    fn stop(&mut self) -> Option<Wait> {
        self.wait.take().inspect(|_| self.resource.state().stats.waiting -= 1)
    }

    fn end(mut self) {
        self.stop().into_iter().for_each(Wait::end);
    }
}

impl<S, T> Drop for Waiting<'_, S, T> {
    fn drop(&mut self) {
        self.stop();
    }
}

impl<S: Eq + Hash, T> Resource<S, T> {
    fn lock(&self) -> Arc<Gme<Arc<S>>> {
        Arc::clone(self.lock.get_or_init(Arc::default))
    }

    /// Stands in line, and does chores meanwhile.
    async fn queue<G>(
        &self,
        entry: impl Future<Output = G>,
        waiting: &Waiting<'_, S, T>,
        timer: Timer,
    ) -> G {
        let mut entry = pin!(entry);
        loop {
            let mut chore = pin!(self.do_a_chore(timer));
            let first = poll_fn(|cx| {
                if let Poll::Ready(guard) = entry.as_mut().poll(cx) {
                    return Poll::Ready(Some(guard));
                }
                waiting.begin();
                chore.as_mut().poll(cx).map(|()| None)
            });
            if let Some(guard) = first.await {
                return guard;
            }
        }
    }

    /// Ends a stay that has run out with nobody in line to watch it.
    fn end_stay_if_over(&self) {
        if !self.min_stay.is_zero() {
            self.end_stay_if(|since, _| since.elapsed() >= self.min_stay);
        }
    }

    /// A clone of the resource's own seat, if it has one in `session`.
    fn share_kept_seat(&self, session: &S) -> Option<Seat<S>> {
        self.end_stay_if_over();
        let key = Arc::clone(self.state().kept_seat()?.session());
        if *key != *session {
            return None;
        }
        self.state().kept_seat().filter(|seat| Arc::ptr_eq(seat.session(), &key)).cloned()
    }

    pub(super) fn try_pass(&self, session: &S) -> Option<Pass<S, T>> {
        let loaded = self.state().loaded.clone();
        let loaded = loaded.filter(|loaded| **loaded == *session)?;
        let seat = self.share_kept_seat(session);
        let seat = seat.or_else(|| self.lock().try_enter_owned(loaded))?;
        // Looked up again: a whole switch may have come and gone before we had the seat.
        let loaded = self.state().loaded.clone();
        self.adopt_if_equal(&loaded?, seat.session());
        let value = self.state().value_for(seat.session())?;
        Some(Pass { value, seat })
    }

    /// Lets `key` stand for the loaded session if it is equal, so that others need not compare.
    /// Only for a holder of that key's session, who keeps any other from being loaded meanwhile.
    fn adopt_if_equal(&self, loaded: &Arc<S>, key: &Arc<S>) {
        if !Arc::ptr_eq(loaded, key) && **loaded == **key {
            let mut state = self.state();
            if let Some(current) = state.loaded.as_mut().filter(|now| Arc::ptr_eq(now, loaded)) {
                *current = Arc::clone(key);
            }
        }
    }

    pub(super) async fn exclusive_seat(&self) -> OwnedExclusiveGuard<Arc<S>> {
        let waiting = Waiting::not_yet(self);
        self.end_stay_if_over();
        let seat = self.queue(self.lock().enter_exclusive_owned(), &waiting, Timer::Runtime).await;
        waiting.end();
        seat
    }
}

impl<S, T> Resource<S, T>
where
    S: Eq + Hash + Send + Sync + 'static,
    T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
{
    pub(super) async fn pass(&self, session: S, timer: Timer) -> Result<Pass<S, T>, Failure> {
        let waiting = Waiting::not_yet(self);
        let failures_before = self.state().stats.failures;
        let seat = match self.share_kept_seat(&session) {
            Some(seat) => {
                yield_if_spent().await;
                seat
            }
            None => self.queue(self.lock().enter_owned(Arc::new(session)), &waiting, timer).await,
        };
        let value = self.value(&seat, failures_before, &waiting).await;
        waiting.end();
        Ok(Pass { value: value?, seat })
    }

    /// Gets the value switched to the seat's session.
    async fn value(
        &self,
        seat: &Seat<S>,
        failures: u64,
        waiting: &Waiting<'_, S, T>,
    ) -> Result<Arc<T>, Failure> {
        let mut compared = false;
        loop {
            match self.step(seat, failures, compared) {
                Step::Done(result) => return result,
                Step::Compare(loaded) => {
                    self.adopt_if_equal(&loaded, seat.session());
                    discard(loaded);
                    compared = true;
                }
                Step::Await(member) => {
                    waiting.begin();
                    member.wait().await?;
                }
            }
        }
    }

    /// `failures` is their count when the request was made.
    fn step(&self, seat: &Seat<S>, failures: u64, compared: bool) -> Step<'_, S, T> {
        let key = seat.session();
        let mut state = self.state();
        if let Some(value) = state.value_for(key) {
            return Step::Done(Ok(value));
        }
        // The switch's own seat and ours are inside together, so it is for our session.
        if let Phase::Switching(switching) = &mut state.phase {
            return Step::Await(Member::new(self, switching));
        }
        if let Some((session, failure)) = &state.failed {
            if state.stats.failures > failures && Arc::ptr_eq(session, key) {
                return Step::Done(Err(failure.clone()));
            }
        }
        if let (Some(loaded), false) = (&state.loaded, compared) {
            return Step::Compare(Arc::clone(loaded));
        }

        let mut switching = Switching {
            seat: seat.clone(),
            attempt: Arc::default(),
            job: Some(job(state.take_value(), state.loaded.take(), Arc::clone(key))),
            members: 0,
            earlier_drives: None,
        };
        let member = Member::new(self, &mut switching);
        state.phase = Phase::Switching(switching);
        let earlier_failure = state.failed.take();
        drop(state);
        discard(earlier_failure);
        Step::Await(member)
    }
}

/// Charges an entry that did not go through the lock as the lock would have.
async fn yield_if_spent() {
    let mut spent = budget::is_spent();
    poll_fn(|cx| {
        if !std::mem::take(&mut spent) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
