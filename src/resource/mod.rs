//! A value that is switched between sessions, built on the public lock.
#![forbid(unsafe_code)]

mod attempt;
mod bell;
mod chores;
mod entry;
mod error;
mod future;
mod guard;
mod state;
mod switch;

use std::fmt;
use std::hash::Hash;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::Context;
use std::time::Duration;

use crate::gme::blocking;
use crate::gme::lock::Gme;
use crate::platform::clock::Timer;
use bell::Bell;
use error::Failure;
use guard::{Borrow, Loan};
use state::{Phase, State, Switching};

pub use error::SwitchError;
pub use future::ResourceFuture;
pub use guard::{
    ExclusiveResourceGuard, OwnedExclusiveResourceGuard, OwnedResourceGuard, ResourceGuard,
};
pub use state::ResourceStats;
pub use switch::Switch;

/// A value that is switched to each session before that session's requests get to use it.
///
/// Requests are admitted by the [rules of `Gme`](Gme#admission-rules), so those for one session
/// share one switch. An idle resource stays loaded.
///
/// ```
/// use async_gme::{Resource, Switch};
///
/// struct Player {
///     disc: String,
/// }
///
/// impl Switch<u32> for Player {
///     type Error = std::io::Error;
///
///     async fn switch(&mut self, _from: Option<&u32>, to: &u32) -> std::io::Result<()> {
///         self.disc = format!("disc {to}");
///         Ok(())
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let jukebox = Resource::new(Player { disc: String::new() });
/// let player = jukebox.enter(7).await?;
/// assert_eq!(player.disc, "disc 7");
/// # Ok(()) }
/// ```
///
/// # A switch outlives its caller
///
/// The resource spawns no task: entrants poll the switch. If the one who does is cancelled, another
/// of its session drives it on, or else one in line. If none is left, it rests until the next
/// entrant of any session, who finishes it first. A request that is kept but not polled may be the
/// one who has it, so drop what you do not poll.
///
/// Until a switch ends, its session stays open to new requests, so a caller that times out and
/// retries comes back to the same switch, ahead of other sessions. A caller that pauses before it
/// retries can find that another session has finished its switch and switched away, and two such
/// callers can do that to each other for ever. Give them a `with_min_stay` longer than the pause.
///
/// # Failures and panics
///
/// Everybody who was waiting for a switch that fails gets its [`SwitchError`], and the next entry
/// switches again with `from = None`. A panic has the same effect, except that it continues in the
/// entrant that began the switch. If that one has gone, the panic may be for want of its runtime,
/// so those who are waiting begin a new switch instead.
pub struct Resource<S, T> {
    /// Shared with the guards, and made at first use so that `new` can be `const`.
    lock: OnceLock<Arc<Gme<Arc<S>>>>,
    state: Mutex<State<S, T>>,
    /// Wakes one in line when a switch has no driver, or a stay no watcher.
    chores: OnceLock<Bell>,
    min_stay: Duration,
}

impl<S, T> Resource<S, T> {
    /// A resource that is switched to no session yet.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// static JUKEBOX: Resource<&str, Player> = Resource::new(Player { disc: "" });
    /// assert_eq!(JUKEBOX.loaded(), None);
    /// ```
    #[must_use]
    pub const fn new(value: T) -> Self {
        Resource {
            lock: OnceLock::new(),
            state: Mutex::new(State::new(value)),
            chores: OnceLock::new(),
            min_stay: Duration::ZERO,
        }
    }

    /// After each successful switch, keeps its session open for `duration`, even if it is idle.
    /// Other sessions and exclusive requests wait that out, so that clients who alternate do not
    /// pay for a switch each time.
    ///
    /// A request that waits out a stay uses its runtime's timer, and panics if that runtime has
    /// none enabled. Outside a runtime it uses a short-lived thread.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// # use {std::time::Duration, tokio::time::Instant};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let jukebox = Resource::new(Player::default()).with_min_stay(Duration::from_secs(30));
    /// let start = Instant::now();
    /// drop(jukebox.enter("jazz").await);
    /// drop(jukebox.enter("rock").await);
    /// assert_eq!(start.elapsed().as_secs(), 30);
    /// # }
    /// ```
    #[cfg(feature = "tokio")]
    #[must_use]
    pub const fn with_min_stay(mut self, duration: Duration) -> Self {
        self.min_stay = duration;
        self
    }

    /// The session that the value is switched to. `None` before the first switch, during a switch,
    /// and after one that failed.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// let jukebox = Resource::new(Player::default());
    /// drop(jukebox.blocking_enter("jazz"));
    /// assert_eq!(jukebox.loaded(), Some("jazz"));
    /// ```
    pub fn loaded(&self) -> Option<S>
    where
        S: Clone,
    {
        let loaded = self.state().loaded.clone();
        loaded.as_deref().cloned()
    }

    /// Counts for metrics, taken at one moment.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// let jukebox = Resource::new(Player::default());
    /// for disc in ["jazz", "jazz", "rock"] {
    ///     drop(jukebox.blocking_enter(disc));
    /// }
    /// assert_eq!(jukebox.stats().switches, 2);
    /// ```
    pub fn stats(&self) -> ResourceStats {
        self.state().stats
    }

    /// Gives the value back, after finishing a switch that was left halfway. If that or an earlier
    /// switch has failed, the value is as it was left.
    ///
    /// # Panics
    ///
    /// If a guard or a polled future of this resource was forgotten, and still has the value.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// # futures::executor::block_on(async {
    /// let jukebox = Resource::new(Player::default());
    /// drop(jukebox.enter("jazz").await);
    /// assert_eq!(jukebox.into_inner().await.disc, "jazz");
    /// # });
    /// ```
    pub fn into_inner(self) -> ResourceFuture<'static, T>
    where
        S: Send + Sync + 'static,
        T: Send + Sync + 'static,
    {
        ResourceFuture::new(async move {
            if matches!(
                self.state().phase,
                Phase::Switching(Switching { job: Some(_), members: 0, .. })
            ) {
                self.do_a_chore(Timer::Runtime).await;
            }
            let value = self.state().take_value();
            Arc::into_inner(value).expect("a resource's value is in use; was a guard forgotten?")
        })
    }

    fn state(&self) -> MutexGuard<'_, State<S, T>> {
        locked(&self.state)
    }
}

/// No foreign code runs under a resource's mutexes, so a panic leaves their contents whole.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<S, T> Resource<S, T>
where
    S: Eq + Hash + Send + Sync + 'static,
    T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
{
    /// Waits for a place in `session`, and for the value to be switched to it.
    ///
    /// # Errors
    ///
    /// If the switch that this request waited for fails.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the request. A switch that has begun is kept.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let jukebox = Resource::new(Player::default());
    /// let (ann, bob) = tokio::try_join!(jukebox.enter("jazz"), jukebox.enter("jazz"))?;
    /// assert_eq!((ann.disc, *bob.session()), ("jazz", "jazz"));
    /// assert_eq!(jukebox.stats().switches, 1);
    /// # Ok(()) }
    /// ```
    #[expect(clippy::type_complexity, reason = "an alias would hide the types from the docs")]
    pub fn enter(
        &self,
        session: S,
    ) -> ResourceFuture<'_, Result<ResourceGuard<'_, S, T>, SwitchError<T::Error>>> {
        ResourceFuture::new(async move {
            let pass = self.pass(session, Timer::Runtime).await.map_err(Failure::typed)?;
            Ok(ResourceGuard(pass, Borrow::default()))
        })
    }

    /// Like [`enter`](Self::enter), for a guard that keeps the resource alive.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let jukebox = std::sync::Arc::new(Resource::new(Player::default()));
    /// let player = jukebox.enter_owned("jazz").await?;
    /// tokio::spawn(async move { assert_eq!(player.disc, "jazz") }).await?;
    /// # Ok(()) }
    /// ```
    #[expect(clippy::type_complexity, reason = "an alias would hide the types from the docs")]
    pub fn enter_owned(
        self: Arc<Self>,
        session: S,
    ) -> ResourceFuture<'static, Result<OwnedResourceGuard<S, T>, SwitchError<T::Error>>> {
        ResourceFuture::new(async move {
            let pass = self.pass(session, Timer::Runtime).await.map_err(Failure::typed)?;
            Ok(OwnedResourceGuard(pass, self))
        })
    }

    /// Enters `session` only if that takes neither a wait nor a switch.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// let jukebox = Resource::new(Player::default());
    /// assert!(jukebox.try_enter("jazz").is_none());
    /// drop(jukebox.blocking_enter("jazz"));
    /// assert!(jukebox.try_enter("jazz").is_some());
    /// ```
    #[must_use = "the session is left as soon as the guard is dropped"]
    pub fn try_enter(&self, session: S) -> Option<ResourceGuard<'_, S, T>> {
        let pass = self.try_pass(&session);
        drop(session);
        Some(ResourceGuard(pass?, Borrow::default()))
    }

    /// Like [`try_enter`](Self::try_enter), for a guard that keeps the resource alive.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// let jukebox = std::sync::Arc::new(Resource::new(Player::default()));
    /// drop(jukebox.blocking_enter("jazz"));
    /// assert!(jukebox.try_enter_owned("jazz").is_some());
    /// ```
    #[must_use = "the session is left as soon as the guard is dropped"]
    pub fn try_enter_owned(self: Arc<Self>, session: S) -> Option<OwnedResourceGuard<S, T>> {
        let pass = self.try_enter(session)?.0;
        Some(OwnedResourceGuard(pass, self))
    }

    /// Like [`enter`](Self::enter), but blocks the thread, as [`Gme::blocking_enter`] does.
    ///
    /// The thread may come to poll any switch of this resource. If switches need a runtime's timers
    /// or sockets, have `switch` spawn that work on a runtime handle and await the task.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// let jukebox = Resource::new(Player::default());
    /// assert_eq!(jukebox.blocking_enter("jazz").unwrap().disc, "jazz");
    /// ```
    pub fn blocking_enter(
        &self,
        session: S,
    ) -> Result<ResourceGuard<'_, S, T>, SwitchError<T::Error>> {
        let request = self.pass(session, Timer::Thread);
        #[cfg(feature = "tokio")]
        let request = tokio::task::coop::unconstrained(request);
        let mut request = pin!(request);
        let pass =
            blocking::block_on(|waker| request.as_mut().poll(&mut Context::from_waker(waker)));
        Ok(ResourceGuard(pass.map_err(Failure::typed)?, Borrow::default()))
    }

    /// Waits to have the value alone. It finishes a switch that was left halfway, and starts none.
    ///
    /// After a failed switch, the value is as that switch left it.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// # futures::executor::block_on(async {
    /// let jukebox = Resource::new(Player::default());
    /// drop(jukebox.enter("jazz").await);
    /// let mut player = jukebox.enter_exclusive().await;
    /// player.unload();
    /// player.disc = "";
    /// assert_eq!(jukebox.loaded(), None);
    /// # });
    /// ```
    pub fn enter_exclusive(&self) -> ResourceFuture<'_, ExclusiveResourceGuard<'_, S, T>> {
        ResourceFuture::new(async move {
            ExclusiveResourceGuard(Loan::new(self, self.exclusive_seat().await))
        })
    }

    /// Like [`enter_exclusive`](Self::enter_exclusive), for a guard that keeps the resource alive.
    ///
    /// ```
    #[doc = include_str!("../checks/player.txt")]
    /// # #[tokio::main] async fn main() {
    /// let jukebox = std::sync::Arc::new(Resource::new(Player::default()));
    /// let mut player = jukebox.enter_exclusive_owned().await;
    /// tokio::spawn(async move { player.disc = "cleaning disc" }).await.unwrap();
    /// # }
    /// ```
    pub fn enter_exclusive_owned(
        self: Arc<Self>,
    ) -> ResourceFuture<'static, OwnedExclusiveResourceGuard<S, T>> {
        ResourceFuture::new(async move {
            let seat = self.exclusive_seat().await;
            OwnedExclusiveResourceGuard(Loan::new(self, seat))
        })
    }
}

impl<S, T: Default> Default for Resource<S, T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<S: fmt::Debug, T> fmt::Debug for Resource<S, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let loaded = self.state().loaded.clone();
        f.debug_struct("Resource")
            .field("loaded", &loaded)
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}
