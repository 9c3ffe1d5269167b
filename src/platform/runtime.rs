//! A handle to a tokio runtime. Without the `tokio` feature, there never is one.

#[cfg(feature = "tokio")]
pub(crate) use with_tokio::{Runtime, RuntimeId, is_context_destroyed};
#[cfg(not(feature = "tokio"))]
pub(crate) use without_tokio::{Runtime, RuntimeId};

#[cfg(feature = "tokio")]
mod with_tokio {
    pub(crate) use tokio::runtime::Id as RuntimeId;
    use tokio::runtime::{Handle, RuntimeFlavor};

    #[derive(Clone)]
    pub(crate) struct Runtime(Handle);

    /// Whether this thread is ending, and tokio's thread-local has gone already.
    pub(crate) fn is_context_destroyed() -> bool {
        Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed())
    }

    impl Runtime {
        pub(crate) fn current() -> Option<Self> {
            Handle::try_current().ok().map(Runtime)
        }

        pub(crate) fn id(&self) -> RuntimeId {
            self.0.id()
        }

        /// A runtime that has ended drops the task at once.
        pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
            self.0.spawn(task);
        }

        /// Runs `work` with this as the current runtime, unless the thread is too far gone for that.
        pub(crate) fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
            let _context = (!is_context_destroyed()).then(|| self.0.enter());
            work()
        }

        /// For a thread that is about to block, and may be one of this runtime's workers.
        ///
        /// A worker keeps the task that it woke last for itself, and wakes no other worker for it.
        /// If the others are asleep, that task does not run, and nobody drives the timers. A second
        /// task pushes the first out to where the others can take it, and that does wake one.
        pub(crate) fn wake_another_worker(&self) {
            if self.0.runtime_flavor() != RuntimeFlavor::CurrentThread {
                self.spawn(async {});
                self.spawn(async {});
            }
        }

        /// Whether the runtime has begun to cancel its tasks. It refuses new ones from then on.
        pub(crate) fn has_ended(&self) -> bool {
            let probe = self.0.spawn(std::future::pending::<()>());
            let refused = probe.is_finished();
            probe.abort();
            refused
        }
    }
}

#[cfg(not(feature = "tokio"))]
mod without_tokio {
    use std::convert::Infallible;

    #[derive(Clone)]
    pub(crate) struct Runtime(Infallible);

    #[derive(Clone, Copy, PartialEq)]
    pub(crate) struct RuntimeId(Infallible);

    impl Runtime {
        pub(crate) fn current() -> Option<Self> {
            None
        }

        pub(crate) fn id(&self) -> RuntimeId {
            match self.0 {}
        }

        pub(crate) fn spawn(&self, _task: impl Future<Output = ()> + Send + 'static) {
            match self.0 {}
        }

        pub(crate) fn enter<R>(&self, _work: impl FnOnce() -> R) -> R {
            match self.0 {}
        }

        pub(crate) fn wake_another_worker(&self) {
            match self.0 {}
        }

        pub(crate) fn has_ended(&self) -> bool {
            match self.0 {}
        }
    }
}
