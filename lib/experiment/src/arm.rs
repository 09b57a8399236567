//! Arms: the variants of an experiment that are compared, named by words joined with `+`.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use serde::Deserialize;

/// One variant of an experiment, such as `1000+everywhere+no-mrai`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arm {
    /// The rank that the ranked routers are given.
    pub rank: RankKind,
    /// Whether every router that runs pbgpd is given it too.
    pub everywhere: bool,
    /// Whether MRAI is halved for prefixes that the neighbor does not itself advertise.
    pub dup: bool,
    /// Whether pbgpd runs a typical import policy, with a full RPKI, on what providers send.
    pub policy: bool,
    /// Whether pbgpd orders unranked prefixes by their expected traffic, and not as the paper does.
    pub forecast: bool,
    /// Whether pbgpd's kernel routes hold a backup.
    pub fast_reroute: bool,
    /// Whether pbgpd has predictive reroute.
    pub predict: bool,
    /// For which prefixes reflectors send their clients a backup path.
    pub add_path: Option<AddPath>,
    /// Whether pbgpd tells its AS its best external path where an internal one wins.
    pub best_external: bool,
    /// Whether MRAI spares the prefixes that carry [`Arm::TOP_SHARE`] of the traffic.
    pub mrai_exempt: bool,
    /// Whether BFD watches the provider that fails.
    pub bfd: bool,
    /// The MRAI, in place of the file's.
    pub mrai: Option<Mrai>,
    /// Whether routers write kernel routes, in place of the file's choice.
    pub kernel_routes: Option<bool>,
    /// The daemon of every router that is not given a rank, in place of the file's.
    pub daemon: Option<Daemon>,
}

/// The prefixes that get a backup path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddPath {
    /// Those that carry [`Arm::TOP_SHARE`] of the traffic.
    Top,
    /// Every one.
    Full,
}

/// How a rank is made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RankKind {
    /// There is none.
    #[default]
    None,
    /// From so many sampled packets a second.
    Sampled(NonZeroU32),
    /// From every packet.
    All,
    /// The prefixes that carry 90% of the traffic, then the others, each class in random order.
    Tidr,
    /// The lightest prefix first: the worst order.
    Reversed,
    /// An order that has nothing to do with the traffic.
    Shuffled,
}

/// The least time between announcements, in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mrai {
    /// On eBGP sessions.
    pub ebgp: u16,
    /// On iBGP sessions.
    pub ibgp: u16,
}

impl Mrai {
    /// No wait.
    pub const NONE: Self = Self { ebgp: 0, ibgp: 0 };
    /// The values of RFC 4271, which the paper uses.
    pub const PAPER: Self = Self { ebgp: 30, ibgp: 5 };
}

/// The daemons that a router may run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Daemon {
    /// This project's.
    #[default]
    Pbgpd,
    /// BIRD 2.
    Bird,
    /// FRRouting.
    Frr,
    /// OpenBGPD.
    OpenBgpd,
    /// GoBGP.
    GoBgp,
}

impl Daemon {
    /// Every daemon.
    pub const ALL: [Self; 5] = [
        Self::Pbgpd,
        Self::Bird,
        Self::Frr,
        Self::OpenBgpd,
        Self::GoBgp,
    ];

    /// Its name in files and arms.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Pbgpd => "pbgpd",
            Self::Bird => "bird",
            Self::Frr => "frr",
            Self::OpenBgpd => "openbgpd",
            Self::GoBgp => "gobgp",
        }
    }
}

/// Why some text names no arm.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ArmError {
    /// A word means nothing.
    #[error(
        "{0:?} is not a word of an arm; join with + a rank (none, packets a second such as 1000, \
         all, tidr, reversed, shuffled) or a set (sampling, alternatives, modes, checks, reroute, backups), and any \
         of everywhere, dup, policy, forecast, fast-reroute, predict, add-path, add-path-full, best-external, \
         mrai-exempt, bfd, mrai, no-mrai, kernel, no-kernel, pbgpd, bird, frr, openbgpd, gobgp"
    )]
    Unknown(String),
    /// Two words set the same thing.
    #[error("{0:?} contradicts or repeats an earlier word of its arm")]
    Conflict(String),
    /// A share of traffic is asked for, with no rank to tell it.
    #[error("add-path and mrai-exempt go by the rank: add one, as in 1000+{0}")]
    NeedsRank(String),
}

const SETS: [(&str, &[&str]); 6] = [
    (
        "sampling",
        &["none", "1", "10", "100", "1000", "10000", "all"],
    ),
    (
        "alternatives",
        &["none", "1000", "1000+everywhere", "tidr", "dup", "1000+dup"],
    ),
    (
        "modes",
        &[
            "1000+mrai+no-kernel",
            "1000+no-mrai+no-kernel",
            "1000+mrai+kernel",
            "1000+no-mrai+kernel",
        ],
    ),
    ("checks", &["none", "shuffled", "reversed"]),
    (
        "reroute",
        &["none", "1000", "fast-reroute", "1000+fast-reroute"],
    ),
    (
        "backups",
        &[
            "1000+everywhere+kernel",
            "1000+fast-reroute+add-path+best-external+kernel",
        ],
    ),
];

impl Arm {
    /// The share of traffic that `add-path` and `mrai-exempt` are for.
    pub const TOP_SHARE: f64 = 0.9;

    /// The arms that `text` names: one, or a set such as `sampling` or `sampling+no-mrai`.
    pub fn parse_set(text: &str) -> Result<Vec<Self>, ArmError> {
        let first = text.split('+').next().unwrap_or_default();
        match SETS
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(first.trim()))
        {
            Some((_, members)) => members
                .iter()
                .map(|member| format!("{member}{}", &text[first.len()..]).parse())
                .collect(),
            None => Ok(vec![text.parse()?]),
        }
    }

    /// The arm that this one's RO is measured against: plain BGP in the same conditions.
    pub fn baseline(self) -> Self {
        Self {
            rank: RankKind::None,
            everywhere: false,
            dup: false,
            forecast: false,
            fast_reroute: false,
            predict: false,
            add_path: None,
            best_external: false,
            mrai_exempt: false,
            ..self
        }
    }

    /// Whether routers must know how much traffic each prefix carries, and not only their order.
    pub fn goes_by_share(self) -> bool {
        self.mrai_exempt || self.add_path == Some(AddPath::Top)
    }

    /// `arms` without repeats, each after its baseline.
    pub fn with_baselines(arms: &[Self]) -> Vec<Self> {
        let mut all = Vec::new();
        for arm in arms.iter().flat_map(|&arm| [arm.baseline(), arm]) {
            if !all.contains(&arm) {
                all.push(arm);
            }
        }
        all
    }
}

impl FromStr for Arm {
    type Err = ArmError;

    fn from_str(text: &str) -> Result<Self, ArmError> {
        let (mut arm, mut rank) = (Self::default(), None);
        for word in text.split('+').map(|word| word.trim().to_ascii_lowercase()) {
            let daemon = Daemon::ALL
                .into_iter()
                .find(|daemon| daemon.keyword() == word);
            let repeated = match (word.as_str(), daemon) {
                (_, Some(daemon)) => arm.daemon.replace(daemon).is_some(),
                ("everywhere", _) => std::mem::replace(&mut arm.everywhere, true),
                ("dup", _) => std::mem::replace(&mut arm.dup, true),
                ("policy", _) => std::mem::replace(&mut arm.policy, true),
                ("forecast", _) => std::mem::replace(&mut arm.forecast, true),
                ("fast-reroute", _) => std::mem::replace(&mut arm.fast_reroute, true),
                ("predict", _) => std::mem::replace(&mut arm.predict, true),
                ("add-path", _) => arm.add_path.replace(AddPath::Top).is_some(),
                ("add-path-full", _) => arm.add_path.replace(AddPath::Full).is_some(),
                ("best-external", _) => std::mem::replace(&mut arm.best_external, true),
                ("mrai-exempt", _) => std::mem::replace(&mut arm.mrai_exempt, true),
                ("bfd", _) => std::mem::replace(&mut arm.bfd, true),
                ("mrai", _) => arm.mrai.replace(Mrai::PAPER).is_some(),
                ("no-mrai", _) => arm.mrai.replace(Mrai::NONE).is_some(),
                ("kernel", _) => arm.kernel_routes.replace(true).is_some(),
                ("no-kernel", _) => arm.kernel_routes.replace(false).is_some(),
                _ => rank.replace(word.parse()?).is_some(),
            };
            if repeated {
                return Err(ArmError::Conflict(word));
            }
        }
        arm.rank = rank.unwrap_or_default();
        if arm.goes_by_share() && arm.rank == RankKind::None {
            let word = if arm.mrai_exempt {
                "mrai-exempt"
            } else {
                "add-path"
            };
            return Err(ArmError::NeedsRank(word.into()));
        }
        // Every router that picks prefixes by their traffic needs the rank.
        arm.everywhere |= arm.goes_by_share();
        arm.everywhere &= arm.rank != RankKind::None;
        Ok(arm)
    }
}

impl fmt::Display for Arm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = [
            self.everywhere.then_some("everywhere"),
            self.dup.then_some("dup"),
            self.policy.then_some("policy"),
            self.forecast.then_some("forecast"),
            self.fast_reroute.then_some("fast-reroute"),
            self.predict.then_some("predict"),
            self.add_path.map(|prefixes| match prefixes {
                AddPath::Top => "add-path",
                AddPath::Full => "add-path-full",
            }),
            self.best_external.then_some("best-external"),
            self.mrai_exempt.then_some("mrai-exempt"),
            self.bfd.then_some("bfd"),
            self.mrai.map(|mrai| {
                if mrai == Mrai::NONE {
                    "no-mrai"
                } else {
                    "mrai"
                }
            }),
            self.kernel_routes
                .map(|on| if on { "kernel" } else { "no-kernel" }),
            self.daemon.map(Daemon::keyword),
        ];
        write!(f, "{}", self.rank)?;
        words
            .into_iter()
            .flatten()
            .try_for_each(|word| write!(f, "+{word}"))
    }
}

impl FromStr for RankKind {
    type Err = ArmError;

    fn from_str(word: &str) -> Result<Self, ArmError> {
        Ok(match word {
            "none" => Self::None,
            "all" => Self::All,
            "tidr" => Self::Tidr,
            "reversed" => Self::Reversed,
            "shuffled" => Self::Shuffled,
            _ => Self::Sampled(word.parse().map_err(|_| ArmError::Unknown(word.into()))?),
        })
    }
}

impl fmt::Display for RankKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sampled(rate) => return write!(f, "{rate}"),
            Self::None => "none",
            Self::All => "all",
            Self::Tidr => "tidr",
            Self::Reversed => "reversed",
            Self::Shuffled => "shuffled",
        })
    }
}
