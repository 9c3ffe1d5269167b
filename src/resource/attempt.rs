//! One run of `switch`, and the requests of its session that wait for it.

use std::panic::resume_unwind;
use std::sync::{Arc, OnceLock};

use super::Resource;
use super::bell::Bell;
use super::chores::Driver;
use super::error::Failure;
use super::state::{Phase, State, Switching};

#[derive(Default)]
pub(super) struct Attempt {
    /// `Ok` tells the members to look at the resource again.
    pub(super) result: OnceLock<Result<(), Failure>>,
    /// Rings for all at the end, and for one when the switch needs a driver.
    pub(super) bell: Bell,
}

/// A request that is inside the session being switched to. While there is one, the switch is left
/// to members: it then stays with the tasks and runtimes that want it.
pub(super) struct Member<'a, S, T> {
    resource: &'a Resource<S, T>,
    attempt: Arc<Attempt>,
}

impl<'a, S, T> Member<'a, S, T> {
    pub(super) fn new(resource: &'a Resource<S, T>, switching: &mut Switching<S, T>) -> Self {
        switching.members += 1;
        Member { resource, attempt: Arc::clone(&switching.attempt) }
    }

    /// Waits for the attempt to end, and drives it whenever nobody else does.
    pub(super) async fn wait(self) -> Result<(), Failure> {
        loop {
            let rung = self.attempt.bell.listen();
            if let Some(result) = self.attempt.result.get() {
                return result.clone();
            }
            let job = self.switching(&mut self.resource.state()).and_then(|it| it.job.take());
            match job.map(|job| Driver::new(self.resource, job)) {
                None => rung.await,
                Some(driver) => {
                    drop(rung);
                    if let Some(panic) = driver.drive().await {
                        resume_unwind(panic);
                    }
                }
            }
        }
    }

    fn switching<'s>(&self, state: &'s mut State<S, T>) -> Option<&'s mut Switching<S, T>> {
        match &mut state.phase {
            Phase::Switching(it) if Arc::ptr_eq(&it.attempt, &self.attempt) => Some(it),
            _ => None,
        }
    }
}

impl<S, T> Drop for Member<'_, S, T> {
    fn drop(&mut self) {
        let mut state = self.resource.state();
        if let Some(switching) = self.switching(&mut state) {
            switching.members -= 1;
            self.resource.offer_switch(state);
        }
    }
}
