//! A value whose switch is pending once, and fails for one disc.

use std::future::poll_fn;
use std::task::Poll;

use async_gme::{Resource, Switch};

pub type Disc = &'static str;

#[derive(Debug, Default)]
pub struct Player {
    /// The `from` and `to` of each switch.
    pub switches: Vec<(Option<Disc>, Disc)>,
}

impl Switch<Disc> for Player {
    type Error = &'static str;

    async fn switch(&mut self, from: Option<&Disc>, to: &Disc) -> Result<(), &'static str> {
        let mut was_pending = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut was_pending, true) {
                return Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
        self.switches.push((from.copied(), to));
        if *to == "scratched" { Err("unreadable") } else { Ok(()) }
    }
}

pub fn jukebox() -> Resource<Disc, Player> {
    Resource::default()
}
