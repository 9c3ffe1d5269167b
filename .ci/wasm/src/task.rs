//! Polls futures by hand, and checks that they are woken.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

pub struct Task<F> {
    future: F,
    woken: Arc<Woken>,
}

impl<F: Future + Unpin> Task<F> {
    /// Polls until the future is ready, or is pending and has not been woken.
    fn run(&mut self) -> Poll<F::Output> {
        let waker = Waker::from(Arc::clone(&self.woken));
        loop {
            self.woken.0.store(false, Relaxed);
            let poll = Pin::new(&mut self.future).poll(&mut Context::from_waker(&waker));
            if poll.is_ready() || !self.is_woken() {
                return poll;
            }
        }
    }

    pub fn is_woken(&self) -> bool {
        self.woken.0.load(Relaxed)
    }

    /// Completes a request that has been woken.
    #[track_caller]
    pub fn admitted(mut self) -> F::Output {
        assert!(self.is_woken(), "the request should have been woken");
        let Poll::Ready(output) = self.run() else { panic!("the request should be admitted") };
        output
    }
}

/// Makes a request that has to wait for another.
#[track_caller]
pub fn waiting<F: Future + Unpin>(future: F) -> Task<F> {
    let mut task = Task { future, woken: Arc::default() };
    assert!(task.run().is_pending(), "the request should wait");
    task
}

/// Makes a request that waits for no other.
#[track_caller]
pub fn complete<F: Future + Unpin>(future: F) -> F::Output {
    let mut task = Task { future, woken: Arc::default() };
    let Poll::Ready(output) = task.run() else { panic!("the request should not wait") };
    output
}
