//! The HTTP service: one GPU, one model on it at a time, many requests for that model.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_gme::{Resource, Switch};
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::{Stream, StreamExt, stream};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::time::timeout;

pub const MODELS: [&str; 3] = ["llama", "mistral", "qwen"];
pub const TOKENS: usize = 5;

/// The slow parts of a GPU.
pub trait Hardware: Send + Sync + 'static {
    fn load(&self, model: &str) -> impl Future<Output = io::Result<()>> + Send;
    fn compute_token(&self) -> impl Future<Output = ()> + Send;
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_waiting: usize,
    pub max_wait: Duration,
    /// Longer than a client's pause before it retries, so that it finds its model still loaded.
    pub min_stay: Duration,
}

struct Device<H> {
    hardware: H,
    weights: Mutex<&'static str>,
}

struct Gpu<H>(Arc<Device<H>>);

impl<H: Hardware> Switch<&'static str> for Gpu<H> {
    type Error = io::Error;

    async fn switch(&mut self, _from: Option<&&'static str>, to: &&'static str) -> io::Result<()> {
        *self.0.weights.lock().unwrap() = "nothing";
        self.0.hardware.load(to).await?;
        *self.0.weights.lock().unwrap() = to;
        Ok(())
    }
}

impl<H: Hardware> Gpu<H> {
    /// Like a driver's stream, this runs on whatever weights are loaded at each token.
    fn generate(&self) -> impl Stream<Item = Result<String, Infallible>> + use<H> {
        let device = Arc::clone(&self.0);
        stream::iter(0..TOKENS).then(move |number| {
            let device = Arc::clone(&device);
            async move {
                device.hardware.compute_token().await;
                Ok(format!("{} token {number}\n", device.weights.lock().unwrap()))
            }
        })
    }
}

type SharedGpu<H> = Arc<Resource<&'static str, Gpu<H>>>;

/// Serves until `shutdown` completes, and then until the requests under way have been answered.
pub async fn serve<H: Hardware>(
    listener: TcpListener,
    hardware: H,
    limits: Limits,
    shutdown: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    let gpu = Gpu(Arc::new(Device { hardware, weights: Mutex::new("nothing") }));
    let gpu = Arc::new(Resource::new(gpu).with_min_stay(limits.min_stay));
    let routes = Router::new()
        .route("/generate/{model}", post(generate))
        .route("/status", get(status))
        .with_state((gpu, limits));
    axum::serve(listener, routes).with_graceful_shutdown(shutdown).await
}

async fn generate<H: Hardware>(
    State((gpu, limits)): State<(SharedGpu<H>, Limits)>,
    Path(model): Path<String>,
) -> Response {
    let Some(model) = MODELS.into_iter().find(|known| *known == model) else {
        let known = MODELS.join(", ");
        return (StatusCode::NOT_FOUND, format!("no such model; try {known}\n")).into_response();
    };
    let guard = match Arc::clone(&gpu).try_enter_owned(model) {
        Some(guard) => guard,
        None if gpu.stats().waiting >= limits.max_waiting => return busy("the line is too long"),
        // A timeout or a disconnect drops this future. A load that it began is kept.
        None => match timeout(limits.max_wait, gpu.enter_owned(model)).await {
            Ok(Ok(guard)) => guard,
            Ok(Err(error)) => {
                return (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")).into_response();
            }
            Err(_) => return busy("timed out waiting for the model"),
        },
    };

    let tokens = guard.generate();
    // The body outlives this handler, and keeps the model loaded until its end or its drop.
    Body::from_stream(guard.tie(tokens)).into_response()
}

fn busy(reason: &str) -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "1")], format!("{reason}\n"))
        .into_response()
}

async fn status<H: Hardware>(State((gpu, _)): State<(SharedGpu<H>, Limits)>) -> Json<Value> {
    let stats = gpu.stats();
    Json(json!({
        "loaded": gpu.loaded(),
        "waiting": stats.waiting,
        "switches": stats.switches,
        "failures": stats.failures,
        "seconds_switching": stats.time_switching.as_secs_f64(),
    }))
}
