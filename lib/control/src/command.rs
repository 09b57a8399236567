//! What an operator can tell the daemon to do.

use std::fmt;
use std::net::{AddrParseError, IpAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A neighbor, written `ADDRESS`, or `ADDRESS%INTERFACE` where the address alone is not enough.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NeighborName {
    /// Its address.
    pub address: IpAddr,
    /// The link of a link-local address.
    pub interface: Option<String>,
}

impl FromStr for NeighborName {
    type Err = AddrParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (address, interface) = text
            .split_once('%')
            .map_or((text, None), |(address, name)| {
                (address, Some(name.to_owned()))
            });
        Ok(Self {
            address: address.parse()?,
            interface,
        })
    }
}

impl fmt::Display for NeighborName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)?;
        self.interface
            .iter()
            .try_for_each(|interface| write!(f, "%{interface}"))
    }
}

/// One neighbor or several.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Whom {
    /// The one with this address.
    Address(NeighborName),
    /// Those with this AS, or else group, interface or description.
    Word(String),
}

impl From<&str> for Whom {
    fn from(text: &str) -> Self {
        text.parse()
            .map_or_else(|_| Self::Word(text.into()), Self::Address)
    }
}

impl fmt::Display for Whom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(name) => name.fmt(f),
            Self::Word(word) => word.fmt(f),
        }
    }
}

/// A request that changes something.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Acts on neighbors.
    Neighbor {
        /// Which.
        name: Whom,
        /// How.
        action: NeighborAction,
        /// What to tell it when its session ends (RFC 9003).
        message: Option<String>,
    },
    /// Reads the configuration and the rank again.
    Reload {
        /// Only says what would change.
        dry_run: bool,
        /// Rolls back unless confirmed within so many seconds.
        confirm_within: Option<u32>,
    },
    /// Keeps a reload that awaits confirmation.
    Confirm,
    /// Undoes one.
    Rollback,
    /// Hands everything over to a new process. That answers on the socket a moment after the outcome.
    Restart,
}

/// What to do with a neighbor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NeighborAction {
    /// End its session, and start another.
    Clear,
    /// Ask it for its routes again.
    Refresh,
    /// End its session, and have none until it is enabled.
    Disable,
    /// Let it have a session again.
    Enable,
    /// Move traffic off it in both directions, and keep its session (RFC 8326).
    Drain,
    /// Undo that.
    Undrain,
    /// Make its routes the last resort for a time, and keep its session.
    Avoid {
        /// For how long.
        seconds: u32,
        /// Drain it meanwhile, too.
        drain: bool,
    },
    /// End that early.
    Unavoid,
}

/// The answer to a [`Command`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// What was done, in words.
    pub result: String,
    /// How the configuration differs from the one before.
    pub changes: Vec<Change>,
    /// Settings that are allowed but probably not meant.
    pub warnings: Vec<String>,
    /// What a reload that is only rehearsed would do to routes.
    #[serde(default)]
    pub impact: Option<crate::Impact>,
}

/// One difference between two configurations.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// `neighbor ADDRESS`, `network PREFIX`, or the name of a table such as `rpki`.
    pub subject: String,
    /// What happens to it.
    pub effect: Effect,
    /// The keys that differ. A policy's key also stands for its rules and sets.
    pub keys: Vec<String>,
}

/// What a [`Change`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    /// It is new.
    Added,
    /// It is gone.
    Removed,
    /// It changes, and no session ends.
    Updated,
    /// The session ends and starts again.
    Reset,
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let effect = match self.effect {
            Effect::Added => "added",
            Effect::Removed => "removed",
            Effect::Updated => "updated",
            Effect::Reset => "session reset",
        };
        write!(f, "{}: {effect}", self.subject)?;
        if self.keys.is_empty() {
            Ok(())
        } else {
            write!(f, " ({})", self.keys.join(", "))
        }
    }
}
