//! The stress test for ten minutes, or `GME_SOAK_SECONDS`, with an eye on memory.

#[path = "common/crowd.rs"]
mod crowd;
#[path = "common/heap.rs"]
mod heap;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crowd::Crowd;

#[test]
#[ignore = "takes ten minutes"]
fn no_overlap_no_hang_and_flat_memory() {
    let seconds = std::env::var("GME_SOAK_SECONDS").map_or(600, |text| text.parse().unwrap());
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
