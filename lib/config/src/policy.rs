//! Policies and sets: reading their files, and checking their use.

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use pbgp_policy::written::{Definitions, Words};
use pbgp_policy::{Library, Policy, PolicyError, Variables};

use super::RpkiConfig;
use super::check::Mistake;
use super::file::File;

const MAX_SET_FILE_BYTES: u64 = 256 << 20;

impl From<PolicyError> for Mistake {
    fn from(error: PolicyError) -> Self {
        Self {
            span: Some(error.span),
            message: error.message,
        }
    }
}

/// Where a policy is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Import,
    Export,
    Kernel,
    Redistribution,
}

/// The policies that a configuration can name.
pub struct Policies {
    library: Library,
    has_rpki: bool,
    /// Neighbors whose policies come out alike get the same one.
    known: HashSet<Arc<Policy>>,
}

impl Policies {
    /// Relative paths start from `directory`.
    pub fn compile(
        written: &Definitions,
        directory: &Path,
        rpki: &RpkiConfig,
        warnings: &mut Vec<String>,
    ) -> Result<Self, Mistake> {
        let library = Library::new(written, &|file| read(&directory.join(file)))?;
        warnings.extend_from_slice(library.warnings());
        Ok(Self {
            library,
            has_rpki: rpki.has_source(),
            known: HashSet::new(),
        })
    }

    /// The policy that `names` stand for, which `user` is about to use.
    pub fn select(
        &mut self,
        names: &Words,
        usage: Use,
        user: &str,
        variables: &Variables,
        warnings: &mut Vec<String>,
    ) -> Result<Arc<Policy>, Mistake> {
        let policy = self.library.chain(names, variables)?;
        let name = policy.name();
        // It would do nothing, and look as if it did.
        let objection = if policy.uses_rpki() && usage == Use::Redistribution {
            Some("tests the RPKI, which an export policy can do and [redistribute] cannot")
        } else if policy.uses_rpki() && !self.has_rpki {
            Some("tests the RPKI, but `[rpki]` has no `caches` and no `file`")
        } else if policy.obscures_origin() && usage == Use::Export {
            Some(
                "tests the RPKI on export, so all its rules that remove ASes must remove the same ones",
            )
        } else if policy.makes_fallbacks() && usage != Use::Redistribution {
            Some("has `fallback`, which is only for [redistribute]")
        } else if policy.uses_igp_cost() && matches!(usage, Use::Import | Use::Kernel) {
            Some(
                "takes the MED from the IGP cost, which only an export policy and [redistribute] can do",
            )
        } else {
            (policy.depends_on_resolution() && usage == Use::Import)
                .then_some("tests `discard`, which is known only after import")
        };
        if let Some(objection) = objection {
            return Err(Mistake {
                span: Some(names.span()),
                message: format!("policy {name} {objection}"),
            });
        }

        let warning = match usage {
            _ if policy.constant() == Some(false) && name != "reject-all" => Some(format!(
                "policy {name} has no rule that accepts, so it rejects every route for {user}"
            )),
            Use::Kernel | Use::Redistribution if policy.logs() => Some(format!(
                "`log` in policy {name} has no effect in [fib] or [redistribute]"
            )),
            Use::Kernel if policy.changes_attributes() => Some(format!(
                "the changes that policy {name} makes have no effect in [fib]"
            )),
            Use::Export if policy.makes_discards() || policy.sets_weight() => Some(format!(
                "`discard` and `set-weight` in policy {name} have no effect on export"
            )),
            Use::Redistribution if policy.makes_discards() || policy.sets_next_hop() => {
                Some(format!(
                    "`discard` and `set-next-hop` in policy {name} have no effect in [redistribute]"
                ))
            }
            _ => None,
        };
        let warning = warning.filter(|warning| !warnings.contains(warning));
        warnings.extend(warning);
        self.known.insert(Arc::clone(&policy));
        Ok(self.known.get(&policy).map_or(policy.clone(), Arc::clone))
    }
}

/// A condition on a variable that nobody has is most likely a misspelling.
pub fn warn_of_unset_variables(written: &Definitions, file: &File, warnings: &mut Vec<String>) {
    let own = file.neighbor.iter().map(|it| &it.get_ref().variables);
    let names = own.chain([&file.variables]).flat_map(|it| it.keys());
    let set: HashSet<_> = names.map(|name| name.get_ref().as_str()).collect();
    let unset = written
        .tested_variables()
        .filter(|(.., name)| !set.contains(name));
    warnings.extend(unset.map(|(policy, number, name)| {
        format!("policy {policy}, rule {number} tests the variable {name:?}, which no neighbor has; if that is meant, set it to false under [variables]")
    }));
}

pub(crate) fn read(path: &Path) -> io::Result<String> {
    crate::bounded::read_regular(path, MAX_SET_FILE_BYTES)
}

#[cfg(test)]
mod tests {
    use super::super::{Sources, check};
    use super::*;

    const NEIGHBOR: &str = "asn = 1\nrouter-id = '192.0.2.1'\n[[neighbor]]\naddress = '192.0.2.2'\nasn = 2\n\
        import = 'p'\nexport = 'p'\n[[policy.p]]\n";

    fn complaints(rest: &str) -> String {
        let mut sources = Sources::new(&format!("{NEIGHBOR}{rest}"), Path::new("/pbgpd.toml"));
        match check::config(&mut sources, Path::new("/")) {
            Ok(config) => format!("warning: {}", config.warnings.join("; ")),
            Err(mistake) => format!("error: {}", mistake.message),
        }
    }

    #[test]
    fn a_variable_that_is_built_in_or_set_to_false_draws_no_warning() {
        let rest = "unless.variable = ['drain', 'neighbor-as=9']\naction = 'accept'\n[variables]\ndrain = false";
        assert_eq!(complaints(rest), "warning: ");
    }

    #[test]
    fn what_would_not_work_as_it_looks_is_refused_or_warned_of() {
        let cases = [
            (
                "if.rpki = 'valid'\naction = 'accept'",
                "error: policy p tests the RPKI",
            ),
            (
                "if.aspa = 'valid'\naction = 'accept'\n[rpki]\ncaches = ['a:1']",
                "warning: neighbor 192.0.2.2 has no local-role",
            ),
            (
                "set-med = 1",
                "warning: policy p has no rule that accepts, so it rejects every route for neighbor 192.0.2.2",
            ),
            (
                "unless.variable = 'drian=1'\naction = 'accept'\n[variables]\ndrain = 1",
                "warning: policy p, rule 1 tests the variable \"drian\"",
            ),
            (
                "set-med = 1\naction = 'accept'\n[fib]\npolicy = 'p'",
                "warning: the changes that policy p",
            ),
            (
                "set-med = 1\n[prefix-set.s]\nfile = '.'",
                "error: cannot read \".\": not a regular file",
            ),
            (
                "set-med = 1\n[rpki]\ncaches = ['192.0.2.1']",
                "error: expected a host and a port",
            ),
            (
                "set-med = 1\n[rpki]\ncaches = ['2001:db8::1:323']",
                "error: expected a host and a port",
            ),
            (
                "set-med = 1\n[rpki]\ncaches = ['[::1]:1', '[0::1]:1']",
                "error: this cache is listed twice",
            ),
            (
                "action = 'accept'\n[rpki]\nfile = '.'",
                "warning: cannot read the RPKI file",
            ),
            (
                "remove-as = 7\n[[policy.p]]\nif.rpki = 'valid'\nremove-as = 8\naction = 'accept'\n[rpki]\ncaches = ['a:1']",
                "error: policy p tests the RPKI on export",
            ),
            ("set-med = 1\n[rpki]\nexpire = 600", "error: expire is"),
        ];
        for (rest, expected) in cases {
            assert!(
                complaints(rest).starts_with(expected),
                "{}",
                complaints(rest)
            );
        }
    }
}
