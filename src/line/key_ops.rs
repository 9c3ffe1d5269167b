//! A key type's `Eq` and `Hash` as function pointers. Each request carries them, so that an exit, a
//! downgrade and a listener can run the helper with no bounds on the key type.

use std::hash::{BuildHasher, Hash, RandomState};

use crate::platform::foreign::contain;

pub(super) struct KeyOps<S> {
    eq: fn(&S, &S) -> bool,
    hash: fn(&RandomState, &S) -> u64,
}

impl<S: Eq + Hash> KeyOps<S> {
    #[inline]
    pub(super) fn new() -> Self {
        KeyOps { eq: S::eq, hash: |hasher, key| hasher.hash_one(key) }
    }
}

impl<S> KeyOps<S> {
    /// For a listener, which has no key.
    pub(super) fn unused() -> Self {
        KeyOps { eq: |_, _| false, hash: |_, _| 0 }
    }

    /// Keys whose comparison panics count as different. That costs concurrency, never exclusion.
    #[inline]
    pub(super) fn same(&self, a: &S, b: &S) -> bool {
        contain(|| (self.eq)(a, b)).unwrap_or(false)
    }

    /// Returns `None` if the key's `Hash` panics.
    pub(super) fn hash(&self, hasher: &RandomState, key: &S) -> Option<u64> {
        contain(|| (self.hash)(hasher, key))
    }
}
