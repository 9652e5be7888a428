//! HTTP/1.1 on a stream of either network stack.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rmm_net::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const BUFFER_SIZE: usize = 64 << 10;
/// How long a request's header may take. It also ends a connection that is idle between requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);

/// The addresses at the two ends of a request's connection.
#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    pub local: IpAddr,
    pub peer: IpAddr,
}

pub(crate) async fn serve_http(stream: Stream, router: Router) -> io::Result<()> {
    let addresses = Addresses { local: stream.local().ip(), peer: stream.peer().ip() };
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(addresses);
        router.call(request)
    });
    // hyper polls its transport, but a `Stream` can only be awaited, so a pipe connects the two.
    let (pump_end, hyper_end) = tokio::io::duplex(BUFFER_SIZE);
    let (mut replies, mut requests) = tokio::io::split(pump_end);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .half_close(true)
        .max_buf_size(BUFFER_SIZE)
        .serve_connection(TokioIo::new(hyper_end), service);
    let serve = async {
        if let Err(error) = connection.await {
            tracing::debug!("{error}");
        }
        Ok(())
    };
    let forward_requests = async {
        let mut buffer = vec![0; BUFFER_SIZE];
        while let count @ 1.. = stream.read(&mut buffer).await? {
            if requests.write_all(&buffer[..count]).await.is_err() {
                break;
            }
        }
        requests.shutdown().await?;
        std::future::pending().await
    };
    let forward_replies = async {
        let mut buffer = vec![0; BUFFER_SIZE];
        while let count @ 1.. = replies.read(&mut buffer).await? {
            stream.send(&buffer[..count]).await?;
        }
        Ok(())
    };
    tokio::select! {
        result = forward_requests => result,
        result = async { tokio::try_join!(serve, forward_replies) } => result.map(drop),
    }
}
