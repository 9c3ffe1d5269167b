//! A value whose switches take five seconds, are logged, and can be made to go wrong.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_gme::{Resource, Switch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

pub type Disc = &'static str;
pub type Jukebox = Arc<Resource<Disc, Player>>;

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn paused_runtime() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

pub enum Fault {
    Fail,
    FailAtOnce,
    Panic,
    PanicAtOnce,
}

#[derive(Clone, Default)]
pub struct Log {
    begun: Arc<Mutex<Vec<String>>>,
    faults: Arc<Mutex<VecDeque<Fault>>>,
}

impl Log {
    /// The switches begun so far, as in `"->A A>B"`.
    pub fn switches(&self) -> String {
        self.begun.lock().unwrap().join(" ")
    }

    pub fn next_switch(&self, fault: Fault) {
        self.faults.lock().unwrap().push_back(fault);
    }
}

pub struct Player {
    pub disc: Disc,
    pub log: Log,
}

impl Switch<Disc> for Player {
    type Error = io::Error;

    async fn switch(&mut self, from: Option<&Disc>, to: &Disc) -> io::Result<()> {
        assert!(from.is_none_or(|from| *from == self.disc), "a switch was dropped halfway");
        self.log.begun.lock().unwrap().push(format!("{}>{to}", from.unwrap_or(&"-")));
        self.disc = "half";
        let fault = self.log.faults.lock().unwrap().pop_front();
        if !matches!(fault, Some(Fault::FailAtOnce | Fault::PanicAtOnce)) {
            sleep(secs(5)).await;
        }
        match fault {
            Some(Fault::Fail | Fault::FailAtOnce) => return Err(io::Error::other("jammed")),
            Some(Fault::Panic | Fault::PanicAtOnce) => panic!("on fire"),
            None => self.disc = to,
        }
        Ok(())
    }
}

pub fn jukebox_with(
    configure: impl FnOnce(Resource<Disc, Player>) -> Resource<Disc, Player>,
) -> (Jukebox, Log) {
    let log = Log::default();
    (Arc::new(configure(Resource::new(Player { disc: "none", log: log.clone() }))), log)
}

pub fn jukebox() -> (Jukebox, Log) {
    jukebox_with(|resource| resource)
}

/// A task that listens for a second, and returns how many seconds it waited, or its error.
pub async fn listener(jukebox: &Jukebox, disc: Disc) -> JoinHandle<Result<u64, String>> {
    let (jukebox, start) = (Arc::clone(jukebox), Instant::now());
    let task = tokio::spawn(async move {
        let player = jukebox.enter(disc).await.map_err(|error| error.to_string())?;
        let waited = start.elapsed().as_secs();
        sleep(secs(1)).await;
        assert_eq!((player.disc, *player.session()), (disc, disc));
        Ok(waited)
    });
    // It makes its request before the next listener does.
    tokio::task::yield_now().await;
    task
}

pub async fn listeners(jukebox: &Jukebox, discs: Disc) -> Vec<JoinHandle<Result<u64, String>>> {
    let mut tasks = Vec::new();
    for disc in discs.split(' ') {
        tasks.push(listener(jukebox, disc).await);
    }
    tasks
}

/// Each task's wait or error, `"panic"` or `"aborted"`.
pub async fn outcomes(tasks: Vec<JoinHandle<Result<u64, String>>>) -> Vec<String> {
    let all = tokio::time::timeout(secs(10_000), futures::future::join_all(tasks));
    let describe = |joined: Result<Result<u64, String>, tokio::task::JoinError>| match joined {
        Ok(result) => result.map_or_else(|error| error, |waited| waited.to_string()),
        Err(error) if error.is_panic() => "panic".into(),
        Err(_) => "aborted".into(),
    };
    all.await.expect("a listener is stranded").into_iter().map(describe).collect()
}
