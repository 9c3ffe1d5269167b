//! Exclusive access to the value, which is taken out of the resource and put back on drop.

use std::sync::Arc;
use std::thread;

use super::machine::Machine;
use super::session::Holder;
use super::shared::Shared;
use super::store::{Value, downcast, get_mut};

pub(super) struct Writer<S, T> {
    /// `None` only during the drop.
    held: Option<(Holder<S>, Arc<T>)>,
    shared: Arc<Shared<S>>,
    /// Kept here since `Drop` cannot have the bounds that it needs.
    erase_type: fn(Arc<T>) -> Value,
    /// So that a guard taken while unwinding is not blamed for that panic.
    was_panicking: bool,
}

impl<S, T> Writer<S, T> {
    pub(super) fn new(shared: &Arc<Shared<S>>, holder: Holder<S>, value: Value) -> Self
    where
        T: Send + Sync + 'static,
    {
        Writer {
            held: Some((holder, downcast(value))),
            shared: Arc::clone(shared),
            erase_type: |value| value,
            was_panicking: thread::panicking(),
        }
    }

    pub(super) fn holder(&self) -> &Holder<S> {
        &self.held.as_ref().expect("taken only by the drop").0
    }

    pub(super) fn value(&self) -> &T {
        &self.held.as_ref().expect("taken only by the drop").1
    }

    pub(super) fn value_mut(&mut self) -> &mut T {
        get_mut(&mut self.held.as_mut().expect("taken only by the drop").1)
    }

    pub(super) fn unload(&mut self) {
        self.shared.update(Machine::on_unload);
    }
}

impl<S, T> Drop for Writer<S, T> {
    fn drop(&mut self) {
        let Some((holder, value)) = self.held.take() else { return };
        let (value, panicked) =
            ((self.erase_type)(value), thread::panicking() && !self.was_panicking);
        self.shared.update(|machine, effects| {
            machine.on_writer_left(value, panicked, effects);
            effects.leave(holder);
        });
    }
}
