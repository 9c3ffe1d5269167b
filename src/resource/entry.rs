//! A request's way to a guard: through the line, then through the switch.
//!
//! No key is compared or dropped, and nobody is woken, while the state's mutex is held.

use std::future::poll_fn;
use std::hash::Hash;
use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::Resource;
use super::chores::Driver;
use super::error::Failure;
use super::guard::Pass;
use super::state::{Attempt, Phase, Seat};
use super::switch::{Panic, Switch, job};
use crate::clock::{Instant, Timer};
use crate::trace::Wait;
use crate::{Gme, OwnedExclusiveGuard, budget};

/// What a request that is inside the lock does next.
enum Step<'a, S, T> {
    Done(Result<Arc<T>, Failure>),
    /// It has begun the switch.
    Drive(Driver<'a, S, T>, Arc<Attempt>),
    Await(Arc<Attempt>),
    /// The loaded key may equal its own, though it is another `Arc`.
    Compare(Arc<S>),
}

/// Counts a request among the waiting while it lives.
struct Counted<'a, S, T>(&'a Resource<S, T>);

impl<S, T> Drop for Counted<'_, S, T> {
    fn drop(&mut self) {
        self.0.state().stats.waiting -= 1;
    }
}

impl<S: Eq + Hash, T> Resource<S, T> {
    fn lock(&self) -> Arc<Gme<Arc<S>>> {
        Arc::clone(self.lock.get_or_init(Arc::default))
    }

    /// Runs `request`, and counts and reports it as waiting from its first `Pending` on.
    async fn counted<O>(&self, request: impl Future<Output = O>) -> O {
        let mut request = pin!(request);
        let mut waiting = None;
        let output = poll_fn(|cx| {
            let poll = request.as_mut().poll(cx);
            if poll.is_pending() && waiting.is_none() {
                self.state().stats.waiting += 1;
                waiting = Some((Counted(self), Wait::for_resource()));
            }
            poll
        })
        .await;
        if let Some((_counted, wait)) = waiting {
            wait.end();
        }
        output
    }

    /// Awaits `main`, and does chores meanwhile.
    async fn with_chores<O>(
        &self,
        main: impl Future<Output = O>,
        timer: Timer,
        on_panic: fn(Panic),
    ) -> O {
        let mut main = pin!(main);
        loop {
            let mut chore = pin!(self.do_a_chore(timer));
            let first = poll_fn(|cx| match main.as_mut().poll(cx) {
                Poll::Ready(output) => Poll::Ready(Ok(output)),
                Poll::Pending => chore.as_mut().poll(cx).map(Err),
            });
            match first.await {
                Ok(output) => return output,
                Err(panic) => panic.into_iter().for_each(on_panic),
            }
        }
    }

    /// Stands in line. A switch that it drives from there is another session's, as is its panic.
    async fn queue<G>(&self, entry: impl Future<Output = G>, timer: Timer) -> G {
        self.with_chores(entry, timer, drop).await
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
        self.end_stay_if_over();
        self.counted(self.queue(self.lock().enter_exclusive_owned(), Timer::Runtime)).await
    }
}

impl<S, T> Resource<S, T>
where
    S: Eq + Hash + Send + Sync + 'static,
    T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
{
    pub(super) async fn pass(&self, session: S, timer: Timer) -> Result<Pass<S, T>, Failure> {
        self.counted(async {
            let failures_before = self.state().stats.failures;
            let seat = match self.share_kept_seat(&session) {
                Some(seat) => {
                    yield_if_spent().await;
                    seat
                }
                None => self.queue(self.lock().enter_owned(Arc::new(session)), timer).await,
            };
            let value = self.value(&seat, failures_before, timer).await?;
            Ok(Pass { value, seat })
        })
        .await
    }

    /// Gets the value switched to the seat's session.
    async fn value(&self, seat: &Seat<S>, failures: u64, timer: Timer) -> Result<Arc<T>, Failure> {
        let mut compared = false;
        loop {
            match self.step(seat, failures, compared) {
                Step::Done(result) => return result,
                Step::Compare(loaded) => {
                    self.adopt_if_equal(&loaded, seat.session());
                    compared = true;
                }
                Step::Drive(driver, attempt) => {
                    if let Some(panic) = driver.drive().await {
                        resume_unwind(panic);
                    }
                    attempt.wait().await?;
                }
                Step::Await(attempt) => {
                    self.with_chores(attempt.wait(), timer, |panic| resume_unwind(panic)).await?;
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
        if let Phase::Switching { attempt, .. } = &state.phase {
            return Step::Await(Arc::clone(attempt));
        }
        if let Some((session, failure)) = &state.failed {
            if state.stats.failures > failures && Arc::ptr_eq(session, key) {
                return Step::Done(Err(failure.clone()));
            }
        }
        if let (Some(loaded), false) = (&state.loaded, compared) {
            return Step::Compare(Arc::clone(loaded));
        }

        let (seat, attempt) = (seat.clone(), Arc::<Attempt>::default());
        let job = job(state.take_value(), state.loaded.take(), Arc::clone(key));
        let since = Instant::now();
        state.phase = Phase::Switching { seat, since, attempt: Arc::clone(&attempt), job: None };
        let step = Step::Drive(Driver::new(self, job), attempt);
        let earlier_failure = state.failed.take();
        drop(state);
        drop(earlier_failure);
        step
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
