//! The line as the helper keeps it: groups in order, with an index by session.
//!
//! A cancelled request stays where it is until it reaches the front of its group or outnumbers the
//! living. Every question about a group first clears its front, so nobody can tell.
//! Whatever is taken out goes to the caller's `spent` queue, since dropping a ticket runs foreign code.

use std::collections::VecDeque;
use std::{iter, mem};

use hashbrown::HashTable;

use super::queue::Queue;
use super::request::Ticket;

/// Storage for up to this many groups is kept, however short the line.
const KEPT_CAPACITY: usize = 64;

struct Group<S> {
    /// The key of the first, cancelled or not, stands for the group.
    members: Queue<S>,
    len: usize,
    hash: u64,
}

/// Where a session's group stands, or stood. A place outlives its group, so that an admission does
/// not touch the index, and a session that comes back finds its entry ready.
struct Place {
    hash: u64,
    /// Counted from the first group ever, and wrapping.
    number: usize,
}

pub(super) struct Groups<S> {
    order: VecDeque<Group<S>>,
    index: HashTable<Place>,
    /// The number of the front group.
    front: usize,
    /// Tickets in all groups, cancelled or not.
    tickets: usize,
}

impl<S> Group<S> {
    #[inline]
    fn push(&mut self, ticket: Ticket<S>) {
        self.members.push_back(ticket);
        self.len += 1;
    }

    /// Returns how many cancelled members it took from the front.
    #[inline]
    fn trim(&mut self, spent: &mut Queue<S>) -> usize {
        let before = self.len;
        while self.members.front().is_some_and(Ticket::is_cancelled) {
            spent.extend(self.members.pop_front());
            self.len -= 1;
        }
        before - self.len
    }

    #[inline]
    fn key(&self) -> Option<&S> {
        self.members.front()?.key()
    }
}

impl<S> Groups<S> {
    pub(super) fn new() -> Self {
        Groups { order: VecDeque::new(), index: HashTable::new(), front: 0, tickets: 0 }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    /// Rule 4: adds the request to its session's group, or starts a group at the back.
    #[inline]
    pub(super) fn push(
        &mut self,
        ticket: Ticket<S>,
        same: impl Fn(&S, &S) -> bool,
        spent: &mut Queue<S>,
    ) {
        let hash = ticket.hash();
        self.tickets += 1;
        if let Some(key) = ticket.key() {
            let mut left = None;
            for place in self.index.iter_hash_mut(hash).filter(|place| place.hash == hash) {
                match self.order.get_mut(place.number.wrapping_sub(self.front)) {
                    None => left = Some(place),
                    Some(group) if group.key().is_some_and(|theirs| same(theirs, key)) => {
                        self.tickets -= group.trim(spent);
                        if group.len > 0 {
                            return group.push(ticket);
                        }
                        // Rule 6: a group without members has lost its place.
                        left = Some(place);
                        break;
                    }
                    Some(_) => {}
                }
            }
            match left {
                Some(place) => place.number = self.front.wrapping_add(self.order.len()),
                None => self.index_next_group(hash),
            }
        }
        self.order.push_back(Group { members: Queue::default(), len: 0, hash });
        let last = self.order.len() - 1;
        self.order[last].push(ticket);
    }

    fn index_next_group(&mut self, hash: u64) {
        // A full index is cleared of left places if they are most of it, and grows otherwise.
        let places = self.index.len();
        if places == self.index.capacity() && places > KEPT_CAPACITY.max(2 * self.order.len()) {
            self.reindex();
        }
        let place = Place { hash, number: self.front.wrapping_add(self.order.len()) };
        self.index.insert_unique(hash, place, |place| place.hash);
    }

    /// The oldest request still waiting in the first group that has one, and that group's size.
    #[inline]
    pub(super) fn first(&mut self, spent: &mut Queue<S>) -> Option<(&Ticket<S>, usize)> {
        loop {
            let group = self.order.front_mut()?;
            self.tickets -= group.trim(spent);
            if group.len > 0 {
                return self
                    .order
                    .front()
                    .and_then(|group| Some((group.members.front()?, group.len)));
            }
            self.pop();
        }
    }

    /// Takes the front group out, as it is.
    #[inline]
    pub(super) fn pop(&mut self) -> Queue<S> {
        let Some(group) = self.order.pop_front() else { return Queue::default() };
        self.front = self.front.wrapping_add(1);
        self.tickets -= group.len;
        group.members
    }

    /// The front group's first member, cancelled or not.
    #[inline]
    pub(super) fn oldest_mut(&mut self) -> Option<&mut Ticket<S>> {
        self.order.front_mut()?.members.front_mut()
    }

    /// Every ticket, cancelled or not, in the order of admission.
    pub(super) fn tickets(&self) -> impl Iterator<Item = &Ticket<S>> {
        self.order.iter().flat_map(|group| iter::successors(group.members.front(), |t| t.next()))
    }

    /// Keeps the line in proportion to the `waiting` requests, at O(1) amortised for each.
    #[inline]
    pub(super) fn purge_if_due(&mut self, waiting: usize, spent: &mut Queue<S>) {
        // A purge leaves at most a ticket and a group for each who waits, so it halves the sum.
        if self.tickets + self.order.len() > 4 * waiting {
            self.purge(spent);
        }
    }

    /// Keeps the storage in proportion to the line.
    #[inline]
    pub(super) fn shrink_if_due(&mut self) {
        if self.order.capacity() > KEPT_CAPACITY.max(8 * self.order.len()) {
            self.shrink();
        }
    }

    #[cold]
    fn purge(&mut self, spent: &mut Queue<S>) {
        self.order.retain_mut(|group| {
            let mut members = mem::take(&mut group.members);
            group.len = 0;
            while let Some(ticket) = members.pop_front() {
                if ticket.is_cancelled() { spent.push_back(ticket) } else { group.push(ticket) }
            }
            group.len > 0
        });
        self.tickets = self.order.iter().map(|group| group.len).sum();
        self.reindex();
    }

    #[cold]
    fn shrink(&mut self) {
        self.order.shrink_to(KEPT_CAPACITY.max(2 * self.order.len()));
        self.index = HashTable::with_capacity(self.order.capacity());
        self.reindex();
    }

    fn reindex(&mut self) {
        self.index.clear();
        for (at, group) in self.order.iter().enumerate().filter(|(_, group)| group.key().is_some())
        {
            let place = Place { hash: group.hash, number: self.front.wrapping_add(at) };
            self.index.insert_unique(group.hash, place, |place| place.hash);
        }
    }
}
