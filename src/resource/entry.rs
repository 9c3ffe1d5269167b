//! The future that enters a session. It is written out, and not an `async fn`, so that it is small
//! and `Unpin` and needs no box.

use std::hash::Hash;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::definition::Resource;
use super::entering::{BorrowedReader, drop_name, reader_from, request};
use super::error::SwitchError;
use super::guard::ResourceGuard;
use super::polling::Outcome;
use super::reader::Reader;
use super::request::Request;
use super::switch::Switch;
use crate::platform::budget;

/// A poll takes out what it works on, so one that panics leaves nothing to give back.
pub(super) struct Entry<'a, S, T> {
    resource: &'a Resource<S, T>,
    /// Inside, but the task's budget is spent. As on the lock, it yields after entering, so that the
    /// request is made at the first poll. It is dropped before the name, whose `Drop` may block on it.
    yielded: Option<BorrowedReader<'a, S, T>>,
    /// Here until the entry completes or has to wait.
    name: Option<S>,
    waiting: Option<Box<Request<'a, S>>>,
}

// The name is only ever moved, never pinned.
impl<S, T> Unpin for Entry<'_, S, T> {}

impl<'a, S, T> Entry<'a, S, T> {
    #[inline]
    pub(super) fn new(resource: &'a Resource<S, T>, name: S) -> Self {
        Entry { resource, yielded: None, name: Some(name), waiting: None }
    }

    #[inline(never)]
    fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<S>> {
        let mut request = self.waiting.take().expect("the entry has not completed");
        let outcome = Pin::new(&mut *request).poll(cx);
        self.waiting = outcome.is_pending().then_some(request);
        outcome
    }
}

impl<'a, S, T> Future for Entry<'a, S, T>
where
    S: Eq + Hash + Send + Sync + 'static,
    T: Switch<S, Error: Send + Sync + 'static> + Send + Sync + 'static,
{
    type Output = Result<ResourceGuard<'a, S, T>, SwitchError<T::Error>>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let resource = self.resource;
        if let Some(name) = self.name.take() {
            let reader = match self.yielded.take() {
                // The load may have been invalidated or the resource closed meanwhile.
                Some(reader) => Some(reader).filter(Reader::is_current),
                None => match Reader::join(resource, &name) {
                    Some(reader) if budget::is_spent() => {
                        reader.while_serving(|| cx.waker().wake_by_ref());
                        (self.name, self.yielded) = (Some(name), Some(reader));
                        return Poll::Pending;
                    }
                    joined => joined,
                },
            };
            match reader {
                Some(reader) => return Poll::Ready(Ok(ResourceGuard(drop_name(reader, name)))),
                None => self.waiting = Some(Box::new(request(resource, name))),
            }
        }
        self.poll_request(cx).map(|outcome| reader_from(resource, outcome).map(ResourceGuard))
    }
}
