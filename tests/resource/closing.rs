//! `close`.

use std::sync::Arc;

use async_gme::{Resource, Status};

use crate::backend::*;
use crate::common::{admitted, at_once, waiting};

#[test]
fn every_waiting_and_later_request_fails_and_holders_keep_their_guards() {
    let resource = Arc::new(Resource::new(Instantly));
    let holder = at_once(resource.enter('a')).unwrap().clone();
    let mut line = ['b', 'a', 'c', 'b'].map(|session| waiting(resource.enter(session)));
    assert!(!resource.is_closed());
    resource.close();
    assert!(resource.is_closed() && !holder.is_contested());
    assert_eq!((resource.stats().waiting, resource.waiting_for(&'b')), (0, 0));
    assert!(line.iter_mut().all(|entry| admitted(entry).unwrap_err().is_closed()));
    for session in ['a', 'b'] {
        assert!(at_once(resource.enter(session)).unwrap_err().is_closed());
        assert!(resource.clone().blocking_enter_owned(session).unwrap_err().is_closed());
        assert!(resource.try_enter(session).is_none());
    }
    assert_eq!((*holder.clone().session(), resource.status()), ('a', Status::Loaded('a')));
}

#[test]
fn the_error_says_so() {
    let (resource, gate) = gated();
    gate.finish();
    assert!(!resource.blocking_enter('F').unwrap_err().is_closed());
    resource.close();
    let error = resource.blocking_enter('a').unwrap_err().clone();
    assert_eq!((error.to_string().as_str(), error.error()), ("the resource is closed", None));
    assert_eq!(format!("{error:?}"), r#"SwitchError("closed")"#);
}

#[test]
fn a_resource_can_be_closed_before_its_first_entry() {
    let resource = Resource::new(Instantly);
    resource.close();
    assert!(resource.is_closed() && resource.blocking_enter(1).unwrap_err().is_closed());
    assert!(resource.is_closed() && resource.try_enter_exclusive().is_some());
}

#[test]
fn a_shutdown_waits_for_the_holders_and_not_for_requests_that_are_never_polled() {
    let resource = Resource::new(Instantly);
    let alone = resource.try_enter_exclusive();
    let [mut holder, _admitted, _in_line] = ['a', 'a', 'b'].map(|it| waiting(resource.enter(it)));
    let mut earlier = waiting(resource.enter_exclusive());
    drop(alone);
    let holder = admitted(&mut holder);
    resource.close();
    let mut shutdown = waiting(resource.enter_exclusive());
    assert!(!earlier.is_woken());
    drop(holder);
    drop(admitted(&mut earlier));
    admitted(&mut shutdown).unload();
    assert_eq!(resource.status(), Status::Unloaded);
}

#[tokio::test(start_paused = true)]
async fn a_switch_under_way_runs_to_its_end_and_serves_nobody() {
    let (service, history) = service();
    let mut entry = waiting(service.enter('a'));
    service.close();
    assert!(admitted(&mut entry).unwrap_err().is_closed());
    let (waited, backend) = seconds(service.enter_exclusive()).await;
    assert_eq!((waited, backend.load, history.text().as_str()), (10, 1, "->a"));
    drop(backend);
    assert!(service.loaded() == Some('a') && service.try_enter('a').is_none());
}

#[cfg(feature = "tokio")]
#[tokio::test(start_paused = true)]
async fn it_ends_the_stay_and_none_begins_after_it() {
    use crate::player::secs;

    for closed_after in [1, 20] {
        let (service, _) = service_with(|it| it.with_min_stay(secs(300)));
        drop(waiting(service.enter('a')));
        let shutdown = waiting(service.enter_exclusive());
        tokio::time::sleep(secs(closed_after)).await;
        service.close();
        assert_eq!(seconds(shutdown).await.0, 10u64.saturating_sub(closed_after));
    }
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn a_loop_of_refused_entries_lets_siblings_run() {
    let resource = Resource::new(Instantly);
    resource.close();
    let sibling = tokio::spawn(async {});
    for _ in 0..2000 {
        assert!(resource.enter(1).await.is_err());
    }
    assert!(sibling.is_finished());
}

#[cfg(feature = "tokio")]
#[tokio::test(start_paused = true)]
async fn a_switch_whose_first_poll_it_overlaps_runs_to_its_end() {
    static RESOURCE: Resource<u8, Closing> = Resource::new(Closing);
    struct Closing;

    impl async_gme::Switch<u8> for Closing {
        type Error = ();

        async fn switch(&mut self, _: Option<&u8>, _: &u8) -> Result<(), ()> {
            RESOURCE.close();
            tokio::task::yield_now().await;
            Ok(())
        }
    }

    assert!(at_once(RESOURCE.enter(1)).unwrap_err().is_closed());
    tokio::time::sleep(crate::player::secs(1)).await;
    assert_eq!(RESOURCE.loaded(), Some(1));
}
