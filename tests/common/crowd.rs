//! Tasks and threads that use every form of one lock at random, and check exclusion from inside.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use async_gme::Gme;
use fastrand::Rng;
use tokio::runtime::Runtime;
use tokio::task::yield_now;

const SESSIONS: usize = 4;
/// The index of exclusive holders.
const ALONE: usize = SESSIONS;

pub struct Crowd<K> {
    gme: Arc<Gme<K>>,
    key: fn(usize) -> K,
    inside: [AtomicUsize; SESSIONS + 1],
    pub passages: AtomicUsize,
    pub cancellations: AtomicUsize,
}

/// Counts a holder in for as long as it lives. Relaxed, so that only the lock orders the counts.
struct Visit<'a, K>(&'a Crowd<K>, usize);

impl<K> Visit<'_, K> {
    fn check(&self) {
        for (session, count) in self.0.inside.iter().enumerate() {
            let count = count.load(Relaxed);
            if session != self.1 {
                assert_eq!(count, 0, "sessions {session} and {} overlap", self.1);
            } else if session == ALONE {
                assert_eq!(count, 1, "an exclusive holder has company");
            }
        }
    }
}

impl<K> Drop for Visit<'_, K> {
    fn drop(&mut self) {
        self.check();
        self.0.inside[self.1].fetch_sub(1, Relaxed);
    }
}

impl<K: Eq + Hash + Send + Sync + 'static> Crowd<K> {
    pub fn new(key: fn(usize) -> K) -> Arc<Self> {
        Self::on(Gme::new(), key)
    }

    pub fn on(gme: Gme<K>, key: fn(usize) -> K) -> Arc<Self> {
        let (gme, (inside, passages, cancellations)) = (Arc::new(gme), Default::default());
        Arc::new(Crowd { gme, key, inside, passages, cancellations })
    }

    fn visit(&self, session: usize) -> Visit<'_, K> {
        self.passages.fetch_add(1, Relaxed);
        self.inside[session].fetch_add(1, Relaxed);
        let visit = Visit(self, session);
        visit.check();
        visit
    }

    async fn stay(&self, session: usize, rng: &mut Rng) {
        let _visit = self.visit(session);
        if rng.u8(..4) == 0 {
            yield_now().await;
        }
    }

    async fn task_step(&self, rng: &mut Rng) {
        let session = rng.usize(..SESSIONS);
        let key = (self.key)(session);
        match rng.u8(..10) {
            0 => {
                let alone = self.gme.enter_exclusive().await;
                self.stay(ALONE, rng).await;
                if rng.bool() {
                    let _guard = alone.downgrade(key);
                    self.stay(session, rng).await;
                }
            }
            1 => {
                let _clone = self.gme.clone().enter_owned(key).await.clone();
                self.stay(session, rng).await;
            }
            2 => drop(self.gme.try_enter(key).inspect(|_| drop(self.visit(session)))),
            3..6 => {
                // Dropped in line, admitted but not polled, or at the very moment of admission.
                let mut entry = self.gme.enter(key);
                match futures::poll!(&mut entry) {
                    std::task::Poll::Ready(_guard) => self.stay(session, rng).await,
                    std::task::Poll::Pending => {
                        for _ in 0..rng.u8(..3) {
                            yield_now().await;
                        }
                        self.cancellations.fetch_add(1, Relaxed);
                    }
                }
            }
            _ => {
                let guard = self.gme.enter(key).await;
                assert!(*guard.session() == (self.key)(session) && self.gme.holders() > 0);
                let mut contested = guard.contested();
                if rng.u8(..4) == 0 {
                    let _ = futures::poll!(&mut contested);
                }
                self.stay(session, rng).await;
            }
        }
    }

    fn thread_step(&self, rng: &mut Rng) {
        match rng.usize(..=ALONE) {
            ALONE if rng.bool() => {
                drop(self.gme.try_enter_exclusive().inspect(|_| drop(self.visit(ALONE))));
            }
            ALONE => {
                let _alone = self.gme.blocking_enter_exclusive();
                drop(self.visit(ALONE));
            }
            session => {
                let _guard = self.gme.blocking_enter((self.key)(session));
                drop(self.visit(session));
            }
        }
    }

    /// Lets some tasks and some new threads take `steps` each, and fails if they hang.
    pub fn run(self: &Arc<Self>, runtime: &Runtime, seed: u64, steps: usize) {
        let mut rng = Rng::with_seed(seed);
        // A small crowd keeps the line coming and going; a large one keeps it long.
        let (tasks, threads) = [(2, 1), (4, 0), (1, 4), (32, 3)][seed as usize % 4];
        let tasks = Vec::from_iter((0..tasks).map(|_| {
            let (crowd, mut rng) = (Arc::clone(self), rng.fork());
            runtime.spawn(async move {
                for _ in 0..steps {
                    crowd.task_step(&mut rng).await;
                }
            })
        }));
        let threads = Vec::from_iter((0..threads).map(|_| {
            let (crowd, mut rng) = (Arc::clone(self), rng.fork());
            thread::spawn(move || (0..steps).for_each(|_| crowd.thread_step(&mut rng)))
        }));

        let (done, finished) = std::sync::mpsc::channel();
        let watcher = thread::spawn(move || {
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            tasks.into_iter().for_each(|task| futures::executor::block_on(task).unwrap());
            done.send(()).unwrap();
        });
        // Not a target for speed: it turns a hang into a failure.
        finished.recv_timeout(Duration::from_secs(120)).expect("the crowd hung or panicked");
        watcher.join().unwrap();
        assert_eq!(self.gme.waiting(), 0);
        assert!(self.gme.try_enter_exclusive().is_some());
    }
}

/// With more workers than cores, so that they are preempted inside the lock.
pub fn runtime() -> Runtime {
    let cores = thread::available_parallelism().map_or(2, usize::from);
    tokio::runtime::Builder::new_multi_thread().worker_threads(cores + 2).build().unwrap()
}
