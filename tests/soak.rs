//! Three loads that each run for ten minutes, or `GME_SOAK_SECONDS`, while the heap is counted.

#[path = "common/churn.rs"]
mod churn;
#[path = "common/crowd.rs"]
mod crowd;
#[path = "common/heap.rs"]
mod heap;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use crowd::Crowd;

fn seconds() -> u64 {
    std::env::var("GME_SOAK_SECONDS").map_or(600, |text| text.parse().unwrap())
}

/// The count of the heap is the whole process's, so the loads take turns.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

#[test]
#[ignore = "takes ten minutes"]
fn no_overlap_no_hang_and_flat_memory() {
    let (_alone, seconds) = (alone(), seconds());
    let runtime = crowd::runtime();
    let (plain, boxed) = (Crowd::new(|session| session), Crowd::new(Box::new));
    let run = |seed| {
        plain.run(&runtime, seed, 5000);
        boxed.run(&runtime, seed, 5000);
    };

    // Until the workers' pools have filled.
    (0..16).for_each(run);
    let (start, warm, mut most, mut seed) = (Instant::now(), heap::bytes(), 0, 16);
    while start.elapsed().as_secs() < seconds {
        run(seed);
        most = most.max(heap::bytes() - warm);
        assert!(most < 64 * 1024, "grew by {most} bytes at seed {seed}");
        seed += 1;
    }
    println!(
        "{} passages and {} cancellations in {seconds} s; the heap grew by at most {most} bytes",
        plain.passages.load(Relaxed) + boxed.passages.load(Relaxed),
        plain.cancellations.load(Relaxed) + boxed.cancellations.load(Relaxed),
    );
}

#[test]
#[ignore = "takes ten minutes"]
fn reentering_keys_stay_under_4_mib() {
    stays_under_4_mib("re-entering keys", |go_on| churn::reentering_keys(go_on));
}

#[test]
#[ignore = "takes ten minutes"]
fn short_lived_threads_stay_under_4_mib() {
    stays_under_4_mib("short-lived threads", |go_on| churn::short_lived_threads(go_on));
}

fn stays_under_4_mib(name: &str, load: impl FnOnce(&(dyn Fn(u32) -> bool + Sync))) {
    const LIMIT: isize = 4 << 20;
    let (_alone, seconds) = (alone(), seconds());
    let (start, before) = (Instant::now(), heap::bytes());
    let go_on = |_| start.elapsed().as_secs() < seconds && heap::bytes() - before < LIMIT;
    let peak = heap::peak(|| load(&go_on));
    println!("{name}: the heap peaked at {peak} bytes in {:.1?}", start.elapsed());
    assert!(peak < LIMIT);
}
