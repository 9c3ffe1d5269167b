//! One seeded scenario of threads that use a `Resource` at random, for shuttle to schedule.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::harness::{execution, spawn};
use super::resource_harness::{Client, Gate, Service, Visit, assert_idle, gated};
use super::shim::Deliberate;

fn act(service: &Service, gate: &Gate, rng: &mut Rng) {
    let session = ['A', 'A', 'B', 'B', 'F', 'P'][rng.usize(..6)];
    match rng.u8(..20) {
        0..6 => drop(Client::new(service, session).wait()),
        6..8 => drop(Arc::clone(service).blocking_enter_owned(session).map(Visit::new)),
        8..12 => Client::new(service, session).poll(),
        12..14 => drop(Arc::clone(service).try_enter_owned(session).map(Visit::new)),
        14 => service.blocking_enter_exclusive().unload(),
        15 => gate.wake(),
        16 if rng.u8(..4) == 0 => service.close(),
        _ => {
            let Ok(broken) = Client::new(service, session).wait() else { return };
            let attempt = broken.attempt;
            service.invalidate(&session);
            assert!(service.try_enter(session).is_none(), "a guard for an invalidated load");
            drop(broken);
            assert!(!Client::new(service, session).wait().is_ok_and(|it| it.attempt == attempt));
        }
    }
}

pub(super) fn scenario(mut rng: Rng) {
    execution(rng.usize(1..=3), true, || {
        let (service, gate) = gated();
        let mut service = Arc::into_inner(service).unwrap();
        service.settings.cancel_after = rng.bool().then_some(Duration::ZERO);
        let service = Arc::new(service);
        let threads = Vec::from_iter((0..rng.usize(3..=5)).map(|_| {
            let (service, gate, mut rng) = (Arc::clone(&service), Arc::clone(&gate), rng.fork());
            spawn(move || {
                for _ in 0..rng.usize(1..=3) {
                    match catch_unwind(AssertUnwindSafe(|| act(&service, &gate, &mut rng))) {
                        Err(panic) if !panic.is::<Deliberate>() => resume_unwind(panic),
                        _ => {}
                    }
                }
            })
        }));
        spawn(move || gate.open()).join();
        threads.into_iter().for_each(|thread| thread.join());
        // This finishes a switch that everybody has left.
        drop(service.blocking_enter_exclusive());
        assert_idle(&service);
    });
}
