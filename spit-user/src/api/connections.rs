//! Serves HTTP with a limit on how many connections there are, how long they idle, and what they buffer.

use super::tls::Tls;
use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

/// For a request's line and headers, and between two requests.
const PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_HEAD: usize = 64 << 10;

struct Connection {
    task: JoinHandle<()>,
    /// Whether a request on it is being answered.
    is_busy: Arc<AtomicBool>,
}

/// Past `most` connections, a new one takes the place of the oldest that is idle, so that idle ones cannot
/// keep a PBX out. If none is idle, the new one is closed.
pub async fn serve(listener: TcpListener, mut tls: Option<Tls>, routes: Router, most: usize) {
    let mut open: VecDeque<Connection> = VecDeque::new();
    loop {
        let Ok((stream, client)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|connection| !connection.task.is_finished());
        if open.len() >= most {
            let idle = open.iter().position(|connection| !connection.is_busy.load(Relaxed));
            let Some(Connection { task, .. }) = idle.and_then(|place| open.remove(place)) else {
                continue;
            };
            task.abort();
            drop(task.await);
        }
        let (routes, is_busy) =
            (TowerToHyperService::new(routes.clone()), Arc::new(AtomicBool::new(false)));
        let flag = is_busy.clone();
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(ConnectInfo(client));
            let (response, flag) = (routes.call(request), flag.clone());
            flag.store(true, Relaxed);
            async move { (response.await, flag.store(false, Relaxed)).0 }
        });
        let acceptor = tls.as_mut().map(Tls::acceptor);
        let task = tokio::spawn(async move {
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(PATIENCE)
                .max_buf_size(LONGEST_HEAD);
            let Some(acceptor) = acceptor else {
                return drop(builder.serve_connection(TokioIo::new(stream), service).await);
            };
            if let Ok(Ok(stream)) = tokio::time::timeout(PATIENCE, acceptor.accept(stream)).await {
                drop(builder.serve_connection(TokioIo::new(stream), service).await);
            }
        });
        open.push_back(Connection { task, is_busy });
    }
}
