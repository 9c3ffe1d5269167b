//! What a thread does as the helper: it works a bounded number of rounds, gives up the role, and
//! only then wakes the requests that it has admitted.

use std::mem::needs_drop;

use super::inbox::{Released, Role};
use super::next_helper::NextHelper;
use super::pending_wakes::PendingWakes;
use super::queue::Queue;
use super::request::QueuedRequest;
use super::round::Round;
use super::shared::{Filed, Line};
use crate::list::List;
use crate::platform::foreign::discard;
use crate::platform::reentry::while_serving;
use crate::platform::sync::Ordering::Release;

impl<S> Line<S> {
    /// Sees to it that the head is settled against the line (W5).
    #[inline]
    pub(crate) fn settle(&self, list: &List<S>) {
        self.call_helper(list, None);
    }

    /// Like `settle`, for a waiter that may be the one whom the others are overtaking.
    pub(super) fn settle_without_overtaking(&self, list: &List<S>) {
        self.allowance.end();
        self.settle(list);
    }

    /// Like `settle`, and also admits the current session's group, wherever it stands.
    pub(crate) fn settle_after_downgrade(&self, list: &List<S>) {
        // Release: pairs with `Round::run`, which may take the flag before our call for a round.
        self.downgraded.swap(true, Release);
        self.settle(list);
    }

    #[inline(always)]
    pub(super) fn call_helper(&self, list: &List<S>, queued: Option<QueuedRequest<S>>) {
        if let Some((role, batch)) = self.inbox.announce(queued) {
            help(self, list, role, batch);
        }
    }
}

/// Works through a turn. Never unwinds: all foreign code is contained.
#[inline(never)]
fn help<S>(line: &Line<S>, list: &List<S>, role: Role<'_, S>, batch: Queue<S>) {
    while_serving(list, || {
        let mut pending = PendingWakes {
            admitted: Queue::default(),
            to_drop: Queue::default(),
            keys: Vec::new(),
            overtaken: None,
        };
        // Few turns get as far as a last round, and the others should not pay for this.
        let mut next_helper = None;
        let mut next = Some((role, batch));
        while let Some((role, batch)) = next {
            line.filed.with_mut(|filed| {
                // SAFETY: we have the role (W3).
                let Filed { groups, listeners } = unsafe { &mut *filed };
                Round { line, list, groups, listeners, pending: &mut pending }.run(batch);
                if role.is_last_round() {
                    next_helper.get_or_insert_with(NextHelper::new).shortlist(groups);
                }
            });
            next = match role.release() {
                Released::Done => None,
                Released::Again(turn) => Some(turn),
                Released::Unfinished(work) => {
                    let next_helper = next_helper.get_or_insert_with(NextHelper::new);
                    next_helper.pass_on(work, &mut pending.to_drop)
                }
            };
        }
        pending.wake();
        if !(pending.wake_overtaken() & next_helper.as_mut().is_none_or(NextHelper::wake)) {
            line.settle_without_overtaking(list);
        }
        if needs_drop::<S>() {
            pending.keys.drain(..).for_each(discard);
        }
    });
}
