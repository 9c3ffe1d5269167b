//! One HTTP exchange with a backend.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderValue, Request, Response, Version, header};
use futures::{Stream, StreamExt, stream};
use http_body_util::{BodyExt, Full};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;

/// Sends `request`, and returns once the first frame of the answer's body is there. The client has
/// seen nothing until then, so a request that fails here can be sent again.
///
/// A silence of `limit`, before that frame or after it, is an error of the kind `TimedOut`.
pub async fn forward(
    port: u16,
    request: Request<Bytes>,
    limit: Duration,
) -> io::Result<Response<impl Stream<Item = io::Result<Frame<Bytes>>>>> {
    let (mut head, body) = timeout(limit, send(port, request)).await??.into_parts();
    head.version = Version::HTTP_11;
    remove_hop_by_hop(&mut head.headers);

    let mut frames = Box::pin(stream::try_unfold(body, move |mut body| async move {
        let frame = timeout(limit, body.frame()).await?.transpose();
        if frame.is_err() {
            // On an error, hyper discards what it has not sent yet. This lets it send that first.
            tokio::task::yield_now().await;
        }
        io::Result::Ok(frame.map_err(io::Error::other)?.map(|frame| (frame, body)))
    }));
    let first = frames.next().await.transpose()?;
    Ok(Response::from_parts(head, stream::iter(first.map(Ok)).chain(frames)))
}

/// Each request has a connection of its own, so a failure is never just a pooled one gone stale.
pub async fn send(port: u16, request: Request<Bytes>) -> io::Result<Response<Incoming>> {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    let (mut head, body) = request.into_parts();
    head.version = Version::HTTP_11;
    head.uri = head.uri.path_and_query().cloned().map(Into::into).unwrap_or_default();
    remove_hop_by_hop(&mut head.headers);
    head.headers.remove(header::EXPECT);
    head.headers.insert(header::HOST, format!("127.0.0.1:{port}").parse().expect("a valid header"));
    head.headers.insert(header::CONTENT_LENGTH, body.len().into());
    head.headers.insert(header::CONNECTION, HeaderValue::from_static("close, te"));
    head.headers.insert(header::TE, HeaderValue::from_static("trailers"));

    let handshake = hyper::client::conn::http1::handshake(TokioIo::new(socket));
    let (mut sender, connection) = handshake.await.map_err(io::Error::other)?;
    tokio::spawn(connection); // It closes the socket when the response is dropped.
    sender.send_request(Request::from_parts(head, Full::new(body))).await.map_err(io::Error::other)
}

/// Removes the headers that describe one connection, and not the message.
fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let connection = Vec::from_iter(headers.get_all(header::CONNECTION).iter().cloned());
    let listed = connection.iter().flat_map(|value| value.to_str().unwrap_or("").split(','));
    let always = ["connection", "keep-alive", "te", "transfer-encoding", "upgrade"];
    let for_proxies = ["proxy-authenticate", "proxy-authorization", "proxy-connection"];
    for name in listed.chain(always).chain(for_proxies) {
        headers.remove(name.trim());
    }
}
