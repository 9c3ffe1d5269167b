//! An `Event` that keeps foreign wakers at arm's length.
//!
//! event-listener runs a waker under its own mutex and halfway through an update, so one that
//! panics or calls back would strand the other listeners. It gets a stand-in here, which only notes
//! that the real waker is due.

use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use event_listener::{Event, EventListener, IntoNotification};

use super::locked;
use crate::platform::foreign::{contain, discard};

#[derive(Default)]
pub(super) struct Bell {
    event: Event,
    due: Arc<Mutex<Vec<Waker>>>,
}

/// Completes when the bell has rung for it. If it is dropped instead, the ring goes to the next.
pub(super) struct Listener<'a> {
    bell: &'a Bell,
    /// `None` only during the drop.
    listener: Option<EventListener>,
    stand_in: Arc<StandIn>,
}

struct StandIn {
    real: Mutex<Option<Waker>>,
    due: Arc<Mutex<Vec<Waker>>>,
}

impl Wake for StandIn {
    fn wake(self: Arc<Self>) {
        let real = locked(&self.real).take();
        locked(&self.due).extend(real);
    }
}

impl Bell {
    pub(super) fn listen(&self) -> Listener<'_> {
        let stand_in = Arc::new(StandIn { real: Mutex::default(), due: Arc::clone(&self.due) });
        Listener { bell: self, listener: Some(self.event.listen()), stand_in }
    }

    /// Wakes one more listener, the oldest.
    pub(super) fn ring_one(&self) {
        self.event.notify(1.additional());
        self.wake_due();
    }

    pub(super) fn ring_all(&self) {
        self.event.notify(usize::MAX);
        self.wake_due();
    }

    fn wake_due(&self) {
        loop {
            let due = mem::take(&mut *locked(&self.due));
            if due.is_empty() {
                return;
            }
            for waker in due {
                if contain(|| waker.wake()).is_none() {
                    // That listener may never look.
                    self.event.notify(1.additional());
                }
            }
        }
    }
}

impl Future for Listener<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let real = cx.waker().clone();
        let replaced = locked(&self.stand_in.real).replace(real);
        discard(replaced);
        let stand_in = Waker::from(Arc::clone(&self.stand_in));
        let listener = self.listener.as_mut().expect("taken only by the drop");
        Pin::new(listener).poll(&mut Context::from_waker(&stand_in))
    }
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        let real = locked(&self.stand_in.real).take();
        self.listener = None;
        self.bell.wake_due();
        discard(real);
    }
}
