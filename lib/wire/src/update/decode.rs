//! Finding the prefixes of an UPDATE, and deciding whether its attributes let them stand.

use bytes::Bytes;

use super::{Announcement, Update};
use crate::attributes::decode::{AttributeList, RawAttribute};
use crate::reader::Reader;
use crate::{
    AfiSafi, AttributeCode as Code, Codec, ErrorCode, Family, Fault, FaultCause, NextHop,
    PathAttributes, Prefixes, ProtocolError, Remedy,
};

impl Update {
    /// Decodes what follows the header of an UPDATE.
    pub fn decode(body: &Bytes, codec: &Codec) -> Result<Self, ProtocolError> {
        let mut reader = Reader(body);
        let (Some(withdrawn), Some(attributes)) = (reader.long_field(), reader.long_field()) else {
            let reason = "the lengths in the UPDATE exceed the message";
            return Err(ProtocolError::new(
                ErrorCode::MALFORMED_ATTRIBUTE_LIST,
                reason,
            ));
        };
        let nlri = reader.0;
        let mut decoder = Decoder {
            body,
            codec,
            list: AttributeList::decode(attributes, codec)?,
            update: Self::default(),
        };
        if body.len() == 4 {
            decoder.update.end_of_rib = Some(Family::Ipv4);
        }
        if !withdrawn.is_empty() {
            let prefixes = decoder.ipv4_prefixes(withdrawn, "withdrawn routes")?;
            decoder.update.withdrawn.push(prefixes);
        }
        if let Some(unreach) = decoder.list.unreach {
            decoder.read_unreach(unreach)?;
        }
        let withdrawals = decoder.update.withdrawn.len();
        if !nlri.is_empty() {
            decoder.read_nlri(nlri)?;
        }
        if let Some(reach) = decoder.list.reach {
            decoder.read_reach(reach)?;
        }
        let announces = !nlri.is_empty() || decoder.list.reach.is_some();
        let mut update = decoder.finish(announces)?;
        update.unusable = update.withdrawn.len() - withdrawals;
        Ok(update)
    }
}

impl PathAttributes {
    /// Decodes attributes that stand outside an UPDATE, as in a table dump, where MP_REACH_NLRI
    /// may hold nothing but the next hop (RFC 6396 section 4.3.4). Faulty ones are left out.
    pub fn decode_with_next_hop(
        bytes: &[u8],
        family: Family,
        codec: &Codec,
    ) -> Result<(Self, Option<NextHop>), ProtocolError> {
        let list = AttributeList::decode(bytes, codec)?;
        let multiprotocol = list.reach.and_then(|reach| match reach.value {
            // The full form starts with the high byte of an AFI, the short one with a length.
            [0, _, _, rest @ ..] | rest => Reader(rest).short_field(),
        });
        let plain = list.next_hop.map(|raw| raw.value);
        // A dump may repeat a whole UPDATE's attributes, with a next hop for each family.
        let fields = match family {
            Family::Ipv4 => [plain, multiprotocol],
            Family::Ipv6 => [multiprotocol, plain],
        };
        let next_hop = fields
            .into_iter()
            .find_map(|field| NextHop::decode(family, field?));
        Ok((list.attributes, next_hop))
    }
}

struct Decoder<'a> {
    body: &'a Bytes,
    codec: &'a Codec,
    list: AttributeList<'a>,
    update: Update,
}

impl<'a> Decoder<'a> {
    fn prefixes(&self, family: Family, field: &[u8]) -> Option<Prefixes> {
        Prefixes::decode(
            family,
            self.codec.add_path.contains(family),
            self.body.slice_ref(field),
        )
    }

    fn ipv4_prefixes(&self, field: &[u8], name: &str) -> Result<Prefixes, ProtocolError> {
        self.prefixes(Family::Ipv4, field).ok_or_else(|| {
            ProtocolError::new(
                ErrorCode::INVALID_NETWORK,
                format!("malformed prefix in the {name}"),
            )
        })
    }

    fn read_nlri(&mut self, field: &[u8]) -> Result<(), ProtocolError> {
        let prefixes = self.ipv4_prefixes(field, "NLRI")?;
        let next_hop = self
            .list
            .next_hop
            .ok_or(FaultCause::Missing)
            .and_then(|raw| {
                raw.check_flags()?;
                Ok(NextHop::V4(raw.exactly::<4>()?.into()))
            });
        self.announce(prefixes, next_hop, Code::NEXT_HOP);
        Ok(())
    }

    fn read_reach(&mut self, raw: RawAttribute<'a>) -> Result<(), ProtocolError> {
        let Some((family, mut reader)) = self.multiprotocol_family(raw)? else {
            return Ok(());
        };
        let next_hop = reader
            .short_field()
            .and_then(|field| NextHop::decode(family, field))
            .ok_or_else(|| malformed(raw, "has a next hop of the wrong length"))?;
        let prefixes = reader
            .u8()
            .and_then(|_reserved| self.prefixes(family, reader.0))
            .ok_or_else(|| malformed(raw, "has a malformed prefix"))?;
        if !prefixes.is_empty() {
            self.announce(prefixes, Ok(next_hop), raw.code);
        }
        Ok(())
    }

    fn read_unreach(&mut self, raw: RawAttribute<'a>) -> Result<(), ProtocolError> {
        let Some((family, reader)) = self.multiprotocol_family(raw)? else {
            return Ok(());
        };
        let prefixes = self
            .prefixes(family, reader.0)
            .ok_or_else(|| malformed(raw, "has a malformed prefix"))?;
        if !prefixes.is_empty() {
            self.update.withdrawn.push(prefixes);
        } else if self.body.len() == 4 + raw.whole.len() {
            self.update.end_of_rib = Some(family);
        }
        Ok(())
    }

    /// The family of a multiprotocol attribute and what follows it, unless pbgp does not route it.
    fn multiprotocol_family(
        &mut self,
        raw: RawAttribute<'a>,
    ) -> Result<Option<(Family, Reader<'a>)>, ProtocolError> {
        raw.check_flags().map_err(|cause| malformed(raw, cause))?;
        let mut reader = Reader(raw.value);
        let (Some(afi), Some(safi)) = (reader.u16(), reader.u8()) else {
            return Err(malformed(raw, FaultCause::Length(raw.value.len())));
        };
        let numbers = AfiSafi { afi, safi };
        if numbers.family().is_none() {
            self.list.note(
                raw.code,
                FaultCause::UnsupportedFamily(numbers),
                Remedy::Discard,
            );
        }
        Ok(numbers.family().map(|family| (family, reader)))
    }

    fn announce(&mut self, prefixes: Prefixes, next_hop: Result<NextHop, FaultCause>, code: Code) {
        let cause = match next_hop {
            Ok(next_hop) if next_hop.is_host_address() => {
                let announced = &mut self.update.announced;
                if announced.is_empty() {
                    // There is rarely a second, and many UPDATEs may be waiting.
                    *announced = Vec::with_capacity(1);
                }
                return announced.push(Announcement { next_hop, prefixes });
            }
            Ok(_) => FaultCause::NextHop,
            Err(cause) => cause,
        };
        self.list.note(code, cause, Remedy::Withdraw);
        self.update.withdrawn.push(prefixes);
    }

    fn finish(self, announces: bool) -> Result<Update, ProtocolError> {
        let Self {
            mut list,
            mut update,
            ..
        } = self;
        for code in [Code::ORIGIN, Code::AS_PATH] {
            if !update.announced.is_empty() && !list.has(code) {
                list.note(code, FaultCause::Missing, Remedy::Withdraw);
            }
        }
        if let Some(fault) = list
            .faults
            .iter()
            .find(|fault| fault.remedy == Remedy::Withdraw)
        {
            if !announces {
                return Err(unlocated(fault));
            }
            let announced = update.announced.drain(..);
            update
                .withdrawn
                .extend(announced.map(|announcement| announcement.prefixes));
        }
        update.attributes = list.attributes;
        update.faults = list.faults;
        Ok(update)
    }
}

/// The prefixes of a multiprotocol attribute cannot be read (RFC 7606 sections 5.3 and 7.11).
fn malformed(raw: RawAttribute<'_>, cause: impl std::fmt::Display) -> ProtocolError {
    ProtocolError::new(
        ErrorCode::OPTIONAL_ATTRIBUTE,
        format!("{} {cause}", raw.code),
    )
    .with_data(raw.whole)
}

/// Faulty attributes with no prefixes to go with them: the prefixes may have been missed, so
/// there is no knowing what to withdraw (RFC 7606 section 5.2).
fn unlocated(fault: &Fault) -> ProtocolError {
    let reason = format!("{} {}, and no prefixes were found", fault.code, fault.cause);
    ProtocolError::new(ErrorCode::MALFORMED_ATTRIBUTE_LIST, reason)
}
