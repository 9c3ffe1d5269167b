//! Guards tied to futures and streams.

use std::sync::Arc;

use async_gme::Gme;
use futures::future::{self, FusedFuture};
use futures::stream::{self, FusedStream};
use futures::{Stream, StreamExt};
use tokio::time::sleep;

use crate::common::{at_once, waiting};
use crate::player::*;

#[tokio::test(start_paused = true)]
async fn a_stream_keeps_its_disc_to_the_last_item() {
    let (jukebox, _) = jukebox();
    let guard = jukebox.clone().enter_owned("A").await.unwrap();
    let mut tracks = Box::pin(guard.tie(stream::iter(0..3).then(|_| sleep(secs(10)))));
    assert_eq!(tracks.size_hint(), (3, Some(3)));
    let b = listeners(&jukebox, "B").await;
    while tracks.next().await.is_some() {
        assert_eq!(jukebox.loaded(), Some("A"));
    }
    assert_eq!(outcomes(b).await, ["35"], "released at the end, though the stream is kept");
    assert!(tracks.is_terminated() && tracks.next().await.is_none());
}

#[test]
fn a_future_releases_its_guard_when_it_ends_or_is_dropped() {
    let gme = Arc::new(Gme::new());
    let mut tied = gme.clone().blocking_enter_owned('A').tie(future::ready(7));
    assert!(gme.try_enter('B').is_none());
    assert_eq!(at_once(&mut tied), 7);
    assert!(FusedFuture::is_terminated(&tied) && gme.try_enter('B').is_some());

    let tied = waiting(gme.clone().blocking_enter_exclusive_owned().tie(future::pending::<()>()));
    assert!(gme.try_enter('B').is_none());
    drop(tied);
    assert!(gme.try_enter('B').is_some());
}

#[test]
fn what_is_wrapped_is_dropped_inside_the_session() {
    struct Inside(Arc<Gme<char>>);

    impl Drop for Inside {
        fn drop(&mut self) {
            assert!(self.0.try_enter('B').is_none());
        }
    }

    for runs_to_its_end in [false, true] {
        let gme = Arc::new(Gme::new());
        let inside = Inside(gme.clone());
        let empty = stream::empty::<()>().map(move |()| drop(inside.0.clone()));
        let mut tied = gme.clone().blocking_enter_owned('A').tie(empty);
        if runs_to_its_end {
            assert_eq!(at_once(tied.next()), None);
        }
        drop(tied);
        assert!(gme.try_enter('B').is_some());
    }
}
