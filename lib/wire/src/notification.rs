//! NOTIFICATION messages, and the faults that call for one.

use std::borrow::Cow;
use std::fmt;

use crate::message::write_message;
use crate::reader::Reader;
use crate::{HEADER_LEN, MAX_MESSAGE_LEN, MessageKind};

/// The code and subcode of a NOTIFICATION.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode {
    /// The error code.
    pub code: u8,
    /// The error subcode.
    pub subcode: u8,
}

macro_rules! error_codes {
    ($($name:ident = $code:literal / $subcode:literal, $text:literal;)*) => {
        impl ErrorCode {
            $(
                #[doc = concat!("\"", $text, "\"")]
                pub const $name: Self = Self { code: $code, subcode: $subcode };
            )*

            fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($text),)*
                    _ => None,
                }
            }
        }
    };
}

error_codes! {
    HEADER_ERROR = 1 / 0, "message header error";
    NOT_SYNCHRONIZED = 1 / 1, "connection not synchronized";
    BAD_MESSAGE_LENGTH = 1 / 2, "bad message length";
    BAD_MESSAGE_TYPE = 1 / 3, "bad message type";
    OPEN_ERROR = 2 / 0, "OPEN message error";
    UNSUPPORTED_VERSION = 2 / 1, "unsupported version number";
    BAD_PEER_AS = 2 / 2, "bad peer AS";
    BAD_IDENTIFIER = 2 / 3, "bad BGP identifier";
    UNSUPPORTED_PARAMETER = 2 / 4, "unsupported optional parameter";
    UNACCEPTABLE_HOLD_TIME = 2 / 6, "unacceptable hold time";
    UNSUPPORTED_CAPABILITY = 2 / 7, "unsupported capability";
    ROLE_MISMATCH = 2 / 11, "role mismatch";
    UPDATE_ERROR = 3 / 0, "UPDATE message error";
    MALFORMED_ATTRIBUTE_LIST = 3 / 1, "malformed attribute list";
    UNRECOGNIZED_WELL_KNOWN = 3 / 2, "unrecognized well-known attribute";
    MISSING_WELL_KNOWN = 3 / 3, "missing well-known attribute";
    ATTRIBUTE_FLAGS = 3 / 4, "attribute flags error";
    ATTRIBUTE_LENGTH = 3 / 5, "attribute length error";
    INVALID_ORIGIN = 3 / 6, "invalid ORIGIN attribute";
    INVALID_NEXT_HOP = 3 / 8, "invalid NEXT_HOP attribute";
    OPTIONAL_ATTRIBUTE = 3 / 9, "optional attribute error";
    INVALID_NETWORK = 3 / 10, "invalid network field";
    MALFORMED_AS_PATH = 3 / 11, "malformed AS_PATH";
    HOLD_TIMER_EXPIRED = 4 / 0, "hold timer expired";
    STATE_MACHINE_ERROR = 5 / 0, "finite state machine error";
    UNEXPECTED_IN_OPEN_SENT = 5 / 1, "unexpected message in OpenSent";
    UNEXPECTED_IN_OPEN_CONFIRM = 5 / 2, "unexpected message in OpenConfirm";
    UNEXPECTED_IN_ESTABLISHED = 5 / 3, "unexpected message in Established";
    CEASE = 6 / 0, "cease";
    MAXIMUM_PREFIXES = 6 / 1, "maximum number of prefixes reached";
    ADMINISTRATIVE_SHUTDOWN = 6 / 2, "administrative shutdown";
    PEER_DECONFIGURED = 6 / 3, "peer de-configured";
    ADMINISTRATIVE_RESET = 6 / 4, "administrative reset";
    CONNECTION_REJECTED = 6 / 5, "connection rejected";
    CONFIGURATION_CHANGE = 6 / 6, "other configuration change";
    CONNECTION_COLLISION = 6 / 7, "connection collision resolution";
    OUT_OF_RESOURCES = 6 / 8, "out of resources";
    HARD_RESET = 6 / 9, "hard reset";
    BFD_DOWN = 6 / 10, "BFD down";
    ROUTE_REFRESH_ERROR = 7 / 0, "ROUTE-REFRESH message error";
    BAD_ROUTE_REFRESH_LENGTH = 7 / 1, "invalid ROUTE-REFRESH length";
    SEND_HOLD_TIMER_EXPIRED = 8 / 0, "send hold timer expired";
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let general = Self {
            subcode: 0,
            ..*self
        };
        let name = self.name().or(general.name()).unwrap_or("unknown error");
        write!(f, "{name} ({}/{})", self.code, self.subcode)
    }
}

/// A NOTIFICATION message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    /// What went wrong.
    pub code: ErrorCode,
    /// Details, whose form depends on the code.
    pub data: Vec<u8>,
}

impl Notification {
    pub(crate) fn decode(body: &[u8]) -> Option<Self> {
        let (&[code, subcode], data) = body.split_first_chunk()?;
        Some(Self {
            code: ErrorCode { code, subcode },
            data: data.to_vec(),
        })
    }

    /// Appends the message to `out`, with as much of the data as fits.
    pub fn write(&self, out: &mut Vec<u8>) {
        write_message(MessageKind::Notification, out, |out| {
            out.extend([self.code.code, self.code.subcode]);
            out.extend(self.data.iter().take(MAX_MESSAGE_LEN - HEADER_LEN - 2));
        });
    }

    /// The same as a hard reset, after which no route may be kept (RFC 8538).
    pub fn hardened(&self) -> Self {
        let data = [&[self.code.code, self.code.subcode][..], &self.data].concat();
        Self {
            code: ErrorCode::HARD_RESET,
            data,
        }
    }

    /// The code inside a hard reset, or else its own.
    pub fn cause(&self) -> ErrorCode {
        self.inner().0
    }

    fn inner(&self) -> (ErrorCode, &[u8]) {
        match self.data.split_first_chunk() {
            Some((&[code, subcode], data)) if self.code == ErrorCode::HARD_RESET => {
                (ErrorCode { code, subcode }, data)
            }
            _ => (self.code, &self.data),
        }
    }

    /// The operator's words that came with a shutdown or reset (RFC 9003). They may hold control
    /// characters.
    pub fn shutdown_message(&self) -> Option<&str> {
        let administrative = [
            ErrorCode::ADMINISTRATIVE_SHUTDOWN,
            ErrorCode::ADMINISTRATIVE_RESET,
        ];
        let (code, data) = self.inner();
        let text = Reader(data).short_field()?;
        (administrative.contains(&code) && !text.is_empty()).then(|| str::from_utf8(text).ok())?
    }
}

impl From<ErrorCode> for Notification {
    fn from(code: ErrorCode) -> Self {
        let data = Vec::new();
        Self { code, data }
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.code.fmt(f)?;
        if self.cause() != self.code {
            write!(f, " for {}", self.cause())?;
        }
        match self.shutdown_message() {
            // Quoted and escaped: the text is the neighbor's, and ends up in logs and terminals.
            Some(text) => write!(f, " {text:?}"),
            None => Ok(()),
        }
    }
}

/// An operator's words for a neighbor whose session is shut down or reset (RFC 9003).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ShutdownMessage(String);

/// Text that does not fit in a [`ShutdownMessage`], with its length in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a shutdown message can have 255 bytes, and this one has {0}")]
pub struct ShutdownMessageTooLong(usize);

impl ShutdownMessage {
    /// The data of the NOTIFICATION: none for an empty message.
    pub fn to_data(&self) -> Vec<u8> {
        let len = Some(self.0.len() as u8).filter(|&len| len != 0);
        len.into_iter().chain(self.0.bytes()).collect()
    }
}

impl TryFrom<String> for ShutdownMessage {
    type Error = ShutdownMessageTooLong;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match u8::try_from(text.len()) {
            Ok(_) => Ok(Self(text)),
            Err(_) => Err(ShutdownMessageTooLong(text.len())),
        }
    }
}

/// A fault that ends the session: what to tell the neighbor, and what to tell the operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{notification}: {reason}")]
pub struct ProtocolError {
    /// The message to send before closing.
    pub notification: Notification,
    /// The cause, for the log.
    pub reason: Cow<'static, str>,
}

impl ProtocolError {
    /// An error whose NOTIFICATION carries no data.
    #[cold]
    pub fn new(code: ErrorCode, reason: impl Into<Cow<'static, str>>) -> Self {
        Self {
            notification: code.into(),
            reason: reason.into(),
        }
    }

    /// Sets the data of the NOTIFICATION.
    pub fn with_data(mut self, data: &[u8]) -> Self {
        self.notification.data = data.to_vec();
        self
    }
}
