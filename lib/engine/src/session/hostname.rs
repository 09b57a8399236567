//! The name that we give a neighbor to show (draft-walton-bgp-hostname-capability).

use pbgp_wire::Capability;

const CODE: u8 = 73;

/// Up to 64 letters, digits, `-`, `_` and `.`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hostname {
    len: u8,
    bytes: [u8; 64],
}

impl Hostname {
    /// `None` unless `text` is such a name.
    pub fn new(text: &str) -> Option<Self> {
        let (len, mut bytes) = (text.len(), [0; _]);
        bytes.get_mut(..len)?.copy_from_slice(text.as_bytes());
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        (len > 0 && text.chars().all(is_allowed)).then_some(Self {
            len: len as u8,
            bytes,
        })
    }

    /// With an empty domain name.
    pub(super) fn capability(self) -> Capability {
        let value = [&[self.len], &self.bytes[..self.len.into()], &[0]].concat();
        Capability::Other { code: CODE, value }
    }
}
