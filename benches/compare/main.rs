//! The lock beside its peers. Prints Markdown tables as it goes; docs/performance.md explains them.
//!
//! It has its own harness because criterion and divan time one contender after another, and on a
//! noisy machine only a ratio between neighbouring runs means much.

mod baselines;
mod charts;
mod contenders;
mod measure;
#[path = "../common/options.rs"]
mod options;
mod plan;
mod workload;

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use hdrhistogram::Histogram;
use measure::{Effort, Rounds, Spread};
use options::{Mode, Options};
use plan::Match;
use tokio::runtime::Runtime;
use workload::Kind;

struct Bench {
    runtime: Runtime,
    options: Options,
    effort: Effort,
}

/// Three significant digits.
fn figure(value: f64) -> String {
    let decimals = 2 - value.log10().floor().clamp(-2.0, 2.0) as isize;
    format!("{value:.0$}", decimals as usize)
}

fn rate(per_second: f64) -> String {
    match per_second {
        ..1e3 => figure(per_second),
        ..1e6 => format!("{} k", figure(per_second / 1e3)),
        _ => format!("{} M", figure(per_second / 1e6)),
    }
}

impl Bench {
    fn chosen(&self, matches: Vec<Match>) -> Vec<Match> {
        matches.into_iter().filter(|game| self.options.selects(&game.name())).collect()
    }

    fn play(&self, game: &Match, effort: Effort, time_waits: bool) -> Rounds {
        Rounds::run(&self.runtime, game.workload, &game.contenders(), effort, time_waits)
    }

    fn targets(&self) -> Vec<charts::Bar> {
        println!("\n| workload | ours /s | peer | theirs /s | ratio | quartiles | target |");
        println!("|---|--:|---|--:|--:|---|---|");
        let mut bars = Vec::new();
        for game in self.chosen(plan::targets()) {
            let rounds = self.play(&game, self.effort, false);
            let mut ours = format!("{} | {}", game.name(), rate(rounds.throughput(0).median));
            for (at, &(peer, target)) in (1..).zip(&game.peers) {
                let ratio = rounds.ratio(at);
                let verdict = target.map_or(String::new(), |target| {
                    format!(
                        "{target} {}",
                        if ratio.median >= target { "met" } else { "**missed**" }
                    )
                });
                let [low, median, high] = [ratio.low, ratio.median, ratio.high].map(figure);
                let theirs = rate(rounds.throughput(at).median);
                println!(
                    "| {ours} | {} | {theirs} | {median} | {low} to {high} | {verdict} |",
                    peer.name
                );
                ours = "|".into();
                bars.push(charts::Bar { workload: game.name(), peer: peer.name, ratio });
            }
        }
        bars
    }

    fn waits(&self) {
        let matches = self.chosen(plan::waits());
        if !matches.is_empty() {
            println!("\n| workload | lock | passages /s | p50 | p99 | max | fewest | most |");
            println!("|---|---|--:|--:|--:|--:|--:|--:|");
        }
        for game in matches {
            let rounds =
                self.play(&game, Effort { rounds: self.effort.rounds.min(5), ..self.effort }, true);
            let mut workload = game.workload.to_string();
            for (at, (name, samples)) in rounds.0.iter().enumerate() {
                let waits: Histogram<u64> = samples
                    .iter()
                    .map(|sample| &sample.waits)
                    .fold(Histogram::new(2).unwrap(), |all, waits| all + waits);
                let [p50, p99, max] = [0.5, 0.99, 1.0].map(|quantile| {
                    format!("{:.1?}", Duration::from_nanos(waits.value_at_quantile(quantile)))
                });
                // A task's passages as a share of the mean.
                let [fewest, most] = [u64::min, u64::max].map(|extreme| {
                    let shares = samples.iter().map(|sample| {
                        let passages = sample.passages.iter().copied();
                        let mean = passages.clone().sum::<u64>() as f64 / passages.len() as f64;
                        passages.reduce(extreme).unwrap_or(0) as f64 / mean
                    });
                    Spread::of(shares).median
                });
                let speed = rate(rounds.throughput(at).median);
                println!(
                    "| {workload} | {name} | {speed} | {p50} | {p99} | {max} | {fewest:.2} | {most:.2} |"
                );
                workload.clear();
            }
        }
    }

    fn sweep(&self, kind: Kind) -> Vec<charts::Panel> {
        let effort =
            Effort { rounds: self.effort.rounds.min(5), duration: self.effort.duration / 4 };
        let rows = plan::sweep(kind).into_iter().map(|row| self.chosen(row));
        let panel = |row: Vec<Match>| {
            let point = |game: &Match| {
                let rounds = self.play(game, effort, false);
                let speeds =
                    Vec::from_iter((0..rounds.0.len()).map(|at| rounds.throughput(at).median));
                let ratios = (1..rounds.0.len())
                    .map(|at| format!("{}x {}", figure(rounds.ratio(at).median), rounds.0[at].0));
                println!(
                    "{}: {}/s, {}",
                    game.workload,
                    rate(speeds[0]),
                    Vec::from_iter(ratios).join(", ")
                );
                speeds
            };
            let names = row[0].contenders().iter().map(|contender| contender.name).collect();
            charts::Panel {
                workload: row[0].workload,
                names,
                points: row.iter().map(point).collect(),
            }
        };
        println!();
        rows.filter(|row| !row.is_empty()).map(panel).collect()
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::from_env();
    let (rounds, millis) = match options.mode {
        Mode::Once => (1, 20),
        Mode::Short => (9, 150),
        Mode::Full => (21, 200),
    };
    let effort = Effort { rounds, duration: Duration::from_millis(millis) };
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(options.workers)
        .enable_time()
        .build()?;
    let bench = Bench { runtime, options, effort };

    println!(
        "Median of {rounds} alternating rounds of {millis} ms. The ratio is ours over theirs."
    );
    let bars = bench.targets();
    // Without the feature only the floor is of interest; the rest would not be like for like.
    if !cfg!(feature = "tokio") {
        return Ok(());
    }
    bench.waits();
    let folder = match bench.options.mode {
        Mode::Once => Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("charts")),
        Mode::Short => None,
        Mode::Full => Some(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/charts")),
    };
    if let Some(folder) = folder {
        let (tasks, threads) = (bench.sweep(Kind::Paper), bench.sweep(Kind::Threads));
        if bench.options.filters.is_empty() && bench.options.workers == 2 {
            charts::draw(&folder, &bars, &tasks, &threads)?;
        }
    }
    Ok(())
}
