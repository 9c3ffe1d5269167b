//! What passes between a client and a backend.

use crate::harness::*;

#[tokio::test]
async fn headers_of_the_message_pass_and_those_of_the_connection_do_not() {
    let server = Server::start(&[]).await;
    let hops = "connection: close, x-hop\r\nx-hop: 1\r\nkeep-alive: timeout=5\r\nupgrade: hop";
    let client = server
        .send(&format!(
            "POST /generate/llama?seed=7 HTTP/1.1\r\nhost: front\r\nx-kept: 1\r\n{hops}\r\n\
             proxy-authorization: hop\r\ntransfer-encoding: chunked\r\n\r\n2\r\nHi{LAST_CHUNK}"
        ))
        .await;
    let llama = server.loading("llama").await;
    let mut request = llama.request().await;
    request.read_until("\r\n\r\nHi").await;
    let answer = format!("HTTP/1.0 429 Busy\r\nx-kept: 1\r\n{hops}\r\ncontent-length: 2\r\n\r\nNo");
    request.write(&answer).await;

    let (request, response) = (request.received, client.expect(429, "\r\n\r\nNo").await);
    assert!(request.starts_with("POST /generate/llama?seed=7 HTTP/1.1\r\n"), "{request}");
    assert!(request.contains(&format!("host: 127.0.0.1:{}\r\n", llama.port)), "{request}");
    for message in [request, response] {
        for kept in ["x-kept: 1\r\n", "content-length: 2\r\n"] {
            assert!(message.contains(kept), "{message}");
        }
        for removed in ["hop", "keep-alive", "chunked", "front"] {
            assert!(!message.contains(removed), "{message}");
        }
    }
}

#[tokio::test]
async fn each_kind_of_body_passes_and_releases_its_guard_on_a_connection_that_stays_open() {
    let server = Server::start(&[]).await;
    let llama = server.loaded("llama").await;
    let mut client = server.send("").await;
    let trailed = "2\r\nHi\r\n0\r\nx-tokens: 1\r\n\r\n";
    for (headers, body, end) in [
        ("content-length: 0\r\n", "", "\r\n\r\n"),
        ("content-length: 2\r\n", "Hi", "\r\n\r\nHi"),
        ("transfer-encoding: chunked\r\ntrailer: x-tokens\r\n", trailed, trailed),
        ("", "Until the close", LAST_CHUNK),
    ] {
        client.received.clear();
        client.write("POST /generate/llama HTTP/1.1\r\nte: trailers\r\n\r\n").await;
        llama.request().await.write(&format!("HTTP/1.1 200 OK\r\n{headers}\r\n{body}")).await;
        client.read_until(end).await;
        assert!(client.received.contains(body), "{client:?}");
        server.until("holders", 0).await;
    }
}

#[tokio::test]
async fn what_came_just_before_a_broken_connection_reaches_the_client() {
    let server = Server::start(&[]).await;
    let llama = server.loaded("llama").await;
    for _ in 0..20 {
        let client = server.generate("llama").await;
        llama.request().await.begin("first").await;
        let response = client.expect(200, "first").await;
        assert!(!response.ends_with(LAST_CHUNK), "{response}");
    }
}
