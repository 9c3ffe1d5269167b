//! `Resource`.

use std::time::Duration;

use crate::player::jukebox;
use crate::task::{complete, waiting};

#[unsafe(no_mangle)]
extern "C" fn check_resource_switches_once_for_a_group_in_no_time() {
    let jukebox = jukebox();
    let jazz = complete(jukebox.enter("jazz")).unwrap();
    let (first, second) = (waiting(jukebox.enter("rock")), waiting(jukebox.enter("rock")));
    assert_eq!((jukebox.loaded(), jukebox.stats().waiting), (Some("jazz"), 2));

    drop(jazz);
    let rock = (first.admitted().unwrap(), second.admitted().unwrap());
    assert_eq!(rock.1.switches, [(None, "jazz"), (Some("jazz"), "rock")]);
    let stats = jukebox.stats();
    assert_eq!((stats.waiting, stats.switches, stats.time_switching), (0, 2, Duration::ZERO));
}

#[unsafe(no_mangle)]
extern "C" fn check_resource_recovers_from_a_failed_switch() {
    let jukebox = jukebox();
    let failed = complete(jukebox.enter("scratched")).unwrap_err();
    assert_eq!(failed.error(), Some(&"unreadable"));
    assert_eq!((jukebox.loaded(), jukebox.stats().failures), (None, 1));
    let jazz = complete(jukebox.enter("jazz")).unwrap();
    assert_eq!(jazz.switches, [(None, "scratched"), (None, "jazz")]);
}

#[unsafe(no_mangle)]
extern "C" fn check_resource_lends_its_value_and_gives_it_back() {
    let jukebox = jukebox();
    let jazz = complete(jukebox.enter("jazz")).unwrap();
    let alone = waiting(jukebox.enter_exclusive());
    drop(jazz);
    alone.admitted().unload();
    assert!(jukebox.try_enter("jazz").is_none());
    assert_eq!(complete(jukebox.into_inner()).switches, [(None, "jazz")]);
}

#[cfg(feature = "tokio")]
#[unsafe(no_mangle)]
extern "C" fn check_resource_serves_the_tasks_of_a_runtime_without_timers() {
    let jukebox = std::sync::Arc::new(jukebox());
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let tasks = ["jazz", "rock", "jazz", "rock"].map(|disc| {
        let entry = jukebox.clone().enter_owned(disc);
        runtime.spawn(async move {
            let player = entry.await.unwrap();
            tokio::task::yield_now().await;
            assert_eq!(player.switches.last().unwrap().1, disc);
        })
    });
    for task in tasks {
        runtime.block_on(task).unwrap();
    }
    let stats = jukebox.stats();
    assert_eq!((stats.switches, stats.time_switching), (2, Duration::ZERO));
}

/// The panic may come from `with_min_stay` itself, or from any entry up to the one that would wait.
#[cfg(feature = "tokio")]
#[unsafe(no_mangle)]
extern "C" fn check_resource_says_that_a_stay_needs_a_clock() {
    crate::host::must_panic_with("clock");
    let jukebox = jukebox().with_min_stay(Duration::from_secs(1));
    drop(complete(jukebox.enter("jazz")));
    drop(waiting(jukebox.enter("rock")));
}
