//! What a waiting future does next, decided from the machine's state.
//!
//! A future calls the lock and polls the switch outside the mutex. So one poll is a short loop: the
//! future asks here for its next step, takes it, and asks again.

use std::sync::Arc;
use std::task::Waker;

use super::effects::{Effects, SwitchPoll};
use super::error::Failure;
use super::job::NewJob;
use super::machine::Machine;
use super::requests::{Refusal, RequestId};
use super::session::{Holder, Key, Lock, Place, key_of};
use super::sleepers::Executor;
use super::store::Value;
use super::timer::Timer;
use super::watchers::WaitsFor;
use crate::gme::raw::RawWaiter;

/// What a future waits for.
pub(super) enum Goal<S> {
    Session(NewJob<S>),
    Exclusive,
    #[cfg_attr(not(feature = "tokio"), expect(dead_code, reason = "it needs tokio's timer"))]
    Idle,
    /// For `into_inner`.
    EndOfSwitch,
}

/// How the wait ended.
pub(super) enum Outcome<S> {
    /// The value has been published to this holder's node.
    Shared(Holder<S>),
    Exclusive(Holder<S>, Value),
    Refused(Refusal),
    NoSwitch,
}

#[must_use]
#[allow(clippy::large_enum_variant, reason = "only a checker's atomics make a key large")]
pub(super) enum Step<S> {
    /// Enter the lock or its line, with this key or exclusively.
    Enter(Option<Key<S>>),
    /// Take the lock exclusively if it is free.
    TryExclusive,
    PollLine(RawWaiter<Key<S>, Lock<S>>),
    PollSwitch(SwitchPoll),
    /// Wake the own task, and return `Pending`.
    Yield,
    /// Return `Pending`. The machine has the waker.
    Sleep,
    Done(Outcome<S>),
}

/// One poll of a future.
pub(super) struct Poller<'a, S> {
    pub(super) id: RequestId,
    pub(super) goal: &'a Goal<S>,
    pub(super) executor: Executor,
    /// Cloned beforehand, since that is foreign code.
    pub(super) waker: Option<Waker>,
    /// What the last step got from the lock.
    pub(super) place: Option<Place<S>>,
    /// Whether the last step called the lock.
    pub(super) has_called_lock: bool,
    pub(super) has_polled_switch: bool,
    /// The task's budget is spent, so this poll must not complete.
    pub(super) must_yield: bool,
}

impl<S> Poller<'_, S> {
    pub(super) fn next_step(
        &mut self,
        machine: &mut Machine<S>,
        effects: &mut Effects<S>,
    ) -> Step<S> {
        effects.drop_later(machine.sleepers.remove(self.id.number));
        machine.end_timer_if(Timer::is_due, effects);
        let step = match self.goal {
            Goal::Session(_) | Goal::Exclusive => self.request_step(machine, effects),
            Goal::Idle => self.watcher_step(machine, effects),
            Goal::EndOfSwitch if machine.attempt().is_some() => self.wait(machine, effects),
            Goal::EndOfSwitch => Step::Done(Outcome::NoSwitch),
        };
        if let Step::Done(_) = step {
            machine.remove_request(self.id, effects);
        }
        step
    }

    fn request_step(&mut self, machine: &mut Machine<S>, effects: &mut Effects<S>) -> Step<S> {
        if !machine.requests.is_waiting(self.id) {
            effects.places.extend(self.place.take());
            let refusal = (!self.must_yield).then(|| machine.requests.take_refusal(self.id));
            return refusal.flatten().map_or(Step::Yield, |it| Step::Done(Outcome::Refused(it)));
        }
        // There are two places if a switch gave it one while it was calling the lock. Its own is
        // the better if that is inside too, since it may be the leader's.
        let (place, spare) =
            match (self.place.take(), machine.requests.replace_place(self.id, None)) {
                (own @ Some(Place::Inside(_)), given) | (own, given @ None) => (own, given),
                (own, given) => (given, own),
            };
        effects.places.extend(spare);

        let in_line = match place {
            Some(Place::Inside(holder)) if !holder.permit().key().is_some_and(Key::is_stale) => {
                return self.step_inside(holder, machine, effects);
            }
            Some(Place::InLine(waiter)) if !self.has_called_lock => return Step::PollLine(waiter),
            Some(Place::InLine(waiter)) => Some(Place::InLine(waiter)),
            stale => {
                effects.places.extend(stale);
                None
            }
        };
        let session = machine.requests.session_of(self.id);
        if let Some(holder) = session.and_then(|session| machine.share_own_holder(session)) {
            effects.places.extend(in_line);
            return self.step_inside(holder, machine, effects);
        }
        match in_line {
            Some(place) => {
                self.keep(place, machine, effects);
                self.wait(machine, effects)
            }
            None => Step::Enter(session.map(Arc::clone).map(Key::new)),
        }
    }

    fn step_inside(
        &mut self,
        holder: Holder<S>,
        machine: &mut Machine<S>,
        effects: &mut Effects<S>,
    ) -> Step<S> {
        let step = match self.goal {
            _ if machine.attempt().is_some() => None,
            Goal::Session(new_job) if !machine.is_loaded(&key_of(&holder).session) => {
                let (number, runtime) = (self.id.number, self.executor.runtime.as_ref());
                Some(Step::PollSwitch(machine.begin_switch(&holder, number, runtime, *new_job)))
            }
            _ if self.must_yield => Some(Step::Yield),
            Goal::Session(_) => {
                machine.store.publish(&holder);
                return Step::Done(Outcome::Shared(holder));
            }
            _ => {
                let value = machine.store.take(&holder);
                return Step::Done(Outcome::Exclusive(holder, value));
            }
        };
        self.keep(Place::Inside(holder), machine, effects);
        step.unwrap_or_else(|| self.wait(machine, effects))
    }

    fn watcher_step(&mut self, machine: &mut Machine<S>, effects: &mut Effects<S>) -> Step<S> {
        let waits_for = if machine.is_closed || !machine.is_at_rest() {
            Some(WaitsFor::Machine)
        } else if machine.readers(effects) > 0 {
            Some(WaitsFor::Holders)
        } else {
            let remaining = machine.watchers.remaining(self.id.number);
            (!remaining.is_zero()).then_some(WaitsFor::Time(remaining))
        };
        let waits_for = match (waits_for, self.place.take()) {
            (_, None) if self.must_yield => return Step::Yield,
            (None, Some(Place::Inside(holder))) => {
                let value = machine.store.take(&holder);
                return Step::Done(Outcome::Exclusive(holder, value));
            }
            (None, None) if !self.has_called_lock => return Step::TryExclusive,
            // Somebody has entered, or has come and gone, since the last step.
            (waits_for, place) => {
                effects.places.extend(place);
                waits_for.unwrap_or(WaitsFor::Holders)
            }
        };
        if machine.is_closed {
            return Step::Done(Outcome::Refused(Refusal::Failure(Failure::Closed)));
        }
        machine.watchers.wait(self.id.number, waits_for, &self.executor, effects);
        self.wait(machine, effects)
    }

    fn keep(&self, place: Place<S>, machine: &mut Machine<S>, effects: &mut Effects<S>) {
        effects.places.extend(machine.requests.replace_place(self.id, Some(place)));
    }

    /// Every future that has to wait polls the switch if that is due, whatever session it is for.
    fn wait(&mut self, machine: &mut Machine<S>, effects: &mut Effects<S>) -> Step<S> {
        if let Some(attempt) = machine.attempt() {
            attempt.ensure_a_task(self.executor.runtime.as_ref(), effects);
            // Once in a poll, so that a switch that keeps waking itself lets other tasks run.
            if self.has_polled_switch && attempt.needs_a_poll() {
                return Step::Yield;
            }
            let poll = (!self.has_polled_switch).then(|| attempt.take_for_request(self.id.number));
            if let Some(poll) = poll.flatten() {
                return Step::PollSwitch(poll);
            }
        }
        let waker = self.waker.take().expect("a poll sleeps only once");
        machine.sleepers.insert(self.id.number, &self.executor, waker);
        machine.sleepers.forget_unused_executors(effects);
        Step::Sleep
    }
}
