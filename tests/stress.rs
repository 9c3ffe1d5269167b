//! Real threads, every form, and cancellations.

#[path = "common/crowd.rs"]
mod crowd;

use std::hash::Hash;
use std::sync::atomic::Ordering::Relaxed;

use crowd::Crowd;

fn stress<K: Eq + Hash + Send + Sync + 'static>(key: fn(usize) -> K) {
    let (runtime, crowd) = (crowd::runtime(), Crowd::new(key));
    for seed in 0..8 {
        crowd.run(&runtime, seed, 3000);
    }
    assert!(crowd.passages.load(Relaxed) > 100_000 && crowd.cancellations.load(Relaxed) > 0);
}

#[test]
fn sessions_never_overlap_with_plain_keys() {
    stress(|session| session);
}

#[test]
fn sessions_never_overlap_with_keys_on_the_heap() {
    stress(|session| format!("session {session}"));
}
