//! The algorithm for n threads as Gokhale and Mittal give it in "Fast and Scalable Group Mutual
//! Exclusion": an announce array, round-robin helping, two hazard pointers and two pools a thread,
//! spinning, and sequential consistency for everything shared.
//!
//! The helping index steps by one, and the dummy node starts adjourned. Pointers are indices into
//! one array. A pool is cleaned all at once when the other runs out, not a little in each passage.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{Padded, Spin, ThreadLock};

const LEADERLESS: usize = 1;
const CONFLICT: usize = 2;
const CLOSED: usize = LEADERLESS | CONFLICT;
const VACANT: usize = 4;
const RETIRED: usize = 8;
const NULL: usize = usize::MAX;

#[derive(Default)]
struct Node {
    session: AtomicU64,
    /// The thread to help next.
    number: AtomicUsize,
    flags: AtomicUsize,
    size: AtomicUsize,
    previous: AtomicUsize,
    next: AtomicUsize,
}

pub struct Published {
    head: Padded<AtomicUsize>,
    nodes: Vec<Padded<Node>>,
    announced: Vec<Padded<AtomicUsize>>,
    hazards: Vec<Padded<[AtomicUsize; 2]>>,
    spin: Spin,
}

pub struct Local {
    me: usize,
    active: Vec<usize>,
    passive: Vec<usize>,
    /// The first clean node of the active pool.
    marker: usize,
}

impl Node {
    fn is_closed(&self) -> bool {
        self.flags.load(SeqCst) & CLOSED == CLOSED
    }

    fn set(&self, flag: usize) {
        if self.flags.load(SeqCst) & flag == 0 {
            self.flags.fetch_or(flag, SeqCst);
        }
    }

    fn set_vacant(&self) {
        let flags = self.flags.load(SeqCst);
        if flags & CLOSED == CLOSED && self.size.load(SeqCst) == 0 {
            let _ = self.flags.compare_exchange(flags, flags | VACANT, SeqCst, SeqCst);
        }
    }

    fn count_out(&self) {
        self.size.fetch_sub(1, SeqCst);
        self.set_vacant();
    }
}

impl Published {
    fn node(&self, at: usize) -> &Node {
        &self.nodes[at].0
    }

    fn read_head(&self, me: usize) -> usize {
        loop {
            let head = self.head.0.load(SeqCst);
            self.hazards[me].0[0].store(head, SeqCst);
            if self.head.0.load(SeqCst) == head {
                return head;
            }
        }
    }

    /// Returns whether it leads.
    fn enter(&self, local: &mut Local, session: u64) -> bool {
        let (me, mine) = (local.me, self.announce(local, session));
        loop {
            let head = self.read_head(me);
            let current = self.node(head);
            if head == mine {
                self.reclaim(local, current.previous.load(SeqCst));
                return true;
            }
            if current.session.load(SeqCst) != session {
                current.set(CONFLICT);
                current.set_vacant();
            } else if !current.is_closed() {
                current.size.fetch_add(1, SeqCst);
                if !current.is_closed() {
                    self.reclaim(local, mine);
                    return false;
                }
                current.count_out();
            }
            self.spin.until(|| current.flags.load(SeqCst) & VACANT != 0);
            if self.head.0.load(SeqCst) == head {
                self.append(me, mine, head);
            }
        }
    }

    fn announce(&self, local: &mut Local, session: u64) -> usize {
        if local.marker == local.active.len() {
            self.clean_up(local);
        }
        let mine = local.active[local.marker];
        // Nobody else can see the node before it is announced.
        let node = self.node(mine);
        node.session.store(session, Relaxed);
        node.size.store(1, Relaxed);
        node.flags.store(0, Relaxed);
        node.next.store(NULL, Relaxed);
        self.announced[local.me].0.store(mine, SeqCst);
        mine
    }

    fn append(&self, me: usize, mine: usize, head: usize) {
        let (current, hazard) = (self.node(head), &self.hazards[me].0[1]);
        let number = current.number.load(SeqCst);
        let helpee = self.announced[number].0.load(SeqCst);
        hazard.store(helpee, SeqCst);
        let usable = helpee != NULL
            && self.announced[number].0.load(SeqCst) == helpee
            && self.node(helpee).flags.load(SeqCst) & RETIRED == 0;
        let chosen = if usable { helpee } else { mine };
        let _ = current.next.compare_exchange(NULL, chosen, SeqCst, SeqCst);

        let successor = current.next.load(SeqCst);
        hazard.store(successor, SeqCst);
        if self.head.0.load(SeqCst) == head {
            self.node(successor).previous.store(head, SeqCst);
            self.node(successor).number.store((number + 1) % self.announced.len(), SeqCst);
            let _ = self.head.0.compare_exchange(head, successor, SeqCst, SeqCst);
        }
    }

    fn reclaim(&self, local: &mut Local, node: usize) {
        self.announced[local.me].0.store(NULL, SeqCst);
        local.active[local.marker] = node;
        local.marker += 1;
        self.node(node).flags.store(CLOSED | VACANT | RETIRED, SeqCst);
    }

    /// Moves the passive pool's hazardous nodes to its front, and makes it the active one.
    fn clean_up(&self, local: &mut Local) {
        local.passive.sort_unstable();
        let hazards = self.hazards.iter().flat_map(|slots| &slots.0);
        let found = hazards.filter_map(|slot| local.passive.binary_search(&slot.load(SeqCst)).ok());
        let mut dirty = Vec::from_iter(found);
        dirty.sort_unstable();
        dirty.dedup();
        dirty.iter().enumerate().for_each(|(front, &at)| local.passive.swap(front, at));
        local.marker = dirty.len();
        std::mem::swap(&mut local.active, &mut local.passive);
    }
}

impl ThreadLock for Published {
    type Local = Local;

    fn new(threads: usize) -> Self {
        let null = || AtomicUsize::new(NULL);
        let lock = Published {
            head: Padded::default(),
            nodes: (0..1 + 6 * threads * threads).map(|_| Padded::default()).collect(),
            announced: (0..threads).map(|_| Padded(null())).collect(),
            hazards: (0..threads).map(|_| Padded([null(), null()])).collect(),
            spin: Spin::new(threads),
        };
        lock.node(0).flags.store(CLOSED | VACANT, SeqCst);
        lock.node(0).next.store(NULL, SeqCst);
        lock
    }

    fn local(&self, me: usize) -> Local {
        let size = 3 * self.announced.len();
        let pool = |which| Vec::from_iter((1 + (2 * me + which) * size..).take(size));
        Local { me, active: pool(0), passive: pool(1), marker: 0 }
    }

    fn passage(&self, local: &mut Local, session: u64, inside: impl FnOnce()) {
        let leader = self.enter(local, session);
        inside();
        let current = self.node(self.read_head(local.me));
        if leader {
            current.set(LEADERLESS);
        }
        current.count_out();
    }
}
