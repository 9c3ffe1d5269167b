//! When switches run, and the ways in.

use std::convert::Infallible;
use std::sync::Arc;

use async_gme::*;
use futures::future::FusedFuture;
use static_assertions::assert_impl_all;
use tokio::time::{sleep, timeout};

use crate::common::{admitted, at_once, waiting};
use crate::player::*;

assert_impl_all!(Resource<Disc, Player>: Send, Sync);
assert_impl_all!(ResourceGuard<'static, Disc, Player>: Send, Sync, Clone);
assert_impl_all!(OwnedResourceGuard<Disc, Player>: Send, Sync, Clone);
assert_impl_all!(ExclusiveResourceGuard<'static, Disc, Player>: Send, Sync);
assert_impl_all!(OwnedExclusiveResourceGuard<Disc, Player>: Send, Sync);
assert_impl_all!(ResourceFuture<'static, ()>: Send, Unpin, FusedFuture);

#[tokio::test(start_paused = true)]
async fn eight_requests_for_three_discs_cost_three_switches() {
    let (jukebox, log) = jukebox();
    let tasks = listeners(&jukebox, "A B A A C A B C").await;
    assert_eq!((jukebox.stats().waiting, jukebox.loaded()), (8, None));
    assert_eq!(outcomes(tasks).await, ["5", "11", "5", "5", "17", "5", "11", "17"]);
    assert_eq!(log.switches(), "->A A>B B>C");
    let stats = jukebox.stats();
    assert_eq!((stats.waiting, stats.switches, stats.failures), (0, 3, 0));
    #[cfg(feature = "tokio")]
    assert_eq!(stats.time_switching.as_secs(), 15);
}

#[tokio::test(start_paused = true)]
async fn an_idle_resource_stays_loaded() {
    let (jukebox, log) = jukebox();
    drop(jukebox.enter("A").await);
    sleep(secs(1000)).await;
    assert_eq!(at_once(jukebox.enter("A")).unwrap().disc, "A");
    assert_eq!((jukebox.loaded(), log.switches().as_str()), (Some("A"), "->A"));
}

#[tokio::test(start_paused = true)]
async fn a_session_that_was_admitted_and_dropped_costs_no_switch() {
    let (jukebox, log) = jukebox();
    let a = jukebox.enter("A").await;
    let b = waiting(jukebox.enter("B"));
    drop((a, b));
    assert!(jukebox.try_enter("B").is_none() && jukebox.try_enter("A").is_some());
    drop(at_once(jukebox.enter("A")).unwrap());
    assert_eq!(log.switches(), "->A");
}

#[tokio::test(start_paused = true)]
async fn try_enter_needs_the_session_loaded_and_open() {
    let (jukebox, log) = jukebox();
    assert!(jukebox.try_enter("A").is_none());
    let first = listener(&jukebox, "A").await;
    assert!(jukebox.try_enter("A").is_none(), "it is still being switched to");
    assert_eq!(outcomes(vec![first]).await, ["5"]);
    assert!(jukebox.try_enter("B").is_none());
    let follower = jukebox.clone().try_enter_owned("A").unwrap();
    let _b = waiting(jukebox.enter("B"));
    assert!(follower.is_contested() && jukebox.try_enter("A").is_none());
    assert_eq!(follower.clone().disc, "A");
    assert_eq!(log.switches(), "->A");
}

#[tokio::test(start_paused = true)]
async fn exclusive_access_waits_for_holders_and_keeps_the_session_loaded() {
    let (jukebox, log) = jukebox();
    let a = jukebox.enter("A").await;
    let mut exclusive = waiting(jukebox.enter_exclusive());
    assert_eq!(jukebox.stats().waiting, 1);
    drop(a);
    let mut player = admitted(&mut exclusive);
    player.log.next_switch(Fault::Fail);
    player.disc = "A, polished";
    assert!(jukebox.try_enter("A").is_none());
    let mut a = waiting(jukebox.enter("A"));
    assert!(player.is_contested());
    drop(player);
    assert_eq!(admitted(&mut a).unwrap().disc, "A, polished");
    assert_eq!(log.switches(), "->A");
}

#[tokio::test(start_paused = true)]
async fn an_exclusive_holder_that_unloads_or_panics_forces_a_switch() {
    let (jukebox, log) = jukebox();
    drop(jukebox.enter("A").await);
    jukebox.enter_exclusive().await.unload();
    drop(jukebox.enter("A").await);
    let mut player = jukebox.clone().enter_exclusive_owned().await;
    let holder = tokio::spawn(async move {
        player.disc = "half";
        panic!("holder");
    });
    assert!(holder.await.is_err());
    assert_eq!(jukebox.enter("A").await.unwrap().disc, "A");
    assert_eq!(log.switches(), "->A ->A ->A");
}

#[tokio::test(start_paused = true)]
async fn an_owned_guard_keeps_the_resource_and_the_value_comes_back_after_it() {
    let (jukebox, _) = jukebox();
    let guard = jukebox.clone().enter_owned("A").await.unwrap();
    let jukebox = Arc::try_unwrap(jukebox).unwrap_err();
    drop(guard);
    assert_eq!(Arc::into_inner(jukebox).unwrap().into_inner().await.disc, "A");
    assert_eq!(Resource::<Disc, _>::new(7).into_inner().await, 7);
}

/// The player implements `Switch` for `&'static str` alone, which trips up `Send` inference.
#[tokio::test(start_paused = true)]
async fn the_futures_can_be_spawned_inside_combinators() {
    let (jukebox, _) = jukebox();
    let task = tokio::spawn(async move {
        let (a, b) = tokio::join!(jukebox.enter("A"), jukebox.clone().enter_owned("A"));
        sleep(secs(1)).await;
        drop((a, b));
        let exclusive = timeout(secs(1), jukebox.enter_exclusive()).await;
        sleep(secs(1)).await;
        exclusive.unwrap().disc
    });
    assert_eq!(task.await.unwrap(), "A");
}

#[test]
fn sessions_need_not_be_clone_and_no_runtime_is_needed() {
    #[derive(PartialEq, Eq, Hash)]
    struct Name(String);

    impl Switch<Name> for Vec<String> {
        type Error = Infallible;

        async fn switch(&mut self, _: Option<&Name>, to: &Name) -> Result<(), Infallible> {
            self.push(to.0.clone());
            Ok(())
        }
    }

    let resource = Resource::new(Vec::new());
    for name in ["A", "A", "B"] {
        drop(resource.blocking_enter(Name(name.into())));
    }
    assert_eq!(futures::executor::block_on(resource.into_inner()), ["A", "B"]);
}
