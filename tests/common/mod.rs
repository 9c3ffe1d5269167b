//! Hand polling with wakers that can be counted.
#![allow(dead_code, reason = "each test file uses its own share")]

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use tokio_test::task::{Spawn, spawn};

/// Makes a request that has to wait.
#[track_caller]
pub fn waiting<F: Future>(future: F) -> Spawn<F> {
    let mut task = spawn(future);
    assert!(task.poll().is_pending(), "the request should wait");
    task
}

/// Makes a request that needs no wait.
#[track_caller]
pub fn at_once<F: Future>(future: F) -> F::Output {
    match spawn(future).poll() {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("the request should not wait"),
    }
}

/// Completes a request that has been woken.
#[track_caller]
pub fn admitted<F: Future>(task: &mut Spawn<F>) -> F::Output {
    assert!(task.is_woken(), "the request should have been woken");
    match task.poll() {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("the request should have been admitted"),
    }
}

pub fn poll_with<F: Future + Unpin>(future: &mut F, waker: &Waker) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(waker))
}

#[derive(Default)]
pub struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Wakes {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    pub fn count(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// How many wakers of this one are being kept.
    pub fn stored(self: &Arc<Self>) -> usize {
        Arc::strong_count(self) - 1
    }

    pub fn poll<F: Future + Unpin>(self: &Arc<Self>, future: &mut F) -> Poll<F::Output> {
        poll_with(future, &Waker::from(Arc::clone(self)))
    }
}
