//! Programs that depend on more than the signatures say.

use std::cell::Cell;
use std::error::Error;
use std::rc::Rc;
use std::sync::Arc;

use async_gme::{Gme, Resource, ResourceStats, Switch};
use futures::executor::block_on;
use tokio::task::yield_now;

type Failure = Box<dyn Error + Send + Sync>;

struct Player(&'static str);

impl Switch<&'static str> for Player {
    type Error = Failure;

    async fn switch(&mut self, _: Option<&&'static str>, to: &&'static str) -> Result<(), Failure> {
        self.0 = to;
        Ok(())
    }
}

#[test]
fn a_lock_and_a_resource_can_be_statics() {
    static LOCK: Gme<&str> = Gme::new();
    static JUKEBOX: Resource<&str, Player> = Resource::new(Player(""));

    assert_eq!(*LOCK.blocking_enter("jazz").session(), "jazz");
    assert_eq!(JUKEBOX.blocking_enter("jazz").unwrap().0, "jazz");
}

#[cfg(feature = "tokio")]
#[test]
fn a_resource_with_a_stay_can_be_a_static() {
    static JUKEBOX: Resource<&str, Player> =
        Resource::new(Player("")).with_min_stay(std::time::Duration::from_secs(3600));

    assert_eq!(JUKEBOX.blocking_enter("jazz").unwrap().0, "jazz");
    assert!(futures::FutureExt::now_or_never(JUKEBOX.enter("rock")).is_none());
}

#[test]
fn a_key_may_be_borrowed_and_tied_to_its_thread() {
    let name = String::from("jazz");
    let gme = Gme::new();
    let guard = block_on(gme.enter(Rc::new(name.as_str())));
    assert_eq!(**guard.session(), "jazz");
}

#[test]
fn a_resource_that_cannot_be_entered_can_be_made_read_and_dropped() {
    let count = Rc::new(Cell::new(0));
    let resource = Resource::<Rc<&str>, _>::new((&count, Rc::clone(&count)));
    assert_eq!((resource.loaded(), resource.stats()), (None, ResourceStats::default()));
    drop(resource);
    assert_eq!(Rc::strong_count(&count), 1);
}

#[test]
fn a_value_that_cannot_be_switched_can_be_taken_back() {
    assert_eq!(block_on(Resource::<f32, _>::new(7).into_inner()), 7);
}

// To prove that a task is `Send`, the compiler forgets the lifetimes in what it holds across an
// await. A field whose type needs `S: 'static`, or names `T::Error`, then fails the proof for a key
// like `&'static str` or an error like `Box<dyn Error>`, though every signature is unchanged.

#[tokio::test]
async fn a_task_that_holds_a_locks_futures_and_guards_is_send() {
    let task = tokio::spawn(async {
        let gme = Arc::new(Gme::<&'static str>::new());
        let shared = (gme.enter("jazz").await, gme.clone().enter_owned("jazz").await);
        yield_now().await;
        drop(shared);
        let alone = gme.enter_exclusive().await;
        yield_now().await;
        drop(alone);
        gme.enter_exclusive_owned().await.tie(async { "done" }).await
    });
    assert_eq!(task.await.unwrap(), "done");
}

#[tokio::test]
async fn a_task_that_holds_a_resource_and_its_futures_and_guards_is_send() {
    let task = tokio::spawn(async {
        let jukebox = Resource::<&'static str, _>::new(Player(""));
        let entered = jukebox.enter("jazz").await;
        yield_now().await;
        drop(entered?);
        let alone = jukebox.enter_exclusive().await;
        yield_now().await;
        drop(alone);

        let jukebox = Arc::new(Resource::new(jukebox.into_inner().await));
        jukebox.clone().enter_owned("rock").await?.tie(yield_now()).await;
        let alone = jukebox.enter_exclusive_owned().await;
        yield_now().await;
        Ok::<_, Failure>(alone.0)
    });
    assert_eq!(task.await.unwrap().unwrap(), "rock");
}
