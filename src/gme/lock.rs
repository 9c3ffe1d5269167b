//! The public lock, its admission rules, and what can be asked of it from outside.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::raw::{Core, LockRef};
use crate::platform::sync::const_fn;

/// A lock that lets requests for one session in together, and keeps other sessions out.
///
/// A session is any `S: Eq + Hash`. The lock is two words, allocates nothing until it is used, and
/// can be shared by any number of runtimes and plain threads at once.
///
/// ```
/// use async_gme::Gme;
///
/// static JUKEBOX: Gme<&str> = Gme::new();
///
/// # futures::executor::block_on(async {
/// let ann = JUKEBOX.enter("jazz").await;
/// let bob = JUKEBOX.enter("jazz").await;
/// assert!(JUKEBOX.try_enter("rock").is_none());
/// drop((ann, bob));
/// assert!(JUKEBOX.try_enter("rock").is_some());
/// # });
/// ```
///
/// # Admission rules
///
/// Waiters stand in one line of groups, oldest first: a group for each session, and one for each
/// exclusive request. When calls do not overlap in time, these rules decide every outcome.
///
/// 1. A request is made at its future's first poll.
/// 2. A request for the current session joins as a follower if the leader is inside or the line is
///    empty. The last session stays current while the lock is idle.
/// 3. Otherwise, if nobody is inside, it starts a session as its leader.
/// 4. Otherwise it joins its session's group, or starts a group at the back. The `try_` forms
///    return `None` instead, and leave no trace.
/// 5. When the last holder leaves, the whole first group is admitted, and its oldest request leads.
///    Admitted requests are inside from then on, polled or not. They alone are woken, once each.
/// 6. A dropped future leaves the line at once, and its group keeps its place while it has members.
///    If it was already admitted, the drop is an exit.
/// 7. If cancellations bring the current session's group to the front, it is admitted at once, as
///    followers.
/// 8. Cloning a guard never waits, even in a closed session. The clone is a follower.
///
/// So a request waits for the current session and the groups ahead of it, however many tasks there
/// are. As with every fair lock, a holder that enters a second time may wait for itself behind
/// somebody else: clone the guard instead. [`with_overtaking`](Gme::with_overtaking) relaxes rule 5
/// for the sake of throughput.
///
/// # Panics
///
/// There is no poisoning: a holder that panics just leaves. An entry or clone panics if the session
/// already has about `usize::MAX / 64` guards, which takes forgetting them.
pub struct Gme<S> {
    core: Core<S>,
}

// The lock holds no data of the user's that a panic could leave half changed.
impl<S> UnwindSafe for Gme<S> {}
impl<S> RefUnwindSafe for Gme<S> {}
// The keys are on the heap.
impl<S> Unpin for Gme<S> {}

// SAFETY: a reference and its copies point to one lock, which outlives them.
unsafe impl<S> LockRef<S> for &Gme<S> {
    #[inline]
    fn core(&self) -> &Core<S> {
        &self.core
    }
}

// SAFETY: an `Arc` and its clones point to one lock, and keep it alive.
unsafe impl<S> LockRef<S> for Arc<Gme<S>> {
    #[inline]
    fn core(&self) -> &Core<S> {
        &self.core
    }
}

impl<S> Gme<S> {
    const_fn! {
        /// An idle lock.
        ///
        /// ```
        /// static MODELS: async_gme::Gme<String> = async_gme::Gme::new();
        /// ```
        #[must_use]
        pub fn new() -> Self {
            Self::with_overtaking(0)
        }
    }

    const_fn! {
        /// An idle lock on which a task that is running may go ahead of those that are asleep.
        ///
        /// Turn this on if several sessions compete and holders do not await while inside. There a
        /// strict lock spends most of its time waiting for the next task to be scheduled. 64 is a
        /// good `limit`, and 0 is the same as [`new`](Self::new). The price is that each group ahead
        /// of a request can make it wait for up to `limit` more sessions.
        ///
        /// Only [admission rule](Gme#admission-rules) 5 changes:
        ///
        /// - When the last holder leaves, the first group's oldest request is woken, but the group
        ///   stays in line and the lock is free.
        /// - While the lock is free, a new request starts a session as its leader, past the line. At
        ///   most `limit` requests pass each group in this way. Others may follow them by rule 2.
        /// - This ends when a member of the first group is polled again or dropped, or a guard is
        ///   downgraded. It also ends when a new request has to wait, if the limit is used up or
        ///   nobody holds or wants another session.
        /// - The first group is then admitted as soon as the lock is free or in the group's session,
        ///   so its oldest request may be woken twice.
        ///
        /// If the woken future is kept but not polled, the line waits for one of those other events.
        /// A `try_` form that fails is not one. And an overtaker takes nobody in with it, so it must
        /// not wait inside for an earlier request of its own session.
        ///
        /// ```
        /// # use tokio_test::task::spawn;
        /// let gme = async_gme::Gme::with_overtaking(1);
        /// let jazz = gme.blocking_enter("jazz");
        /// let mut rock = spawn(gme.enter("rock"));
        /// assert!(rock.poll().is_pending());
        /// drop(jazz);
        /// assert!(gme.try_enter("folk").is_some()); // "rock" has not been polled yet
        /// assert!(gme.try_enter("folk").is_none()); // the limit is used up
        /// assert!(rock.is_woken() && rock.poll().is_ready());
        /// ```
        #[must_use]
        pub fn with_overtaking(limit: u16) -> Self {
            Gme { core: Core::new(limit) }
        }
    }

    /// The number of requests in line. Admitted requests are not among them, polled or not.
    ///
    /// ```
    /// let gme = async_gme::Gme::new();
    /// let jazz = gme.blocking_enter("jazz");
    /// let mut rock = tokio_test::task::spawn(gme.enter("rock"));
    /// assert!(rock.poll().is_pending());
    /// assert_eq!(gme.waiting(), 1);
    /// drop(jazz);
    /// assert_eq!(gme.waiting(), 0);
    /// ```
    #[inline]
    pub fn waiting(&self) -> usize {
        self.core.waiting()
    }

    /// The number of guards, and of admitted requests that have not been polled for theirs yet.
    ///
    /// ```
    /// let gme = async_gme::Gme::new();
    /// let jazz = gme.blocking_enter("jazz");
    /// let clone = jazz.clone();
    /// assert_eq!(gme.holders(), 2);
    /// drop((jazz, clone));
    /// assert_eq!(gme.holders(), 0);
    /// ```
    pub fn holders(&self) -> usize {
        self.core.holders()
    }

    /// The current session of [admission rule](Gme#admission-rules) 2, which stays current while
    /// the lock is idle. It is `None` before the first session, and from an exclusive entry until
    /// the next session.
    ///
    /// ```
    /// let gme = async_gme::Gme::new();
    /// assert_eq!(gme.current(), None);
    /// drop(gme.blocking_enter("jazz"));
    /// assert_eq!(gme.current(), Some("jazz"));
    /// drop(gme.blocking_enter_exclusive());
    /// assert_eq!(gme.current(), None);
    /// ```
    pub fn current(&self) -> Option<S>
    where
        S: Clone,
    {
        self.core.current()
    }
}

impl<S> Default for Gme<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> fmt::Debug for Gme<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gme").field("waiting", &self.waiting()).finish_non_exhaustive()
    }
}
