//! How long a cache line takes to go to another core and back.
//!
//! A virtual machine's cores may share a cache at one moment and not at the next. Every workload in
//! which two cores touch the lock depends on that.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;
use std::time::Instant;

use crate::baselines::Padded;
use crate::measure::Spread;

const BATCHES: u32 = 21;
const TRIPS: u32 = 100;

/// In nanoseconds, as the median of a few short batches.
pub fn measure() -> f64 {
    let turn = &Padded(AtomicU32::new(0));
    let pass_on = |mine: u32| {
        let mut spins = 0_u32;
        // No `spin_loop`, which takes as long as the trip. The yield is for a machine with one core.
        while turn.0.load(Acquire) != mine {
            spins += 1;
            if spins % 100_000 == 0 {
                thread::yield_now();
            }
        }
        turn.0.store(mine + 1, Release);
    };
    thread::scope(|scope| {
        scope.spawn(|| (0..BATCHES * TRIPS).for_each(|trip| pass_on(2 * trip + 1)));
        let batch = |number: u32| {
            let start = Instant::now();
            (number * TRIPS..(number + 1) * TRIPS).for_each(|trip| pass_on(2 * trip));
            start.elapsed().as_nanos() as f64 / f64::from(TRIPS)
        };
        Spread::of((0..BATCHES).map(batch)).median
    })
}
