//! Every atomic, cell and thread-local of the protocol, from std or from a checker.

pub(crate) use std::sync::atomic::Ordering;

use super::cfg::if_checker;

if_checker! {
    { pub(crate) use crate::checks::shim::*; } else { pub(crate) use super::native::*; }
}
