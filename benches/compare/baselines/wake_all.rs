//! The paper's list made async the short way: a node has one `Event`, which wakes every waiter
//! when the session adjourns, and each of them tries again.
//!
//! Nodes are reference-counted, and a successor is installed by one CAS on the head. There is no
//! helping, so a request can lose for ever.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;
use event_listener::Event;

use super::Lock;

const LEADERLESS: usize = 1;
const CONFLICT: usize = 2;
const CLOSED: usize = LEADERLESS | CONFLICT;
const VACANT: usize = 4;
const HOLDER: usize = 8;

pub struct WakeAll(ArcSwap<Node>);

struct Node {
    session: u64,
    state: AtomicUsize,
    adjourned: Event,
}

struct Guard {
    node: Arc<Node>,
    leader: bool,
}

impl Node {
    fn new(session: u64, state: usize) -> Arc<Self> {
        Arc::new(Node { session, state: AtomicUsize::new(state), adjourned: Event::new() })
    }

    fn adjourn_if_empty(&self) {
        if self.state.compare_exchange(CLOSED, CLOSED | VACANT, SeqCst, SeqCst).is_ok() {
            self.adjourned.notify(usize::MAX);
        }
    }

    fn is_adjourned(&self) -> bool {
        self.state.load(SeqCst) & VACANT != 0
    }
}

impl Default for WakeAll {
    fn default() -> Self {
        WakeAll(ArcSwap::new(Node::new(0, CLOSED | VACANT)))
    }
}

impl Lock for WakeAll {
    async fn enter(&self, session: u64) -> impl Send {
        loop {
            let node = self.0.load_full();
            if node.session != session {
                node.state.fetch_or(CONFLICT, SeqCst);
                node.adjourn_if_empty();
            } else if node.state.load(SeqCst) & CLOSED != CLOSED {
                let open = node.state.fetch_add(HOLDER, SeqCst) & CLOSED != CLOSED;
                let guard = Guard { node: Arc::clone(&node), leader: false };
                if open {
                    return guard;
                }
            }
            while !node.is_adjourned() {
                let adjourned = node.adjourned.listen();
                if !node.is_adjourned() {
                    adjourned.await;
                }
            }
            if Arc::ptr_eq(&self.0.load(), &node) {
                let own = Node::new(session, HOLDER);
                if Arc::ptr_eq(&self.0.compare_and_swap(&node, Arc::clone(&own)), &node) {
                    return Guard { node: own, leader: true };
                }
            }
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let less = HOLDER - usize::from(self.leader) * LEADERLESS;
        if self.node.state.fetch_sub(less, SeqCst) - less == CLOSED {
            self.node.adjourn_if_empty();
        }
    }
}
