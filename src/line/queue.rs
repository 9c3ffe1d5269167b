//! Tickets in order, linked through their requests, so that moving them allocates nothing.

use std::mem::{self, ManuallyDrop};
use std::ptr::NonNull;

use super::request::{Request, Ticket};
use crate::foreign::discard;

pub(super) struct Queue<S> {
    front: Option<Ticket<S>>,
    /// The last ticket's request, if there is a front.
    back: NonNull<Request<S>>,
    len: usize,
}

impl<S> Default for Queue<S> {
    #[inline]
    fn default() -> Self {
        Queue { front: None, back: NonNull::dangling(), len: 0 }
    }
}

impl<S> Queue<S> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn front(&self) -> Option<&Ticket<S>> {
        self.front.as_ref()
    }

    #[inline]
    pub(super) fn front_mut(&mut self) -> Option<&mut Ticket<S>> {
        self.front.as_mut()
    }

    #[inline]
    pub(super) fn push_front(&mut self, mut ticket: Ticket<S>) {
        if self.front.is_none() {
            self.back = ticket.request().as_ptr();
        }
        *ticket.next_mut() = self.front.take();
        self.front = Some(ticket);
        self.len += 1;
    }

    #[inline]
    pub(super) fn push_back(&mut self, ticket: Ticket<S>) {
        let back = mem::replace(&mut self.back, ticket.request().as_ptr());
        if self.front.is_none() {
            self.front = Some(ticket);
        } else {
            // SAFETY: the queue owns the ticket of `back`, and `&mut self` borrows all it owns.
            // This stand-in is never dropped, so the ticket is still only one (W1).
            let mut back = ManuallyDrop::new(unsafe { Ticket::from_raw(back) });
            *back.next_mut() = Some(ticket);
        }
        self.len += 1;
    }

    #[inline]
    pub(super) fn pop_front(&mut self) -> Option<Ticket<S>> {
        let mut ticket = self.front.take()?;
        self.front = ticket.next_mut().take();
        self.len -= 1;
        Some(ticket)
    }
}

impl<S> Drop for Queue<S> {
    #[inline]
    fn drop(&mut self) {
        // One by one: dropping the chain would recurse, and stop at a key that panics.
        while let Some(ticket) = self.pop_front() {
            discard(ticket);
        }
    }
}

impl<S> Extend<Ticket<S>> for Queue<S> {
    #[inline]
    fn extend<I: IntoIterator<Item = Ticket<S>>>(&mut self, tickets: I) {
        tickets.into_iter().for_each(|ticket| self.push_back(ticket));
    }
}
