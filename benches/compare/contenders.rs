//! Everything that is measured, behind one function type.

use std::convert::Infallible;
use std::future::ready;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use async_gme::{Gme, Resource, Switch};

use crate::baselines::bakery::Bakery;
use crate::baselines::handmade::Handmade;
use crate::baselines::published::Published;
use crate::baselines::wake_all::WakeAll;
use crate::baselines::{Lock, ThreadLock};
use crate::workload::{Run, Sample, on_tasks, on_threads};

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    pub run: fn(Run<'_>) -> Sample,
}

const fn tasks<L: Lock>(name: &'static str) -> Contender {
    Contender { name, run: on_tasks::<L> }
}

const fn threads<L: ThreadLock>(name: &'static str) -> Contender {
    Contender { name, run: on_threads::<L> }
}

pub const GME: Contender = tasks::<Gme<u64>>("async-gme");
pub const RESOURCE: Contender = tasks::<Resource<u64, Nothing>>("Resource");
pub const TOKIO_MUTEX: Contender = tasks::<tokio::sync::Mutex<()>>("tokio Mutex");
pub const TOKIO_READ: Contender = tasks::<tokio::sync::RwLock<()>>("tokio read");
pub const ASYNC_LOCK_MUTEX: Contender = tasks::<async_lock::Mutex<()>>("async-lock Mutex");
pub const ASYNC_LOCK_READ: Contender = tasks::<async_lock::RwLock<()>>("async-lock read");
pub const HANDMADE: Contender = tasks::<Handmade>("handmade");
pub const WAKE_ALL: Contender = tasks::<WakeAll>("wake-all");
pub const FLOOR: Contender = tasks::<Floor>("floor");

pub const GME_BLOCKING: Contender = threads::<Gme<u64>>("async-gme");
pub const PUBLISHED: Contender = threads::<Published>("published");
pub const BAKERY: Contender = threads::<Bakery>("GLB-GME");

macro_rules! lock {
    ($type:ty, |$lock:ident, $session:pat_param| $enter:expr) => {
        impl Lock for $type {
            #[inline]
            fn enter(&self, $session: u64) -> impl Future<Output = impl Send> + Send {
                let $lock = self;
                $enter
            }
        }
    };
}

lock!(Gme<u64>, |gme, session| gme.enter(session));
lock!(Resource<u64, Nothing>, |resource, session| resource.enter(session));
lock!(tokio::sync::Mutex<()>, |mutex, _| mutex.lock());
lock!(async_lock::Mutex<()>, |mutex, _| mutex.lock());
// Readers are one session, so these two are measured only where there is one.
lock!(tokio::sync::RwLock<()>, |lock, _| lock.read());
lock!(async_lock::RwLock<()>, |lock, _| lock.read());
lock!(Floor, |floor, _| {
    floor.0.fetch_add(1, Acquire);
    ready(Counted(floor))
});

/// No lock at all: one fetch-add to enter and one fetch-sub to leave.
#[derive(Default)]
struct Floor(AtomicUsize);

struct Counted<'a>(&'a Floor);

impl Drop for Counted<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Release);
    }
}

#[derive(Default)]
struct Nothing;

impl Switch<u64> for Nothing {
    type Error = Infallible;

    async fn switch(&mut self, _: Option<&u64>, _: &u64) -> Result<(), Infallible> {
        Ok(())
    }
}

impl ThreadLock for Gme<u64> {
    type Local = ();

    fn new(_: usize) -> Self {
        Gme::new()
    }

    fn local(&self, _: usize) {}

    #[inline]
    fn passage(&self, _: &mut (), session: u64, inside: impl FnOnce()) {
        let _guard = self.blocking_enter(session);
        inside();
    }
}
