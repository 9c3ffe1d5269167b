//! A burst of tasks that wait for one `Resource`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use async_gme::{Resource, Switch};
use tokio::task::{JoinSet, yield_now};

use crate::heap;

const SESSIONS: u64 = 1000;

struct Value {
    switch_waits: bool,
}

impl Switch<u64> for Value {
    type Error = Infallible;

    async fn switch(&mut self, _: Option<&u64>, _: &u64) -> Result<(), Infallible> {
        if self.switch_waits {
            yield_now().await;
        }
        Ok(())
    }
}

/// Queues `count` tasks over 1,000 sessions, and serves them all. Returns the bytes in use while
/// they all wait, their tasks included, and the seconds that the whole took.
pub fn bytes_and_seconds_of_a_burst(count: u64, switch_waits: bool) -> (f64, f64) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let resource = Arc::new(Resource::new(Value { switch_waits }));
    runtime.block_on(async {
        let holder = resource.enter_exclusive().await;
        let (start, before) = (Instant::now(), heap::bytes());
        let tasks = JoinSet::from_iter((0..count).map(|number| {
            let entry = Arc::clone(&resource).enter_owned(number % SESSIONS);
            async { drop(entry.await) }
        }));
        while resource.stats().waiting < count as usize {
            yield_now().await;
        }
        let bytes = heap::bytes() - before;
        drop(holder);
        tasks.join_all().await;
        assert_eq!(resource.stats().switches, SESSIONS);
        (bytes as f64, start.elapsed().as_secs_f64())
    })
}
