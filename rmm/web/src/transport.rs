//! HTTP/1.1 on a stream of either network stack.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rmm_net::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const BUFFER_SIZE: usize = 64 << 10;
/// Most connections only ask for the status, and hundreds may be open, so a buffer begins at this size.
const FIRST_BUFFER_SIZE: usize = 4 << 10;
/// How long a request's header may take. It also ends a connection that is idle between requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the rest of a refused request is read.
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);

/// The addresses at the two ends of a request's connection.
#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    pub local: IpAddr,
    pub peer: IpAddr,
}

pub(crate) async fn serve_http(stream: Stream, router: Router) -> io::Result<()> {
    let addresses = Addresses { local: stream.local().ip(), peer: stream.peer().ip() };
    let router = TowerToHyperService::new(router);
    let has_refused_long_body = AtomicBool::new(false);
    let service = service_fn(|mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(addresses);
        let is_long = request.body().size_hint().exact().is_none_or(|length| length > BUFFER_SIZE as u64);
        let response = router.call(request);
        let has_refused_long_body = &has_refused_long_body;
        async move {
            let response = response.await;
            let is_refusal = response.as_ref().is_ok_and(|it| !it.status().is_success());
            has_refused_long_body.store(is_long && is_refusal, Relaxed);
            response
        }
    });
    // hyper polls its transport, but a `Stream` can only be awaited, so a pipe connects the two.
    let (pump_end, hyper_end) = tokio::io::duplex(BUFFER_SIZE);
    let (mut replies, mut requests) = tokio::io::split(pump_end);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .half_close(true)
        .max_buf_size(BUFFER_SIZE)
        .serve_connection(TokioIo::new(hyper_end), service)
        .with_upgrades();
    let serve = async {
        if let Err(error) = connection.await {
            tracing::debug!("{error}");
        }
        Ok(())
    };
    let forward_requests = async {
        let mut buffer = vec![0; FIRST_BUFFER_SIZE];
        while let count @ 1.. = stream.read(&mut buffer).await? {
            if requests.write_all(&buffer[..count]).await.is_err() {
                break;
            }
            grow_if_filled(&mut buffer, count);
        }
        requests.shutdown().await?;
        std::future::pending().await
    };
    let forward_replies = async {
        let mut buffer = vec![0; FIRST_BUFFER_SIZE];
        while let count @ 1.. = replies.read(&mut buffer).await? {
            stream.send(&buffer[..count]).await?;
            grow_if_filled(&mut buffer, count);
        }
        Ok(())
    };
    let result: io::Result<()> = tokio::select! {
        result = forward_requests => result,
        result = async { tokio::try_join!(serve, forward_replies) } => result.map(drop),
    };
    result?;
    if has_refused_long_body.load(Relaxed) {
        _ = tokio::time::timeout(LINGER_TIMEOUT, discard_until_closed(&stream)).await;
    }
    Ok(())
}

fn grow_if_filled(buffer: &mut Vec<u8>, count: usize) {
    if count == buffer.len() {
        buffer.resize(BUFFER_SIZE, 0);
    }
}

/// Reads the rest of a refused request. Closing with data unread would reset the connection, and a client that is still
/// sending would lose the reply (RFC 9112, 9.6).
async fn discard_until_closed(stream: &Stream) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_SIZE];
    while stream.read(&mut buffer).await? > 0 {}
    Ok(())
}
