//! The signatures and traits of `Tied`, and the methods that make one.

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};

use async_gme::{
    OwnedExclusiveGuard, OwnedExclusiveResourceGuard, OwnedGuard, OwnedResourceGuard, Tied,
};
use futures_core::{FusedFuture, FusedStream, Stream};

fn tie<S, T, F>() {
    type Tie<G, F> = fn(G, F) -> Tied<G, F>;

    let _: Tie<OwnedGuard<S>, F> = OwnedGuard::<S>::tie::<F>;
    let _: Tie<OwnedExclusiveGuard<S>, F> = OwnedExclusiveGuard::<S>::tie::<F>;
    let _: Tie<OwnedResourceGuard<S, T>, F> = OwnedResourceGuard::<S, T>::tie::<F>;
    let _: Tie<OwnedExclusiveResourceGuard<S, T>, F> =
        OwnedExclusiveResourceGuard::<S, T>::tie::<F>;
}

fn future<G, F: Future>() {
    fn yields<F: Future<Output = O> + FusedFuture, O>() {}

    yields::<Tied<G, F>, F::Output>();
}

fn stream<G, F: Stream>() {
    fn yields<F: Stream<Item = I> + FusedStream, I>() {}

    yields::<Tied<G, F>, F::Item>();
}

fn debug<G: Debug, F>() {
    implements!(Tied<G, F> => Debug);
}

fn send<G: Send, F: Send>() {
    implements!(Tied<G, F> => Send);
}

fn sync<G: Sync, F: Sync>() {
    implements!(Tied<G, F> => Sync);
}

fn unpin<G, F: Unpin>() {
    implements!(Tied<G, F> => Unpin);
}

fn unwind_safe<G: UnwindSafe, F: UnwindSafe>() {
    implements!(Tied<G, F> => UnwindSafe);
}

fn ref_unwind_safe<G: RefUnwindSafe, F: RefUnwindSafe>() {
    implements!(Tied<G, F> => RefUnwindSafe);
}
