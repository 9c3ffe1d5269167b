//! The helper's turn: a bounded number of rounds, giving up the role, and only then the wakes.

use std::mem::needs_drop;
use std::task::Waker;

use super::Line;
use super::inbox::{Released, Role};
use super::queue::Queue;
use super::relief::Relief;
use super::round::Round;
use crate::list::List;
use crate::platform::duty::on_duty;
use crate::platform::foreign::{contain, discard};

/// The foreign code that a helper puts off until it has given up the role.
pub(super) struct Debts<S> {
    /// To wake.
    pub(super) admitted: Queue<S>,
    /// To drop.
    pub(super) spent: Queue<S>,
    /// To drop: the keys of retired nodes.
    pub(super) keys: Vec<S>,
}

/// Works through a turn. Never unwinds: all foreign code is contained.
#[inline(never)]
pub(super) fn help<S>(line: &Line<S>, list: &List<S>, role: Role<'_, S>, batch: Queue<S>) {
    on_duty(list, || {
        let mut debts =
            Debts { admitted: Queue::default(), spent: Queue::default(), keys: Vec::new() };
        let mut relief = Relief::new();
        let mut next = Some((role, batch));
        while let Some((role, batch)) = next {
            line.groups.with_mut(|groups| {
                // SAFETY: we have the role (W3).
                let groups = unsafe { &mut *groups };
                Round { line, list, groups, debts: &mut debts }.run(batch);
                if role.is_last_round() {
                    relief.shortlist(groups);
                }
            });
            next = match role.release() {
                Released::Done => None,
                Released::Again(turn) => Some(turn),
                Released::Unfinished(work) => relief.pass_on(work, &mut debts.spent),
            };
        }
        debts.wake();
        if !relief.wake() {
            line.settle(list);
        }
        debts.keys.drain(..).for_each(discard);
    });
}

impl<S> Debts<S> {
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
    }
}
