//! The default backend: a process that takes a while to load, and then streams tokens.

use std::convert::Infallible;
use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::{get, post};
use futures::{StreamExt, stream};
use tokio::net::TcpListener;
use tokio::time::sleep;

pub async fn serve(model: String, port: u16, load_time: Duration) -> io::Result<()> {
    sleep(load_time).await;
    // Like a real backend, it answers from what it has loaded, whichever model the request names.
    let generate = move || async move {
        let tokens = stream::iter(0..5).map(move |number| format!("{model} token {number}\n"));
        Body::from_stream(tokens.then(|token| async {
            sleep(Duration::from_millis(100)).await;
            Ok::<_, Infallible>(token)
        }))
    };
    let routes = Router::new()
        .route("/health", get(|| async { "ready\n" }))
        .route("/generate/{model}", post(generate));
    axum::serve(TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?, routes).await
}
