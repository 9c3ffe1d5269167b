//! Stopping an idle backend, and stopping the server.

use rustix::process::Signal;

use crate::harness::*;

#[tokio::test]
async fn an_idle_backend_is_stopped_and_the_next_request_starts_one() {
    let server = Server::start(&["--idle=0.05"]).await;
    for _ in 0..2 {
        let llama = server.loaded("llama").await;
        until("the backend's end", async || !exists(llama.process)).await;
        assert_eq!(server.status().await["state"], "unloaded");
    }
}

#[tokio::test]
async fn on_a_signal_waiters_get_503_and_streams_finish() {
    for signal in [Signal::TERM, Signal::INT] {
        let server = Server::start(&["--stay=3600"]).await;
        let (client, _llama, mut request) = server.streaming("llama").await;
        let waiters = server.line_up(["qwen", "mistral"]).await;
        server.signal(signal);
        for waiter in waiters {
            waiter.expect(503, "shutting down").await;
        }
        request.chunk("last").await;
        request.finish().await;
        client.expect(200, &format!("last{LAST_CHUNK}")).await;
        server.expect_clean_exit().await;
    }
}

#[tokio::test]
async fn a_shutdown_does_not_wait_for_a_load_that_hangs() {
    let server = Server::start(&[]).await;
    let client = server.generate("llama").await;
    let _llama = server.loading("llama").await;
    server.signal(Signal::TERM);
    client.expect(503, "shutting down").await;
    server.expect_clean_exit().await;
}

#[tokio::test]
async fn a_second_signal_cuts_streams_off() {
    let mut server = Server::start(&[]).await;
    let (client, _llama, _request) = server.streaming("llama").await;
    server.signal(Signal::INT);
    server.logged("finishing").await;
    server.signal(Signal::INT);
    client.expect_cut_off().await;
    server.expect_clean_exit().await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_server_that_is_killed_takes_its_backend_along() {
    let server = Server::start(&[]).await;
    let llama = server.loaded("llama").await;
    server.signal(Signal::KILL);
    // It stays a zombie where nobody waits for orphans.
    let stat = format!("/proc/{}/stat", llama.process);
    let has_ended = async || std::fs::read_to_string(&stat).map_or(true, |it| it.contains(") Z "));
    until("the backend's end", has_ended).await;
}
