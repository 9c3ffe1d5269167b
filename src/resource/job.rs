//! One call of `Switch::switch`, as a future that owns the value and that anybody can poll.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use super::error::Failure;
use super::session::Session;
use super::store::{Value, downcast, get_mut};
use super::switch::Switch;
use crate::platform::foreign::contain;

pub(super) type Panic = Box<dyn Any + Send>;

/// [`Job::new`] for a resource's type of value. Making a job runs no foreign code.
pub(super) type NewJob<S> = fn(Value, Option<Arc<Session<S>>>, Arc<Session<S>>) -> Job;

pub(super) struct Job {
    future: Pin<Box<dyn Future<Output = Finished> + Send>>,
    /// Tells the future to drop the switch. Only the job's owner of the moment touches it.
    cancelled: Arc<AtomicBool>,
    waker: Option<Waker>,
}

pub(super) struct Finished {
    pub(super) value: Value,
    pub(super) ending: Ending,
}

pub(super) enum Ending {
    Succeeded,
    Failed(Failure),
    Panicked(Panic),
    Cancelled,
}

impl Job {
    pub(super) fn new<S, T>(
        value: Value,
        from: Option<Arc<Session<S>>>,
        to: Arc<Session<S>>,
    ) -> Self
    where
        S: Send + Sync + 'static,
        T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
    {
        let cancelled = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&cancelled);
        let future = Box::pin(async move {
            let mut value = downcast::<T>(value);
            let (alone, from) = (get_mut(&mut value), from.as_ref().map(|from| &from.name));
            let ending = run(async { alone.switch(from, &to.name).await }, &flag).await;
            Finished { value, ending }
        });
        Job { future, cancelled, waker: None }
    }

    /// Never unwinds. Every poll uses the waker that was made for the first.
    pub(super) fn poll(&mut self, new_waker: impl FnOnce() -> Waker) -> Poll<Finished> {
        let waker = self.waker.get_or_insert_with(new_waker);
        self.future.as_mut().poll(&mut Context::from_waker(waker))
    }

    /// Makes the next poll drop the switch, and give the value back.
    pub(super) fn cancel(&mut self) {
        self.cancelled.store(true, Relaxed);
    }
}

async fn run<E: Send + Sync + 'static>(
    switch: impl Future<Output = Result<(), E>>,
    cancelled: &AtomicBool,
) -> Ending {
    let mut switch = pin!(Some(switch));
    poll_fn(|cx| match switch.as_mut().as_pin_mut().filter(|_| !cancelled.load(Relaxed)) {
        Some(running) => match catch_unwind(AssertUnwindSafe(|| running.poll(cx))) {
            Ok(Poll::Pending) => Poll::Pending,
            Ok(Poll::Ready(Ok(()))) => Poll::Ready(Ending::Succeeded),
            Ok(Poll::Ready(Err(error))) => Poll::Ready(Ending::Failed(Failure::error(error))),
            Err(panic) => Poll::Ready(Ending::Panicked(panic)),
        },
        None => {
            contain(|| switch.set(None));
            Poll::Ready(Ending::Cancelled)
        }
    })
    .await
}
