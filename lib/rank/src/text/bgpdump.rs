//! The lines that `bgpdump -m` prints.

use ipnet::IpNet;

use super::parse_prefix;
use crate::Fault;

/// The prefix and origin AS of a line of a table dump. `None` if the line is not bgpdump's.
pub(super) fn route(line: &str) -> Option<Result<(IpNet, &str), Fault>> {
    let (kind, rest) = line
        .split_once('|')
        .filter(|_| line.starts_with(['T', 'B']))?;
    if kind.starts_with("BGP4MP") {
        return Some(Err(Fault::UpdatesAsText));
    }
    let has_path_id = kind.strip_prefix("TABLE_DUMP")?.ends_with("_AP");
    let mut fields = rest.split('|').skip(4);
    let prefix = parse_prefix(fields.next().unwrap_or_default()).map_err(Fault::Prefix);
    let origin = fields
        .nth(has_path_id.into())
        .and_then(|path| path.rsplit(' ').next());
    Some(prefix.map(|prefix| (prefix, origin.unwrap_or_default())))
}
