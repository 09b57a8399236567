//! The calls to the C library that no crate of ours wraps.

#![expect(
    unsafe_code,
    reason = "setsockopt, getsockopt, recvmsg, nice and mallopt"
)]

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use libc::{c_int, socklen_t};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use socket2::Socket;

pub fn set_option<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (
        std::ptr::from_ref(value).cast(),
        size_of::<T>() as socklen_t,
    );
    // SAFETY: the kernel only reads the `len` bytes at `value`, which outlive the call.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

pub fn get_option(socket: &Socket, level: c_int, name: c_int, value: &mut [u8]) -> io::Result<()> {
    let (place, mut len) = (value.as_mut_ptr().cast(), value.len() as socklen_t);
    // SAFETY: the kernel writes at most `len` bytes to `place`, which has as many.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, place, &mut len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Reads one byte, and returns the descriptor that was sent with it.
pub fn receive_descriptor(stream: &UnixStream) -> io::Result<OwnedFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut buffers = [io::IoSliceMut::new(&mut byte)];
    let message = recvmsg::<()>(
        stream.as_raw_fd(),
        &mut buffers,
        Some(&mut space),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(numbers)) if let [number] = numbers[..] => {
            // SAFETY: the kernel has just opened it for this process, and nothing else knows its number.
            Ok(unsafe { OwnedFd::from_raw_fd(number) })
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// Changes the calling thread's niceness. Lowering it needs CAP_SYS_NICE or a high enough
/// RLIMIT_NICE; without either, nothing changes.
pub fn nice(change: c_int) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::nice(change) };
}

/// For a thread whose work can wait. It still gets a tenth of a busy processor.
pub fn yield_to_failovers() {
    nice(10);
}

/// Keeps large arrays in mappings of their own, which grow in place and go back to the system.
/// Left alone, glibc moves them to the heap once one was freed, and their old copies stay resident.
pub fn map_large_allocations() {
    #[cfg(target_env = "gnu")]
    for (parameter, bytes) in [
        (libc::M_MMAP_THRESHOLD, 512 << 10),
        (libc::M_TRIM_THRESHOLD, 2 << 20),
    ] {
        // SAFETY: the call takes no pointer.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}
