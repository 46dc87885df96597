"""`ecot watch`: fit a monitor to the nulls, and write each finding of a stream as soon as it is known."""

import contextlib
import gc
import hashlib
import json
import secrets
from pathlib import Path
from typing import Any

import click
import numpy as np

from ecot_framework.api.monitor import Monitor, calibration_of
from ecot_framework.cli import inputs, resuming
from ecot_framework.cli.stream_batches import scored_batches
from ecot_framework.cli.terminal import pairs, say, set_option, with_plugins, with_reading_options
from ecot_framework.cli.watching import Watcher
from ecot_framework.data.order.embedding import frame_hashes
from ecot_framework.data.schema.released import as_first_released
from ecot_framework.errors import InputError
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.output import check_target
from ecot_framework.files.stream import TableStream, read_labelled
from ecot_framework.files.watch_state import WatchState
from ecot_framework.numerics.compute import setting
from ecot_framework.planning import options as configure


@click.command()
@click.argument("rows", default="-")
@click.option("--null", metavar="FILE", required=True, help="Rows known to be null, in the order of their time.")
@click.option("--non-null", metavar="FILE", help="Rows known to be non-null.")
@click.option("--state", "state_path", type=click.Path(path_type=Path), help="Record the progress here, and resume.")
@click.option(
    "--all-new", is_flag=True, help="Skip no row as seen before, even if ROWS begins as an earlier input did."
)
@click.option("--horizon", default=1000, show_default=True, help="The rows in each window of findings.")
@click.option("--alpha", default=0.1, show_default=True, help="The bound on the findings' error rate in a window.")
@click.option("--false-alarm", default=0.05, show_default=True, help="The bound on the chance of a false alarm.")
@click.option("--alarm-every", type=int, metavar="ROWS", help="Sound again, with at most one false alarm in so many.")
@click.option("--error-rate", metavar="NAME", help="fdr (the default), fwer or fpr.")
@click.option("--method", default="auto", show_default=True, metavar="NAME", help="A method with a fixed score.")
@set_option
@click.option("--learn/--no-learn", default=True, help="Refit the score between windows, as is the default.")
@click.option("--reasons/--no-reasons", default=True, help="Explain each finding and alarm, as is the default.")
@click.option("--score", "score_column", metavar="COLUMN", help="This column is the score already, so fit nothing.")
@click.option("--rule", metavar="NAME", help="The online rule; by default online-bh.")
@click.option("--bet", default="power", show_default=True, metavar="NAME", help="The bet behind the alarm.")
@click.option("--seed", type=click.IntRange(0), help="By default that of the state, or a new one, which is shown.")
@click.option("--id", "id_column", metavar="COLUMN", help="Names the rows, and is not a feature.")
@click.option("--drop", multiple=True, metavar="COLUMN", help="A column that is not a feature.")
@with_reading_options
@with_plugins
def watch(
    rows: str,
    null: str,
    non_null: str | None,
    state_path: Path | None,
    all_new: bool,
    horizon: int,
    alpha: float,
    false_alarm: float,
    alarm_every: int | None,
    error_rate: str | None,
    method: str,
    options: tuple[str, ...],
    learn: bool,
    reasons: bool,
    score_column: str | None,
    rule: str | None,
    bet: str,
    seed: int | None,
    id_column: str | None,
    drop: tuple[str, ...],
    text: tuple[str, ...],
    **reading: Any,
) -> None:
    """Report the non-null rows of a stream as they arrive, and sound an alarm when something changes.

    ROWS is a file, or - for standard input, which is the default. CSV, JSON Lines and logs are read as they arrive.
    Each finding, and each alarm, is a line of JSON on standard output.
    """
    sources = {side: path for side, path in (("null", null), ("non_null", non_null)) if path}
    if [rows, *sources.values()].count("-") > 1:
        raise InputError("Only one file can be standard input. Give the others by their paths.")
    if score_column and (non_null or options or method != "auto"):
        raise InputError("With --score nothing is fitted. Leave out --method, --set and --non-null.")
    if state_path:
        check_target(state_path, [rows, *sources.values()])
    not_features = [*drop, *filter(None, [id_column])]
    is_old = bool(state_path and _is_of_the_first_release(state_path))
    if is_old:
        reading["log"] = False
    read_options = ReadOptions(text=(*text, *not_features), unread=drop, **reading)
    tables, run = read_labelled(list(sources.values()), "-" if is_old else rows, read_options)
    sides = dict(zip(sources, map(inputs.TableRows.all_of, inputs.say_notes(tables)), strict=True))
    nulls = sides["null"].table
    for name in (*drop, *text):
        nulls.column(name)  # This refuses a misspelt name.
    features = {side: of_side.features(not_features, None) for side, of_side in sides.items()}
    if score_column:
        sides["null"].numbers(score_column, "scores")
        features["null"] = features["null"][[nulls.column(score_column)]]

    with contextlib.closing(WatchState(state_path)) if state_path else contextlib.nullcontext() as state:
        if seed is None:
            seed = state.settings["seed"] if state and not state.is_new else secrets.randbelow(10**6)
        arguments: dict[str, Any] = {"alpha": alpha, "horizon": horizon, "false_alarm": false_alarm, "rng": seed}
        arguments |= {"error_rate": error_rate, "rule": rule, "bet": bet, "alarm_every": alarm_every}
        if score_column:
            monitor = Monitor.from_scores(features["null"], **arguments)
        else:
            arguments["learn"] = learn and not (state and state.began_in_format_1)
            with setting(as_first_released, is_old):
                monitor = Monitor(**features, method=configure.method(method, **pairs(options)), **arguments)
        if state:
            _begin_or_check(state, monitor, features, seed, read_options)
        say(f"Method: {monitor.plan.method}, with the seed {seed}.\nGuarantee: {monitor.plan.promise}.")
        say(f"{monitor.plan.refits} {monitor.plan.resolution}")

        header = state.header if state else None
        stream = TableStream(rows, run, features["null"], id_column, header, read_options, _note, may_go_on=bool(state))
        batches, is_new = stream.batches(), True
        if state and state.n_rows:
            say(f"Resuming from row {state.n_rows + 1:,}. The rows before it are recorded in {state.path}.")
            check = resuming.MisreadRows(state, monitor, run)
            if not all_new:
                batches, is_new = resuming.unseen_rows(
                    state, batches, stream.name, monitor, check, has_ids=bool(id_column)
                )
            check.tell()
        watcher = Watcher(monitor, gives_reasons=reasons)
        if state:
            resuming.restore(watcher, state)
        gc.freeze()  # Each row makes a few objects, and collecting those need not search all that is loaded so far.
        try:
            for batch in scored_batches(watcher, batches, stream.name, has_ids=bool(id_column), is_new=is_new):
                # A batch is recorded only once its findings are out. So a kill may repeat a finding, but loses none.
                taken, n_events = watcher.write(batch)
                if state:
                    state.add(taken, n_events, stream.header, watcher.needed)
        except BaseException:
            if watcher.n_rows:
                say(watcher.summary())
            raise
        finally:
            gc.unfreeze()
        say(watcher.summary())


def _is_of_the_first_release(path: Path) -> bool:
    """Such a state goes on with the score that it began with, for which the stream had no say in reading the nulls."""
    if not path.exists():
        return False
    with contextlib.closing(WatchState(path)) as state:
        return state.is_of_the_first_release


def _note(note: str) -> None:
    say(f"Note: {note}")


def _digest(frame: Any) -> str | None:
    """A hash of a frame's names and its rows as a set."""
    if frame is None:
        return None
    names = json.dumps(list(frame.columns)).encode()
    return hashlib.sha256(names + np.sort(frame_hashes(frame)).astype("<u8").tobytes()).hexdigest()


def _begin_or_check(
    state: WatchState, monitor: Monitor, features: dict[str, Any], seed: int, read: ReadOptions
) -> None:
    plan = monitor.plan
    settings = {"nulls": _digest(features["null"]), "known non-nulls": _digest(features.get("non_null")), "seed": seed}
    settings |= {name: getattr(plan, name) for name in ("method", "rule", "bet", "alpha", "horizon", "false_alarm")}
    settings |= {"learns": bool(plan.refit_every) or None, "--alarm-every": plan.alarm_every}
    if not state.is_of_the_first_release:
        settings |= {f"--{name}": getattr(read, name) for name in ("decimal", "dates", "encoding")}
    if state.is_new:
        state.begin(settings, calibration_of(monitor))
    else:
        resuming.check_settings(state, settings)
        resuming.check_scores(state, calibration_of(monitor))
