//! Giving the core to another thread in place of parking, for as long as that pays.
//!
//! When more threads take turns on a lock than there are cores, a yield costs a fraction of a park
//! and its wake. But next to a thread that only computes, it gives away a whole time slice, while the
//! lock may be waiting for us. So after one slow yield, all threads go without for a while.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::clock::HAS_CLOCK;
use super::sync::MAY_YIELD;

const YIELDS: usize = 64;
const SLOW: Duration = Duration::from_millis(1);
/// Enough that these waits take longer than the slow yield did.
const PAUSE: usize = 1000;

/// How many more waits go without yielding.
static PAUSED_FOR: AtomicUsize = AtomicUsize::new(0);

/// Yields a bounded number of times, and stops early once `is_done`. Returns `false` if yielding is
/// paused, in which case it has done nothing.
pub(crate) fn yield_until(is_done: impl Fn() -> bool) -> bool {
    let counts_down = |left: usize| left.checked_sub(1);
    if !(MAY_YIELD && HAS_CLOCK) || PAUSED_FOR.fetch_update(Relaxed, Relaxed, counts_down).is_ok() {
        return false;
    }
    for _ in (0..YIELDS).take_while(|_| !is_done()) {
        // std's clock, since tokio's may be paused.
        let start = Instant::now();
        thread::yield_now();
        if start.elapsed() > SLOW {
            PAUSED_FOR.store(PAUSE, Relaxed);
            break;
        }
    }
    true
}
