//! Programs run in a namespace, which never outlive their owner.
//!
//! Three guards overlap. Dropping a [`Process`] kills its process group. The kernel kills the
//! program if its owner dies first. And the janitor then kills what the program itself started.

mod janitor;
mod usage;

use std::ffi::CStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::thread;

pub use janitor::{clean_up, clean_up_on_signal, scratch_directory};
pub use nix::sys::signal::Signal;
use nix::sys::signal::{kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use tempfile::TempDir;
pub use usage::Usage;

use crate::error::Doing;
use crate::{Error, Namespace, Result, syscall, wait_for};

/// A running program, killed with all its descendants on drop.
///
/// Its standard output and error are kept, and shown if a test panics.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    status: Option<ExitStatus>,
    streams: TempDir,
}

impl Namespace {
    /// Starts a program inside the namespace.
    pub fn spawn(&self, command: Command) -> Result<Process> {
        self.spawn_hiding(command, None)
    }

    /// Runs a program inside the namespace, and returns its standard output if it succeeds.
    pub fn run(&self, command: Command) -> Result<String> {
        let mut process = self.spawn(command)?;
        match process.wait()? {
            status if status.success() => Ok(process.stdout()),
            status => Err(process.exited(status)),
        }
    }

    /// Starts a program that sees `directory` as an empty one of its own.
    pub(crate) fn spawn_hiding(
        &self,
        mut command: Command,
        directory: Option<&'static CStr>,
    ) -> Result<Process> {
        let program = PathBuf::from(command.get_program());
        let name = program
            .file_name()
            .unwrap_or_default()
            .display()
            .to_string();
        let streams = scratch_directory()?;
        let stream = |name| File::create(streams.path().join(name)).doing("create a log");
        command
            .stdin(Stdio::null())
            .stdout(stream("stdout")?)
            .stderr(stream("stderr")?);
        command.process_group(0);
        syscall::confine(&mut command, self.handle.clone(), directory);
        let child = spawn_from_lasting_thread(command)
            .doing(format_args!("start {}", program.display()))?;
        let process = Process {
            name,
            child,
            status: None,
            streams,
        };
        janitor::watch(process.pid())?;
        Ok(process)
    }
}

impl Process {
    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends the program a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        match self.status {
            Some(status) => Err(self.exited(status)),
            None => kill(self.pid(), signal).doing(format_args!("signal {}", self.name)),
        }
    }

    /// Fails, with the end of the program's output, if it is no longer running.
    pub fn check_running(&mut self) -> Result<()> {
        self.ended()
            .map_or(Ok(()), |status| Err(self.exited(status)))
    }

    /// Waits for the program to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&format!("{} to end", self.name), || self.ended())
    }

    /// What the program has written to standard output so far.
    pub fn stdout(&self) -> String {
        read_text(&self.streams.path().join("stdout"))
    }

    /// What the program has written to standard error so far.
    pub fn stderr(&self) -> String {
        read_text(&self.streams.path().join("stderr"))
    }

    /// What the program and its living descendants have used.
    pub fn usage(&self) -> Usage {
        usage::of_group(self.id())
    }

    /// The program, if it still runs, and its living descendants. Unlike [`Self::check_running`], this
    /// spares those that outlive it.
    pub fn living(&self) -> Vec<u32> {
        Vec::from_iter(
            usage::living(self.id())
                .iter()
                .map(|pid| pid.as_raw().cast_unsigned()),
        )
    }

    /// Sends SIGKILL to this one of [those](Self::living), if it is one.
    pub fn kill_member(&self, id: u32) {
        if self.living().contains(&id) {
            let _ = kill(Pid::from_raw(id.cast_signed()), Signal::SIGKILL);
        }
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id().cast_signed())
    }

    fn ended(&mut self) -> Option<ExitStatus> {
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        if self.status.is_none() && waitid(Id::Pid(self.pid()), peek) != Ok(WaitStatus::StillAlive)
        {
            self.kill_group();
        }
        self.status
    }

    /// Reaps last: until then the group's id cannot pass to another process.
    fn kill_group(&mut self) {
        let _ = killpg(self.pid(), Signal::SIGKILL);
        janitor::forget(self.pid());
        self.status = self.child.wait().ok();
    }

    fn exited(&self, status: ExitStatus) -> Error {
        Error::Exited {
            program: self.name.clone(),
            status,
            output: self.last_output(),
        }
    }

    fn last_output(&self) -> String {
        let output = self.stdout() + &self.stderr();
        let lines: Vec<_> = output.lines().collect();
        lines[lines.len().saturating_sub(40)..].join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.status.is_none() {
            self.kill_group();
        }
        if thread::panicking() {
            eprintln!(
                "--- last output of {} ---\n{}",
                self.name,
                self.last_output()
            );
        }
    }
}

fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// The kernel sends the parent-death signal when the spawning *thread* ends, so one thread that
/// lasts as long as the process does all spawning.
fn spawn_from_lasting_thread(command: Command) -> io::Result<Child> {
    type Request = (Command, mpsc::Sender<io::Result<Child>>);
    static REQUESTS: LazyLock<mpsc::Sender<Request>> = LazyLock::new(|| {
        let (requests, incoming) = mpsc::channel::<Request>();
        thread::spawn(move || {
            for (mut command, reply) in incoming {
                let _ = reply.send(command.spawn());
            }
        });
        requests
    });
    let (reply, child) = mpsc::channel();
    let _ = REQUESTS.send((command, reply));
    child.recv().map_err(io::Error::other)?
}
