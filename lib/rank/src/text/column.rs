//! What a column of traffic holds, by the names that collectors, databases and people give it.

/// The meaning of a column, or of a key in JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    /// The destination's address.
    Address,
    /// The destination's prefix, or the first address of that.
    Network,
    /// An address or a prefix, with no word of which end it is.
    Either,
    /// The AS that originates the destination.
    Origin,
    /// The length of [`Self::Network`].
    Length,
    /// Bytes.
    Bytes,
    /// Packets.
    Packets,
    /// How many packets each counted one stands for.
    SamplingRate,
    /// IPFIX's forwardingStatus.
    ForwardingStatus,
    /// The index of the interface that the traffic left by.
    OutputInterface,
    /// When.
    Time,
}

/// In lower case and with only letters and digits. Of those for one meaning, the earlier is preferred.
const NAMES: [(Column, &str); 11] = [
    (
        Column::Address,
        "da dstaddr dst4addr dst6addr dstip ipdst dsthost dstaddress dstipaddr destaddr destip daddr \
        destinationip destinationaddress destinationipaddress destinationipv4address destinationipv6address \
        ipv4dstaddr ipv6dstaddr",
    ),
    (
        Column::Network,
        "dstnetprefix dstprefix dstnet netdst dstnetwork destinationprefix destinationnetwork \
        destprefix destination dest dst",
    ),
    (
        Column::Either,
        "prefix network cidr subnet net address addr ipaddress ip host",
    ),
    (
        Column::Origin,
        "das dstas asdst dstasn destinationas destinationasn bgpdestinationasnumber originas originasn origin asn as",
    ),
    (
        Column::Length,
        "dstmask maskdst dstnetmask dmk prefixlength prefixlen masklength masklen mask length len",
    ),
    (
        Column::Bytes,
        "bytes ibyt inbytes byt octets octetdeltacount doctets totalbytes obyt outbytes traffic volume",
    ),
    (
        Column::Packets,
        "packets ipkt inpackets inpkts pkt pkts packetdeltacount dpkts totalpackets opkt outpackets",
    ),
    (
        Column::SamplingRate,
        "samplingrate samplerate samplinginterval",
    ),
    (Column::ForwardingStatus, "forwardingstatus fwdstatus fwd"),
    (
        Column::OutputInterface,
        "out outif outputsnmp outiface ifaceout outifindex egressinterface",
    ),
    // Collectors keep records in the order of their ends.
    (
        Column::Time,
        "timereceived timereceivedns stampinserted te last tlast lastseen timestampend timeflowend \
        timeflowendns end endtime time timestamp datetime hour minute date day ts first tfirst firstseen \
        timestampstart timeflowstart timeflowstartns start starttime",
    ),
];

impl Column {
    /// How many meanings there are.
    pub const COUNT: usize = NAMES.len();

    /// The meaning of `name`, and its place among the names for that: the lowest is the surest.
    pub fn named(name: &str) -> Option<(Self, usize)> {
        let plain: String = name
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .map(|it| it.to_ascii_lowercase())
            .collect();
        let exact = NAMES.iter().find_map(|(column, names)| {
            Some((
                *column,
                names.split_whitespace().position(|it| it == plain)?,
            ))
        });
        let has = |words: &[&str]| words.iter().any(|word| plain.contains(word));
        if name.contains(['%', '/']) {
            return None;
        } else if exact.is_some()
            || has(&["per", "share", "avg", "mean", "max", "min", "src", "source"])
        {
            return exact;
        }
        // Such as `sum(Bytes)`, or `toStartOfHour(TimeReceived)`.
        let parts: [(Self, &[&str]); 5] = [
            (Self::Bytes, &["bytes", "octets"]),
            (Self::Packets, &["packets", "pkts"]),
            (Self::Time, &["timereceived"]),
            (Self::Address, &["dstaddr"]),
            (Self::Network, &["dstnetprefix"]),
        ];
        parts
            .into_iter()
            .find(|(_, words)| has(words))
            .map(|(column, _)| (column, usize::MAX - 1))
    }

    /// Whether `name` is of something about the traffic's source.
    pub(super) fn is_of_source(name: &str) -> bool {
        name == "sa" || name.contains("src") || name.contains("source")
    }
}
