//! Alternating rounds, and the ratios that come of them.

use std::time::Duration;

use tokio::runtime::Runtime;

use crate::contenders::Contender;
use crate::round_trip;
use crate::workload::{Run, Sample, Workload};

#[derive(Clone, Copy)]
pub struct Effort {
    pub rounds: usize,
    pub duration: Duration,
}

/// A median, and how far the values lie around it.
#[derive(Clone, Copy)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Spread {
    /// With the quartiles.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let (quarter, last) = (values.len() / 4, values.len() - 1);
        Spread { low: values[quarter], median: values[last / 2], high: values[last - quarter] }
    }

    /// With the least and the greatest.
    pub fn range_of(values: impl Iterator<Item = f64> + Clone) -> Self {
        let low = values.clone().fold(f64::INFINITY, f64::min);
        let high = values.clone().fold(0.0, f64::max);
        Spread { low, high, ..Spread::of(values) }
    }
}

pub struct Rounds {
    /// For each contender, its sample of each round. The first contender is ours.
    pub samples: Vec<Vec<Sample>>,
    round_trips: Vec<f64>,
}

/// What is kept of the rounds for the table of throughput.
pub struct Rates {
    /// For each contender, its passages a second in each round.
    pub per_second: Vec<Vec<f64>>,
    /// In nanoseconds, before each round and after the last.
    pub round_trips: Vec<f64>,
}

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
        let mut samples = Vec::from_iter(contenders.iter().map(|_| Vec::new()));
        let mut round_trips = vec![round_trip::measure()];
        for round in 0..effort.rounds {
            for at in (0..contenders.len()).map(|turn| (round + turn) % contenders.len()) {
                samples[at].push((contenders[at].run)(run));
            }
            round_trips.push(round_trip::measure());
        }
        Rounds { samples, round_trips }
    }

    pub fn into_rates(self) -> Rates {
        let rates = |samples: &Vec<Sample>| samples.iter().map(|it| it.per_second).collect();
        Rates {
            per_second: self.samples.iter().map(rates).collect(),
            round_trips: self.round_trips,
        }
    }
}

impl Rates {
    pub fn median(&self, contender: usize) -> f64 {
        Spread::of(self.per_second[contender].iter().copied()).median
    }

    /// Our throughput over a contender's, round by round.
    pub fn ratios(&self, contender: usize) -> impl Iterator<Item = f64> {
        let pairs = self.per_second[0].iter().zip(&self.per_second[contender]);
        pairs.map(|(ours, theirs)| ours / theirs)
    }
}
