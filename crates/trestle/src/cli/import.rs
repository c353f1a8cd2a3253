//! `trestle cluster import`

use anyhow::Result;
use trestle_service::Config;
use trestle_service::cluster::Import;

use crate::output::print;

pub(super) async fn run(config: &Config) -> Result<()> {
    let import = Import::copy_conferences(config).await?;
    print(format_args!("Conferences of this store that are in Redis now: {}", import.copied()))?;
    match import.move_store()? {
        Some(aside) => print(format_args!(
            "This bridge is a node already, so its old plain legs stay behind in {}",
            aside.display()
        )),
        None => print("Its plain legs come back when it is started with --redis"),
    }
}
