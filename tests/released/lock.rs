//! The signatures and traits of `Gme`, its futures and its guards.

use std::fmt::Debug;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use async_gme::{
    Enter, EnterExclusive, EnterExclusiveOwned, EnterOwned, ExclusiveGuard, Gme, Guard,
    OwnedExclusiveGuard, OwnedGuard,
};
use futures_core::FusedFuture;

const fn new_is_const<S>() -> Gme<S> {
    Gme::<S>::new()
}

fn methods_for_any_key<'a, S: 'a>() {
    let _: fn() -> Gme<S> = Gme::<S>::new;
    let _: fn(&Gme<S>) -> usize = Gme::<S>::waiting;

    let _: for<'g> fn(&'g Guard<'a, S>) -> &'g S = Guard::<'a, S>::session;
    let _: fn(&Guard<'a, S>) -> bool = Guard::<'a, S>::is_leader;
    let _: fn(&Guard<'a, S>) -> bool = Guard::<'a, S>::is_contested;
    let _: fn(&OwnedGuard<S>) -> &S = OwnedGuard::<S>::session;
    let _: fn(&OwnedGuard<S>) -> bool = OwnedGuard::<S>::is_leader;
    let _: fn(&OwnedGuard<S>) -> bool = OwnedGuard::<S>::is_contested;
    let _: fn(&ExclusiveGuard<'a, S>) -> bool = ExclusiveGuard::<'a, S>::is_contested;
    let _: fn(&OwnedExclusiveGuard<S>) -> bool = OwnedExclusiveGuard::<S>::is_contested;
}

fn entries<S: Eq + Hash>() {
    let _: fn(&Gme<S>, S) -> Enter<'_, S> = Gme::<S>::enter;
    let _: fn(&Gme<S>, S) -> Option<Guard<'_, S>> = Gme::<S>::try_enter;
    let _: fn(&Gme<S>, S) -> Guard<'_, S> = Gme::<S>::blocking_enter;

    let _: fn(Arc<Gme<S>>, S) -> EnterOwned<S> = Gme::<S>::enter_owned;
    let _: fn(Arc<Gme<S>>, S) -> Option<OwnedGuard<S>> = Gme::<S>::try_enter_owned;
    let _: fn(Arc<Gme<S>>, S) -> OwnedGuard<S> = Gme::<S>::blocking_enter_owned;

    let _: fn(&Gme<S>) -> EnterExclusive<'_, S> = Gme::<S>::enter_exclusive;
    let _: fn(&Gme<S>) -> Option<ExclusiveGuard<'_, S>> = Gme::<S>::try_enter_exclusive;
    let _: fn(&Gme<S>) -> ExclusiveGuard<'_, S> = Gme::<S>::blocking_enter_exclusive;

    let _: fn(Arc<Gme<S>>) -> EnterExclusiveOwned<S> = Gme::<S>::enter_exclusive_owned;
    let _: fn(Arc<Gme<S>>) -> Option<OwnedExclusiveGuard<S>> = Gme::<S>::try_enter_exclusive_owned;
    let _: fn(Arc<Gme<S>>) -> OwnedExclusiveGuard<S> = Gme::<S>::blocking_enter_exclusive_owned;
}

fn futures<'a, S: Eq + Hash + 'a>() {
    fn yields<F: Future<Output = O> + FusedFuture, O>() {}

    yields::<Enter<'a, S>, Guard<'a, S>>();
    yields::<EnterOwned<S>, OwnedGuard<S>>();
    yields::<EnterExclusive<'a, S>, ExclusiveGuard<'a, S>>();
    yields::<EnterExclusiveOwned<S>, OwnedExclusiveGuard<S>>();
}

fn traits_for_any_key<'a, S: 'a>() {
    implements!(Gme<S> => Debug + Default + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Guard<'a, S>, OwnedGuard<S> => Clone + Unpin);
    implements!(ExclusiveGuard<'a, S>, OwnedExclusiveGuard<S> => Debug + Unpin);
    implements!(Enter<'a, S>, EnterOwned<S> => Debug + Unpin);
    implements!(EnterExclusive<'a, S>, EnterExclusiveOwned<S> => Debug + Unpin);
}

fn traits_for_a_debug_key<'a, S: Debug + 'a>() {
    implements!(Guard<'a, S>, OwnedGuard<S> => Debug);
}

fn traits_for_a_send_key<S: Send>() {
    implements!(Gme<S> => Send);
}

fn traits_for_a_send_and_sync_key<'a, S: Send + Sync + 'a>() {
    implements!(Gme<S> => Sync);
    implements!(Guard<'a, S>, OwnedGuard<S> => Send + Sync);
    implements!(ExclusiveGuard<'a, S>, OwnedExclusiveGuard<S> => Send + Sync);
    implements!(Enter<'a, S>, EnterOwned<S> => Send + Sync);
    implements!(EnterExclusive<'a, S>, EnterExclusiveOwned<S> => Send + Sync);
}
