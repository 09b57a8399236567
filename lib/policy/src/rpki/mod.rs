//! Validated RPKI data, and what it says of a route.

mod aspa;
mod origin;
pub mod records;

use ipnet::IpNet;
use pbgp_wire::{Asn, Role};

use crate::RouteFacts;
pub use aspa::AspaState;
pub use origin::{Roa, Validity};

/// One difference in the RPKI.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RpkiChange {
    /// A new ROA payload.
    AddRoa(Roa),
    /// A ROA payload that is gone.
    RemoveRoa(Roa),
    /// All the providers of an AS, in place of those known so far.
    SetAspa {
        /// The AS that attests.
        customer: Asn,
        /// Empty, or AS 0 alone, if it has none.
        providers: Vec<Asn>,
    },
    /// An AS that no longer attests.
    RemoveAspa(Asn),
}

/// The routes whose state a change may have altered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Affected {
    /// This prefix and its more-specifics.
    Prefixes(IpNet),
    /// Those whose AS paths have this AS, whose ASPA changed.
    Paths(Asn),
}

/// The ROA payloads and ASPAs in force.
#[derive(Default)]
pub struct Rpki {
    origins: origin::Table,
    providers: aspa::Table,
}

impl Rpki {
    /// Takes in a change. One that alters nothing affects nothing.
    pub fn apply(&mut self, change: RpkiChange) -> Option<Affected> {
        let prefixes = |roa: Roa| Affected::Prefixes(roa.prefix.trunc());
        match change {
            RpkiChange::AddRoa(roa) => self.origins.insert(roa).then(|| prefixes(roa)),
            RpkiChange::RemoveRoa(roa) => self.origins.remove(roa).then(|| prefixes(roa)),
            RpkiChange::SetAspa {
                customer,
                providers,
            } => (self.providers.set(customer, providers)).then_some(Affected::Paths(customer)),
            RpkiChange::RemoveAspa(customer) => self
                .providers
                .remove(customer)
                .then_some(Affected::Paths(customer)),
        }
    }

    /// Origin validation (RFC 6811). `origin` is [`RouteFacts::origin`].
    pub fn validate(&self, prefix: &IpNet, origin: Option<Asn>) -> Validity {
        self.origins.validate(prefix, origin)
    }

    /// Path verification. Only a route from an eBGP neighbor with a role can be verified.
    pub fn verify(&self, route: &RouteFacts) -> AspaState {
        let Some((role, neighbor)) = route.neighbor_role.zip(route.external_asn) else {
            return AspaState::Unknown;
        };
        let path = &route.attributes.as_path;
        // A neighbor that leaves itself out would hide its own leak. Only a route server may.
        if role != Role::RouteServer && path.first_asn() != Some(neighbor) {
            return AspaState::Invalid;
        }
        self.providers.verify(path, role)
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.origins.is_empty() && self.providers.is_empty()
    }
}

impl std::fmt::Debug for Rpki {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rpki").finish_non_exhaustive()
    }
}
