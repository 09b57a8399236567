//! The daemon's side of the control socket.

mod answer;

mod report;

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pbgp_control::{Command, Outcome};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::listen::PAUSE_AFTER_ERROR;
use crate::routing::RoutingHandle;
use crate::snapshot::Snapshot;

/// The daemon's user and its group.
const MODE: u32 = 0o660;
/// Each holds a copy of every neighbor's state, and a page of routes.
const MOST_CLIENTS: usize = 64;

/// Where the outcome of a command goes.
pub type Reply = oneshot::Sender<anyhow::Result<Outcome>>;

/// A command for the daemon.
pub struct Errand {
    pub command: Command,
    pub outcome: Reply,
}

/// The listening socket. Its file is removed when it is dropped.
pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
    places: Arc<Semaphore>,
}

impl ControlSocket {
    /// Takes the place of a dead daemon's socket, and of nothing else.
    pub fn bind(path: &Path) -> io::Result<Self> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            match std::os::unix::net::UnixStream::connect(path) {
                Ok(_) => return Err(io::Error::other("another daemon is using it")),
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)?
                }
                Err(error) => return Err(error),
            }
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        // A socket's own mode becomes that of its file, so the file is never open to others.
        let file = fs::File::from(std::os::fd::OwnedFd::from(socket.try_clone()?));
        file.set_permissions(Permissions::from_mode(MODE))?;
        socket.bind(&SockAddr::unix(path)?)?;
        socket.listen(libc::SOMAXCONN)?;
        fs::set_permissions(path, Permissions::from_mode(MODE))?;
        Ok(Self {
            listener: UnixListener::from_std(socket.into())?,
            path: path.to_owned(),
            places: Arc::new(Semaphore::new(MOST_CLIENTS)),
        })
    }

    pub async fn accept(&self) -> ControlClient {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => match Arc::clone(&self.places).try_acquire_owned() {
                    Ok(place) => return ControlClient(stream, place),
                    Err(_) => _ = turn_away(stream),
                },
                Err(_) => tokio::time::sleep(PAUSE_AFTER_ERROR).await,
            }
        }
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

fn turn_away(stream: UnixStream) -> io::Result<()> {
    let cause = format!("pbgpd is answering {MOST_CLIENTS} other clients; try again");
    let line = serde_json::to_string(&pbgp_control::Reply::<()>::Error(cause))? + "\n";
    stream.into_std()?.write_all(line.as_bytes())
}

pub struct ControlClient(UnixStream, OwnedSemaphorePermit);

impl ControlClient {
    pub fn serve(self, snapshot: Snapshot, routing: RoutingHandle, errands: mpsc::Sender<Errand>) {
        tokio::spawn(async move {
            let _place = self.1;
            if let Err(error) = answer::answer(self.0, snapshot, routing, errands).await {
                tracing::debug!("a control client went away: {error}");
            }
        });
    }
}
