//! The ways to enter a lock: async, `try_` and blocking, each borrowed or owned, shared or exclusive.

use std::hash::Hash;
use std::sync::Arc;

use super::blocking;
use super::enter::{Enter, EnterExclusive, EnterExclusiveOwned, EnterOwned};
use super::guard::{ExclusiveGuard, Guard, OwnedExclusiveGuard, OwnedGuard};
use super::lock::Gme;
use super::raw::RawGuard;

impl<S: Eq + Hash> Gme<S> {
    /// Waits for a place in `session`.
    ///
    /// With the `tokio` feature, an entry that needs no wait counts against the task's cooperative
    /// budget, and yields once when that is spent.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the request and its place in line, and nothing else.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let gme = async_gme::Gme::new();
    /// let (ann, bob) = futures::join!(gme.enter("jazz"), gme.enter("jazz"));
    /// assert!(ann.is_leader() && !bob.is_leader());
    /// # });
    /// ```
    #[inline]
    pub fn enter(&self, session: S) -> Enter<'_, S> {
        Enter::new(self, Some(session))
    }

    /// Enters `session` if that takes no waiting. It passes the line only where [`enter`](Self::enter) would.
    ///
    /// ```
    /// let gme = async_gme::Gme::new();
    /// let _jazz = gme.try_enter("jazz").unwrap();
    /// assert!(gme.try_enter("jazz").is_some());
    /// assert!(gme.try_enter("rock").is_none());
    /// ```
    #[inline]
    #[must_use = "the session is left as soon as the guard is dropped"]
    pub fn try_enter(&self, session: S) -> Option<Guard<'_, S>> {
        RawGuard::try_new(self, Some(session)).ok().map(Guard)
    }

    /// Blocks the thread until it has a place in `session`.
    ///
    /// The blocking forms ignore tokio's cooperative budget. On a runtime's thread they do not
    /// panic as tokio's do. They block that thread with all its tasks, and deadlock if one of
    /// those is inside or ahead in line. From async code, use [`enter`](Self::enter).
    ///
    /// # Panics
    ///
    /// If it would have to wait while called from a waker, or a key's `Eq` or `Drop`, that this
    /// same lock is running in the middle of an admission. It could be waiting for its own caller.
    ///
    /// ```
    /// let gme = async_gme::Gme::new();
    /// std::thread::scope(|scope| {
    ///     for disc in ["jazz", "rock"] {
    ///         let gme = &gme;
    ///         scope.spawn(move || assert_eq!(*gme.blocking_enter(disc).session(), disc));
    ///     }
    /// });
    /// ```
    #[inline]
    pub fn blocking_enter(&self, session: S) -> Guard<'_, S> {
        Guard(blocking::enter(self, Some(session)))
    }

    /// Like [`enter`](Self::enter), for a guard that keeps the lock alive.
    ///
    /// ```
    /// # #[tokio::main] async fn main() {
    /// let gme = std::sync::Arc::new(async_gme::Gme::new());
    /// let guard = gme.clone().enter_owned("jazz").await;
    /// tokio::spawn(async move { assert!(guard.is_leader()) }).await.unwrap();
    /// # }
    /// ```
    #[inline]
    pub fn enter_owned(self: Arc<Self>, session: S) -> EnterOwned<S> {
        EnterOwned::new(self, Some(session))
    }

    /// Like [`try_enter`](Self::try_enter), for a guard that keeps the lock alive.
    ///
    /// ```
    /// let gme = std::sync::Arc::new(async_gme::Gme::new());
    /// let _jazz = gme.clone().try_enter_owned("jazz").unwrap();
    /// assert!(gme.try_enter_owned("rock").is_none());
    /// ```
    #[inline]
    #[must_use = "the session is left as soon as the guard is dropped"]
    pub fn try_enter_owned(self: Arc<Self>, session: S) -> Option<OwnedGuard<S>> {
        RawGuard::try_new(self, Some(session)).ok().map(OwnedGuard)
    }

    /// Like [`blocking_enter`](Self::blocking_enter), for a guard that keeps the lock alive.
    ///
    /// ```
    /// let gme = std::sync::Arc::new(async_gme::Gme::new());
    /// assert!(gme.blocking_enter_owned("jazz").is_leader());
    /// ```
    #[inline]
    pub fn blocking_enter_owned(self: Arc<Self>, session: S) -> OwnedGuard<S> {
        OwnedGuard(blocking::enter(self, Some(session)))
    }

    /// Waits to hold the lock alone. The request stands in line as a group of its own.
    ///
    /// It ends the current session, so the next request starts a new one as its leader.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let gme = async_gme::Gme::new();
    /// let _repairs = gme.enter_exclusive().await;
    /// assert!(gme.try_enter("jazz").is_none());
    /// # });
    /// ```
    #[inline]
    pub fn enter_exclusive(&self) -> EnterExclusive<'_, S> {
        EnterExclusive::new(self, None)
    }

    /// Takes the lock alone if that takes no waiting: nobody is inside, and the line is empty or may
    /// be [overtaken](Self::with_overtaking).
    ///
    /// ```
    /// let gme = async_gme::Gme::new();
    /// let jazz = gme.try_enter("jazz");
    /// assert!(gme.try_enter_exclusive().is_none());
    /// drop(jazz);
    /// assert!(gme.try_enter_exclusive().is_some());
    /// ```
    #[inline]
    #[must_use = "the lock is left as soon as the guard is dropped"]
    pub fn try_enter_exclusive(&self) -> Option<ExclusiveGuard<'_, S>> {
        RawGuard::try_new(self, None).ok().map(ExclusiveGuard)
    }

    /// Blocks the thread until it holds the lock alone. What
    /// [`blocking_enter`](Self::blocking_enter) says of runtimes and panics applies.
    ///
    /// ```
    /// let gme = async_gme::Gme::new();
    /// let _repairs = gme.blocking_enter_exclusive();
    /// assert!(gme.try_enter("jazz").is_none());
    /// ```
    #[inline]
    pub fn blocking_enter_exclusive(&self) -> ExclusiveGuard<'_, S> {
        ExclusiveGuard(blocking::enter(self, None))
    }

    /// Like [`enter_exclusive`](Self::enter_exclusive), for a guard that keeps the lock alive.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let gme = std::sync::Arc::new(async_gme::Gme::new());
    /// let _repairs = gme.clone().enter_exclusive_owned().await;
    /// assert!(gme.try_enter("jazz").is_none());
    /// # });
    /// ```
    #[inline]
    pub fn enter_exclusive_owned(self: Arc<Self>) -> EnterExclusiveOwned<S> {
        EnterExclusiveOwned::new(self, None)
    }

    /// Like [`try_enter_exclusive`](Self::try_enter_exclusive), for a guard that keeps the lock
    /// alive.
    ///
    /// ```
    /// let gme = std::sync::Arc::new(async_gme::Gme::<u8>::new());
    /// let _repairs = gme.clone().try_enter_exclusive_owned().unwrap();
    /// assert!(gme.try_enter_exclusive_owned().is_none());
    /// ```
    #[inline]
    #[must_use = "the lock is left as soon as the guard is dropped"]
    pub fn try_enter_exclusive_owned(self: Arc<Self>) -> Option<OwnedExclusiveGuard<S>> {
        RawGuard::try_new(self, None).ok().map(OwnedExclusiveGuard)
    }

    /// Like [`blocking_enter_exclusive`](Self::blocking_enter_exclusive), for a guard that keeps
    /// the lock alive.
    ///
    /// ```
    /// let gme = std::sync::Arc::new(async_gme::Gme::new());
    /// let _repairs = gme.clone().blocking_enter_exclusive_owned();
    /// assert!(gme.try_enter("jazz").is_none());
    /// ```
    #[inline]
    pub fn blocking_enter_exclusive_owned(self: Arc<Self>) -> OwnedExclusiveGuard<S> {
        OwnedExclusiveGuard(blocking::enter(self, None))
    }
}
