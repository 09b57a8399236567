//! The container formats. Each takes records from a [`Window`] and lends frames.

pub(crate) mod erf;
mod pcap;
mod pcapng;

use pbgp_files::FileKind;

use crate::window::Window;
use crate::{Fault, Frame};

/// Enough for a few ERF records, which have no magic number and are known by how they chain.
const SNIFF_SIZE: usize = 64 << 10;

pub(crate) enum Format {
    Pcap(pcap::Pcap),
    Pcapng(pcapng::Pcapng),
    Erf,
}

impl Format {
    /// Tells the format by content, and consumes the file header if there is one.
    pub(crate) fn detect(window: &mut Window) -> Result<Self, Fault> {
        if window.at_end()? {
            return Err(Fault::WrongKind(FileKind::Empty));
        }
        if window.up_to(4)? == pcapng::MAGIC {
            return Ok(Self::Pcapng(pcapng::Pcapng::default()));
        }
        if let Some(pcap) = pcap::Pcap::detect(window)? {
            return Ok(Self::Pcap(pcap));
        }
        window.peek(1)?;
        let head = window.up_to(SNIFF_SIZE)?;
        if erf::is_plausible(head) {
            return Ok(Self::Erf);
        }
        Err(Fault::WrongKind(match FileKind::of(head) {
            // Too little of these was there to be read as one.
            FileKind::Pcap | FileKind::PcapNg | FileKind::Erf => FileKind::Binary,
            kind => kind,
        }))
    }

    pub(crate) fn other_records(&self) -> u64 {
        match self {
            Self::Pcapng(pcapng) => pcapng.other_records,
            Self::Pcap(_) | Self::Erf => 0,
        }
    }

    #[inline(always)]
    pub(crate) fn next_frame<'w>(
        &mut self,
        window: &'w mut Window,
    ) -> Result<Option<Frame<'w>>, Fault> {
        match self {
            Self::Pcap(pcap) => pcap.next_frame(window),
            Self::Pcapng(pcapng) => pcapng.next_frame(window),
            Self::Erf => erf::next_frame(window),
        }
    }
}
