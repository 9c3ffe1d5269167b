//! The requests that have no guard yet, by session, each with its place in the lock.
//!
//! This is not a line: the order of admission is the lock's alone. The places are kept here and not
//! in the futures so that a failure, `invalidate` or `close` can give them up at once, even for a
//! future that nobody polls.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use hashbrown::HashTable;

use super::effects::Effects;
use super::error::Failure;
use super::job::Panic;
use super::session::{Place, Session};

/// The session number of a request that is not for a session.
pub(super) const NO_SESSION: u64 = 0;

/// The table of sessions keeps room for this many, however few are asked for.
const KEPT_CAPACITY: usize = 64;

/// Ordered so that the requests of one session are neighbours.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RequestId {
    pub(super) session: u64,
    pub(super) number: u64,
}

/// Why a request gets no guard.
pub(super) enum Refusal {
    Failure(Failure),
    /// The panic of the switch that this request began, which continues in it.
    Panic(Panic),
}

struct Waiting<S> {
    /// `None` for an exclusive request.
    session: Option<Arc<Session<S>>>,
    /// `None` while its future is entering or polling the lock, or until the future does so again.
    place: Option<Place<S>>,
}

pub(super) struct Requests<S> {
    waiting: BTreeMap<RequestId, Waiting<S>>,
    /// Those that have been refused and not polled since. They count as waiting no more.
    refused: BTreeMap<RequestId, Refusal>,
    /// Each session that has waiting requests, with their number.
    sessions: HashTable<(Arc<Session<S>>, usize)>,
    places_in_line: usize,
    places_inside: usize,
}

impl<S> Requests<S> {
    pub(super) fn new() -> Self {
        Requests {
            waiting: BTreeMap::new(),
            refused: BTreeMap::new(),
            sessions: HashTable::new(),
            places_in_line: 0,
            places_inside: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn is_waiting(&self, id: RequestId) -> bool {
        self.waiting.contains_key(&id)
    }

    pub(super) fn session_of(&self, id: RequestId) -> Option<&Arc<Session<S>>> {
        self.waiting.get(&id)?.session.as_ref()
    }

    /// The sessions with this hash, each with the number of its requests.
    pub(super) fn sessions(&self, hash: u64) -> impl Iterator<Item = &(Arc<Session<S>>, usize)> {
        self.sessions.iter_hash(hash).filter(move |(session, _)| session.hash == hash)
    }

    pub(super) fn count_for(&self, session: &Session<S>) -> usize {
        let found = self.sessions(session.hash).find(|(other, _)| other.number == session.number);
        found.map_or(0, |(_, count)| *count)
    }

    pub(super) fn ids_for(&self, session: &Session<S>) -> Vec<RequestId> {
        let [first, last] =
            [0, u64::MAX].map(|number| RequestId { session: session.number, number });
        self.waiting.range(first..=last).map(|(id, _)| *id).collect()
    }

    /// All but the exclusive requests.
    pub(super) fn ids_for_any_session(&self) -> Vec<RequestId> {
        self.waiting.keys().copied().filter(|id| id.session != NO_SESSION).collect()
    }

    /// How many of these requests the lock counts as holders, given how many it has in line. While
    /// another call is under way this can be too low, but never too high.
    pub(super) fn admitted(&self, in_line: usize) -> usize {
        self.places_inside + self.places_in_line.saturating_sub(in_line)
    }

    pub(super) fn has_a_place_inside(&self) -> bool {
        self.places_inside > 0
    }

    pub(super) fn insert(&mut self, number: u64, session: Option<Arc<Session<S>>>) -> RequestId {
        if let Some(session) = &session {
            let is_same = |(other, _): &(Arc<Session<S>>, usize)| other.number == session.number;
            let entry = self.sessions.entry(session.hash, is_same, |(other, _)| other.hash);
            entry.or_insert_with(|| (Arc::clone(session), 0)).get_mut().1 += 1;
        }
        let id = RequestId { session: session.as_ref().map_or(NO_SESSION, |it| it.number), number };
        self.waiting.insert(id, Waiting { session, place: None });
        id
    }

    pub(super) fn place(&self, id: RequestId) -> Option<&Place<S>> {
        self.waiting.get(&id)?.place.as_ref()
    }

    /// For a request that is waiting.
    #[must_use]
    pub(super) fn replace_place(
        &mut self,
        id: RequestId,
        new: Option<Place<S>>,
    ) -> Option<Place<S>> {
        self.count_of(&new).into_iter().for_each(|count| *count += 1);
        let waiting = self.waiting.get_mut(&id).expect("the request is waiting");
        let old = mem::replace(&mut waiting.place, new);
        self.count_of(&old).into_iter().for_each(|count| *count -= 1);
        old
    }

    fn count_of(&mut self, place: &Option<Place<S>>) -> Option<&mut usize> {
        place.as_ref().map(|place| match place {
            Place::InLine(_) => &mut self.places_in_line,
            Place::Inside(_) => &mut self.places_inside,
        })
    }

    /// Gives up the request's place, if it is waiting.
    pub(super) fn remove(&mut self, id: RequestId, effects: &mut Effects<S>) {
        let Some(Waiting { session, place }) = self.waiting.remove(&id) else { return };
        self.count_of(&place).into_iter().for_each(|count| *count -= 1);
        effects.places.extend(place);
        let Some(session) = session else { return };
        let entry = self.sessions.find_entry(session.hash, |(it, _)| it.number == session.number);
        let Ok(mut entry) = entry else { unreachable!("a waiting request's session is known") };
        entry.get_mut().1 -= 1;
        if entry.get().1 == 0 {
            entry.remove();
            // Only now can this be the last reference.
            effects.sessions.push(session);
            if self.sessions.capacity() > KEPT_CAPACITY.max(8 * self.sessions.len()) {
                self.sessions.shrink_to(2 * self.sessions.len(), |(session, _)| session.hash);
            }
        }
    }

    pub(super) fn refuse(&mut self, id: RequestId, refusal: Refusal, effects: &mut Effects<S>) {
        self.remove(id, effects);
        self.refused.insert(id, refusal);
    }

    pub(super) fn take_refusal(&mut self, id: RequestId) -> Option<Refusal> {
        self.refused.remove(&id)
    }
}
