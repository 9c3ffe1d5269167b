//! One round of the helper's work: file the announcements, then settle the head against the line.

use super::groups::Groups;
use super::pending_wakes::Debts;
use super::queue::Queue;
use super::request::Ticket;
use super::shared::Line;
use crate::list::{Head, List, Remains, Seats, Snapshot, Succession};
use crate::platform::foreign::contain;
use crate::platform::sync::Ordering::Relaxed;
use crate::reclaim::Hazard;

pub(super) struct Round<'a, S> {
    pub(super) line: &'a Line<S>,
    pub(super) list: &'a List<S>,
    pub(super) groups: &'a mut Groups<S>,
    pub(super) debts: &'a mut Debts<S>,
}

/// Whether the head and the line are in order, or need another look.
#[derive(PartialEq)]
enum Step {
    Settled,
    Again,
}

impl<S> Round<'_, S> {
    /// Afterwards either the line is empty and the head has no `CONFLICT`, or the head has
    /// `CONFLICT` and a holder, whose exit will call a helper.
    #[inline]
    pub(super) fn run(mut self, mut batch: Queue<S>) {
        let mut hazard = Hazard::borrow();
        while let Some(ticket) = batch.pop_front() {
            self.file(ticket, &mut hazard);
        }
        self.groups.purge_if_due(self.line.waiting(), &mut self.debts.spent);
        while self.with_head(&mut hazard, Self::step) == Step::Again {}
        self.groups.shrink_if_due();
    }

    /// Runs `look` on the head, or on `None` if that moved just now. It cannot keep moving while
    /// a request waits, because no entry that sees one starts a session.
    #[inline]
    fn with_head<R>(
        &mut self,
        hazard: &mut Hazard,
        look: impl FnOnce(&mut Self, Option<Head<'_, S>>) -> R,
    ) -> R {
        let mut remains = Remains::none();
        let list = self.list;
        let result = look(self, list.head(hazard, &mut remains));
        self.debts.keys.extend(remains.take());
        result
    }

    /// Keys whose comparison panics count as different. That costs concurrency, never exclusion.
    #[inline]
    fn same(&self) -> impl Fn(&S, &S) -> bool + Copy + use<S> {
        let eq = self.line.eq;
        move |a, b| contain(|| eq(a, b)).unwrap_or(false)
    }

    #[inline]
    fn file(&mut self, ticket: Ticket<S>, hazard: &mut Hazard) {
        if ticket.is_cancelled() {
            return self.debts.spent.push_back(ticket);
        }
        let same = self.same();
        // Rule 2 once more: the request's session may have begun since it looked.
        let seats = self.with_head(hazard, |_, head| {
            let mut head = head?;
            let joins = head.state().has_leader()
                && ticket.key().is_some_and(|key| head.session_is(|current| same(current, key)));
            joins.then(|| head.join_for_others(1))?
        });
        match seats {
            None => self.groups.push(ticket, same, &mut self.debts.spent),
            Some(seats) => {
                let mut alone = Queue::default();
                alone.push_back(ticket);
                self.admit(alone, seats);
            }
        }
    }

    #[inline]
    fn step(&mut self, head: Option<Head<'_, S>>) -> Step {
        let same = self.same();
        let first = self.groups.first(&mut self.debts.spent);
        let (mut head, (oldest, size)) = match (head, first) {
            (Some(head), Some(first)) => (head, first),
            (None, Some(_)) => return Step::Again,
            (head, None) => {
                // A head that moved had no `CONFLICT` to withdraw (L4), nor has its successor.
                if let Some(mut head) = head {
                    head.withdraw_conflict();
                }
                return Step::Settled;
            }
        };

        // Rule 7: the current session's group has come to the front.
        if oldest.key().is_some_and(|key| head.session_is(|current| same(current, key))) {
            if let Some(seats) = head.join_for_others(size) {
                let members = self.groups.pop();
                self.admit(members, seats);
                return Step::Again;
            }
        }

        let mut state = head.state();
        if !state.has_conflict() {
            state = head.set_conflict();
        }
        if !state.is_idle() && !state.is_adjourned() {
            // The exit that empties the session sees `CONFLICT`, since both are in one word.
            return Step::Settled;
        }

        // Rule 5: the first group's session begins, under the key of its oldest request.
        // It is born with `CONFLICT` if others wait, only to save the next step an atomic write.
        let others = self.groups.len() > 1;
        let Some(oldest) = self.groups.oldest_mut() else { unreachable!("just seen") };
        match head.succeed(Snapshot::IDLE_AND_CLOSED, oldest.key_mut(), size, others) {
            Succession::Begun(seats) => {
                let members = self.groups.pop();
                self.admit(members, seats);
            }
            // A follower who saw it open has joined, and will hand over as above.
            Succession::Busy => return Step::Settled,
            Succession::Forestalled => {}
        }
        Step::Again
    }

    /// Hands out the seats. A cancelled member's is given back, and the first to accept leads.
    #[inline]
    fn admit(&mut self, mut members: Queue<S>, mut seats: Seats<S>) {
        let mut admitted = 0;
        while let Some(mut ticket) = members.pop_front() {
            if seats.offer(|leader| ticket.admit(leader)) {
                admitted += 1;
                self.debts.admitted.push_back(ticket);
            } else {
                self.debts.spent.push_back(ticket);
            }
        }
        self.line.waiting.fetch_sub(admitted, Relaxed);
        seats.return_rest();
    }
}
