//! What a running pbgpd and its successor say to each other, over a socket pair that is the
//! successor's standard input. Nothing of it touches a disk.
//!
//! ```text
//! old                                     new
//! starts it;  Greeting >                  reads the configuration, the rank, the RPKI and the kernel's routes
//!                            < Ready
//! stops reading and sending
//! Estate, sockets, pages of routes >      decides
//!                            < Accepted
//! stops for good;  Farewell >             runs BFD and the kernel's routes
//!                            < Running
//! exits                                   opens its listeners, and runs the sessions
//! ```
//!
//! Until the farewell the new process has changed nothing, and the old one can go on without it.
//! Each message is its length in four bytes, and JSON or a [page](pages). An empty page is the last.

pub mod pages;
mod state;

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use state::{
    Answer, Estate, Farewell, Greeting, LastBfd, LastOutput, OpenSession, VERSION, fixed_keys,
};

/// The flag that the successor is started with.
pub const TAKE_OVER: &str = "--take-over";

/// For the whole hand-over. pbgpctl waits a little longer.
pub const PATIENCE: Duration = Duration::from_secs(25);

/// One end of the socket pair. It blocks.
#[derive(Clone)]
pub struct Channel(Arc<UnixStream>);

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(Arc::new(stream)))
    }

    pub fn to_predecessor() -> io::Result<Self> {
        Self::new(io::stdin().as_fd().try_clone_to_owned()?.into())
    }

    pub fn send_bytes(&self, bytes: &[u8]) -> io::Result<()> {
        let len = u32::try_from(bytes.len()).map_err(io::Error::other)?;
        (&*self.0).write_all(&len.to_be_bytes())?;
        (&*self.0).write_all(bytes)
    }

    pub fn receive_bytes(&self) -> io::Result<Vec<u8>> {
        let mut len = [0; 4];
        (&*self.0).read_exact(&mut len)?;
        let mut bytes = vec![0; u32::from_be_bytes(len) as usize];
        (&*self.0).read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_bytes(&serde_json::to_vec(message)?)
    }

    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        Ok(serde_json::from_slice(&self.receive_bytes()?)?)
    }

    pub fn expect(&self, expected: &Answer) -> anyhow::Result<()> {
        match self.receive() {
            Ok(answer) if answer == *expected => Ok(()),
            Ok(Answer::Refused(reason)) => bail!("{reason}"),
            Ok(_) => bail!("it answered out of turn"),
            Err(error) => bail!("it ended or fell silent, and the log may say why ({error})"),
        }
    }

    pub fn send_socket(&self, socket: BorrowedFd) -> io::Result<()> {
        let rights = [socket.as_raw_fd()];
        sendmsg::<()>(
            self.0.as_raw_fd(),
            &[IoSlice::new(&[0])],
            &[ControlMessage::ScmRights(&rights)],
            MsgFlags::MSG_NOSIGNAL,
            None,
        )?;
        Ok(())
    }

    pub fn receive_socket(&self) -> io::Result<OwnedFd> {
        crate::sys::receive_descriptor(&self.0)
    }

    /// Runs `talk` on another thread, so that sessions go on meanwhile.
    pub async fn aside<T: Send + 'static>(
        &self,
        talk: impl FnOnce(&Self) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let channel = self.clone();
        tokio::task::spawn_blocking(move || talk(&channel)).await?
    }
}
