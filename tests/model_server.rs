//! The `model_server` example over real HTTP on loopback. The test decides when a load or a token
//! is done, so nothing depends on timing.

#[path = "../examples/model_server/service.rs"]
mod service;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use service::{Hardware, Limits, TOKENS};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// Turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);
const PLENTY: usize = 1000;

struct Gates {
    loads: Semaphore,
    tokens: Semaphore,
    begun: Mutex<Vec<String>>,
}

impl Hardware for Arc<Gates> {
    async fn load(&self, model: &str) -> io::Result<()> {
        self.begun.lock().unwrap().push(model.into());
        self.loads
            .acquire()
            .await
            .map(|permit| permit.forget())
            .or(Err(io::Error::other("no memory")))
    }

    async fn compute_token(&self) {
        self.tokens.acquire().await.unwrap().forget();
    }
}

struct Server {
    address: SocketAddr,
    gates: Arc<Gates>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<io::Result<()>>,
}

struct Client {
    socket: TcpStream,
    received: String,
}

impl Client {
    async fn read_until(&mut self, text: &str) {
        while !self.received.contains(text) {
            let mut buffer = [0; 1024];
            let count = timeout(PATIENCE, self.socket.read(&mut buffer)).await.unwrap().unwrap();
            assert!(count > 0, "expected {text:?} in {:?}", self.received);
            self.received += std::str::from_utf8(&buffer[..count]).unwrap();
        }
    }

    async fn expect(mut self, status: u16, text: &str) -> String {
        timeout(PATIENCE, self.socket.read_to_string(&mut self.received)).await.unwrap().unwrap();
        let response = self.received;
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{response}");
        assert!(response.contains(text), "{response}");
        response
    }

    async fn expect_all_tokens_of(self, model: &str) {
        let response = self.expect(200, "\r\n0\r\n\r\n").await;
        assert_eq!(response.matches(&format!("{model} token")).count(), TOKENS, "{response}");
    }
}

impl Server {
    async fn start(max_waiting: usize, max_wait: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (loads, tokens) = (Semaphore::new(0), Semaphore::new(0));
        let gates = Arc::new(Gates { loads, tokens, begun: Mutex::default() });
        let (stop, stopped) = oneshot::channel();
        let (limits, shutdown) =
            (Limits { max_waiting, max_wait, min_stay: Duration::ZERO }, async {
                drop(stopped.await)
            });
        let task = tokio::spawn(service::serve(listener, Arc::clone(&gates), limits, shutdown));
        Server { address, gates, stop, task }
    }

    async fn send(&self, request: &str) -> Client {
        let mut socket = TcpStream::connect(self.address).await.unwrap();
        let head = format!("{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
        socket.write_all(head.as_bytes()).await.unwrap();
        Client { socket, received: String::new() }
    }

    async fn generate(&self, model: &str) -> Client {
        self.send(&format!("POST /generate/{model}")).await
    }

    async fn status(&self) -> Value {
        let response = self.send("GET /status").await.expect(200, "application/json").await;
        serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    async fn until_waiting(&self, count: usize) {
        let reached = async { while self.status().await["waiting"] != count {} };
        timeout(PATIENCE, reached).await.unwrap();
    }

    /// Makes requests that all have to wait, in this order.
    async fn line_up(&self, models: &[&str]) -> Vec<Client> {
        let mut clients = Vec::new();
        for model in models {
            clients.push(self.generate(model).await);
            self.until_waiting(clients.len()).await;
        }
        clients
    }

    fn open_gates(&self) {
        self.gates.loads.add_permits(PLENTY);
        self.gates.tokens.add_permits(PLENTY);
    }

    fn loads_begun(&self) -> Vec<String> {
        self.gates.begun.lock().unwrap().clone()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_clients_share_one_load_for_each_model() {
    let server = Server::start(64, PATIENCE).await;
    let models = ["llama", "qwen", "mistral"].repeat(6);
    let clients = server.line_up(&models).await;
    server.open_gates();
    for (client, model) in clients.into_iter().zip(models) {
        client.expect_all_tokens_of(model).await;
    }
    assert_eq!(server.loads_begun(), ["llama", "qwen", "mistral"]);
    let status = server.status().await;
    assert!(status["loaded"] == "mistral" && status["switches"] == 3, "{status}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_survives_clients_that_disconnect_during_it() {
    let server = Server::start(64, PATIENCE).await;
    drop(server.line_up(&["llama", "llama"]).await);
    server.until_waiting(0).await;
    let mut clients = server.line_up(&["qwen", "qwen", "llama"]).await;
    drop(clients.remove(0));
    server.until_waiting(2).await;
    server.open_gates();
    for (client, model) in clients.into_iter().zip(["qwen", "llama"]) {
        client.expect_all_tokens_of(model).await;
    }
    assert_eq!(server.loads_begun(), ["llama", "qwen"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_keeps_its_model_until_its_client_disconnects() {
    let server = Server::start(64, PATIENCE).await;
    server.gates.loads.add_permits(PLENTY);
    server.gates.tokens.add_permits(1);
    let mut streaming = server.generate("llama").await;
    streaming.read_until("llama token 0").await;

    let mut next = server.line_up(&["qwen"]).await.remove(0);
    server.gates.tokens.add_permits(1);
    streaming.read_until("llama token 1").await;
    assert_eq!(server.loads_begun(), ["llama"]);

    drop(streaming);
    next.read_until("200 OK").await;
    server.open_gates();
    next.expect_all_tokens_of("qwen").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_line_is_answered_with_503() {
    let server = Server::start(2, PATIENCE).await;
    let _line = server.line_up(&["llama", "qwen"]).await;
    server.generate("mistral").await.expect(503, "the line is too long").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wait_that_times_out_is_answered_with_503_and_its_load_goes_on() {
    let server = Server::start(64, Duration::from_millis(10)).await;
    for _ in 0..3 {
        server.generate("llama").await.expect(503, "timed out").await;
    }
    server.open_gates();
    server.generate("llama").await.expect_all_tokens_of("llama").await;
    assert_eq!(server.loads_begun(), ["llama"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn unknown_models_and_failed_loads_are_explained() {
    let server = Server::start(64, PATIENCE).await;
    server.generate("gpt").await.expect(404, "no such model").await;
    server.gates.loads.close();
    server.generate("llama").await.expect(500, "no memory").await;
    assert_eq!(server.status().await["failures"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn shutdown_answers_the_requests_under_way() {
    let server = Server::start(64, PATIENCE).await;
    let clients = server.line_up(&["llama", "qwen"]).await;
    let Server { address, gates, stop, task } = server;
    stop.send(()).unwrap();
    let refused = async { while TcpStream::connect(address).await.is_ok() {} };
    timeout(PATIENCE, refused).await.unwrap();
    assert!(!task.is_finished());
    gates.loads.add_permits(PLENTY);
    gates.tokens.add_permits(PLENTY);
    for (client, model) in clients.into_iter().zip(["llama", "qwen"]) {
        client.expect_all_tokens_of(model).await;
    }
    timeout(PATIENCE, task).await.unwrap().unwrap().unwrap();
}
