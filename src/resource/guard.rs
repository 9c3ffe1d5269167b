//! The guards of a resource.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::definition::Resource;
use super::future::ResourceFuture;
use super::reader::{Borrowed, Reader};
use super::writer::Writer;

/// A place in a resource's session, from [`Resource::enter`], which has an example. It derefs to
/// the value, which stays switched to the session while any guard lives. Cloning never waits.
#[must_use = "the session is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct ResourceGuard<'a, S, T>(pub(super) Reader<S, T, Borrowed<'a>>);

/// A [`ResourceGuard`] that keeps its resource alive, from [`Resource::enter_owned`], which has an
/// example.
#[must_use = "the session is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct OwnedResourceGuard<S, T>(pub(super) Reader<S, T, Arc<Resource<S, T>>>);

/// The value alone and mutable, from [`Resource::enter_exclusive`], which has an example.
///
/// The session stays loaded, unless the holder calls [`unload`](Self::unload) or panics.
#[must_use = "the resource is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct ExclusiveResourceGuard<'a, S, T>(
    pub(super) Writer<S, T>,
    #[expect(dead_code, reason = "it keeps the resource")] pub(super) &'a Resource<S, T>,
);

/// An [`ExclusiveResourceGuard`] that keeps its resource alive, from
/// [`Resource::enter_exclusive_owned`], which has an example.
#[must_use = "the resource is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct OwnedExclusiveResourceGuard<S, T>(
    pub(super) Writer<S, T>,
    #[expect(dead_code, reason = "it keeps the resource")] pub(super) Arc<Resource<S, T>>,
);

macro_rules! any_guard {
    ($name:ident $(<$life:lifetime>)?) => {
        impl<S, T> $name<$($life,)? S, T> {
            /// Whether somebody is in line, as in [`Guard::is_contested`](crate::Guard::is_contested).
            pub fn is_contested(&self) -> bool {
                self.0.holder().is_contested()
            }

            /// Waits until somebody is in line, as [`Guard::contested`](crate::Guard::contested)
            /// does. It is not a method, so that it hides no method of the value.
            ///
            /// ```
            #[doc = include_str!("../checks/player.txt")]
            /// use async_gme::ResourceGuard;
            ///
            /// # futures::executor::block_on(async {
            /// let jukebox = Resource::new(Player::default());
            /// let jazz = jukebox.enter("jazz").await.unwrap();
            /// let listen = async move { ResourceGuard::contested(&jazz).await };
            /// let ((), rock) = futures::join!(listen, jukebox.enter("rock"));
            /// assert_eq!(*rock.unwrap().session(), "rock");
            /// # });
            /// ```
            pub fn contested(guard: &Self) -> ResourceFuture<'_, ()>
            where
                S: Send + Sync,
            {
                ResourceFuture::new(guard.0.holder().contested())
            }
        }

        // A holder that panics with the value mutable leaves the resource unloaded.
        impl<S: RefUnwindSafe, T: RefUnwindSafe> UnwindSafe for $name<$($life,)? S, T> {}
        impl<S: RefUnwindSafe, T: RefUnwindSafe> RefUnwindSafe for $name<$($life,)? S, T> {}

        impl<S, T> Deref for $name<$($life,)? S, T> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                self.0.value()
            }
        }
    };
}

macro_rules! session_guard {
    ($name:ident $(<$life:lifetime>)?) => {
        any_guard!($name $(<$life>)?);

        impl<S, T> $name<$($life,)? S, T> {
            /// The session that the value is switched to.
            pub fn session(&self) -> &S {
                &self.0.key().session.name
            }
        }

        impl<S, T> Clone for $name<$($life,)? S, T> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl<S: fmt::Debug, T> fmt::Debug for $name<$($life,)? S, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name))
                    .field("session", self.session())
                    .finish_non_exhaustive()
            }
        }
    };
}

macro_rules! exclusive_guard {
    ($name:ident $(<$life:lifetime>)?) => {
        any_guard!($name $(<$life>)?);

        impl<S, T> $name<$($life,)? S, T> {
            /// Marks the value as switched to no session. The next entry switches with
            /// `from = None`. Call it before a change that undoes what `switch` did.
            pub fn unload(&mut self) {
                self.0.unload();
            }
        }

        impl<S, T> DerefMut for $name<$($life,)? S, T> {
            fn deref_mut(&mut self) -> &mut T {
                self.0.value_mut()
            }
        }

        impl<S, T> fmt::Debug for $name<$($life,)? S, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

session_guard!(ResourceGuard<'_>);
session_guard!(OwnedResourceGuard);
exclusive_guard!(ExclusiveResourceGuard<'_>);
exclusive_guard!(OwnedExclusiveResourceGuard);
