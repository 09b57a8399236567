//! Prefixes that no unicast route can lead to.

use ipnet::IpNet;

/// Whether `prefix` begins in multicast, loopback or link-local space, or is the broadcast or the
/// unspecified address. Such a prefix is semantically wrong (RFC 4271 section 6.3).
#[inline]
pub fn is_martian(prefix: &IpNet) -> bool {
    match prefix {
        IpNet::V4(prefix) => match prefix.addr().octets() {
            [127 | 224..=239, ..] | [169, 254, ..] | [255, 255, 255, 255] => true,
            [0, 0, 0, 0] => prefix.prefix_len() == 32,
            _ => false,
        },
        IpNet::V6(prefix) => match prefix.addr().segments() {
            [0xfe80..=0xfebf | 0xff00.., ..] | [0, 0, 0, 0, 0, 0xffff, ..] => true,
            [0, 0, 0, 0, 0, 0, 0, 0 | 1] => prefix.prefix_len() >= 127,
            _ => false,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn martians_are_told_from_their_neighbors_and_from_covers_of_everything() {
        let martians = "224.0.0.0/3 224.0.0.0/4 239.255.0.0/16 127.0.0.0/8 127.0.0.1/32 169.254.0.0/16 \
            255.255.255.255/32 0.0.0.0/32 ff00::/8 ff02::1/128 fe80::/10 febf::/16 ::1/128 ::/128 ::ffff:0:0/96";
        let others = "0.0.0.0/0 0.0.0.0/1 128.0.0.0/1 223.255.255.0/24 126.0.0.0/8 169.255.0.0/16 10.0.0.0/8 \
            240.0.0.0/4 ::/0 ::/1 8000::/1 2000::/3 fc00::/7 64:ff9b::/96";
        for (prefixes, expected) in [(martians, true), (others, false)] {
            for prefix in prefixes.split_whitespace() {
                assert_eq!(is_martian(&prefix.parse().unwrap()), expected, "{prefix}");
            }
        }
    }
}
