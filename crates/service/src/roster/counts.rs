//! How many legs each node or token has, kept so that no join has to count them.

use std::collections::HashMap;

#[derive(Default)]
pub(super) struct Counts(HashMap<String, usize>);

impl Counts {
    pub(super) fn get(&self, key: &str) -> usize {
        self.0.get(key).copied().unwrap_or(0)
    }

    pub(super) fn add(&mut self, key: Option<&str>) {
        if let Some(key) = key {
            *self.0.entry(key.to_owned()).or_default() += 1;
        }
    }

    pub(super) fn remove(&mut self, key: Option<&str>) {
        if let Some((key, count)) = key.and_then(|key| self.0.remove_entry(key))
            && count > 1
        {
            self.0.insert(key, count - 1);
        }
    }
}
