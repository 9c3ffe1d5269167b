//! GLB-GME: Lamport's bakery, in which a thread does not wait for one of its own session.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::{Padded, Spin, ThreadLock};

/// Session and token are zero while the thread has no request.
#[derive(Default)]
struct Customer {
    choosing: AtomicBool,
    session: AtomicU64,
    token: AtomicU64,
}

pub struct Bakery {
    customers: Vec<Padded<Customer>>,
    spin: Spin,
}

impl ThreadLock for Bakery {
    type Local = usize;

    fn new(threads: usize) -> Self {
        let customers = (0..threads).map(|_| Padded::default()).collect();
        Bakery { customers, spin: Spin::new(threads) }
    }

    fn local(&self, thread: usize) -> usize {
        thread
    }

    fn passage(&self, &mut me: &mut usize, session: u64, inside: impl FnOnce()) {
        let (own, session) = (&self.customers[me].0, session + 1);
        own.choosing.store(true, SeqCst);
        own.session.store(session, SeqCst);
        let highest = self.customers.iter().map(|other| other.0.token.load(SeqCst)).max();
        let token = highest.unwrap_or(0) + 1;
        own.token.store(token, SeqCst);
        own.choosing.store(false, SeqCst);

        for (number, Padded(other)) in self.customers.iter().enumerate() {
            let no_conflict = || [0, session].contains(&other.session.load(SeqCst));
            self.spin.until(|| !other.choosing.load(SeqCst) || no_conflict());
            self.spin.until(|| {
                let theirs = other.token.load(SeqCst);
                theirs == 0 || (token, me) < (theirs, number) || no_conflict()
            });
        }
        inside();
        own.token.store(0, SeqCst);
        own.session.store(0, SeqCst);
    }
}
