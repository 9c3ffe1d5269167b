//! Tickets in order, linked through their requests, so that moving them allocates nothing.

use std::mem::{self, ManuallyDrop};
use std::ptr::NonNull;

use super::request::{Request, Ticket};
use crate::platform::foreign::discard;

/// Two words, so that it is passed in registers.
pub(crate) struct Queue<S> {
    front: Option<Ticket<S>>,
    /// The last ticket's request, if there is a front.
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
    pub(crate) fn front(&self) -> Option<&Ticket<S>> {
        self.front.as_ref()
    }

    #[inline]
    pub(crate) fn front_mut(&mut self) -> Option<&mut Ticket<S>> {
        self.front.as_mut()
    }

    #[inline]
    pub(crate) fn push_front(&mut self, mut ticket: Ticket<S>) {
        if self.front.is_none() {
            self.back = ticket.request().as_ptr();
        }
        *ticket.next_mut() = self.front.take();
        self.front = Some(ticket);
    }

    #[inline]
    pub(crate) fn push_back(&mut self, ticket: Ticket<S>) {
        let back = mem::replace(&mut self.back, ticket.request().as_ptr());
        if self.front.is_none() {
            self.front = Some(ticket);
        } else {
            // SAFETY: the queue owns the ticket of `back`, and `&mut self` borrows all it owns.
            // This stand-in is never dropped, so the ticket is still only one (W1).
            let mut back = ManuallyDrop::new(unsafe { Ticket::from_raw(back) });
            *back.next_mut() = Some(ticket);
        }
    }

    #[inline]
    pub(crate) fn pop_front(&mut self) -> Option<Ticket<S>> {
        let mut ticket = self.front.take()?;
        self.front = ticket.next_mut().take();
        Some(ticket)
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
fn discard_chain<S>(front: Ticket<S>) {
    let mut upcoming = Some(front);
    while let Some(mut ticket) = upcoming {
        upcoming = ticket.next_mut().take();
        discard(ticket);
    }
}

impl<S> Extend<Ticket<S>> for Queue<S> {
    #[inline]
    fn extend<I: IntoIterator<Item = Ticket<S>>>(&mut self, tickets: I) {
        tickets.into_iter().for_each(|ticket| self.push_back(ticket));
    }
}
