//! The guards of a resource.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::thread;

use super::Resource;
use super::state::{Seat, Value};
use super::switch::alone;
use crate::gme::guard::OwnedExclusiveGuard;

/// A share of the switched value. The value goes first, so that the next switch finds it alone.
pub(super) struct Pass<S, T> {
    pub(super) value: Arc<T>,
    pub(super) seat: Seat<S>,
}

/// Keeps the resource borrowed until the guard is dropped, and not just until its last use.
#[derive(Clone, Default)]
pub(super) struct Borrow<'a>(PhantomData<&'a ()>);

impl Drop for Borrow<'_> {
    fn drop(&mut self) {}
}

/// The value, taken out of the resource `R` points to, and put back before the lock is left.
pub(super) struct Loan<S, T, R: Deref<Target = Resource<S, T>>> {
    value: Option<Arc<T>>,
    seat: OwnedExclusiveGuard<Arc<S>>,
    resource: R,
    /// So that a guard taken while unwinding is not blamed for that panic.
    was_panicking: bool,
}

impl<S, T, R: Deref<Target = Resource<S, T>>> Loan<S, T, R> {
    pub(super) fn new(resource: R, seat: OwnedExclusiveGuard<Arc<S>>) -> Self {
        let value = Some(resource.state().take_value());
        Loan { value, seat, resource, was_panicking: thread::panicking() }
    }

    fn unload(&self) {
        let loaded = self.resource.state().loaded.take();
        drop(loaded);
    }
}

impl<S, T, R: Deref<Target = Resource<S, T>>> Drop for Loan<S, T, R> {
    fn drop(&mut self) {
        if let Some(value) = self.value.take() {
            self.resource.state().value = Value::Home(value);
        }
        if thread::panicking() && !self.was_panicking {
            self.unload();
        }
    }
}

/// A place in a resource's session, from [`Resource::enter`], which has an example. It derefs to
/// the value, which stays switched to the session while any guard lives. Cloning never waits.
#[must_use = "the session is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct ResourceGuard<'a, S, T>(pub(super) Pass<S, T>, pub(super) Borrow<'a>);

/// A [`ResourceGuard`] that keeps its resource alive, from [`Resource::enter_owned`], which has an
/// example.
#[must_use = "the session is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct OwnedResourceGuard<S, T>(pub(super) Pass<S, T>, pub(super) Arc<Resource<S, T>>);

/// The value alone and mutable, from [`Resource::enter_exclusive`], which has an example.
///
/// The session stays loaded, unless the holder calls [`unload`](Self::unload) or panics.
#[must_use = "the resource is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct ExclusiveResourceGuard<'a, S, T>(pub(super) Loan<S, T, &'a Resource<S, T>>);

/// An [`ExclusiveResourceGuard`] that keeps its resource alive, from
/// [`Resource::enter_exclusive_owned`], which has an example.
#[must_use = "the resource is left as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct OwnedExclusiveResourceGuard<S, T>(pub(super) Loan<S, T, Arc<Resource<S, T>>>);

macro_rules! session_guard {
    ($name:ident $(<$life:lifetime>)?) => {
        impl<S, T> $name<$($life,)? S, T> {
            /// The session that the value is switched to.
            pub fn session(&self) -> &S {
                self.0.seat.session()
            }

            /// Whether somebody is in line, as in [`Guard::is_contested`](crate::Guard::is_contested).
            pub fn is_contested(&self) -> bool {
                self.0.seat.is_contested()
            }
        }

        impl<S, T> Deref for $name<$($life,)? S, T> {
            type Target = T;

            fn deref(&self) -> &T {
                &self.0.value
            }
        }

        impl<S, T> Clone for $name<$($life,)? S, T> {
            fn clone(&self) -> Self {
                Self(Pass { seat: self.0.seat.clone(), value: Arc::clone(&self.0.value) }, self.1.clone())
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
        impl<S, T> $name<$($life,)? S, T> {
            /// Marks the value as switched to no session. The next entry switches with
            /// `from = None`. Call it before a change that undoes what `switch` did.
            pub fn unload(&mut self) {
                self.0.unload();
            }

            /// Whether somebody is in line, as in [`Guard::is_contested`](crate::Guard::is_contested).
            pub fn is_contested(&self) -> bool {
                self.0.seat.is_contested()
            }
        }

        impl<S, T> Deref for $name<$($life,)? S, T> {
            type Target = T;

            fn deref(&self) -> &T {
                self.0.value.as_ref().expect("the value is put back only on drop")
            }
        }

        impl<S, T> DerefMut for $name<$($life,)? S, T> {
            fn deref_mut(&mut self) -> &mut T {
                alone(self.0.value.as_mut().expect("the value is put back only on drop"))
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
