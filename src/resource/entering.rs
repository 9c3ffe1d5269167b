//! The ways into a resource, under its borrowed and owned methods.

use std::hash::Hash;
use std::mem::needs_drop;
use std::panic::resume_unwind;
use std::sync::Arc;

use super::definition::Resource;
use super::error::SwitchError;
use super::job::Job;
use super::polling::Outcome;
use super::reader::{Borrowed, Reader};
use super::request::Request;
use super::requests::Refusal;
use super::session::{Holder, Key, key_of};
use super::shared::Shared;
use super::switch::Switch;
use super::timer::Timer;
use super::writer::Writer;
use crate::gme::raw::RawGuard;
use crate::platform::foreign::discard;

pub(super) type BorrowedReader<'a, S, T> = Reader<S, T, Borrowed<'a>>;

pub(super) fn blocking_enter<S, T>(
    resource: &Resource<S, T>,
    name: S,
) -> Result<BorrowedReader<'_, S, T>, SwitchError<T::Error>>
where
    S: Eq + Hash + Send + Sync + 'static,
    T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
{
    match Reader::join(resource, &name) {
        Some(reader) => Ok(drop_name(reader, name)),
        None => reader_from(resource, request(resource, name).block()),
    }
}

#[inline]
pub(super) fn try_enter<S: Eq, T>(
    resource: &Resource<S, T>,
    name: S,
) -> Option<BorrowedReader<'_, S, T>> {
    let reader = Reader::join(resource, &name).or_else(|| {
        Some(Reader::from_holder(resource, try_start_loaded(resource.shared.get()?, &name)?))
    })?;
    Some(drop_name(reader, name))
}

/// Enters the loaded session where joining it is not enough: during a stay that others wait out, or
/// when the lock's last session was an exclusive one or another that never switched.
#[inline(never)]
fn try_start_loaded<S: Eq>(shared: &Shared<S>, name: &S) -> Option<Holder<S>> {
    let loaded = shared.ask(|machine| machine.loaded().filter(|_| !machine.is_closed).cloned())?;
    if loaded.name != *name {
        discard(loaded);
        return None;
    }
    let passing = shared.update(|machine, effects| {
        machine.end_timer_if(Timer::is_due, effects);
        machine.share_own_holder(&loaded)
    });
    let key = Some(Key::new(loaded));
    let holder = match passing {
        Some(holder) => holder,
        None => RawGuard::try_new(Arc::clone(&shared.lock), key).map_err(discard).ok()?,
    };
    shared.update(|machine, effects| {
        let key = key_of(&holder);
        // A key is stale with its session loaded if a reload ended just as it was cancelled.
        // Publishing the value would make that key current again.
        if machine.is_closed || key.is_stale() || !machine.is_loaded(&key.session) {
            effects.leave(holder);
            return None;
        }
        machine.store.publish(&holder);
        Some(holder)
    })
}

pub(super) fn try_enter_exclusive<S, T: Send + Sync + 'static>(
    shared: &Arc<Shared<S>>,
) -> Option<Writer<S, T>> {
    shared.update(|machine, effects| machine.end_timer_if(Timer::is_due, effects));
    let holder = RawGuard::try_new(Arc::clone(&shared.lock), None).ok()?;
    let value = shared.update(|machine, _| machine.store.take(&holder));
    Some(Writer::new(shared, holder, value))
}

pub(super) async fn enter_exclusive<S, T: Send + Sync + 'static>(
    shared: &Arc<Shared<S>>,
) -> Writer<S, T> {
    writer_from(shared, Request::exclusive(shared).await).expect("only a watcher is refused")
}

pub(super) fn blocking_enter_exclusive<S, T: Send + Sync + 'static>(
    shared: &Arc<Shared<S>>,
) -> Writer<S, T> {
    writer_from(shared, Request::exclusive(shared).block()).expect("only a watcher is refused")
}

#[cfg(feature = "tokio")]
pub(super) async fn enter_when_idle<S, T: Send + Sync + 'static>(
    shared: &Arc<Shared<S>>,
    idle_for: std::time::Duration,
) -> Option<Writer<S, T>> {
    writer_from(shared, Request::watcher(shared, super::polling::Goal::Idle, idle_for).await)
}

/// `None` if the request was a watcher, and the resource has been closed.
fn writer_from<S, T: Send + Sync + 'static>(
    shared: &Arc<Shared<S>>,
    outcome: Outcome<S>,
) -> Option<Writer<S, T>> {
    let Outcome::Exclusive(holder, value) = outcome else { return None };
    Some(Writer::new(shared, holder, value))
}

#[inline(never)]
pub(super) fn request<S, T>(resource: &Resource<S, T>, name: S) -> Request<'_, S>
where
    S: Eq + Hash + Send + Sync + 'static,
    T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
{
    Request::for_session(resource.shared.get_or_init(), name, resource.settings, Job::new::<S, T>)
}

pub(super) fn reader_from<S, T, E: Send + Sync + 'static>(
    resource: &Resource<S, T>,
    outcome: Outcome<S>,
) -> Result<BorrowedReader<'_, S, T>, SwitchError<E>> {
    match outcome {
        Outcome::Shared(holder) => Ok(Reader::from_holder(resource, holder)),
        Outcome::Refused(Refusal::Failure(failure)) => Err(failure.typed()),
        Outcome::Refused(Refusal::Panic(panic)) => resume_unwind(panic),
        Outcome::Exclusive(..) | Outcome::NoSwitch => unreachable!("it asked for a session"),
    }
}

/// If the name's `Drop` panics, the reader is dropped too.
#[inline]
pub(super) fn drop_name<S, T, R>(reader: Reader<S, T, R>, name: S) -> Reader<S, T, R> {
    if needs_drop::<S>() {
        reader.while_serving(|| drop(name));
    }
    reader
}
