//! Listeners share a jukebox that plays one disc at a time, and takes a while to change it.
//!
//! `cargo run --example jukebox -- --listeners 200 --discs 5`

use std::convert::Infallible;
use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use async_gme::{Resource, Switch};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

const USAGE: &str = "usage: jukebox [--listeners N] [--discs N]";
const LOAD_TIME: Duration = Duration::from_millis(12);
const SONG: Duration = Duration::from_millis(4);
/// Listeners arrive at random within this time.
const OPENING_HOURS_MS: u64 = 300;

type Disc = usize;

#[derive(Default)]
struct Player {
    /// `None` while the tray is moving.
    disc: Option<Disc>,
    changes: usize,
}

impl Switch<Disc> for Player {
    type Error = Infallible;

    async fn switch(&mut self, _from: Option<&Disc>, to: &Disc) -> Result<(), Infallible> {
        self.disc = None;
        sleep(LOAD_TIME).await;
        self.disc = Some(*to);
        self.changes += 1;
        Ok(())
    }
}

impl Player {
    /// Returns whether `disc` was playing from the song's start to its end.
    async fn listen(&self, disc: Disc) -> bool {
        let at_start = self.disc;
        sleep(SONG).await;
        at_start == Some(disc) && self.disc == Some(disc)
    }
}

#[derive(Clone, Copy)]
struct Listener {
    arrives: Duration,
    disc: Disc,
}

/// What one listener heard.
struct Song {
    /// The number of the disc change that it followed.
    change: usize,
    disc: Disc,
    start: Duration,
    end: Duration,
}

struct Outcome {
    changes: usize,
    elapsed: Duration,
    wrong_discs: usize,
}

/// Starts a task for each listener. Returns how many heard the wrong disc, and the time taken.
async fn open<F>(listeners: &[Listener], visit: impl Fn(Disc) -> F) -> (usize, Duration)
where
    F: Future<Output = bool> + Send + 'static,
{
    let start = Instant::now();
    let tasks = JoinSet::from_iter(listeners.iter().map(|listener| {
        let (arrival, visit) = (start + listener.arrives, visit(listener.disc));
        async move {
            sleep_until(arrival).await;
            visit.await
        }
    }));
    (tasks.join_all().await.into_iter().filter(|right| !right).count(), start.elapsed())
}

async fn with_resource(listeners: &[Listener]) -> (Outcome, Vec<Song>) {
    let jukebox = Arc::new(Resource::new(Player::default()));
    let (log, mut logged) = mpsc::unbounded_channel();
    let opened = Instant::now();
    let (wrong_discs, elapsed) = open(listeners, |disc| {
        let (jukebox, log) = (Arc::clone(&jukebox), log.clone());
        async move {
            let Ok(player) = jukebox.enter(disc).await else { return false };
            let start = opened.elapsed();
            let right = player.listen(disc).await;
            let _ = log.send(Song { change: player.changes, disc, start, end: opened.elapsed() });
            right
        }
    })
    .await;
    let mut songs = Vec::new();
    logged.recv_many(&mut songs, listeners.len()).await;
    let changes = jukebox.enter_exclusive().await.changes;
    (Outcome { changes, elapsed, wrong_discs }, songs)
}

async fn with_mutex(listeners: &[Listener]) -> Outcome {
    let jukebox = Arc::new(Mutex::new(Player::default()));
    let (wrong_discs, elapsed) = open(listeners, |disc| {
        let jukebox = Arc::clone(&jukebox);
        async move {
            let mut player = jukebox.lock().await;
            let loaded = player.disc;
            if loaded != Some(disc) {
                let Ok(()) = player.switch(loaded.as_ref(), &disc).await;
            }
            player.listen(disc).await
        }
    })
    .await;
    let changes = jukebox.lock().await.changes;
    Outcome { changes, elapsed, wrong_discs }
}

fn print_timeline(mut songs: Vec<Song>) {
    songs.sort_by_key(|song| song.start);
    println!("   from      to  disc  listeners");
    for session in songs.chunk_by(|a, b| a.change == b.change) {
        let Song { disc, start, .. } = session[0];
        let end = session.iter().map(|song| song.end).max().unwrap_or(start);
        let (from, to, count) = (start.as_millis(), end.as_millis(), session.len());
        println!("{from:>4} ms {to:>4} ms  {disc:>4}  {count:>4} {}", "#".repeat(count.min(50)));
    }
}

/// The number of listeners and of discs, or `None` if help was asked for.
fn options() -> Result<Option<(usize, usize)>, Box<dyn Error>> {
    let (mut listeners, mut discs) = (200, 5);
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        let (name, option) = match argument {
            lexopt::Arg::Long("listeners") => ("--listeners", &mut listeners),
            lexopt::Arg::Long("discs") => ("--discs", &mut discs),
            lexopt::Arg::Long("help") | lexopt::Arg::Short('h') => return Ok(None),
            _ => return Err(argument.unexpected().into()),
        };
        let text = parser.value()?.to_string_lossy().into_owned();
        *option = (text.parse().ok())
            .filter(|count| (1..=100_000).contains(count))
            .ok_or(format!("{name} takes a whole number from 1 to 100000, not {text:?}"))?;
    }
    Ok(Some((listeners, discs)))
}

#[tokio::main]
async fn main() -> ExitCode {
    let (count, discs) = match options() {
        Ok(Some(options)) => options,
        Ok(None) => {
            println!("{USAGE}");
            return ExitCode::SUCCESS;
        }
        Err(error) => {
            eprintln!("jukebox: {error}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let listeners = Vec::from_iter((0..count).map(|_| Listener {
        arrives: Duration::from_millis(rng.u64(..OPENING_HOURS_MS)),
        disc: rng.usize(1..=discs),
    }));

    println!("{count} listeners, {discs} discs, {LOAD_TIME:?} to load one, {SONG:?} a song\n");
    let (ours, songs) = with_resource(&listeners).await;
    print_timeline(songs);
    println!("\nThe same listeners under a mutex, one at a time...\n");
    let theirs = with_mutex(&listeners).await;

    println!("{:<20} {:>12} {:>10} {:>12}", "", "disc changes", "elapsed", "wrong discs");
    for (name, outcome) in [("async_gme::Resource", &ours), ("tokio::sync::Mutex", &theirs)] {
        let Outcome { changes, elapsed, wrong_discs } = outcome;
        println!("{name:<20} {changes:>12} {:>7} ms {wrong_discs:>12}", elapsed.as_millis());
    }
    if ours.wrong_discs + theirs.wrong_discs == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
