//! Other ways to build a group lock, and the two interfaces that everything measured has.

pub mod bakery;
pub mod handmade;
pub mod published;
pub mod wake_all;

/// A lock for tasks.
pub trait Lock: Default + Send + Sync + 'static {
    fn enter(&self, session: u64) -> impl Future<Output = impl Send> + Send;
}

/// A lock for a fixed number of threads.
pub trait ThreadLock: Sync {
    /// What a thread keeps to itself.
    type Local;

    fn new(threads: usize) -> Self;
    fn local(&self, thread: usize) -> Self::Local;
    fn passage(&self, local: &mut Self::Local, session: u64, inside: impl FnOnce());
}

/// Keeps what it holds on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub struct Padded<T>(pub T);

/// A busy wait, which yields if threads outnumber cores.
#[derive(Clone, Copy)]
struct Spin {
    yields: bool,
}

impl Spin {
    fn new(threads: usize) -> Self {
        Spin { yields: threads > std::thread::available_parallelism().map_or(1, usize::from) }
    }

    fn until(self, done: impl Fn() -> bool) {
        while !done() {
            if self.yields { std::thread::yield_now() } else { std::hint::spin_loop() }
        }
    }
}
