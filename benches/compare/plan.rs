//! Which contenders meet on which workloads, and the ratios that we aim for.

use crate::contenders::*;
use crate::workload::Kind::*;
use crate::workload::{Kind, Workload};

pub struct Match {
    pub workload: Workload,
    pub ours: Contender,
    /// With the target for our throughput over theirs, if there is one.
    pub peers: Vec<(Contender, Option<f64>)>,
}

impl Match {
    /// The workload, and which of ours runs it if that is not the plain lock.
    pub fn name(&self) -> String {
        match self.ours.name {
            name if name == GME.name => self.workload.to_string(),
            name => format!("{name}, {}", self.workload),
        }
    }

    /// Ours, then the peers.
    pub fn contenders(&self) -> Vec<Contender> {
        [self.ours].into_iter().chain(self.peers.iter().map(|&(peer, _)| peer)).collect()
    }
}

fn with(workload: Workload, targets: &[(Contender, f64)], others: &[Contender]) -> Match {
    let targets = targets.iter().map(|&(peer, target)| (peer, Some(target)));
    let ours = if workload.kind == Threads { GME_BLOCKING } else { GME };
    Match {
        workload,
        ours,
        peers: targets.chain(others.iter().map(|&peer| (peer, None))).collect(),
    }
}

/// With more than one session, it measures a switch that costs nothing.
fn resource(workload: Workload, targets: &[(Contender, f64)], others: &[Contender]) -> Match {
    Match { ours: RESOURCE, ..with(workload, targets, others) }
}

pub fn targets() -> Vec<Match> {
    let alone = Workload::new(Alone, 1, 1);
    if !cfg!(feature = "tokio") {
        return vec![with(alone, &[(FLOOR, 1.0 / 1.25)], &[])];
    }
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    let paper = |sessions| {
        let targets = [(TOKIO_MUTEX, 1.0), (HANDMADE, 1.0)];
        with(Workload::new(Paper, 48, sessions), &targets, &[ASYNC_LOCK_MUTEX, WAKE_ALL])
    };
    let yielding = |tasks, sessions, tokio, async_lock, wake_all| {
        let targets = [(TOKIO_MUTEX, tokio), (ASYNC_LOCK_MUTEX, async_lock), (HANDMADE, 1.0)];
        let mut game = with(Workload::new(Yield, tasks, sessions), &targets, &[]);
        game.peers.extend([(WAKE_ALL, wake_all), (FLOOR, None)]);
        game
    };
    let mutexes = [TOKIO_MUTEX, ASYNC_LOCK_MUTEX];
    let threads =
        |sessions| with(Workload::new(Threads, cores, sessions), &[], &[PUBLISHED, BAKERY]);
    vec![
        with(alone, &[(TOKIO_READ, 2.5), (ASYNC_LOCK_READ, 1.25), (HANDMADE, 1.0)], &[FLOOR]),
        with(
            Workload::new(Alternating, 1, 2),
            &[(TOKIO_MUTEX, 1.25)],
            &[ASYNC_LOCK_MUTEX, HANDMADE],
        ),
        with(
            Workload::new(Paper, 48, 1),
            &[(TOKIO_READ, 1.5), (ASYNC_LOCK_READ, 1.0), (HANDMADE, 1.0)],
            &[FLOOR],
        ),
        paper(2),
        paper(8),
        paper(64),
        yielding(48, 2, 2.0, 1.5, None),
        yielding(1000, 8, 1.5, 1.5, Some(10.0)),
        yielding(48, 64, 1.0, 1.0, None),
        with(Workload::new(Io, 48, 2), &mutexes.map(|mutex| (mutex, 15.0)), &[HANDMADE]),
        with(Workload::new(IoSwitch, 48, 2), &mutexes.map(|mutex| (mutex, 15.0)), &[HANDMADE]),
        with(Workload::new(Threads, cores, 1), &[(PUBLISHED, 1.0)], &[BAKERY]),
        threads(2),
        threads(64),
        resource(alone, &[(TOKIO_READ, 1.0)], &[GME]),
        resource(Workload::new(Paper, 48, 1), &[(TOKIO_READ, 1.0)], &[GME]),
        resource(Workload::new(Alternating, 1, 2), &[], &[TOKIO_MUTEX, GME]),
        resource(Workload::new(Paper, 48, 8), &[], &[TOKIO_MUTEX, GME]),
    ]
}

pub fn waits() -> Vec<Match> {
    let peers = [TOKIO_MUTEX, ASYNC_LOCK_MUTEX, HANDMADE, WAKE_ALL];
    let workloads =
        [Workload::new(Paper, 48, 8), Workload::new(Yield, 48, 8), Workload::new(Io, 48, 2)];
    workloads.map(|workload| with(workload, &[], &peers)).into()
}

pub const SWEEP_TASKS: [usize; 7] = [1, 2, 4, 8, 16, 32, 48];

/// The paper's experiment: for each number and distribution of sessions, a row of task counts.
pub fn sweep(kind: Kind) -> Vec<Vec<Match>> {
    let uniform = [1, 2, 8, 16, 32, 48, 64].map(|sessions| (sessions, false));
    // With one or two sessions, 90/10 is the uniform distribution.
    let skewed = [8, 16, 32, 48, 64].map(|sessions| (sessions, true));
    let row = |(sessions, skewed)| {
        let peers: &[_] = match (kind, sessions) {
            (Threads, _) => &[PUBLISHED, BAKERY],
            (_, 1) => &[TOKIO_READ, ASYNC_LOCK_READ, HANDMADE, WAKE_ALL],
            _ => &[TOKIO_MUTEX, ASYNC_LOCK_MUTEX, HANDMADE, WAKE_ALL],
        };
        SWEEP_TASKS.map(|tasks| with(Workload { kind, tasks, sessions, skewed }, &[], peers)).into()
    };
    uniform.into_iter().chain(skewed).map(row).collect()
}
