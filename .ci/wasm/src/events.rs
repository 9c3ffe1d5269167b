//! What the `tracing` feature reports.

use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use async_gme::Gme;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::player::jukebox;
use crate::task::{complete, waiting};

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<String>>>);

impl Subscriber for Lines {
    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().target().to_owned();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            if ["message", "duration"].contains(&field.name()) {
                line += &format!(" {value:?}");
            }
        });
        self.0.lock().unwrap().push(line);
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// The target, message and duration of each event.
fn events_of(work: impl FnOnce()) -> Vec<String> {
    let lines = Lines::default();
    tracing::subscriber::with_default(lines.clone(), work);
    lines.0.lock().unwrap().clone()
}

#[unsafe(no_mangle)]
extern "C" fn check_lock_reports_waits_of_zero() {
    let events = events_of(|| {
        let gme = Gme::new();
        let jazz = complete(gme.enter("jazz"));
        drop(waiting(gme.enter("folk")));
        let rock = waiting(gme.enter("rock"));
        drop(jazz);
        drop(rock.admitted());
    });
    assert_eq!(events, ["async_gme::lock waited 0ns"; 2]);
}

#[unsafe(no_mangle)]
extern "C" fn check_resource_reports_switches_and_waits_of_zero() {
    let events = events_of(|| {
        let jukebox = jukebox();
        drop(complete(jukebox.enter("jazz")));
        drop(complete(jukebox.enter("scratched")));
    });
    let expected = ["switched", "waited", "switch failed", "waited"];
    assert_eq!(events, expected.map(|message| format!("async_gme::resource {message} 0ns")));
}
