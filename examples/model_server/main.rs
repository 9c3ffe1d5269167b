//! An axum service in front of one simulated GPU.
//!
//! `cargo run --example model_server -- [PORT]`, where port 0 picks a free one. Ctrl-C or SIGTERM
//! stops it once the requests under way have been answered.

mod service;

use std::error::Error;
use std::io;
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::time::Duration;

use service::{Hardware, Limits, MODELS};
use tokio::net::TcpListener;
use tokio::time::sleep;

struct Simulated;

impl Hardware for Simulated {
    async fn load(&self, model: &str) -> io::Result<()> {
        println!("loading {model}");
        sleep(Duration::from_secs(1)).await;
        Ok(())
    }

    async fn compute_token(&self) {
        sleep(Duration::from_millis(100)).await;
    }
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

async fn run() -> Result<(), Box<dyn Error>> {
    let port = match &Vec::from_iter(std::env::args().skip(1))[..] {
        [] => Some(3000),
        [port] => port.parse().ok(),
        _ => None,
    };
    let port = port.ok_or("usage: model_server [PORT], with a port from 0 to 65535")?;
    let listener = (TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await)
        .map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    let (address, stop) = (listener.local_addr()?, stop_signal()?);
    println!("listening on {address}");
    println!("  curl -N -X POST http://{address}/generate/MODEL   ({})", MODELS.join(", "));
    println!("  curl http://{address}/status");

    let limits = Limits {
        max_waiting: 64,
        max_wait: Duration::from_secs(10),
        min_stay: Duration::from_secs(2),
    };
    service::serve(listener, Simulated, limits, stop).await?;
    println!("stopped");
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("model_server: {error}");
            ExitCode::FAILURE
        }
    }
}
