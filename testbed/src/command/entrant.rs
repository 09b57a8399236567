//! The daemons that are measured, and the ways in which pbgpd is set up beside them.

use anyhow::Result;
use clap::ValueEnum;
use pbgp_experiment::Arm;
use pbgp_lab::Daemon;
use serde::Serialize;

use super::keyword;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Entrant {
    /// With a rank and fast reroute
    Pbgpd,
    /// The same, with a typical import policy
    PbgpdPolicy,
    /// With a rank alone
    PbgpdNoReroute,
    /// With neither, as at its first start
    PbgpdUnranked,
    /// Like pbgpd, but the program that --previous names
    PbgpdPrevious,
    Bird,
    Frr,
    Openbgpd,
    Gobgp,
}

impl Entrant {
    pub fn daemon(self) -> Daemon {
        match self {
            Self::Pbgpd
            | Self::PbgpdPolicy
            | Self::PbgpdNoReroute
            | Self::PbgpdUnranked
            | Self::PbgpdPrevious => Daemon::Pbgpd,
            Self::Bird => Daemon::Bird,
            Self::Frr => Daemon::Frr,
            Self::Openbgpd => Daemon::OpenBgpd,
            Self::Gobgp => Daemon::GoBgp,
        }
    }

    pub fn arm(self) -> Result<Arm> {
        Ok(match self {
            Self::Pbgpd | Self::PbgpdPrevious => "1000+forecast+fast-reroute".parse(),
            Self::PbgpdPolicy => "1000+forecast+fast-reroute+policy".parse(),
            Self::PbgpdNoReroute => "1000+forecast".parse(),
            Self::PbgpdUnranked => "forecast".parse(),
            other => keyword(&other).parse(),
        }?)
    }

    pub fn is_ranked(self) -> bool {
        matches!(
            self,
            Self::Pbgpd | Self::PbgpdPolicy | Self::PbgpdNoReroute | Self::PbgpdPrevious
        )
    }

    pub fn is_slow(self) -> bool {
        matches!(self, Self::Frr | Self::Openbgpd | Self::Gobgp)
    }

    pub fn watches_links(self) -> bool {
        !matches!(self, Self::Openbgpd | Self::Gobgp)
    }
}
