//! Embeds four validators, submits a transaction to each, and reads them back in order from one.
//!
//! A real program runs one validator, from its own files: see `Config::load`.

use mrv_node::{Parameters, Validator, local_committee};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let mut validators = Vec::new();
    for config in local_committee(4, 1, &Parameters::default(), folder.path())? {
        validators.push(Validator::start(config).await?);
    }
    for validator in &validators {
        validator
            .submit(format!("hello from {}", validator.index()).as_bytes())
            .await?;
    }

    // To resume after a restart, save the last index that was executed, and start from the next.
    let mut blocks = validators[0].blocks(0);
    let mut executed = 0;
    while executed < validators.len() {
        let mut block = blocks.next().await?;
        while let Some(transaction) = block.next_transaction().await? {
            println!(
                "block {}: {}",
                block.index,
                String::from_utf8_lossy(&transaction)
            );
            executed += 1;
        }
    }

    for validator in validators {
        validator.shutdown().await?;
    }
    Ok(())
}
