//! The signatures and traits of `Resource` and the types around it.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use async_gme::{
    ExclusiveResourceGuard, OwnedExclusiveResourceGuard, OwnedResourceGuard, Resource,
    ResourceFuture, ResourceGuard, ResourceStats, Switch, SwitchError,
};
use futures_core::FusedFuture;

const fn new_is_const<S, T>(value: T) -> Resource<S, T> {
    Resource::<S, T>::new(value)
}

#[cfg(feature = "tokio")]
const fn with_min_stay_is_const<S, T>(resource: Resource<S, T>, stay: Duration) -> Resource<S, T> {
    Resource::<S, T>::with_min_stay(resource, stay)
}

fn methods_for_any_key_and_value<S, T>() {
    let _: fn(T) -> Resource<S, T> = Resource::<S, T>::new;
    let _: fn(&Resource<S, T>) -> ResourceStats = Resource::<S, T>::stats;
    #[cfg(feature = "tokio")]
    let _: fn(Resource<S, T>, Duration) -> Resource<S, T> = Resource::<S, T>::with_min_stay;
}

fn loaded<S: Clone, T>() {
    let _: fn(&Resource<S, T>) -> Option<S> = Resource::<S, T>::loaded;
}

/// Needs neither `Switch` nor a key that can be compared.
fn into_inner<S: Send + Sync + 'static, T: Send + Sync + 'static>() {
    let _: fn(Resource<S, T>) -> ResourceFuture<'static, T> = Resource::<S, T>::into_inner;
}

fn entries<S, T, E>()
where
    S: Eq + Hash + Send + Sync + 'static,
    T: Switch<S, Error = E> + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    type Entered<G, E> = Result<G, SwitchError<E>>;

    let _: fn(&Resource<S, T>, S) -> ResourceFuture<'_, Entered<ResourceGuard<'_, S, T>, E>> =
        Resource::<S, T>::enter;
    let _: fn(&Resource<S, T>, S) -> Option<ResourceGuard<'_, S, T>> = Resource::<S, T>::try_enter;
    let _: fn(&Resource<S, T>, S) -> Entered<ResourceGuard<'_, S, T>, E> =
        Resource::<S, T>::blocking_enter;

    let _: fn(
        Arc<Resource<S, T>>,
        S,
    ) -> ResourceFuture<'static, Entered<OwnedResourceGuard<S, T>, E>> =
        Resource::<S, T>::enter_owned;
    let _: fn(Arc<Resource<S, T>>, S) -> Option<OwnedResourceGuard<S, T>> =
        Resource::<S, T>::try_enter_owned;

    let _: fn(&Resource<S, T>) -> ResourceFuture<'_, ExclusiveResourceGuard<'_, S, T>> =
        Resource::<S, T>::enter_exclusive;
    let _: fn(Arc<Resource<S, T>>) -> ResourceFuture<'static, OwnedExclusiveResourceGuard<S, T>> =
        Resource::<S, T>::enter_exclusive_owned;
}

fn derefs<G: Deref<Target = T>, T>() {}

fn derefs_mutably<G: DerefMut<Target = T>, T>() {}

/// Not even `S: 'a` or `T: 'a` is needed.
fn shared_guard<'a, S, T>() {
    let _: for<'g> fn(&'g ResourceGuard<'a, S, T>) -> &'g S = ResourceGuard::<'a, S, T>::session;
    let _: fn(&ResourceGuard<'a, S, T>) -> bool = ResourceGuard::<'a, S, T>::is_contested;
    derefs::<ResourceGuard<'a, S, T>, T>();
    implements!(ResourceGuard<'a, S, T> => Clone + Unpin);
}

fn owned_shared_guard<S, T>() {
    let _: fn(&OwnedResourceGuard<S, T>) -> &S = OwnedResourceGuard::<S, T>::session;
    let _: fn(&OwnedResourceGuard<S, T>) -> bool = OwnedResourceGuard::<S, T>::is_contested;
    derefs::<OwnedResourceGuard<S, T>, T>();
    implements!(OwnedResourceGuard<S, T> => Clone + Unpin);
}

fn exclusive_guard<'a, S: 'a, T: 'a>() {
    let _: fn(&mut ExclusiveResourceGuard<'a, S, T>) = ExclusiveResourceGuard::<'a, S, T>::unload;
    let _: fn(&ExclusiveResourceGuard<'a, S, T>) -> bool =
        ExclusiveResourceGuard::<'a, S, T>::is_contested;
    derefs_mutably::<ExclusiveResourceGuard<'a, S, T>, T>();
    implements!(ExclusiveResourceGuard<'a, S, T> => Debug + Unpin);
}

fn owned_exclusive_guard<S, T>() {
    let _: fn(&mut OwnedExclusiveResourceGuard<S, T>) = OwnedExclusiveResourceGuard::<S, T>::unload;
    let _: fn(&OwnedExclusiveResourceGuard<S, T>) -> bool =
        OwnedExclusiveResourceGuard::<S, T>::is_contested;
    derefs_mutably::<OwnedExclusiveResourceGuard<S, T>, T>();
    implements!(OwnedExclusiveResourceGuard<S, T> => Debug + Unpin);
}

fn traits_for_any_key_and_value<S, T>() {
    implements!(Resource<S, T> => UnwindSafe + RefUnwindSafe);
}

fn traits_for_an_unpin_value<S, T: Unpin>() {
    implements!(Resource<S, T> => Unpin);
}

fn traits_for_a_default_value<S, T: Default>() {
    implements!(Resource<S, T> => Default);
}

fn traits_for_a_debug_key<'a, S: Debug, T>() {
    implements!(Resource<S, T>, ResourceGuard<'a, S, T>, OwnedResourceGuard<S, T> => Debug);
}

fn traits_for_a_send_and_sync_key_and_value<'a, S: Send + Sync + 'a, T: Send + Sync + 'a>() {
    implements!(Resource<S, T> => Send + Sync);
    implements!(ResourceGuard<'a, S, T>, OwnedResourceGuard<S, T> => Send + Sync);
    implements!(ExclusiveResourceGuard<'a, S, T>, OwnedExclusiveResourceGuard<S, T> => Send + Sync);
}

/// It is `Send` whatever its output is, and the output need not outlive `'a`.
fn future<'a, O>() {
    fn yields<F: Future<Output = O> + FusedFuture, O>() {}

    yields::<ResourceFuture<'a, O>, O>();
    implements!(ResourceFuture<'a, O> => Debug + Send + Unpin);
}

fn any_error<E>() {
    let _: fn(&SwitchError<E>) -> Option<&E> = SwitchError::<E>::error;
    implements!(SwitchError<E> => Clone + Unpin);
}

fn a_debug_error<E: Debug>() {
    implements!(SwitchError<E> => Debug);
}

fn a_display_error<E: Display>() {
    implements!(SwitchError<E> => Display);
}

/// `E` need not be an `Error` itself.
fn a_printable_error<E: Debug + Display + 'static>() {
    implements!(SwitchError<E> => Error);
}

fn a_send_and_sync_error<E: Send + Sync>() {
    implements!(SwitchError<E> => Send + Sync);
}

fn a_ref_unwind_safe_error<E: RefUnwindSafe>() {
    implements!(SwitchError<E> => UnwindSafe + RefUnwindSafe);
}

fn stats(stats: &mut ResourceStats) -> (&mut usize, &mut u64, &mut u64, &mut Duration) {
    implements!(ResourceStats => Clone + Copy + Debug + Default + PartialEq + Eq + 'static);
    implements!(ResourceStats => Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    let ResourceStats { waiting, switches, failures, time_switching, .. } = stats;
    (waiting, switches, failures, time_switching)
}

/// `Switch` asks nothing of the value, the key or the error, and has no other required item.
struct Unbounded<E, T: ?Sized>(E, T);

impl<S, E, T: ?Sized> Switch<S> for Unbounded<E, T> {
    type Error = E;

    fn switch(&mut self, _: Option<&S>, _: &S) -> impl Future<Output = Result<(), E>> + Send {
        std::future::poll_fn(|_| std::task::Poll::Ready(Ok(())))
    }
}

/// An `async fn` implements it too, and may keep all three borrows while it waits.
struct Borrowing(String);

impl Switch<String> for Borrowing {
    type Error = ();

    async fn switch(&mut self, from: Option<&String>, to: &String) -> Result<(), ()> {
        std::future::ready(()).await;
        self.0 = format!("{from:?} {to}");
        Ok(())
    }
}

/// Generic code can call it, and gets a future that is `Send`.
fn switch<S, T: Switch<S> + ?Sized>(value: &mut T, from: Option<&S>, to: &S) {
    fn check<E>(_: impl Future<Output = Result<(), E>> + Send) {}

    check::<T::Error>(T::switch(value, from, to));
}
