//! The resource: a GPU that is switched from one model to another by replacing its backend process.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_gme::{Resource, Switch};
use axum::body::Bytes;
use axum::http::{Request, StatusCode};
use tokio::time::{sleep, timeout};

use crate::options::Options;
use crate::process::{Launcher, Process};
use crate::{log, proxy};

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const PROBE_INTERVAL: Duration = Duration::from_millis(50);

pub type SharedGpu = Arc<Resource<String, Gpu>>;

pub struct Gpu {
    options: Arc<Options>,
    launcher: Launcher,
    resource: Weak<Resource<String, Gpu>>,
    process: Option<Process>,
    /// Where the loaded model's backend listens.
    pub port: u16,
}

pub fn new(options: Arc<Options>, launcher: Launcher) -> SharedGpu {
    let Options { stay, cancel_after, .. } = *options;
    Arc::new_cyclic(|resource| {
        let gpu = Gpu { options, launcher, resource: resource.clone(), process: None, port: 0 };
        Resource::new(gpu).with_min_stay(stay).with_cancel_after(cancel_after)
    })
}

pub async fn unload_when_idle(gpu: SharedGpu, idle: Duration) {
    while let Some(mut gpu) = gpu.enter_when_idle(idle).await {
        gpu.unload();
        gpu.process = None;
    }
}

impl Switch<String> for Gpu {
    type Error = String;

    async fn switch(&mut self, _from: Option<&String>, model: &String) -> Result<(), String> {
        // Whatever `from` is: after `invalidate` it is `None`, and the process may still be there.
        self.process = None;
        let loaded = self.load(model).await.inspect_err(|cause| log(cause));
        if loaded.is_err() {
            self.launcher.until_gone().await;
        }
        loaded
    }
}

impl Gpu {
    async fn load(&mut self, model: &str) -> Result<(), String> {
        self.port = free_port().map_err(|error| format!("no port is free: {error}"))?;
        let command = Vec::from_iter(self.options.backend.iter().map(|it| self.fill_in(it, model)));

        // This runs before another process can start, so it cannot hit a later load of the model.
        let (resource, name) = (self.resource.clone(), model.to_owned());
        let on_crash = move || _ = resource.upgrade().map(|gpu| gpu.invalidate(&name));

        // The process is a local until it is ready, so a failure or a cancellation stops it.
        let mut process = (self.launcher.start(&command, on_crash).await)
            .map_err(|error| format!("cannot run {} for {model}: {error}", command[0]))?;
        log(format!("loading {model} in process {} on port {}", process.id, self.port));
        let limit = self.options.load_timeout;
        let ready = timeout(limit, async {
            while !self.is_ready(model).await {
                sleep(PROBE_INTERVAL).await;
            }
        });
        tokio::select! {
            biased;
            how = process.exited() => Err(format!("{model}'s backend ended while loading ({how})")),
            ready = ready => ready.or(Err(format!("{model}'s backend was not ready in {limit:?}"))),
        }?;
        self.process = Some(process);
        Ok(())
    }

    pub async fn is_ready(&self, model: &str) -> bool {
        let path = self.options.ready_path.as_ref().map(|path| self.fill_in(path, model));
        let probe = Request::get(path.as_deref().unwrap_or("/health")).body(Bytes::new());
        let answer = proxy::send(self.port, probe.expect("the path has been checked"));
        match timeout(PROBE_TIMEOUT, answer).await {
            Ok(Ok(answer)) if path.is_some() => answer.status().is_success(),
            Ok(Ok(answer)) => answer.status() != StatusCode::SERVICE_UNAVAILABLE,
            _ => false,
        }
    }

    fn fill_in(&self, text: &str, model: &str) -> String {
        text.replace("{model}", model).replace("{port}", &self.port.to_string())
    }
}

/// A backend may load for minutes before it binds its port, so this picks one below those that the
/// system hands out by itself. A program that takes it anyway makes the backend fail, but is taken
/// for the backend until then if it passes the probe. A `--ready-path` can rule that out.
fn free_port() -> io::Result<u16> {
    let ports = [(); 100].map(|()| (Ipv4Addr::LOCALHOST, fastrand::u16(10_000..30_000)).into());
    Ok(TcpListener::bind(&ports[..])?.local_addr()?.port())
}
