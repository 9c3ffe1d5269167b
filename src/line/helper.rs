//! The helper's turn: a bounded number of rounds, giving up the role, and only then the wakes.

use super::inbox::{Released, Role};
use super::pending_wakes::Debts;
use super::queue::Queue;
use super::relief::Relief;
use super::request::Ticket;
use super::round::Round;
use super::shared::Line;
use crate::list::List;
use crate::platform::duty::on_duty;
use crate::platform::foreign::discard;

impl<S> Line<S> {
    /// Sees to it that the head is settled against the line (W5).
    #[inline]
    pub(crate) fn settle(&self, list: &List<S>) {
        self.call_helper(list, None);
    }

    #[inline(always)]
    pub(super) fn call_helper(&self, list: &List<S>, ticket: Option<Ticket<S>>) {
        if let Some((role, batch)) = self.inbox.announce(ticket) {
            help(self, list, role, batch);
        }
    }
}

/// Works through a turn. Never unwinds: all foreign code is contained.
#[inline(never)]
fn help<S>(line: &Line<S>, list: &List<S>, role: Role<'_, S>, batch: Queue<S>) {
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
