//! Names the checks that keep a late or deposed writer out, so that the simulation can show each to be needed.

/// Whether the check of this name is to be made. Only a simulated run ever leaves one out.
#[cfg_attr(not(test), expect(unused_variables))]
pub fn stands(name: &str) -> bool {
    #[cfg(test)]
    if crate::stage::broken_fence().is_some_and(|names| names.split(", ").any(|broken| broken == name)) {
        return false;
    }
    true
}
