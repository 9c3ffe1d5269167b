//! The helper's turn: a bounded number of rounds, giving up the role, and only then the wakes.

use std::mem::needs_drop;
use std::task::Waker;

use super::Line;
use super::duty::on_duty;
use super::inbox::{Released, Turn, Unfinished};
use super::queue::Queue;
use super::request::Shared;
use super::round::Round;
use crate::foreign::{contain, discard};
use crate::list::List;

/// The foreign code that a helper puts off until it has given up the role.
pub(super) struct Debts<S> {
    /// To wake.
    pub(super) admitted: Queue<S>,
    /// To wake, so that it takes up the work.
    relief: Option<Waker>,
    /// To drop.
    pub(super) spent: Queue<S>,
    /// To drop: the keys of retired nodes.
    pub(super) keys: Vec<S>,
    /// To drop.
    candidates: Vec<Shared<S>>,
}

/// Works through a turn. Never unwinds: all foreign code is contained.
pub(super) fn help<S>(line: &Line<S>, list: &List<S>, turn: Turn<'_, S>) {
    let mut debts = Debts {
        admitted: Queue::default(),
        relief: None,
        spent: Queue::default(),
        keys: Vec::new(),
        candidates: Vec::new(),
    };
    on_duty(line, || {
        let mut next = Some(turn);
        while let Some((role, batch)) = next {
            let first = line.groups.with_mut(|groups| {
                // SAFETY: we have the role (W3).
                let groups = unsafe { &mut *groups };
                Round { line, list, groups, debts: &mut debts }.run(batch);
                let first = role.is_last_round().then(|| groups.oldest_mut()).flatten();
                first.map(|ticket| ticket.request().clone())
            });
            let anybody_in_line = first.is_some();
            let from = debts.candidates.len();
            debts.candidates.extend(first);
            next = match role.release() {
                Released::Done => None,
                Released::Again(turn) => Some(turn),
                Released::Unfinished(work) => debts.pass_on(work, from, anybody_in_line),
            };
        }
        debts.wake();
    });
    debts.keys.drain(..).for_each(discard);
}

impl<S> Debts<S> {
    /// Finds a waiter to take up unfinished work: the first in line, which is at `from` among the
    /// candidates, or else a request announced during the last round.
    ///
    /// If all of them are gone, the line behind the first still needs somebody, and we go on. Such
    /// a round files nobody and loses the first in line, so newcomers cannot prolong it.
    #[cold]
    fn pass_on<'a>(
        &mut self,
        work: Unfinished<'a, S>,
        from: usize,
        anybody_in_line: bool,
    ) -> Option<Turn<'a, S>> {
        // SAFETY: the only call, and the candidates outlive `work`.
        unsafe { work.latecomers(&mut self.candidates) };
        for candidate in &self.candidates[from..] {
            if let Some(claim) = candidate.slot.nudge() {
                // SAFETY: the claim is from this slot.
                self.relief = unsafe { candidate.slot.take_waker(claim) };
                return None;
            }
        }
        if anybody_in_line {
            return work.resume();
        }
        if let Some(mut cancelled) = work.clear() {
            self.spent.extend(std::iter::from_fn(|| cancelled.pop_front()));
        }
        None
    }

    #[inline]
    fn wake(&mut self) {
        while let Some(mut ticket) = self.admitted.pop_front() {
            let waker = ticket.take_waker();
            if needs_drop::<S>() && ticket.key().is_some() {
                // A key's `Drop` may be slow, so it waits until everybody is awake.
                self.spent.push_back(ticket);
            } else {
                // Before the wake, so that the waiter finds its reference is the last.
                drop(ticket);
            }
            contain(|| waker.map(Waker::wake));
        }
        if let Some(relief) = self.relief.take() {
            contain(|| relief.wake());
        }
    }
}
