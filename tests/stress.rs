//! Real threads, every form, and cancellations.

#[path = "common/crowd.rs"]
mod crowd;

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_gme::Gme;
use crowd::Crowd;

fn stress<K: Eq + Hash + Send + Sync + 'static>(crowd: Arc<Crowd<K>>) {
    let runtime = crowd::runtime();
    for seed in 0..8 {
        crowd.run(&runtime, seed, 3000);
    }
    assert!(crowd.passages.load(Relaxed) > 100_000 && crowd.cancellations.load(Relaxed) > 0);
}

#[test]
fn sessions_never_overlap_with_plain_keys() {
    stress(Crowd::new(|session| session));
}

#[test]
fn sessions_never_overlap_with_keys_on_the_heap() {
    stress(Crowd::new(|session| format!("session {session}")));
}

#[test]
fn sessions_never_overlap_with_overtaking() {
    stress(Crowd::on(Gme::with_overtaking(3), Box::new));
}
