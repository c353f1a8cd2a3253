//! Runs one scenario against one server, and samples it once a second.

mod drops;
pub(crate) mod ramp;
mod rogue;
mod roster;
mod witness;
mod worker;

use std::sync::LazyLock;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use trestle_endpoint::libvpx::Decoder;

use crate::interrupt::interrupted;
use crate::report::figures::{Figures, Phase, Second, Span};
use crate::report::outcome::Outcome;
use crate::scenario::Scenario;
use crate::server::webhook::ROGUE;
use crate::server::{Server, Usage};
use crate::tally::count;
use rogue::Rogue;
use roster::{Board, Roster};
use witness::Witness;
use worker::Handle;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

/// How the tester itself runs.
#[derive(Debug, Clone, Copy, clap::Args)]
pub(crate) struct Options {
    /// Threads that the participants are spread over
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub(crate) threads: u16,
    /// Never sleep, so that a bridge on this machine does not pay for waking the tester. Takes a
    /// core for each thread
    #[arg(long)]
    pub(crate) poll: bool,
    /// Show no progress
    #[arg(long, short)]
    pub(crate) quiet: bool,
}

/// The conferences are deleted however the run ends.
pub(crate) fn run(scenario: &Scenario, server: &dyn Server, options: Options) -> Result<Outcome> {
    scenario.check()?;
    if scenario.groups.iter().any(|group| group.decode > 0) {
        Decoder::new().map_err(|error| anyhow!("{error}, or set decode = 0"))?;
    }
    // The captures are parsed when first used, which must not hold up a thread of participants.
    for video in scenario.groups.iter().filter_map(|group| group.video) {
        video.clips();
    }
    LazyLock::force(&crate::media::clip::SPEECH);

    let (idle, run_id, mut conferences) = (server.usage()?, fastrand::u32(..), Vec::new());
    let created = (0..scenario.conferences).take_while(|_| !interrupted()).try_for_each(|number| {
        let name = format!("load-{run_id:08x}-{number}");
        server.create(&name).map(|()| conferences.push(name))
    });
    let outcome = created.and_then(|()| {
        std::thread::scope(|scope| {
            let workers = (0..options.threads).map(|_| Handle::spawn(scope, options.poll));
            let (workers, board) = (workers.collect::<Result<Vec<_>>>()?, Board::default());
            let roster = Roster {
                scenario,
                server,
                conferences: &conferences,
                workers: &workers,
                board: &board,
            };
            match scenario.rogue.is_empty() {
                true => attend(&roster, idle, options, None),
                false => {
                    attend_beside_rogue(&roster, &format!("{ROGUE}{run_id:08x}"), idle, options)
                }
            }
        })
    });
    let deleted = conferences.iter().try_for_each(|conference| server.delete(conference));
    outcome.and_then(|outcome| deleted.map(|()| outcome))
}

/// A rogue link misbehaves in a `conference` of its own, and no event of the others may go missing.
fn attend_beside_rogue(
    roster: &Roster<'_>,
    conference: &str,
    idle: Usage,
    options: Options,
) -> Result<Outcome> {
    let Roster { scenario, server, board, .. } = *roster;
    let bridge = server.as_bridge().context("only a Trestle bridge has join links")?;
    let witness = Witness::start(bridge)?;
    server.create(conference)?;
    let outcome = std::thread::scope(|scope| {
        let worker = Handle::spawn(scope, false)?;
        let rogue =
            scope.spawn(move || Rogue::new(bridge, conference, &worker)?.run(scenario, board));
        let outcome = attend(roster, idle, options, Some(&witness));
        let rogue = rogue.join().map_err(|_| anyhow!("the rogue link's thread panicked"))??;
        outcome.map(|outcome| Outcome { rogue, ..outcome })
    });
    server.delete(conference).and(outcome)
}

/// Measures while the roster runs beside it. An error of either ends both.
fn attend(
    roster: &Roster<'_>,
    idle: Usage,
    options: Options,
    witness: Option<&Witness>,
) -> Result<Outcome> {
    let end = || roster.board.over.store(true, Ordering::Relaxed);
    let (mut measured, timeline, drops) = std::thread::scope(|scope| {
        let joiner = scope.spawn(|| roster.run().inspect_err(|_| end()));
        let measured = measure(roster, idle, options);
        // A rogue's sockets drop all that they are sent.
        let drops = if witness.is_some() { 0 } else { drops::on_own_sockets() };
        end();
        joiner.join().map_err(|_| anyhow!("the roster's thread panicked"))??;
        measured.map(|(span, timeline)| (span, timeline, drops))
    })?;
    let changes = roster.board.attendance().changes;
    witness.inspect(|witness| witness.testify(changes, &mut measured.tally.faults));
    Ok(Outcome::new(roster.scenario, &measured, idle, timeline, drops))
}

/// Returns the span that was measured, and each second of the run.
fn measure(roster: &Roster<'_>, idle: Usage, options: Options) -> Result<(Span, Vec<Second>)> {
    let Roster { scenario, board, .. } = *roster;
    let (began, warm_up) = (Instant::now(), Duration::from_secs(scenario.warm_up.into()));
    let (mut whole, mut measured, mut timeline) = (Span::default(), Span::default(), Vec::new());
    let (mut last, mut phase, mut seconds_left) =
        (Reading { at: began, usage: idle }, Phase::Joining, scenario.seconds);
    while seconds_left > 0 && !interrupted() && !board.is_over() {
        std::thread::sleep(SAMPLE_INTERVAL.saturating_sub(last.at.elapsed()));
        let span = sample(roster, &mut last)?;
        let at_seconds = (last.at - began).as_secs_f64();
        let second = Second { at_seconds, phase, figures: Figures::new(&span) };
        if !options.quiet {
            crate::report::text::progress(&second, timeline.len());
        }
        timeline.push(second);
        whole.add(&span);
        if phase == Phase::Measuring {
            measured.add(&span);
            seconds_left -= 1;
        } else if let Some(filled) = board.filled.get() {
            phase = if filled.elapsed() < warm_up { Phase::WarmingUp } else { Phase::Measuring };
        }
        if phase == Phase::Measuring {
            board.measuring_since.get_or_init(Instant::now);
        }
    }
    // Joins and faults count whenever they happened.
    (measured.tally.joins, measured.tally.faults) = (whole.tally.joins, whole.tally.faults);
    Ok((measured, timeline))
}

/// What the server had used at some time.
struct Reading {
    at: Instant,
    usage: Usage,
}

/// All that happened since `last`, which it moves on.
fn sample(roster: &Roster<'_>, last: &mut Reading) -> Result<Span> {
    // Nobody comes or goes while the streams are counted.
    let (mut span, mut starting, mut attendance) =
        (Span::default(), Vec::new(), roster.board.attendance());
    for worker in roster.workers {
        let sample = worker.sample()?;
        span.tally.add_thread(&sample.tally);
        starting.extend(sample.starting);
    }
    span.tally.streams_due = attendance.streams_due(&roster.scenario.groups, &starting);
    span.tally.streams_flowing = span.tally.streams_flowing.min(span.tally.streams_due);
    span.legs = attendance.legs();
    if let ended @ 1.. = attendance.read_events() {
        count(&mut span.tally.faults, "EventsEnded", ended);
    }
    span.tally.joins.add(&std::mem::take(&mut attendance.joins));
    drop(attendance);
    let (now, usage) = (Instant::now(), roster.server.usage()?);
    let Reading { at: then, usage: before } = std::mem::replace(last, Reading { at: now, usage });
    span.length = now - then;
    span.usage = Usage { cpu_seconds: usage.cpu_seconds - before.cpu_seconds, ..usage };
    Ok(span)
}
