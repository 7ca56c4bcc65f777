//! The testbed commands, on the AWS SDK.

mod access;
mod api;
mod capacity;
mod create;
mod inventory;
mod operator;
mod region;
mod state;
mod survey;
mod testbed;

use anyhow::{Context, Result, ensure};

pub(crate) use self::inventory::runner;
use self::region::{Instance, Region, everywhere};
use self::state::State;
use super::args::{Command, Operator, Selection};
use crate::terminal::print;

/// What a launch has made in one region. EC2 may not list it yet.
#[derive(Clone, Default)]
struct Made {
    key: Option<String>,
    groups: Vec<String>,
    instances: Vec<String>,
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(Box::pin(work))
}

pub(crate) fn execute(command: Command) -> Result<()> {
    match command {
        Command::Create(args) => block_on(create::create(&args)),
        Command::Info { testbed, json } => block_on(info(&testbed, json)),
        Command::Stop(testbed) => block_on(stop(&testbed)),
        Command::Start { testbed, operator } => block_on(start(&testbed, &operator)),
        Command::Destroy(testbed) => block_on(destroy(&testbed)),
    }
}

async fn list(regions: &[Region]) -> Result<Vec<Instance>> {
    Ok(
        everywhere(regions, async |_, region| region.instances().await)
            .await?
            .concat(),
    )
}

fn absence(state: &State) -> String {
    format!(
        "testbed {} has no instances in {}",
        state.name,
        state.regions.join(", ")
    )
}

/// A testbed that must exist.
async fn open(selection: &Selection) -> Result<(State, Vec<Region>, Vec<Instance>)> {
    let state = State::load(selection)?;
    let regions = region::connect(&state).await?;
    let instances = list(&regions).await?;
    ensure!(
        !instances.is_empty(),
        "{}; `mrv-bench aws create` makes them",
        absence(&state)
    );
    Ok((state, regions, instances))
}

fn show(instances: &[Instance], json: bool) -> Result<()> {
    if json {
        return print(serde_json::to_string_pretty(instances)?);
    }
    instances.iter().try_for_each(
        |Instance {
             region,
             id,
             state,
             instance_type,
             address,
             ..
         }| {
            let address = address.as_deref().unwrap_or("-");
            print(format_args!(
                "{region:<15} {id}  {instance_type}  {state:<8}  {address}"
            ))
        },
    )
}

async fn info(selection: &Selection, json: bool) -> Result<()> {
    let state = State::load(selection)?;
    let instances = list(&region::connect(&state).await?).await?;
    if instances.is_empty() {
        note!("{}", absence(&state));
    }
    show(&instances, json)
}

async fn halt(state: &State, regions: &[Region]) -> Result<()> {
    let stopped = everywhere(regions, async |_, region| {
        region.stop().await?;
        // The addresses that the rules name now go to strangers.
        region.allow_only(&[], &[]).await
    });
    stopped.await.map(drop).with_context(|| {
        format!(
            "INSTANCES MAY STILL BE RUNNING; repeat `mrv-bench aws stop --name {}`",
            state.name
        )
    })
}

async fn stop(selection: &Selection) -> Result<()> {
    let (state, regions, instances) = open(selection).await?;
    note!("Stopping {} instances", instances.len());
    halt(&state, &regions).await?;
    print(format_args!(
        "Stopped {} instances. Their disks are billed until `destroy`.",
        instances.len()
    ))
}

async fn start(selection: &Selection, operator: &Operator) -> Result<()> {
    let operator = operator.range()?;
    let (state, regions, before) = open(selection).await?;
    note!("Starting {} instances", before.len());
    crate::interrupt::catch()?;
    let attempt = async {
        let instances = everywhere(&regions, async |_, region| region.start().await)
            .await?
            .concat();
        let rules = access::rules(
            &operator,
            instances.iter().flat_map(|instance| &instance.address),
        );
        everywhere(&regions, async |_, region| {
            let used = instances
                .iter()
                .any(|instance| instance.region == region.name);
            region
                .allow_only(if used { &rules } else { &[] }, &[])
                .await
        })
        .await?;
        anyhow::Ok(instances)
    };
    let fault = match attempt.await {
        Ok(instances) => return show(&instances, false),
        Err(fault) => fault,
    };
    // Instances that were already running may be in the middle of a sweep.
    if before.iter().any(|instance| instance.state == "running") {
        return Err(fault.context("INSTANCES ARE STILL RUNNING; `mrv-bench aws info` lists them"));
    }
    note!("The start did not finish. Stopping the instances again.");
    let outcome = match halt(&state, &regions).await {
        Ok(()) => "the testbed is stopped again".into(),
        Err(trouble) => format!("{trouble:#}\nThe start had failed"),
    };
    Err(fault.context(outcome))
}

/// Removes all that carries the testbed's tag, and counts instances, groups and key pairs.
async fn remove(state: &mut State, regions: &[Region], made: &[Made]) -> Result<[usize; 3]> {
    let removed = everywhere(regions, async |position, region| {
        let made = made.get(position).cloned().unwrap_or_default();
        let instances = region.terminate(&made.instances).await?;
        let keys = region.delete_keys(made.key).await?;
        Ok([instances, region.delete_groups(&made.groups).await?, keys])
    });
    let removed = removed.await.with_context(|| {
        format!(
            "INSTANCES MAY STILL BE RUNNING; run `mrv-bench aws destroy --name {}`",
            state.name
        )
    })?;
    state.forget()?;
    Ok(std::array::from_fn(|kind| {
        removed.iter().map(|counts| counts[kind]).sum()
    }))
}

async fn destroy(selection: &Selection) -> Result<()> {
    let mut state = State::load(selection)?;
    let regions = region::connect(&state).await?;
    note!(
        "Removing testbed {} from {}",
        state.name,
        state.regions.join(", ")
    );
    let [instances, groups, keys] = remove(&mut state, &regions, &[]).await?;
    if !state.other_regions().is_empty() {
        note!(
            "warning: the testbed is also in {}",
            state.other_regions().join(", ")
        );
    }
    print(format_args!(
        "Removed {instances} instances with their disks, {groups} security groups and {keys} key pairs."
    ))
}
