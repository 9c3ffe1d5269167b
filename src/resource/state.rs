//! What a resource remembers between calls.
//!
//! The resource keeps a guard of its own while it switches and during the minimum stay. That holds
//! other sessions off when the caller who began the switch has gone, and a request for the same
//! session clones it, so it gets in however many others wait.

use std::sync::Arc;
use std::time::Duration;

use super::attempt::Attempt;
use super::error::Failure;
use super::switch::Job;
use crate::gme::guard::OwnedGuard;
use crate::platform::clock::Instant;

/// A place in the resource's lock. All places in one session share one `Arc` of its key.
pub(super) type Seat<S> = OwnedGuard<Arc<S>>;

/// Counts for metrics, from [`Resource::stats`](crate::Resource::stats), which has an example.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResourceStats {
    /// Requests that have no guard yet, whether in line or waiting for their switch.
    pub waiting: usize,
    /// Switches that succeeded.
    pub switches: u64,
    /// Switches that failed or panicked.
    pub failures: u64,
    /// The time that all those took, without any in which one lay abandoned.
    pub time_switching: Duration,
}

pub(super) struct State<S, T> {
    pub(super) value: Value<T>,
    /// `None` before the first switch, during one, and after one that failed.
    pub(super) loaded: Option<Arc<S>>,
    pub(super) phase: Phase<S, T>,
    /// The last switch, if it failed, for those who were admitted to it but not polled in time.
    pub(super) failed: Option<(Arc<S>, Failure)>,
    pub(super) stats: ResourceStats,
}

pub(super) enum Value<T> {
    /// As it was given, so that `Resource::new` can be `const`.
    Unused(T),
    Home(Arc<T>),
    /// With a switch or an exclusive guard.
    Away,
}

pub(super) enum Phase<S, T> {
    Settled,
    Switching(Switching<S, T>),
    Staying {
        seat: Seat<S>,
        since: Instant,
        /// Whether somebody in line has a timer running for the end of the stay.
        watched: bool,
    },
}

pub(super) struct Switching<S, T> {
    pub(super) seat: Seat<S>,
    pub(super) attempt: Arc<Attempt>,
    /// Here only while nobody drives it.
    pub(super) job: Option<Job<T>>,
    pub(super) members: usize,
    /// The time for which earlier drivers had it. `None` until it changes hands.
    pub(super) earlier_drives: Option<Duration>,
}

impl<S, T> State<S, T> {
    pub(super) const fn new(value: T) -> Self {
        State {
            value: Value::Unused(value),
            loaded: None,
            phase: Phase::Settled,
            failed: None,
            stats: ResourceStats {
                waiting: 0,
                switches: 0,
                failures: 0,
                time_switching: Duration::ZERO,
            },
        }
    }

    /// The value, if it is loaded with this very key and not lent to an exclusive guard.
    pub(super) fn value_for(&self, key: &Arc<S>) -> Option<Arc<T>> {
        match (&self.value, &self.loaded) {
            (Value::Home(value), Some(loaded)) if Arc::ptr_eq(loaded, key) => Some(value.clone()),
            _ => None,
        }
    }

    /// Only for the holder of the lock that is to switch the value or have it alone.
    pub(super) fn take_value(&mut self) -> Arc<T> {
        match std::mem::replace(&mut self.value, Value::Away) {
            Value::Unused(value) => Arc::new(value),
            Value::Home(value) => value,
            Value::Away => panic!("a resource's value is gone; was a guard or future forgotten?"),
        }
    }

    pub(super) fn kept_seat(&self) -> Option<&Seat<S>> {
        match &self.phase {
            Phase::Settled => None,
            Phase::Switching(Switching { seat, .. }) | Phase::Staying { seat, .. } => Some(seat),
        }
    }
}
