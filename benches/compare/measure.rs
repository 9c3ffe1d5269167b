//! Alternating rounds, and the ratios that come of them.

use std::time::Duration;

use tokio::runtime::Runtime;

use crate::contenders::Contender;
use crate::workload::{Run, Sample, Workload};

#[derive(Clone, Copy)]
pub struct Effort {
    pub rounds: usize,
    pub duration: Duration,
}

/// A median and its quartiles.
#[derive(Clone, Copy)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let (quarter, last) = (values.len() / 4, values.len() - 1);
        Spread { low: values[quarter], median: values[last / 2], high: values[last - quarter] }
    }
}

/// Every round's sample for each contender. The first contender is ours.
pub struct Rounds(pub Vec<(&'static str, Vec<Sample>)>);

impl Rounds {
    /// Each round runs every contender once, starting with a different one each time.
    pub fn run(
        runtime: &Runtime,
        workload: Workload,
        contenders: &[Contender],
        effort: Effort,
        time_waits: bool,
    ) -> Self {
        let run = Run { runtime, workload, duration: effort.duration, time_waits };
        for contender in contenders {
            (contender.run)(Run { duration: effort.duration / 4, ..run });
        }
        let mut samples = Vec::from_iter(contenders.iter().map(|each| (each.name, Vec::new())));
        for round in 0..effort.rounds {
            for at in (0..contenders.len()).map(|turn| (round + turn) % contenders.len()) {
                samples[at].1.push((contenders[at].run)(run));
            }
        }
        Rounds(samples)
    }

    pub fn throughput(&self, contender: usize) -> Spread {
        Spread::of(self.0[contender].1.iter().map(|sample| sample.per_second))
    }

    /// Our throughput over a contender's, round by round.
    pub fn ratio(&self, contender: usize) -> Spread {
        let pairs = self.0[0].1.iter().zip(&self.0[contender].1);
        Spread::of(pairs.map(|(ours, theirs)| ours.per_second / theirs.per_second))
    }
}
