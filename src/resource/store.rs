//! Where the value is kept, and the rule that lets guards read it without the mutex.
//!
//! A switch or an exclusive guard takes the value out and owns it. Shared guards read it in place,
//! through a pointer in the key of the lock's current node. The invariant, which `reader.rs` cites:
//!
//! - **V1.** While a node whose key has that pointer has a holder, the value stays in the store and
//!   is not written, unless the resource itself is dropped or consumed.
//!
//! The pointer is set only while the value is in the store, and the value is taken only by a holder
//! of a node without the pointer. Both need `&mut Store`, and the lock has holders in only one node
//! at a time (L1). This does not depend on the keys' `Eq`, nor on the state machine being right.

use std::any::Any;
use std::sync::Arc;

use super::session::{Holder, key_of};

/// The resource's `T`, without its type so that a guard can be covariant in it. The `Arc` is never
/// shared. It is not a `Box` because moving a `Box` would invalidate the guards' pointers.
pub(super) type Value = Arc<dyn Any + Send + Sync>;

/// It is only ever given holders of its own resource's lock.
pub(super) struct Store(Option<Value>);

impl Store {
    pub(super) fn new(value: Option<Value>) -> Self {
        Store(value)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Lets every holder of this holder's node read the value, from now until the node adjourns.
    pub(super) fn publish(&mut self, holder: &Holder<impl Sized>) {
        let key = key_of(holder);
        if key.value().is_none() {
            key.mark_used();
            key.set_value(Arc::as_ptr(self.0.as_ref().expect("a loaded value is here")).cast());
        }
    }

    /// Takes the value out, for a switch or an exclusive guard.
    pub(super) fn take(&mut self, holder: &Holder<impl Sized>) -> Value {
        let has_readers = holder.permit().key().is_some_and(|key| key.value().is_some());
        assert!(!has_readers, "the value is not taken from its readers");
        self.0.take().expect("whoever takes the value puts it back before leaving the lock")
    }

    pub(super) fn put_back(&mut self, value: Value) {
        assert!(self.0.replace(value).is_none(), "a resource has one value");
    }

    /// Only for the end of the resource. The value is missing if its exclusive guard was forgotten.
    pub(super) fn into_value(self) -> Option<Value> {
        self.0
    }
}

pub(super) fn downcast<T: Send + Sync + 'static>(value: Value) -> Arc<T> {
    value.downcast().expect("a resource has one type of value")
}

pub(super) fn get_mut<T>(value: &mut Arc<T>) -> &mut T {
    Arc::get_mut(value).expect("the value's `Arc` is never shared")
}
