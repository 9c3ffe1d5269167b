//! How a helper that has done its rounds leaves the rest to the oldest waiter.
//!
//! The waiter has to be chosen with the role, and nudged without it, or it would find the role
//! taken and leave. It can cancel in between. So the helper shortlists the front of the line, and
//! if all of those have gone it does one more round and shortlists twice as many. Once the
//! shortlist is the whole line, it also tries the latecomers of that round, whom it can reach
//! without the role (W4). If they have all gone too, the next round empties the line.
//!
//! A waiter whose waker has panicked may never look, so it is left the work only if nobody else can be.

use std::iter;
use std::task::Waker;

use super::groups::Groups;
use super::inbox::{Turn, Unfinished};
use super::queue::Queue;
use super::request::Shared;
use crate::platform::foreign::contain;

pub(super) struct Relief<S> {
    /// Everybody shortlisted so far. Dropping them may run foreign code, so that waits until the end.
    candidates: Vec<Shared<S>>,
    /// Where the latest shortlist starts.
    latest: usize,
    is_whole_line: bool,
    /// With its candidate's place.
    waker: Option<(Waker, usize)>,
}

impl<S> Relief<S> {
    #[inline]
    pub(super) fn new() -> Self {
        Relief { candidates: Vec::new(), latest: 0, is_whole_line: false, waker: None }
    }

    /// For the end of a last round.
    #[cold]
    pub(super) fn shortlist(&mut self, groups: &Groups<S>) {
        self.latest = self.candidates.len();
        let mut line = groups.tickets().map(|ticket| ticket.request());
        self.candidates.extend(line.by_ref().take(self.latest + 1).cloned());
        self.is_whole_line = line.next().is_none();
    }

    /// Returns another turn if nobody could be found for the work.
    #[cold]
    pub(super) fn pass_on<'a>(
        &mut self,
        work: Unfinished<'a, S>,
        spent: &mut Queue<S>,
    ) -> Option<Turn<'a, S>> {
        let line_end = self.candidates.len();
        // SAFETY: the only call, and the candidates outlive `work`.
        unsafe { work.latecomers(&mut self.candidates) };
        self.candidates[line_end..].reverse();

        let end = if self.is_whole_line { self.candidates.len() } else { line_end };
        let mut nudged = false;
        for (at, candidate) in (self.latest..).zip(&self.candidates[self.latest..end]) {
            let Some(claim) = candidate.slot.nudge() else { continue };
            // SAFETY: the claim is from this slot.
            self.waker = unsafe { candidate.slot.take_waker(claim) }.map(|waker| (waker, at));
            if self.waker.is_some() || !candidate.slot.is_deaf() {
                return None;
            }
            nudged = true;
        }
        if nudged && self.is_whole_line {
            return None;
        }
        if line_end > self.latest {
            return work.resume();
        }
        if let Some(mut cancelled) = work.clear() {
            spent.extend(iter::from_fn(|| cancelled.pop_front()));
        }
        None
    }

    /// Returns `false` if the waker panicked, which leaves the work with the caller.
    #[inline]
    #[must_use]
    pub(super) fn wake(&mut self) -> bool {
        let Some((waker, at)) = self.waker.take() else { return true };
        let woken = contain(|| waker.wake()).is_some();
        if !woken {
            self.candidates[at].slot.mark_deaf();
        }
        woken
    }
}
