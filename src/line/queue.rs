//! A queue of requests. The links are in the requests, so moving them allocates nothing.

use std::mem::{self, ManuallyDrop};
use std::ptr::NonNull;

use super::request::{QueuedRequest, Request};
use crate::platform::foreign::discard;

/// Two words, so that it is passed in registers.
pub(crate) struct Queue<S> {
    front: Option<QueuedRequest<S>>,
    /// The last request, if there is a front.
    back: NonNull<Request<S>>,
}

impl<S> Default for Queue<S> {
    #[inline]
    fn default() -> Self {
        Queue { front: None, back: NonNull::dangling() }
    }
}

impl<S> Queue<S> {
    #[inline]
    pub(crate) fn front(&self) -> Option<&QueuedRequest<S>> {
        self.front.as_ref()
    }

    #[inline]
    pub(crate) fn front_mut(&mut self) -> Option<&mut QueuedRequest<S>> {
        self.front.as_mut()
    }

    #[inline]
    pub(crate) fn push_front(&mut self, mut queued: QueuedRequest<S>) {
        if self.front.is_none() {
            self.back = queued.request().as_ptr();
        }
        *queued.next_mut() = self.front.take();
        self.front = Some(queued);
    }

    #[inline]
    pub(crate) fn push_back(&mut self, queued: QueuedRequest<S>) {
        let back = mem::replace(&mut self.back, queued.request().as_ptr());
        if self.front.is_none() {
            self.front = Some(queued);
        } else {
            // SAFETY: the queue owns the `QueuedRequest` of `back`, and `&mut self` borrows all it owns.
            // This stand-in is never dropped, so the request still has only one owner (W1).
            let mut back = ManuallyDrop::new(unsafe { QueuedRequest::from_raw(back) });
            *back.next_mut() = Some(queued);
        }
    }

    #[inline]
    pub(crate) fn pop_front(&mut self) -> Option<QueuedRequest<S>> {
        let mut queued = self.front.take()?;
        self.front = queued.next_mut().take();
        Some(queued)
    }
}

impl<S> Drop for Queue<S> {
    #[inline]
    fn drop(&mut self) {
        if let Some(front) = self.front.take() {
            discard_chain(front);
        }
    }
}

/// One by one: dropping the chain would recurse, and stop at a key that panics.
#[inline(never)]
fn discard_chain<S>(front: QueuedRequest<S>) {
    let mut upcoming = Some(front);
    while let Some(mut queued) = upcoming {
        upcoming = queued.next_mut().take();
        discard(queued);
    }
}

impl<S> Extend<QueuedRequest<S>> for Queue<S> {
    #[inline]
    fn extend<I: IntoIterator<Item = QueuedRequest<S>>>(&mut self, requests: I) {
        requests.into_iter().for_each(|queued| self.push_back(queued));
    }
}
